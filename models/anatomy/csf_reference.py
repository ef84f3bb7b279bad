"""The signal of pure CSF in the ventricles of an M0 image, and the receive coil's shading.

At ASL's resolution few voxels are pure CSF, and after a 3D readout none. So the image is explained by the
tissue fractions, blurred to match it, times a smooth field.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..numerics.polynomials import polynomial
from .blur import FACTORS, blurred
from .volume import Volume

_AROUND_MM = 8.0  # enough wall to tell the signal of the tissue that the ventricles' voxels mix with
_LEAST_ML = 1.0
_SHADING_DEGREE = 4  # follows a 32-channel coil, and is too stiff to follow a lesion
_OUTLIER_SDS = 3.0


@dataclass(frozen=True, eq=False)
class CsfReference:
    """``level`` is pure CSF's signal where ``shading`` is 1, which is its median in the brain.

    ``ventricles`` are the voxels that are mostly their CSF, and ``purity`` is how much of the purest ones'
    signal comes from it.
    """

    level: float
    shading: np.ndarray
    ventricles: np.ndarray
    purity: float


def measure_csf(m0: Volume, tissues: np.ndarray, mask: np.ndarray, expected: np.ndarray) -> CsfReference:
    """From fractions (X, Y, Z, 3) of grey matter, white matter and CSF, and the template's ventricles."""
    tissues, usable = tissues.astype(np.float32), mask & (m0.data > 0)
    near = m0.holding(expected).within(_AROUND_MM) & usable
    ventricles = m0.holding(expected).within(m0.spacing.max()) & usable & (tissues[..., 2] > 0.5)
    if (volume := ventricles.sum() * m0.voxel_ml) < _LEAST_ML:
        raise InputError(f"only {volume:.1f} mL of the lateral ventricles are in the M0 image")
    shading = np.ones(m0.shape)
    for _ in range(2):
        seen = _as_seen(m0.data / shading, tissues, near, m0.spacing)
        shading = _shading(m0, seen, usable)
    level = _robust_fit(seen[near], (m0.data / shading)[near])[2]
    if not level > 0:
        raise InputError("the M0 image has no signal in the lateral ventricles")
    purity = float(np.percentile(seen[ventricles][:, 2], 90))
    return CsfReference(float(level), shading * mask, ventricles, purity)


def _as_seen(image: np.ndarray, tissues: np.ndarray, near: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The fractions after the blur that best explains the ventricles. It is not the perfusion image's, as
    CSF's signal outlasts the echo train."""

    def misfit(factors: np.ndarray) -> float:
        design = blurred(tissues, tuple(factors))[near].astype(float)
        return float(np.abs(image[near] - design @ np.linalg.lstsq(design, image[near], rcond=None)[0]).sum())

    factors = np.zeros(3)
    for axis in np.argsort(spacing)[::-1]:
        factors[axis] = min(FACTORS, key=lambda trial: misfit(np.where(np.arange(3) == axis, trial, factors)))
    return blurred(tissues, tuple(factors))


def _shading(m0: Volume, seen: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Fitted to tissue alone: a T1w tells the CSF of sulci poorly from bone."""
    fitted = usable & (seen[..., :2].sum(axis=-1) > 0.8)
    if np.count_nonzero(fitted) < 200:
        raise InputError("too little of the brain is in the M0 image to measure the coil's shading")
    points = m0.points(usable)
    basis = polynomial((points - points.mean(axis=0)) / 70, _SHADING_DEGREE)
    # Each tissue's own brightness is a term beside the field; their sum is nearly 1, as the constant is.
    design = np.column_stack([basis[fitted[usable]], seen[fitted][:, 1:], 1 - seen[fitted].sum(axis=-1)])
    field = basis @ _robust_fit(design, np.log(m0.data[fitted]))[: basis.shape[1]]
    known = field[fitted[usable]]
    shading = np.ones(m0.shape)
    shading[usable] = np.exp(np.clip(field, known.min(), known.max()) - np.median(field))
    return shading


def _robust_fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares that gives way to lesions, the choroid plexus and signal dropout."""
    weights = np.ones(len(values))
    for _ in range(5):
        weighted = design.T * weights
        solution = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-10)[0]
        errors = values - design @ solution
        limit = _OUTLIER_SDS * 1.48 * np.median(np.abs(errors)) + 1e-3 * np.abs(values).mean()
        weights = 1 / (1 + (errors / limit) ** 2)
    return solution
