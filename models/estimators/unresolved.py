"""Moved to ``att_diagnostics``."""

from .att_diagnostics import UNRESOLVED_ATT, unresolved_att, unresolved_warnings

__all__ = ["UNRESOLVED_ATT", "unresolved_att", "unresolved_warnings"]
