"""The voxels of a field map: phases in radians, and one picture from several volumes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...messages import Message
from ...models.anatomy.volume import Volume
from ..io.images import load_image

_SIEMENS_RANGE = 4096
# Volumes this much dimmer than the brightest have another contrast: suppressed, weighted, or less relaxed.
_ALIKE = 0.9
_MOST_VOLUMES = 6


def load_brightest(path: Path, volumes: Sequence[int] = ()) -> Volume:
    """The brightest of an image's volumes, or of these, with a few that are like it: (X, Y, Z, N)."""
    image = load_image(path, 4)
    data = image.data[..., list(volumes)] if volumes else image.data
    brightness = np.abs(data).mean(axis=(0, 1, 2))
    return Volume(
        data[..., np.flatnonzero(brightness >= _ALIKE * brightness.max())[:_MOST_VOLUMES]], image.affine
    )


def load_phase(path: Path) -> tuple[Volume, list[Message]]:
    """A phase image in radians, and any doubt about its scale."""
    image = load_image(path, 3)
    data, low, high = image.data, float(image.data.min()), float(image.data.max())
    if max(-low, high) <= 2.02 * np.pi:
        return Volume(data, image.affine), []
    # Noise and wraps both put the two ends of the scale side by side.
    jumps = sum(np.count_nonzero(np.abs(np.diff(data, axis=axis)) > 0.9 * (high - low)) for axis in range(3))
    is_integer, doubts = np.array_equal(data, np.round(data)), []
    if not jumps or (low < 0 and not 0.9 < -high / low < 1.1):
        if not is_integer or max(-low, high) > _SIEMENS_RANGE:
            raise InputError(
                f"{path.name} runs from {low:g} to {high:g} and never wraps, so its scale is unknown. "
                "Convert it to radians from -pi to pi"
            )
        low, high = -_SIEMENS_RANGE * (low < 0), _SIEMENS_RANGE
        text = (
            f"{path.name} never wraps, so its scale was taken to be Siemens': {low} to {high} for -pi to pi. "
            "If it is not, convert it to radians."
        )
        doubts.append(Message("phase-scale-assumed", text))
    return Volume(((data - low) / (high - low) - 0.5) * (2 * np.pi), image.affine), doubts
