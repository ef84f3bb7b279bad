"""Moved to ``distortion``."""

from .distortion import PlaceField as PlaceField
