"""When each slice of a 2D readout is excited."""

from __future__ import annotations

import numpy as np

from ..io.text import shown
from .columns import seconds
from .fields import Fields

AXES = "ijk"
_LONGEST_READOUT = 3.0  # seconds
_HARMLESS_START = 0.05  # seconds: 3% of CBF


def slice_timing(
    fields: Fields, grid: tuple[int, ...] | None, times: np.ndarray, repetition_times: np.ndarray
) -> tuple[tuple[float, ...], int]:
    """Read the slice offsets in seconds, in array order, and return them with their axis.

    ``grid`` is the image's size. ``times`` (when the first slice is read) and ``repetition_times`` are those
    of the labeled volumes, in seconds.
    """
    readout = fields.word("MRAcquisitionType")
    if readout not in (None, "2D", "3D"):
        fields.refuse("MRAcquisitionType", f"is {shown(fields.raw('MRAcquisitionType'))}; write 2D or 3D.")
    if readout == "3D":
        if any(fields.numbers("SliceTiming") or ()):
            fields.warn(
                "slice-timing-in-3d",
                "SliceTiming",
                "was ignored, because MRAcquisitionType is 3D. If the readout is 2D, CBF is too low in the "
                "later slices; in that case correct MRAcquisitionType.",
            )
        return (), 2
    direction = (fields.text("SliceEncodingDirection") or "k").lower()
    if direction.removesuffix("-") not in tuple(AXES):
        fields.refuse("SliceEncodingDirection", f"is {shown(direction)}; use i, j, k, i-, j- or k-.")
        return (), 2
    axis, offsets = AXES.index(direction[0]), seconds(fields, "SliceTiming")
    if offsets is None and "SliceTiming" in fields:
        return (), 2
    if offsets is None or not offsets.any():
        single = (grid[axis] if grid else 0 if offsets is None else len(offsets)) == 1
        if readout is None and not single:
            fields.warn(
                "readout-type-missing",
                "MRAcquisitionType",
                "is missing, so a 3D readout was assumed. If it is 2D, CBF is too low in the later slices. "
                "Add 2D or 3D.",
            )
        elif not single:
            fields.warn(
                "slice-timing-missing",
                "SliceTiming",
                "is missing or all 0 for a 2D readout, so CBF will be too low in the later (usually upper) "
                "slices. Add each slice's time after the first, in seconds.",
            )
        return ((0.0,), axis) if single and readout == "2D" else ((), 2)
    if grid and len(offsets) != grid[axis]:
        fields.refuse(
            "SliceTiming",
            f"has {len(offsets)} values for {grid[axis]} slices along {AXES[axis]}. Give one for each, "
            "or name the right axis in SliceEncodingDirection.",
        )
    offsets = _within_readout(fields, offsets, times, repetition_times)
    return tuple((offsets[::-1] if direction.endswith("-") else offsets).tolist()), axis


def _within_readout(
    fields: Fields, offsets: np.ndarray, times: np.ndarray, repetition_times: np.ndarray
) -> np.ndarray:
    """Shift the slice times to start at 0, and check that the last slice fits in the TR.

    ``offsets`` has one time for each slice; the other arguments are those of ``slice_timing``. All are in
    seconds.
    """
    if len(times) and offsets.min() >= max(times.min() - 0.05, 0.5):
        fields.warn(
            "slice-timing-shifted",
            "SliceTiming",
            f"starts at {offsets.min():g} s, so it seems to include the delay. It was shifted to start at "
            "0. Check that PostLabelingDelay is the delay of the first slice; otherwise CBF is biased.",
        )
    elif offsets.min() > 0:
        report = fields.warn if offsets.min() > _HARMLESS_START else fields.note
        report(
            "slice-timing-shifted",
            "SliceTiming",
            f"starts at {offsets.min():g} s, but the delay counts to the first slice, so it was shifted to "
            "start at 0. If earlier slices were cropped away, add that time to PostLabelingDelay.",
        )
    offsets = (offsets - offsets.min()).round(9)
    known = repetition_times > 0
    if offsets.max() > _LONGEST_READOUT:
        fields.refuse(
            "SliceTiming",
            f"reaches {offsets.max():g} s, too long for an ASL readout. Give each slice's true time after "
            "the first, not times spread over the TR.",
        )
    elif (times[known] + offsets.max() > repetition_times[known] + 0.05).any():
        fields.warn(
            "slice-timing-beyond-tr",
            "SliceTiming",
            f"reaches {offsets.max():g} s, which with the label and delay does not fit in the TR. If the "
            "times were spread over the TR, CBF is too high in the later slices. Give each slice's true "
            "time after the first.",
        )
    return offsets
