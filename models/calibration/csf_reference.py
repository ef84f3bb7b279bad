"""Measuring the M0 of pure CSF in the ventricles, and the receive coil's sensitivity (its shading).

At ASL resolution few voxels are pure CSF, and after a 3D readout none is. The M0 image is therefore modelled
as a weighted sum of the blurred tissue fractions, times a smooth field. CSF's weight is its pure signal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..anatomy.blur import TRIAL_FACTORS, blurred
from ..anatomy.volume import BRAIN_RADIUS_MM, Volume
from ..numerics.polynomials import polynomial_basis

_NEIGHBOURHOOD_MM = 8.0  # around the ventricles: enough tissue to fit the signal that their CSF is mixed with
_MIN_VENTRICLE_ML = 1.0
_MIN_TISSUE_VOXELS = 200  # to fit the 35 terms of the shading
_SHADING_DEGREE = 4  # flexible enough for a 32-channel coil, and too stiff to follow a lesion
_OUTLIER_SDS = 3.0  # a residual of this many robust SDs gets half weight


@dataclass(frozen=True, eq=False)
class CsfReference:
    """The CSF signal of an M0 image.

    Attributes
    ----------
    level
        The signal of pure CSF where ``shading`` is 1, in scanner units.
    shading
        (X, Y, Z) coil sensitivity, with a median of 1 in the brain; 0 outside the mask.
    ventricles
        The mask of ventricle voxels that are more than half CSF.
    purity
        The 90th percentile of those voxels' CSF fraction, after the readout's blur.
    """

    level: float
    shading: np.ndarray
    ventricles: np.ndarray
    purity: float


def measure_csf(m0: Volume, tissues: np.ndarray, mask: np.ndarray, expected: np.ndarray) -> CsfReference:
    """Estimate the signal of pure CSF from the lateral ventricles of an M0 image.

    Parameters
    ----------
    m0
        The M0 image, in scanner units.
    tissues
        (X, Y, Z, 3) fractions of grey matter, white matter and CSF on its grid.
    mask
        The brain mask.
    expected
        The template's mask of the lateral ventricles, on the same grid.

    Raises
    ------
    InputError
        If the image covers too little of the ventricles or the brain. The text is a clause for a longer
        message.
    """
    tissues, usable = tissues.astype(np.float32), mask & (m0.data > 0)
    near = m0.with_data(expected).dilated(_NEIGHBOURHOOD_MM) & usable
    ventricles = m0.with_data(expected).dilated(m0.spacing.max()) & usable & (tissues[..., 2] > 0.5)
    if (volume := ventricles.sum() * m0.voxel_ml) < _MIN_VENTRICLE_ML:
        raise InputError(f"only {volume:.1f} mL of the lateral ventricles are in the M0 image")
    shading = np.ones(m0.shape)
    for _ in range(2):
        blurred_tissues = _match_blur(m0.data / shading, tissues, near, m0.spacing)
        shading = _fit_shading(m0, blurred_tissues, usable)
    level = _robust_fit(blurred_tissues[near], (m0.data / shading)[near])[2]
    if not level > 0:
        raise InputError("the M0 image has no signal in the lateral ventricles")
    purity = float(np.percentile(blurred_tissues[ventricles][:, 2], 90))
    return CsfReference(float(level), shading * mask, ventricles, purity)


def _match_blur(image: np.ndarray, tissues: np.ndarray, near: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the tissue fractions blurred so that they best predict the M0 image around the ventricles.

    The perfusion image's blur cannot be reused, because CSF has a long T2 and decays less along the echo
    train.

    Parameters
    ----------
    image
        (X, Y, Z) M0, divided by the shading.
    tissues
        (X, Y, Z, 3) fractions.
    near
        The mask of voxels to fit.
    spacing
        The voxel size in mm. The axis with the thickest voxels is searched first.
    """

    def misfit(factors: np.ndarray) -> float:
        design = blurred(tissues, tuple(factors))[near].astype(float)
        return float(np.abs(image[near] - design @ np.linalg.lstsq(design, image[near], rcond=None)[0]).sum())

    factors = np.zeros(3)
    for axis in np.argsort(spacing)[::-1]:
        factors[axis] = min(
            TRIAL_FACTORS, key=lambda trial: misfit(np.where(np.arange(3) == axis, trial, factors))
        )
    return blurred(tissues, tuple(factors))


def _fit_shading(m0: Volume, blurred_tissues: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Fit a polynomial to log M0, and return the coil sensitivity (X, Y, Z) with a median of 1.

    Only voxels of grey and white matter are fitted, because a T1w hardly separates sulcal CSF from bone.
    """
    fitted = usable & (blurred_tissues[..., :2].sum(axis=-1) > 0.8)
    if np.count_nonzero(fitted) < _MIN_TISSUE_VOXELS:
        raise InputError("the M0 image covers too little of the brain to estimate the coil's sensitivity")
    points = m0.points(usable)
    basis = polynomial_basis((points - points.mean(axis=0)) / BRAIN_RADIUS_MM, _SHADING_DEGREE)
    # White matter, CSF and non-brain get their own regressors. The polynomial's constant is grey matter's.
    design = np.column_stack(
        [basis[fitted[usable]], blurred_tissues[fitted][:, 1:], 1 - blurred_tissues[fitted].sum(axis=-1)]
    )
    field = basis @ _robust_fit(design, np.log(m0.data[fitted]))[: basis.shape[1]]
    known = field[fitted[usable]]
    shading = np.ones(m0.shape)
    shading[usable] = np.exp(np.clip(field, known.min(), known.max()) - np.median(field))
    return shading


def _robust_fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return regression coefficients by iteratively reweighted least squares, with Cauchy weights.

    Lesions, the choroid plexus and signal dropout then have little influence.
    """
    weights = np.ones(len(values))
    for _ in range(5):
        weighted = design.T * weights
        solution = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-10)[0]
        residuals = values - design @ solution
        limit = _OUTLIER_SDS * 1.48 * np.median(np.abs(residuals)) + 1e-3 * np.abs(values).mean()
        weights = 1 / (1 + (residuals / limit) ** 2)
    return solution
