"""Merged into ``events``."""

from .events import CalibratedScan as CalibratedScan
