"""Moved to ``layout.py``."""

from .layout import entities as entities
from .layout import stem as stem
