"""Moved to ``segmentation``."""

from .segmentation import lateral_ventricles as lateral_ventricles
