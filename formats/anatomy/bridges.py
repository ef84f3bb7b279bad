"""Moved to ``placement.py``."""

from .placement import STEP_MM as STEP_MM
from .placement import between as between
from .placement import bridge_file as bridge_file
