"""Merged into ``networks``."""

from .networks import CUTOFF, high_pass

__all__ = ["CUTOFF", "high_pass"]
