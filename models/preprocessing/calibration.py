"""From M0 images to the equilibrium magnetisation, and from differences to fractions of it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ...errors import InputError
from ..acquisition import Acquisition
from ..constants import Constants
from ..kinetics.consensus import consensus_curve
from ..kinetics.model import CBF_PER_FLOW
from ..numerics.resampling import FWHM_PER_SIGMA
from .masking import head_width

_T1_GRID = np.geomspace(0.2, 5.0, 400)
_SMALL_BRAIN_MM = 60.0
_LEAST_M0 = 0.1  # of the brain's median
_USUAL_CBF = 50.0
_BLANK = 0.03  # of the brightest volume, after allowing for recovery


def recovery(times: ArrayLike, t1: ArrayLike, inverted: bool = False) -> np.ndarray:
    """The share of M0 present at a time after saturation or, in a magnitude image, after inversion."""
    return np.abs(1 - (2 if inverted else 1) * np.exp(-np.asarray(times) / np.asarray(t1)))


def can_fit_t1(times: ArrayLike, inverted: bool) -> bool:
    """Whether M0 volumes at these times sample the bend of the recovery curve."""
    distinct = np.unique(times)
    return len(distinct) >= (3 if inverted else 2) and distinct[0] <= min(3.0, distinct[-1] / 2)


def fit_recovery(signals: np.ndarray, times: ArrayLike, inverted: bool) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares M0 and T1 from (voxels, volumes) signals, by a scan over T1."""
    curves = recovery(times, _T1_GRID[:, None], inverted)
    norms = np.linalg.norm(curves, axis=1)
    m0, t1 = np.empty((2, len(signals)))
    for start in range(0, len(signals), 4096):
        rows = slice(start, start + 4096)
        fits = np.abs(signals[rows]) @ (curves / norms[:, None]).T
        best = fits.argmax(axis=1)
        m0[rows], t1[rows] = fits.max(axis=1) / norms[best], _T1_GRID[best]
    return m0, t1


def equilibrium_m0(
    signals: np.ndarray, times: ArrayLike, t1: ArrayLike, inverted: bool = False
) -> np.ndarray:
    """Least-squares M0 from (voxels, volumes) signals, for one T1 or one a voxel."""
    curves = recovery(times, np.asarray(t1)[..., None], inverted)
    return (np.abs(signals) * curves).sum(axis=-1) / (curves**2).sum(axis=-1)


def blank_volumes(signals: np.ndarray, times: ArrayLike, t1: float) -> np.ndarray:
    """Which of the (voxels, volumes) saturation-recovery signals hold nothing but noise."""
    levels = np.median(np.abs(signals), axis=0) / recovery(times, t1)
    return levels < _BLANK * levels.max()


def repeat_ratio(signals: np.ndarray, times: ArrayLike) -> float:
    """The largest ratio of brightness between two volumes of one recovery time, which should be equal."""
    levels = np.abs(signals).mean(axis=0) + 1e-30
    return float((levels[:, None] / levels)[np.equal.outer(times, times)].max())


def default_smoothing(mask: np.ndarray, voxel_size: tuple[float, ...]) -> float:
    """5 mm FWHM for a human brain, and as much in proportion for a small animal's."""
    width = head_width(mask, voxel_size)
    return 5.0 if width >= _SMALL_BRAIN_MM else round(width / 28, 2)


def smooth_m0(m0: np.ndarray, mask: np.ndarray, voxel_size: tuple[float, ...], fwhm: float) -> np.ndarray:
    """Smooth inside the mask only.

    Voxels on its edge are partly empty, and dividing by them would light up the rim of the CBF map. So they
    are first raised to the level of the tissue just inside.
    """
    if fwhm == 0:
        return m0 * mask
    sigmas = fwhm / FWHM_PER_SIGMA / np.array(voxel_size)
    mask = mask & (m0 > _LEAST_M0 * np.median(m0[mask]))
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
    expected = 2 * constants.efficiency * _USUAL_CBF / CBF_PER_FLOW * np.abs(curve).mean()
    measured = np.median(np.abs(differences.mean(axis=1)))
    return float(constants.partition_coefficient * measured / expected) or 1.0


def controls_look_suppressed(
    control: np.ndarray, label: np.ndarray, m0: np.ndarray | None, brain_width: float
) -> bool:
    """Judge mean images inside the brain: controls far below M0, or a label too large a share of them."""
    if m0 is not None:
        return bool(np.median(control) < 0.35 * np.median(m0))
    # Human perfusion never reaches 3% of unsuppressed tissue; a rodent's is several times ours.
    limit = 0.03 if brain_width >= _SMALL_BRAIN_MM else 0.15
    return bool(np.median(control - label) > limit * np.median(control))
