"""Moved to ``matching``."""

from .matching import synthetic_t1w as synthetic_t1w
