"""Moved to ``design``."""

from .design import read_flip_angles as read_flip_angles
