"""Moved to ``given_maps``."""

from .given_maps import t1_from_tissues

__all__ = ["t1_from_tissues"]
