"""Moved to ``field_sources.py``."""

from .field_sources import load_brightest as load_brightest
from .field_sources import load_phase as load_phase
