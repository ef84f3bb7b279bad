"""B0 and B1 maps, from NIfTI images on any grid."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy import ndimage

from ...errors import InputError
from ...models.pulses.spiral import GAMMA_HZ_PER_T
from ..io.images import Image, load_image
from ..io.text import read_json, shown

_HERTZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": GAMMA_HZ_PER_T}
_LARGEST_OFFSET_HZ = 2000
_NOMINAL_RANGE = (0.5, 1.5)


def b0_sidecar(path: Path) -> Path:
    """The JSON file that may give a B0 map's units."""
    return path.with_name(path.name.removesuffix(".gz")).with_suffix(".json")


def read_b0(path: Path) -> tuple[Image, np.ndarray]:
    """The offset in Hz, and where it was measured. A sidecar's ``Units`` may be Hz, rad/s or T."""
    image = load_image(path, 3, keep_nan=True)
    sidecar = b0_sidecar(path)
    units = read_json(sidecar).get("Units", "Hz") if sidecar.is_file() else "Hz"
    if (factor := _HERTZ_PER_UNIT.get(str(units).lower())) is None:
        raise InputError(f"{sidecar}: Units is {shown(units)}; a B0 map must be in Hz, rad/s or T.")
    known = np.isfinite(image.data)
    hertz = _filled(path, image.data * factor, known)
    if (typical := np.percentile(np.abs(hertz), 90)) > _LARGEST_OFFSET_HZ:
        raise InputError(f"{path}: offsets reach {typical:.0f} Hz. Convert the phase image to a map in Hz.")
    return Image(hertz, image.affine), known


def read_b1(path: Path) -> tuple[Image, np.ndarray]:
    """The flip angle as a ratio to the nominal one, and where it was measured. The file may be in percent."""
    image = load_image(path, 3)
    known = image.data > 0
    values = _filled(path, image.data, known)
    median = float(np.median(values[known]))
    for nominal in (1, 100):
        if _NOMINAL_RANGE[0] <= median / nominal <= _NOMINAL_RANGE[1]:
            return Image(values / nominal, image.affine), known
    raise InputError(
        f"{path}: its median is {median:.4g}. Scale the B1 map so that the nominal flip angle is 1, or 100."
    )


def _filled(path: Path, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Gaps take the nearest measured value, so that interpolation does not pull a masked map's rim to 0."""
    if not known.any():
        raise InputError(f"{path}: the map holds no measured value.")
    if known.all():
        return values
    return values[tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))]
