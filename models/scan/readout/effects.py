"""What a readout does to the label. This module imports nothing heavy, so that ``--help`` can use it."""

from enum import Enum


class Effect(Enum):
    """An effect of the readout that a kinetic model must include. The value names it in messages."""

    LABEL_SATURATION = "the saturation of label by a Look-Locker readout"
    ECHO_DECAY = "several echoes (EchoTime)"
