"""Atlases: their label images, region names and catalogue."""
