"""Smoothing M0, and going from differences to fractions of it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...errors import InputError
from ..kinetics.consensus import consensus_curve
from ..kinetics.model import CBF_PER_FLOW
from ..numerics.resampling import FWHM_PER_SIGMA
from ..preprocessing.masking import dark_tissue, head_width
from ..scan.acquisition import Acquisition
from ..scan.constants import Constants

_SMALL_BRAIN_MM = 60.0
_LEAST_M0 = 0.1  # of the brain's median
_USUAL_CBF = 50.0


def default_smoothing(mask: np.ndarray, voxel_size: tuple[float, ...]) -> float:
    """5 mm FWHM for a human brain, and as much in proportion for a small animal's."""
    width = head_width(mask, voxel_size)
    return 5.0 if width >= _SMALL_BRAIN_MM else round(width / 28, 2)


def smooth_m0(m0: np.ndarray, mask: np.ndarray, voxel_size: tuple[float, ...], fwhm: float) -> np.ndarray:
    """Smooth inside the mask only.

    Voxels on its edge are partly empty, and dividing by them would light up the rim of the CBF map. So they
    are first raised to the level of the tissue just inside. A dark lesion is smoothed apart from the rest.
    """
    if fwhm == 0:
        return m0 * mask
    sigmas = fwhm / FWHM_PER_SIGMA / np.array(voxel_size)
    mask = mask & (m0 > _LEAST_M0 * np.median(m0[mask]))
    lesion = dark_tissue(m0, mask, voxel_size)
    rest = _smooth_within(m0, mask & ~lesion, sigmas)
    return rest + _smooth_within(m0, lesion, sigmas) if lesion.any() else rest


def _smooth_within(m0: np.ndarray, mask: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    interior = ndimage.binary_erosion(mask, border_value=1)
    extended = _masked_blur(m0, interior, np.maximum(sigmas, 0.7))
    return _masked_blur(np.where(interior, m0, np.maximum(m0, extended)), mask, sigmas) * mask


def _masked_blur(image: np.ndarray, mask: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    weight = ndimage.gaussian_filter(mask.astype(float), sigmas)
    return ndimage.gaussian_filter(np.where(mask, image, 0.0), sigmas) / np.maximum(weight, 1e-12)


def guard_m0(m0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The brain's M0 values with a floor under them, and which of them are large enough to divide by."""
    floor = _LEAST_M0 * np.median(m0)
    if not floor > 0:
        raise InputError("M0 is 0 in most of the brain. Check that the M0 scan covers the ASL slices.")
    return np.maximum(m0, floor), m0 >= floor


def stand_in_m0(differences: np.ndarray, timing: Acquisition, constants: Constants) -> float:
    """With no M0, the uniform one that gives these (voxels, pairs) differences a usual CBF.

    The kinetic model is slightly non-linear in flow, so the fit needs numbers of the right size.
    """
    curve = np.nan_to_num(consensus_curve(timing, constants.t1_blood), posinf=0.5)
    expected = 2 * timing.scheme.efficiency(constants) * _USUAL_CBF / CBF_PER_FLOW * np.abs(curve).mean()
    measured = np.median(np.abs(differences.mean(axis=1)))
    return float(constants.partition_coefficient * measured / expected) or 1.0


def largest_label_share(brain_width: float) -> float:
    """Of unsuppressed tissue. Human perfusion never reaches 3% of it; a rodent's is several times ours."""
    return 0.03 if brain_width >= _SMALL_BRAIN_MM else 0.15
