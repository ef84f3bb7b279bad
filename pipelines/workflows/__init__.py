"""Nipype workflow builders, each with one table of connections."""
