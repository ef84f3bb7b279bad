"""Anatomical images, templates and output spaces."""
