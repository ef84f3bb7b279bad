"""Tables of flip angles: a column ``fa_deg``, and optionally ``tr_ms``."""

from __future__ import annotations

import re
from pathlib import Path

from ...errors import InputError
from ...models.mrf3d.sequence import PulseTrain
from ..io.tables import read_numbers, read_table, write_table
from ..io.text import shown

_ANGLE, _TR = "fa_deg", "tr_ms"


def read_flip_angles(path: Path) -> dict[str, tuple[float, ...]]:
    """``flip_angles`` in degrees and, if the table has them, ``tr`` in seconds."""
    timing = [name for name in read_table(path, [_ANGLE]) if re.match(r"tr(\b|_|ms)|repetition", name)]
    # A column of TRs under another name must not give way to the default TR unnoticed.
    if timing and not any(re.sub(r"[ _-]", "", name) == "trms" for name in timing):
        raise InputError(f"{path}: name the column {shown(timing[0])} {_TR}, and give it in milliseconds.")
    table = read_numbers(path, [_ANGLE, _TR] if timing else [_ANGLE])
    settings = {"flip_angles": tuple(table[_ANGLE])}
    if timing:
        if wrong := [tr for tr in table[_TR] if not 1 <= tr <= 500]:
            raise InputError(f"{path}: {_TR} holds {wrong[0]:g}; give 1 to 500 milliseconds.")
        settings["tr"] = tuple(tr / 1000 for tr in table[_TR])
    try:
        PulseTrain.from_settings(settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return settings


def write_flip_angles(path: Path, train: PulseTrain) -> Path:
    """Write one row a TR."""
    return write_table(path, {_ANGLE: train.flip_angles, _TR: [tr * 1000 for tr in train.tr]})
