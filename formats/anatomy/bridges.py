"""Fixed warps from the two usual MNI templates to ours, so that one registration serves all three."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np

from ...models.numerics.interpolation import EXTEND, interpolate
from ..io.images import Image, load_image
from .spaces import BRIDGED, TEMPLATE

STEP_MM = 0.1  # the files hold displacements as whole multiples of this


def bridge_file(space: str) -> Path:
    """The displacements on that space's grid; ``benchmarks/bridges.py --write`` makes them."""
    return Path(__file__).with_name("data") / f"{space}_to_{TEMPLATE}.nii.gz"


def between(source: str, target: str, points: np.ndarray) -> np.ndarray:
    """Where world points (..., 3) of one template lie in another; any other space is taken to be ours."""
    if source == target:
        return points
    if source in BRIDGED:
        points = points + _displacement(source, points)
    found = points
    if target in BRIDGED:
        for _ in range(10):  # the warps are smooth and small, so this converges
            found = points - _displacement(target, found)
    return found


def _displacement(space: str, points: np.ndarray) -> np.ndarray:
    field = _field(space)
    return interpolate(field.data, np.linalg.inv(field.affine), points, EXTEND)


@cache
def _field(space: str) -> Image:
    image = load_image(bridge_file(space), 4)
    return Image(np.ascontiguousarray(image.data * STEP_MM), image.affine)
