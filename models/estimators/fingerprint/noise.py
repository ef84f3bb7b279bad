"""Noise that is not white and Gaussian: correlation between voxels, spikes, and the magnitude noise floor."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

_MIN_VOXELS = 20  # fewer voxels, or pairs of voxels, are not enough for any of these estimates
_MAX_LAG = 4  # voxels
_MIN_ADJACENT_CORRELATION = 0.1  # a smaller one can come from model error alone, and is taken as 0
_MIN_DISTANT_CORRELATION = 0.03  # the same limit at lags of 2 and more
_MAX_PAIRS = 1000  # of voxels, for each lag
_SPIKE_POWER = 2.5  # times a typical frame's; a weaker spike does less harm than dropping its frame
_SPIKE_LEAKAGE = 0.15  # the fraction of a spike's power that the fit can spread into other frames
# The plausible degrees of freedom of background noise. Real-valued noise has 1, and each coil adds 2.
_FLOOR_DEGREES = (1.5, 300.0)


@dataclass(frozen=True)
class Correlation:
    """The spatial autocorrelation of the noise, assumed separable.

    ``axes`` holds, for each image axis, the correlation between voxels that are 0, 1, 2... apart.
    """

    axes: tuple[tuple[float, ...], ...] = ((1.0,), (1.0,), (1.0,))

    @property
    def inflation(self) -> float:
        """The variance of a mean over a large region, relative to that with independent noise."""
        return float(self.kernel().sum())

    def kernel(self) -> np.ndarray:
        """Return the 3D array of correlations with its central voxel."""
        return reduce(np.multiply.outer, [np.array(axis[:0:-1] + axis) for axis in self.axes])

    def between(self, cells: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the correlation (V, K) of the voxels at ``cells`` (V, 3) with those at ``cells[others]``."""
        result = np.ones(others.shape, np.float32)
        for i, axis in enumerate(self.axes):
            lags = np.abs(cells[others, i] - cells[:, None, i])
            result *= np.append(axis, 0)[np.minimum(lags, len(axis))]
        return result

    def inflation_in(self, region: np.ndarray) -> float:
        """Return the factor by which correlation raises the variance of the mean over a 3D mask."""
        summed = region.astype(np.float32)
        for i, axis in enumerate(self.axes):
            if len(axis) > 1:
                summed = ndimage.convolve1d(summed, axis[:0:-1] + axis, i, mode="constant")
        return float(summed[region].mean())


def measure_correlation(residuals: np.ndarray, mask: np.ndarray) -> Correlation:
    """Estimate the noise's spatial correlation from the residuals (V, N) of the voxels of a 3D mask.

    At each lag it is the median, over pairs of voxels, of the correlation between their time courses.
    """
    index = np.full(mask.shape, -1)
    index[mask] = np.arange(len(residuals))
    axes = []
    for axis in range(3):
        along, by_lag = np.moveaxis(index, axis, 0), [1.0]
        for lag in range(1, min(_MAX_LAG + 1, len(along))):
            pairs = np.array([along[:-lag].ravel(), along[lag:].ravel()])
            pairs = pairs[:, (pairs >= 0).all(axis=0)]
            if pairs.shape[1] < _MIN_VOXELS:
                break
            first, second = residuals[pairs[:, :: 1 + pairs.shape[1] // _MAX_PAIRS]]
            norms = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1) + 1e-30
            value = float(np.median((first * second).sum(axis=1) / norms))
            if value < (_MIN_ADJACENT_CORRELATION if lag == 1 else _MIN_DISTANT_CORRELATION):
                break
            by_lag.append(round(value, 2))
        axes.append(tuple(by_lag))
    return Correlation(tuple(axes))


def find_spikes(residuals: np.ndarray, slice_index: np.ndarray) -> np.ndarray:
    """Return the frames in which any slice has far more residual power than is typical, worst first.

    ``residuals`` (V, N) are in units of the noise SD, and ``slice_index`` (V,) gives each voxel's slice.
    Frames much weaker than the worst are not returned, since they may only hold its leakage. Call this again
    after refitting to find them.
    """
    excess = np.zeros(residuals.shape[1])
    for number in np.unique(slice_index):
        if (count := np.count_nonzero(slice_index == number)) >= _MIN_VOXELS:
            # A spike covers the whole slice and a vessel or an edge does not, hence the median.
            power = np.median(residuals[slice_index == number] ** 2, axis=0)
            # The median of few voxels is itself noisy, and needs a higher limit.
            limit = max(_SPIKE_POWER, 1 + 40 / np.sqrt(count)) * np.median(power)
            excess = np.maximum(excess, power / (limit + 0.01))
    spiked = np.flatnonzero(excess > max(1, _SPIKE_LEAKAGE * excess.max()))
    return spiked[np.argsort(-excess[spiked], kind="stable")]


def noise_floor(background: np.ndarray, brain_signal: np.ndarray, noise_sd: float) -> float:
    """Estimate the floor that magnitude reconstruction adds to the signal in quadrature.

    Parameters
    ----------
    background
        (B, N) voxels outside the brain mask, in scanner units.
    brain_signal
        (N,) the brain's mean signal. Background voxels that correlate with it hold tissue, and are ignored.
    noise_sd
        In the brain. Background voxels with a very different SD are ignored too.

    Returns
    -------
    float
        In scanner units; 0 if too few voxels are empty, or if they do not look like magnitude noise.
    """
    background = background[np.isfinite(background).all(axis=1)].astype(float)
    centred = background - background.mean(axis=1, keepdims=True)
    time_course, sd = brain_signal - brain_signal.mean(), centred.std(axis=1)
    empty = np.abs(centred @ time_course) < 3 * sd * np.linalg.norm(time_course)
    empty &= (sd > noise_sd / 4) & (sd < 2 * noise_sd)
    if empty.sum() < _MIN_VOXELS:
        return 0.0
    power = background[empty] ** 2
    degrees = np.median(2 * power.mean(axis=1) ** 2 / power.var(axis=1))  # the power is chi-squared
    if not _FLOOR_DEGREES[0] < degrees < _FLOOR_DEGREES[1]:
        return 0.0
    # One degree of freedom is in phase with the signal, and is ordinary noise. The others form the floor.
    return float(np.sqrt(np.median(power.mean(axis=1)) * (1 - 1 / degrees)))
