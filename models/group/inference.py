"""Two-sided tests of one regressor in many voxels or regions, corrected for their number."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from .design import is_estimable
from .options import GroupOptions


@dataclass(frozen=True, eq=False)
class Findings:
    """Arrays of shape (M,). All but ``subjects`` are NaN where no test could be made."""

    subjects: np.ndarray
    effect: np.ndarray
    standard_error: np.ndarray
    t: np.ndarray
    p: np.ndarray
    p_corrected: np.ndarray


def infer(matrix: np.ndarray, blocks: Iterable[np.ndarray], options: GroupOptions, seed: int = 0) -> Findings:
    """Test the first column of a design ``matrix`` in each column of the (subjects, m) ``blocks``.

    A column's missing subjects (NaN) are left out of its test. The blocks are one family of tests, and only
    one is in memory at a time. The fit is that of nilearn's second-level model, which would hold them all.
    """
    results, largest = [], np.zeros(options.permutations)
    for block in blocks:
        result, known = np.full((4, block.shape[1]), np.nan), np.isfinite(block)
        result[0] = known.sum(axis=0)
        varies = np.fmax.reduce(block, axis=0) > np.fmin.reduce(block, axis=0)
        for rows in known[:, :1].T if known.all() else np.unique(known, axis=1).T:
            columns = varies & (known == rows[:, None]).all(axis=0)
            if columns.any() and is_estimable(matrix[rows]):
                values = block[np.ix_(rows, columns)].astype(float)
                result[1:, columns] = _fit(matrix[rows], values)
                if options.correction == "permutation":
                    np.fmax(
                        largest, _largest_t(matrix[rows], values, options.permutations, seed), out=largest
                    )
        results.append(result)
    subjects, effect, t, error = np.concatenate(results, axis=1)
    p, tested = 2 * stats.t.sf(np.abs(t), np.maximum(subjects - matrix.shape[1], 1)), np.isfinite(t)
    corrected = np.full(len(p), np.nan)
    if options.correction == "permutation":
        # A small study repeats its own order among the permutations, and such ties must count.
        below = np.searchsorted(np.sort(largest), np.abs(t[tested]) * (1 - 1e-7))
        corrected[tested] = (len(largest) - below + 1) / (len(largest) + 1)
    elif tested.any():
        corrected[tested] = stats.false_discovery_control(p[tested])
    return Findings(subjects, effect, error, t, p, corrected)


def _fit(matrix: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from nilearn.glm import OLSModel

    fit = OLSModel(matrix).fit(values)
    error = np.sqrt(fit.dispersion * fit.cov[0, 0])
    return fit.theta[0], fit.theta[0] / np.maximum(error, 1e-30), error


def _largest_t(matrix: np.ndarray, values: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Of each permutation. One seed gives every block the same permutations."""
    from nilearn.mass_univariate import permuted_ols

    paired = not np.ptp(matrix[:, 0])  # a constant is tested by flipping signs
    nuisance = matrix[:, 1:] if paired else matrix[:, 1:-1]
    result = permuted_ols(
        matrix[:, :1],
        values,
        nuisance if nuisance.size else None,
        model_intercept=not paired,
        n_perm=count,
        random_state=seed,
        output_type="dict",
    )
    return np.ravel(result["h0_max_t"])
