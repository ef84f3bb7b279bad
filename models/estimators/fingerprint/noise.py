"""Noise that is not white and Gaussian: spikes, correlation between voxels, and a magnitude image's floor."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

_REACH = 4  # voxels
_LEAST_CORRELATION = (0.1, 0.03)  # of adjacent voxels, and further out; misfit alone can give less
_MOST_PAIRS = 1000
_SPIKE_POWER = 2.5  # times a usual frame's; a weaker spike costs less than dropping its frame
_ECHO = 0.15  # of a spike's power, that the fit may pass on to other frames; those wait for the next look
_FEWEST_VOXELS = 20
_DEGREES = (1.5, 300.0)  # of a floor: real-valued noise has 1, one coil 2; 150 coils are too many


@dataclass(frozen=True)
class Correlation:
    """Of the noise, along each axis, at 0, 1, 2... voxels apart. Across axes it is taken to multiply."""

    axes: tuple[tuple[float, ...], ...] = ((1.0,), (1.0,), (1.0,))

    @property
    def inflation(self) -> float:
        """The variance of a mean over a large region, relative to that with independent noise."""
        return float(self.kernel().sum())

    def kernel(self) -> np.ndarray:
        """With the voxel at the centre."""
        return reduce(np.multiply.outer, [np.array(axis[:0:-1] + axis) for axis in self.axes])

    def between(self, own: np.ndarray, cells: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(V, K) of voxels at ``own`` (V, 1, 3) with those at ``cells[others]``."""
        result = np.ones(others.shape, np.float32)
        for i, axis in enumerate(self.axes):
            result *= np.append(axis, 0)[np.minimum(np.abs(cells[others, i] - own[..., i]), len(axis))]
        return result

    def inflation_in(self, region: np.ndarray) -> float:
        """The same as ``inflation``, for the voxels of a 3D mask."""
        spread = region.astype(np.float32)
        for i, axis in enumerate(self.axes):
            if len(axis) > 1:
                spread = ndimage.convolve1d(spread, axis[:0:-1] + axis, i, mode="constant")
        return float(spread[region].mean())


def measure_correlation(residuals: np.ndarray, mask: np.ndarray) -> Correlation:
    """From the residuals (V, N) of a mask's voxels."""
    index = np.full(mask.shape, -1)
    index[mask] = np.arange(len(residuals))
    axes = []
    for axis in range(3):
        along, found = np.moveaxis(index, axis, 0), [1.0]
        for lag in range(1, min(_REACH + 1, len(along))):
            pairs = np.array([along[:-lag].ravel(), along[lag:].ravel()])
            pairs = pairs[:, (pairs >= 0).all(axis=0)]
            if pairs.shape[1] < _FEWEST_VOXELS:
                break
            a, b = residuals[pairs[:, :: 1 + pairs.shape[1] // _MOST_PAIRS]]
            norms = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1) + 1e-30
            if (value := float(np.median((a * b).sum(axis=1) / norms))) < _LEAST_CORRELATION[lag > 1]:
                break
            found.append(round(value, 2))
        axes.append(tuple(found))
    return Correlation(tuple(axes))


def find_spikes(scores: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """The frames in which some slice's residuals (V, N), in units of noise, are far above the usual."""
    excess = np.zeros(scores.shape[1])
    for number in np.unique(slices):
        if (count := np.count_nonzero(slices == number)) >= _FEWEST_VOXELS:
            # The median, since a spike covers the slice and a vessel or an edge does not.
            power = np.median(scores[slices == number] ** 2, axis=0)
            limit = max(_SPIKE_POWER, 1 + 40 / np.sqrt(count)) * np.median(power)
            excess = np.maximum(excess, power / (limit + 0.01))
    spiked = np.flatnonzero(excess > max(1, _ECHO * excess.max()))
    return spiked[np.argsort(-excess[spiked], kind="stable")]


def noise_floor(background: np.ndarray, brain: np.ndarray, noise: float) -> float:
    """What a root sum of squares adds to the signal in quadrature, or 0.

    Parameters
    ----------
    background
        (B, N) voxels outside the mask. Those that follow ``brain`` (N,), its mean signal, hold tissue.
    noise
        The SD in the brain, which that of empty voxels must resemble.
    """
    background = background[np.isfinite(background).all(axis=1)].astype(float)
    centred, course = background - background.mean(axis=1, keepdims=True), brain - brain.mean()
    spread = centred.std(axis=1)
    empty = np.abs(centred @ course) < 3 * spread * np.linalg.norm(course)
    empty &= (spread > noise / 4) & (spread < 2 * noise)
    if empty.sum() < _FEWEST_VOXELS:
        return 0.0
    power = background[empty] ** 2
    degrees = np.median(2 * power.mean(axis=1) ** 2 / power.var(axis=1))  # the power is chi-squared
    if not _DEGREES[0] < degrees < _DEGREES[1]:
        return 0.0
    return float(np.sqrt(np.median(power.mean(axis=1)) * (1 - 1 / degrees)))
