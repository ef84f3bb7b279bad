"""Merged into ``scoring``."""

from .scoring import readout_information as readout_information
