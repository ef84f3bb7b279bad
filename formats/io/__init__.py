"""Readers and writers that every subject shares: text, tables, images, transforms and locks."""
