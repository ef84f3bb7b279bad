"""Partial-volume correction by local linear regression (Asllani 2008), with Gaussian weights."""

from __future__ import annotations

import numpy as np

from ..numerics.resampling import FWHM_PER_SIGMA
from .volume import Volume

KERNEL_FWHM_MM = 12.0
LEAST_FRACTION = 0.1
# Where a tissue is nearly absent from the kernel, its value leans on the whole brain's.
_SHRINKAGE = 0.003


def correct_partial_volume(cbf: Volume, tissues: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The CBF of pure grey and of pure white matter (X, Y, Z, 2); 0 where there is next to none of it.

    A voxel's CBF is taken as the sum of each tissue's fraction times its CBF. CSF has no flow.
    """
    fractions = tissues[..., :2] * mask[..., None]
    overall = np.linalg.lstsq(fractions[mask].astype(float), cbf.data[mask], rcond=None)[0]
    grey, white = np.moveaxis(fractions, -1, 0)
    rest = cbf.data - fractions @ overall
    products = np.stack([grey * grey, grey * white, white * white, grey * rest, white * rest, mask], axis=-1)
    sums = cbf.holding(products).smoothed(KERNEL_FWHM_MM / FWHM_PER_SIGMA).data[mask].astype(float)
    means = sums[:, :5] / sums[:, 5:]
    normal = means[:, [[0, 1], [1, 2]]] + _SHRINKAGE * np.eye(2)
    corrected = np.zeros(fractions.shape, np.float32)
    corrected[mask] = overall + np.linalg.solve(normal, means[:, 3:, None])[..., 0]
    return corrected * (fractions >= LEAST_FRACTION)
