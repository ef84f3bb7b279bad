"""Moved to calibration.py."""

from .calibration import M0Scaling as M0Scaling
