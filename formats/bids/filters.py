"""Moved to ``layout.py``."""

from .layout import EntityFilter as EntityFilter
from .layout import read_filter as read_filter
