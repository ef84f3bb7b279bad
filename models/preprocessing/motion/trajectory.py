"""Telling the head's path from the offsets that contrast adds to its registration.

A measured position is the true one, plus an offset that follows the volume's contrast, plus noise. The true
path is a random walk with occasional jumps. The sizes of steps and offsets are learnt from the series, so a
small pattern that comes and goes with the contrast is not taken for motion.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

# Sizes are in units of the registration's uncertainty, which understates offsets as patches err together.
_STEP_SIZES = np.geomspace(0.003, 3000, 13)
_OFFSET_SIZES = (1.0, 3.0, 10.0, 30.0)
_LARGEST_OFFSET_VOXELS = 0.02  # as an SD; for a rotation, twenty voxels from the centre
_JUMP_DEGREES_OF_FREEDOM = 3.0
_APPEARANCE_COMPONENTS = 3
_MOST_GROUPS = 100


def contrast_patterns(groups: np.ndarray, appearances: np.ndarray) -> np.ndarray:
    """Columns that an offset may follow: each repeated contrast, and the main changes of appearance."""
    names, counts = np.unique(groups, return_counts=True)
    repeated = groups[:, None] == names[counts > 1][:_MOST_GROUPS]
    shapes = appearances / np.maximum(np.linalg.norm(appearances, axis=1, keepdims=True), 1e-30)
    members = np.searchsorted(names, groups)
    means = np.zeros((len(names), shapes.shape[1]))
    np.add.at(means, members, shapes / counts[members, None])
    components, strengths, _ = np.linalg.svd(means[members] - shapes.mean(axis=0), full_matrices=False)
    components = components * np.sqrt(len(groups) * strengths / max(strengths[0], 1e-30))
    return np.column_stack([repeated, components[:, :_APPEARANCE_COMPONENTS]])


def true_path(
    measured: np.ndarray, uncertainty: np.ndarray, patterns: np.ndarray, voxel_mm: float
) -> np.ndarray:
    """The likeliest (volumes, 6) path, from measured parameters, their SDs and ``contrast_patterns``."""
    path = np.zeros_like(measured)
    for column, (values, sd) in enumerate(zip(measured.T, uncertainty.T, strict=True)):
        known = np.isfinite(sd)
        if known.sum() > 1:
            unit = max(np.median(sd[known]), 1e-7)
            largest = _LARGEST_OFFSET_VOXELS * voxel_mm / (1 if column < 3 else 20 * voxel_mm)
            offset_sizes = np.minimum(_OFFSET_SIZES, largest / unit)
            path[:, column] = unit * _smooth(
                values / unit, np.clip(sd / unit, 0.3, 1e4), patterns, offset_sizes
            )
    return path


def _smooth(values: np.ndarray, sd: np.ndarray, patterns: np.ndarray, offset_sizes: np.ndarray) -> np.ndarray:
    solve = partial(_solve, values, sd, patterns, offset_sizes)
    fits = [solve(np.full(len(values) - 1, size)) for size in _STEP_SIZES]
    best = int(np.argmin([deviance for deviance, _ in fits]))
    path, size = fits[best][1], _STEP_SIZES[best]
    for _ in range(4):
        spread = _JUMP_DEGREES_OF_FREEDOM * size**2 + np.diff(path) ** 2
        path = solve(np.sqrt(spread / (_JUMP_DEGREES_OF_FREEDOM + 1)))[1]
    return path


def _solve(
    values: np.ndarray, sd: np.ndarray, patterns: np.ndarray, offset_sizes: np.ndarray, step_sd: np.ndarray
) -> tuple[float, np.ndarray]:
    """The deviance and the path for these step sizes, at the best size of offsets."""
    weights, stiffness = sd**-2, np.r_[0, step_sd**-2]
    factor = cholesky_banded([-stiffness, weights + stiffness + np.roll(stiffness, -1)])
    columns = np.column_stack([patterns, values])
    paths = cho_solve_banded((factor, False), weights[:, None] * columns)
    unexplained = columns.T @ (weights[:, None] * (columns - paths))
    strengths, axes = np.linalg.eigh(unexplained[:-1, :-1])
    pull = axes.T @ unexplained[:-1, -1]
    # Offsets smaller than the head's own steps cannot be learnt, and trying would eat real motion.
    learnable = offset_sizes[offset_sizes >= np.median(step_sd)]
    variances = np.square([offset_sizes[0], *learnable])[:, None]
    gains = 1 + variances * np.maximum(strengths, 0)
    deviances = (np.log(gains) - variances * pull**2 / gains).sum(axis=1)
    best = np.argmin(deviances)
    offsets = axes @ (variances * pull / gains)[best]
    deviance = unexplained[-1, -1] + deviances[best] + 2 * (np.log(factor[1]).sum() + np.log(step_sd).sum())
    return float(deviance), paths[:, -1] - paths[:, :-1] @ offsets
