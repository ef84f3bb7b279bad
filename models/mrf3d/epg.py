"""Moved to ``dictionary``."""

from .dictionary import fisp_signals as fisp_signals
