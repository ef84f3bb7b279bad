"""A T1-weighted image made from the maps, and the means of the tissues that it shows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...errors import InputError
from ..anatomy.normalisation import Template
from ..anatomy.preprocessing import preprocess
from ..anatomy.volume import Volume
from .matching import TissueMaps

# Seconds, as in an MPRAGE at 3 T. CSF is then near its null, and still positive.
T1W_INVERSION_TIME, T1W_REPETITION_TIME = 1.1, 2.3
_COARSEST_MM = 5.0
_LEAST_CORRELATION = 0.6
_LEAST_FRACTION = 0.9


def synthetic_t1w(maps: TissueMaps) -> np.ndarray:
    """The magnitude of an inversion-recovery signal, in the units of the proton density."""
    rate = 1 / np.where(maps.mask, maps.t1, 1)
    return maps.pd * np.abs(1 - 2 * np.exp(-T1W_INVERSION_TIME * rate) + np.exp(-T1W_REPETITION_TIME * rate))


def tissue_means(
    maps: TissueMaps, affine: np.ndarray, load_template: Callable[[], Template]
) -> dict[str, dict[str, float]]:
    """Mean and SD of T1 and T2 in nearly pure grey and white matter; ``InputError`` if there is no brain."""
    head = Volume(synthetic_t1w(maps), affine)
    if head.spacing.max() > _COARSEST_MM:
        raise InputError(f"its voxels are over {_COARSEST_MM:g} mm")
    found = preprocess(head, load_template())
    if found.template_correlation < _LEAST_CORRELATION or found.faint:
        raise InputError("it does not look like a brain with these axes")
    means: dict[str, dict[str, float]] = {}
    for index, name in enumerate(("GM", "WM")):
        pure = maps.mask & (found.t1w.holding(found.tissues[..., index]).on(head).data > _LEAST_FRACTION)
        if not pure.any():
            raise InputError(f"no voxel is pure {name}")
        means[name] = {"Voxels": int(pure.sum())}
        for key, values in (("T1", maps.t1[pure]), ("T2", maps.t2[pure])):
            means[name] |= {key: round(float(values.mean()), 4), f"{key}SD": round(float(values.std()), 4)}
    return means
