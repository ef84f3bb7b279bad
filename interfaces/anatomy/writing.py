"""Moved to ``preparation``."""

from .preparation import WriteAnatomy as WriteAnatomy
