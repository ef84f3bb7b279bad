"""Separating true head motion from the offsets that image contrast adds to a registration.

Each measured motion parameter is modelled as the true path, plus an offset that depends on the volume's
contrast, plus noise. The true path is a random walk with occasional jumps. The SDs of its steps and of the
offsets are estimated from the series by maximum marginal likelihood. A small shift that alternates with label
and control is therefore not taken for motion.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

# Both are in units of the registration's own SD. That understates the offsets, since patches err together.
_TRIAL_STEP_SDS = np.geomspace(0.003, 3000, 13)
_TRIAL_OFFSET_SDS = (1.0, 3.0, 10.0, 30.0)
_MAX_OFFSET_SD_VOXELS = 0.02  # for a rotation, this is the displacement 20 voxels from the centre
_JUMP_DEGREES_OF_FREEDOM = 3.0  # of the Student t distribution of the steps
_APPEARANCE_COMPONENTS = 3  # principal components of the volumes' contrast that are used as regressors
_MAX_GROUPS = 100  # the most contrasts that get an offset of their own


def contrast_patterns(groups: np.ndarray, appearances: np.ndarray) -> np.ndarray:
    """Return the regressors (N, K) of the contrast-dependent offsets of N volumes.

    There is an indicator for each contrast group in ``groups`` (N,) that is repeated. The leading principal
    components of ``appearances`` (N, patches) follow, and serve contrasts that change gradually.
    """
    names, counts = np.unique(groups, return_counts=True)
    repeated = groups[:, None] == names[counts > 1][:_MAX_GROUPS]
    shapes = appearances / np.maximum(np.linalg.norm(appearances, axis=1, keepdims=True), 1e-30)
    members = np.searchsorted(names, groups)
    means = np.zeros((len(names), shapes.shape[1]))
    np.add.at(means, members, shapes / counts[members, None])
    components, strengths, _ = np.linalg.svd(means[members] - shapes.mean(axis=0), full_matrices=False)
    components = components * np.sqrt(len(groups) * strengths / max(strengths[0], 1e-30))
    return np.column_stack([repeated, components[:, :_APPEARANCE_COMPONENTS]])


def estimate_path(
    measured: np.ndarray, uncertainty: np.ndarray, patterns: np.ndarray, voxel_mm: float
) -> np.ndarray:
    """Estimate the true motion from the registered positions, for each rigid parameter separately.

    Parameters
    ----------
    measured
        (N, 6) translations in mm and rotations in radians.
    uncertainty
        (N, 6) their SDs. A volume with infinite SD takes its position from its neighbours in time.
    patterns
        (N, K), from ``contrast_patterns``.
    voxel_mm
        The mean voxel size, which limits the size of the offsets.

    Returns
    -------
    path
        (N, 6), without the offsets and with less noise.
    """
    path = np.zeros_like(measured)
    for column, (values, sd) in enumerate(zip(measured.T, uncertainty.T, strict=True)):
        known = np.isfinite(sd)
        if known.sum() > 1:
            unit = max(np.median(sd[known]), 1e-7)
            largest = _MAX_OFFSET_SD_VOXELS * voxel_mm / (1 if column < 3 else 20 * voxel_mm)
            offset_sds = np.minimum(_TRIAL_OFFSET_SDS, largest / unit)
            path[:, column] = unit * _fit_parameter_path(
                values / unit, np.clip(sd / unit, 0.3, 1e4), patterns, offset_sds
            )
    return path


def _fit_parameter_path(
    values: np.ndarray, sd: np.ndarray, patterns: np.ndarray, offset_sds: np.ndarray
) -> np.ndarray:
    """Return the (N,) path of one motion parameter, using the step SD of the highest marginal likelihood.

    Parameters
    ----------
    values, sd
        (N,) measurements and their SDs, in units of the median SD.
    patterns
        (N, K) regressors of the offsets.
    offset_sds
        The prior SDs of the offsets to try, in the same units and in ascending order.
    """
    solve = partial(_solve_random_walk, values, sd, patterns, offset_sds)
    fits = [solve(np.full(len(values) - 1, size)) for size in _TRIAL_STEP_SDS]
    best = int(np.argmin([deviance for deviance, _ in fits]))
    path, size = fits[best][1], _TRIAL_STEP_SDS[best]
    # Reweight the steps for a Student t distribution, so that a sudden jump is not smoothed away.
    for _ in range(4):
        spread = _JUMP_DEGREES_OF_FREEDOM * size**2 + np.diff(path) ** 2
        path = solve(np.sqrt(spread / (_JUMP_DEGREES_OF_FREEDOM + 1)))[1]
    return path


def _solve_random_walk(
    values: np.ndarray, sd: np.ndarray, patterns: np.ndarray, offset_sds: np.ndarray, step_sd: np.ndarray
) -> tuple[float, np.ndarray]:
    """Fit the path and the offsets for given step SDs, choosing the offset SD of the highest likelihood.

    Parameters
    ----------
    values, sd, patterns, offset_sds
        As for ``_fit_parameter_path``.
    step_sd
        (N - 1,) prior SD of each step of the random walk.

    Returns
    -------
    deviance
        -2 times the log marginal likelihood, up to a constant.
    path
        (N,) posterior mean of the true position.
    """
    weights, step_precision = sd**-2, np.r_[0, step_sd**-2]
    # The posterior precision of a random walk is tridiagonal.
    factor = cholesky_banded([-step_precision, weights + step_precision + np.roll(step_precision, -1)])
    columns = np.column_stack([patterns, values])
    paths = cho_solve_banded((factor, False), weights[:, None] * columns)
    unexplained = columns.T @ (weights[:, None] * (columns - paths))
    strengths, axes = np.linalg.eigh(unexplained[:-1, :-1])
    projection = axes.T @ unexplained[:-1, -1]
    # Offsets smaller than the head's own steps cannot be estimated, and fitting them would remove real
    # motion.
    estimable = offset_sds[offset_sds >= np.median(step_sd)]
    variances = np.square([offset_sds[0], *estimable])[:, None]
    gains = 1 + variances * np.maximum(strengths, 0)
    deviances = (np.log(gains) - variances * projection**2 / gains).sum(axis=1)
    best = np.argmin(deviances)
    offsets = axes @ (variances * projection / gains)[best]
    deviance = unexplained[-1, -1] + deviances[best] + 2 * (np.log(factor[1]).sum() + np.log(step_sd).sum())
    return float(deviance), paths[:, -1] - paths[:, :-1] @ offsets
