"""The folder of a protocol design."""
