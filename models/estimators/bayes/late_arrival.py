"""Moved to ``att_diagnostics``."""

from ..att_diagnostics import LATE_ARRIVAL

__all__ = ["LATE_ARRIVAL"]
