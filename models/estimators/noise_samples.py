"""Samples of the noise in the CBF and ATT maps, from which the error of any regional value follows.

Pulsation, motion and fluctuations of the labeling are shared by whole regions, so a regional mean is much
less precise than the SD maps and the number of voxels suggest. The differences between repeats show that
noise with its true spatial correlation. Here each is passed through a linearised fit (the delta method).

The K samples are scaled so that the variance of a weighted sum of voxels is the sum, over the samples, of
the square of that same weighted sum.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import helmert

from ..kinetics.buxton import BUXTON
from ..kinetics.model import Readouts
from ..numerics.smoothing import masked_gaussian
from ..scan.acquisition import Acquisition
from ..scan.constants import Constants

_MAX_SAMPLES = 32  # with more, they are added in groups; the error of an SD is then still only an eighth
_MIN_DOF = 3  # with fewer, Student's t has no variance
_ATT_STEP = 0.2  # seconds; a derivative over this range smooths the curve's corners, as dispersion does
_ATT_RIDGE = 0.01  # 1/s^2, relative to the curve; it bounds the noise where the delays cannot measure ATT
_FLOW_SD_VOXELS = 1.5
_MIN_RELATIVE_SIGNAL = 0.1  # errors are inversely proportional to the signal, so it needs a floor


def noise_samples(
    differences: np.ndarray,
    timing: Acquisition,
    constants: Constants,
    mask: np.ndarray,
    maps: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Return (V, K) samples of the noise in "cbf" and, if it was fitted, in "att".

    The result is empty if the scan has too few repeats or delays to show its noise.

    Parameters
    ----------
    differences, timing
        (V, M) control minus label in the voxels of the mask, and its timing table.
    constants
        For the T1s of blood and tissue.
    mask
        (X, Y, Z) brain mask.
    maps
        (V,) estimates: "cbf", without smoothing, and optionally "att" in seconds.
    """
    first_echo = np.unique(timing.first_echoes())
    differences, timing = differences[:, first_echo], timing.select(first_echo)
    groups = timing.measurement_groups()
    _, first, counts = np.unique(groups, return_index=True, return_counts=True)
    offsets = timing.voxel_offsets(mask)
    mean = differences @ ((groups[:, None] == np.arange(len(counts))) / counts)
    jacobian = _jacobian(timing.select(first), offsets, constants, maps.get("att"))
    length = np.linalg.norm(jacobian[..., 0], axis=1)
    length = np.maximum(length, _MIN_RELATIVE_SIGNAL * length.max() + 1e-30)
    jacobian /= length[:, None, None]
    information = np.einsum("vkp,k,vkq->vpq", jacobian, counts, jacobian)
    information += np.diag([1e-9, _ATT_RIDGE][: jacobian.shape[2]]) * counts.mean()
    # (V, P, measurements): how much the curve's amplitude, and amplitude times ATT, change with each mean.
    response = np.linalg.solve(information, (jacobian * counts[:, None]).swapaxes(1, 2))

    if len(groups) - len(counts) >= _MIN_DOF:
        samples, dof = _from_repeats(differences, groups, response)
    elif (dof := len(counts) - jacobian.shape[2]) >= _MIN_DOF:
        # Without repeats, the residuals of the curve serve. They include the errors of its model.
        residuals = (mean - np.einsum("vkp,vpl,vl->vk", jacobian, response, mean)) * np.sqrt(counts / dof)
        samples = np.sqrt((response**2 / counts).sum(axis=2, keepdims=True)) * residuals[:, None]
    else:
        return {}
    # The variance is itself an estimate. With the SD of Student's t, 1.96 SDs still cover about 95%.
    samples *= np.sqrt(dof / (dof - 2))

    # CBF for each unit of amplitude: the model's dependence on ATT, times the estimator's scale by slice.
    amplitude, slices = (response[:, 0] * mean).sum(axis=1), np.unique(offsets, return_inverse=True)[1]
    scale = np.bincount(slices, amplitude * length * maps["cbf"]) / (
        np.bincount(slices, amplitude**2) + 1e-30
    )
    result = {"cbf": samples[:, 0] * (scale[slices] / length)[:, None]}
    if "att" in maps:
        image = np.zeros(mask.shape)
        image[mask] = amplitude
        local = masked_gaussian(image, mask, _FLOW_SD_VOXELS)[mask]
        floor = _MIN_RELATIVE_SIGNAL * np.abs(local).mean() + 1e-30
        result["att"] = samples[:, 1] / np.maximum(local, floor)[:, None]
    return result


def standard_error(values: np.ndarray) -> np.ndarray:
    """Return a quantity's error, from (..., 1 + K): its value on a map, and on the map plus each sample."""
    return np.linalg.norm(values[..., 1:] - values[..., :1], axis=-1)


def _jacobian(
    timing: Acquisition, offsets: np.ndarray, constants: Constants, att: np.ndarray | None
) -> np.ndarray:
    """Return the (V, measurements, P) signal of unit flow and, if ATT was fitted, its derivative by ATT.

    Parameters
    ----------
    timing, offsets
        The table of the distinct measurements, and the (V,) delay of each voxel's slice in seconds.
    constants
        For the T1s. Buxton's model is close enough to any other for the propagation of noise.
    att
        (V,) seconds. With None, CBF is taken to be proportional to the mean signal.
    """
    if att is None:
        return np.ones((len(offsets), len(timing), 1))
    # A bolus without a cut-off has an infinite duration, which the model needs as a finite number.
    at = Readouts.of(timing, constants.t1_blood, offsets[:, None], np.minimum(timing.durations, 1e3))
    early, curves, late = (
        BUXTON.tissue(at, np.maximum(att + step, 0)[:, None], constants.t1_tissue)
        for step in (-_ATT_STEP, 0, _ATT_STEP)
    )
    return np.stack([curves, (late - early) / (2 * _ATT_STEP)], axis=-1)


def _from_repeats(
    differences: np.ndarray, groups: np.ndarray, response: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return (V, P, K) samples from the independent contrasts between repeats, and their degrees of freedom.

    ``groups`` gives the measurement of each of the (V, M) ``differences``, and ``response`` is (V, P,
    measurements).
    """
    counts = np.bincount(groups)
    samples = np.zeros((*response.shape[:2], min((counts - 1).sum(), _MAX_SAMPLES)), np.float32)
    position = 0
    for group in np.flatnonzero(counts > 1):
        n = counts[group]
        for contrast in helmert(n) @ differences[:, groups == group].T / np.sqrt(n * (n - 1)):
            samples[..., position % _MAX_SAMPLES] += response[..., group] * contrast[:, None]
            position += 1
    variances = np.square(samples[:, 0], dtype=float).sum(axis=0) + 1e-60
    dof = variances.sum() ** 2 / np.square(variances).sum()  # Satterthwaite 1946
    # A measurement that was not repeated is taken to be as noisy as the others.
    weights = (response**2 / counts).sum(axis=0)
    samples *= np.sqrt(weights.sum(axis=1) / (weights[:, counts > 1].sum(axis=1) + 1e-30))[:, None]
    return samples, max(dof, _MIN_DOF)
