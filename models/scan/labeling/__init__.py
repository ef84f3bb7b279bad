"""Labeling schemes."""
