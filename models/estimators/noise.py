"""Estimates of the noise in a difference image, for every estimator: its variance and spatial correlation."""

from __future__ import annotations

import numpy as np

from ...messages import Message
from ..numerics.neighbours import Lattice
from .contract import FitInput

_MEDIAN_SQUARE_TO_VARIANCE = 2.198  # for a normal variable of mean 0; it is 1.4826 squared
_MIN_VARIANCE = 1e-30  # avoids a division by zero in noise-free data
_MAX_CORRELATION = 0.9


def relative_m0(data: FitInput) -> np.ndarray:
    """Return the (V,) M0 divided by its mean, or ones if there is no M0.

    The differences have been divided by M0. Multiplied by this, their noise is nearly uniform again.
    """
    if data.m0 is None or not (data.m0 > 0).any():
        return np.ones(np.count_nonzero(data.mask))
    return np.maximum(data.m0 / data.m0.mean(dtype=float), 1e-3).astype(float)


def noise_variance(
    data: FitInput, squares: np.ndarray, dof: int, mean: np.ndarray
) -> tuple[np.ndarray, tuple[Message, ...]]:
    """Estimate the noise variance of one difference image, from residuals or else from neighbouring voxels.

    Parameters
    ----------
    data
        Gives the mask and M0.
    squares, dof
        (V,) residual sums of squares, and their degrees of freedom.
    mean
        (V, K) mean differences. The last image is used if there are no degrees of freedom.

    Returns
    -------
    tuple
        (V,) variances in the squared units of the differences, and a note if neighbours had to be used.
    """
    if dof > 0:
        return pooled_variance(data, squares, dof), ()
    note = Message(
        "noise-from-neighbours",
        "The scan has no repeats, so its noise was estimated from the differences between neighbouring "
        "voxels. The SD maps are therefore approximate: anatomical detail makes them too high, and "
        "smoothing by the scanner makes them too low. Acquire at least two repeats to measure the noise "
        "directly.",
    )
    return _variance_from_neighbours(data, mean[:, -1]), (note,)


def pooled_variance(data: FitInput, squares: np.ndarray, dof: float) -> np.ndarray:
    """Estimate (V,) noise variances from residual sums of squares that have ``dof`` degrees of freedom.

    A variance from a few residuals is imprecise, so it is shrunk towards the mean of its neighbourhood
    (empirical Bayes). The shrinkage is strong if the variances in the scan differ no more than chance
    explains, and weak if they differ more, as they do around arteries.
    """
    lattice, scale = Lattice(data.mask), relative_m0(data) ** 2
    own = squares * scale / dof + _MIN_VARIANCE
    local = np.maximum(lattice.sum(own) / lattice.sum(np.ones(len(own))), _MIN_VARIANCE)
    # By chance alone, own / local has a variance of 2 / dof. The cap limits the influence of outliers.
    excess_variance = np.minimum((own / local - 1) ** 2, 25).mean() - 2 / dof
    prior_dof = 2 / max(excess_variance, 1e-3)
    return (dof * own + prior_dof * local) / (dof + prior_dof) / scale


def _variance_from_neighbours(data: FitInput, image: np.ndarray) -> np.ndarray:
    """Estimate the (V,) noise variance of a (V,) image from the median difference to the neighbours' mean."""
    lattice, scale = Lattice(data.mask), relative_m0(data)
    values = image * scale
    n_neighbours = lattice.sum(np.ones(len(values))) - 1
    if not n_neighbours.any():
        return np.full(len(values), np.mean(values**2) + _MIN_VARIANCE) / scale**2
    residuals = values - (lattice.sum(values) - values) / np.maximum(n_neighbours, 1)
    squares = (residuals**2 * n_neighbours / (n_neighbours + 1))[n_neighbours > 0]
    return (_MEDIAN_SQUARE_TO_VARIANCE * np.median(squares) + _MIN_VARIANCE) / scale**2


def neighbour_correlation(mask: np.ndarray, residuals: np.ndarray) -> tuple[float, ...]:
    """Return the correlation of (V, N) standardised residuals between adjacent voxels, along each axis."""
    lattice, squares = Lattice(mask), np.einsum("vn,vn->v", residuals, residuals)
    correlations = []
    for axis in range(3):
        first, second = lattice.adjacent(axis)
        product = np.einsum("vn,vn->v", residuals[first], residuals[second]).sum(dtype=float)
        total = (squares[first] + squares[second]).sum(dtype=float) / 2
        correlations.append(float(np.clip(product / total, 0, _MAX_CORRELATION)) if total > 0 else 0.0)
    return tuple(correlations)
