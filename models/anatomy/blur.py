"""Estimating the blur of a 3D readout, by comparing the perfusion image with the tissue fractions.

Signal decays along the echo train, which spreads each slice over its neighbours as a two-sided exponential.
Deconvolution would amplify the noise, so the tissue fractions are blurred to match the image instead.

A blur is described by a decay factor for each axis: the kernel at a distance of n voxels is ``factor ** n``.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..numerics.smoothing import masked_gaussian
from ..scan.physiology import GREY_TO_WHITE_FLOW

TRIAL_FACTORS = np.arange(8) * 0.1  # decay factors to search; above 0.7 the cortex is no longer visible
_KERNEL_RADIUS_VOXELS = 10
_TREND_SD_MM = 12.0  # variation of flow and coil gain that is smoother than this carries no sign of blur
_MIN_EXPLAINED_FRACTION = 0.05  # of the image's variance around its trend; with less, the search fits noise
_MIN_SLICES = 6  # along every axis of the mask
_GREY_AND_WHITE_FLOW = np.array(
    [GREY_TO_WHITE_FLOW, 1], np.float32
)  # relative; used only to estimate the smooth gain


def blurred(image: np.ndarray, factors: tuple[float, ...]) -> np.ndarray:
    """Return an image blurred by a two-sided exponential, with one decay factor for each spatial axis."""
    for axis, factor in enumerate(factors):
        if factor:
            kernel = factor ** np.abs(np.arange(-_KERNEL_RADIUS_VOXELS, _KERNEL_RADIUS_VOXELS + 1))
            image = ndimage.convolve1d(image, kernel / kernel.sum(), axis=axis, mode="nearest")
    return image


def fwhm(factor: float, spacing: float) -> float:
    """Return the FWHM in mm of the Gaussian that has the same variance as the kernel of a decay factor.

    ``spacing`` is the voxel size in mm along that axis.
    """
    return float(2.355 * spacing * np.sqrt(2 * factor) / (1 - factor))


def estimate_blur(
    perfusion: np.ndarray, tissues: np.ndarray, mask: np.ndarray, spacing: np.ndarray
) -> tuple[float, ...] | None:
    """Find the blur with which the tissue fractions best predict the perfusion image.

    Errors of registration and segmentation look like blur along all axes, whereas the readout blurs mainly
    along one. The blur that all three axes share is therefore subtracted.

    Parameters
    ----------
    perfusion
        (X, Y, Z) mean of control minus label.
    tissues
        (X, Y, Z, 3) fractions of grey matter, white matter and CSF.
    mask
        (X, Y, Z) brain mask.
    spacing
        The voxel size in mm.

    Returns
    -------
    factors
        The decay factor for each axis. None if the mask is too thin or the image shows no tissue contrast.
    """
    box = tuple(slice(rows.min(), rows.max() + 1) for rows in np.nonzero(mask))
    inside, fractions = mask[box], tissues[box][..., :2].astype(np.float32)
    if min(inside.shape) < _MIN_SLICES:
        return None
    # The local mean of the image over that of the tissues is the smooth gain that converts one to the other.
    level, expected = (
        masked_gaussian(image, inside, _TREND_SD_MM / np.asarray(spacing))
        for image in (perfusion[box], fractions @ _GREY_AND_WHITE_FLOW)
    )
    gain, target = (level / np.maximum(expected, 1e-6))[inside, None], perfusion[box][inside]

    def residual_sum_of_squares(*columns: np.ndarray) -> float:
        design = np.column_stack([*columns, gain, level[inside]]).astype(float)
        coefficients = np.linalg.lstsq(design.T @ design, target @ design, rcond=1e-10)[0]
        return float(np.sum((target - design @ coefficients) ** 2))

    def misfit(factors: np.ndarray) -> float:
        blurred_fractions = blurred(np.pad(fractions, ((1, 1),) * 3 + ((0, 0),)), tuple(factors))[
            1:-1, 1:-1, 1:-1
        ]
        return residual_sum_of_squares(blurred_fractions[inside] * gain)

    factors = np.zeros(3)
    # Two passes of coordinate descent, starting with the axis of the thickest voxels.
    for axis in np.tile(np.argsort(spacing)[::-1], 2):
        factors[axis] = _best_factor(
            [misfit(np.where(np.arange(3) == axis, trial, factors)) for trial in TRIAL_FACTORS]
        )
    if not misfit(factors) < (1 - _MIN_EXPLAINED_FRACTION) * residual_sum_of_squares():
        return None
    # Subtract the smallest of the kernels' variances (mm^2), and convert the rest back to decay factors.
    variances = 2 * factors / (1 - factors) ** 2 * np.square(spacing)
    excess = (variances - variances.min()) / np.square(spacing)
    return tuple(np.round(excess / (1 + excess + np.sqrt(1 + 2 * excess)), 3).tolist())


def _best_factor(costs: list[float]) -> float:
    """Return the decay factor of least cost, from the costs of ``TRIAL_FACTORS``, refined by a parabola."""
    best = int(np.clip(np.argmin(costs), 1, len(costs) - 2))
    before, here, after = costs[best - 1 : best + 2]
    if (curvature := before - 2 * here + after) <= 0:
        return float(TRIAL_FACTORS[np.argmin(costs)])
    return float(
        np.clip(
            TRIAL_FACTORS[best] + TRIAL_FACTORS[1] * (before - after) / (2 * curvature),
            *TRIAL_FACTORS[[0, -1]],
        )
    )
