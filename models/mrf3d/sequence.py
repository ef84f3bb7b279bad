"""Moved to ``protocol``."""

from .protocol import FEWEST_TRS as FEWEST_TRS
from .protocol import PulseTrain as PulseTrain
from .protocol import default_flip_angles as default_flip_angles
