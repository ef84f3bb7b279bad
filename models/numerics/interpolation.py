"""Moved to ``resampling``."""

from .resampling import CUT as CUT
from .resampling import EXTEND as EXTEND
from .resampling import interpolate as interpolate
