"""Test one regressor of a linear model in many voxels or regions, and correct for multiple comparisons."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from .design_matrix import is_estimable
from .options import GroupOptions

_TIE_TOLERANCE = 1e-7  # relative; t values this close are equal but for rounding
_MIN_STANDARD_ERROR = 1e-30  # avoids a division by zero where the model fits exactly


@dataclass(frozen=True, eq=False)
class ContrastResults:
    """The results of M tests, as arrays of shape (M,). All but ``subjects`` are NaN where none was possible.

    Attributes
    ----------
    subjects
        The number of subjects that have a value.
    effect, standard_error
        The coefficient of the tested regressor, and its standard error.
    t, p
        Student's t, and its two-sided p-value without correction.
    p_corrected
        The p-value after correction for all M tests.
    """

    subjects: np.ndarray
    effect: np.ndarray
    standard_error: np.ndarray
    t: np.ndarray
    p: np.ndarray
    p_corrected: np.ndarray


def fit_contrast(
    matrix: np.ndarray, blocks: Iterable[np.ndarray], options: GroupOptions, seed: int = 0
) -> ContrastResults:
    """Test the first regressor of a design in every voxel or region, by ordinary least squares.

    The correction controls either the false discovery rate (Benjamini and Hochberg 1995), or the family-wise
    error rate, through the permutation distribution of the maximum absolute t (Nichols and Holmes 2002).
    The fit equals that of nilearn's ``SecondLevelModel``, which would need all the data in memory at once.

    Parameters
    ----------
    matrix
        (subjects, regressors), as in ``Design.matrix``.
    blocks
        The data, as arrays of shape (subjects, m) with one column for each voxel or region. They are read one
        at a time, and corrected together. A subject with NaN is excluded from the test of that column only.
    options
        Gives the kind of correction and the number of permutations.
    seed
        The random seed of the permutations.

    Returns
    -------
    Findings
        One test for each column of the blocks, in their order.
    """
    permute = options.correction == "permutation"
    results, null_max_t = [], np.zeros(options.permutations)
    for block in blocks:
        present = np.isfinite(block)
        result = np.full((4, block.shape[1]), np.nan)  # subjects, effect, t, standard error
        result[0] = present.sum(axis=0)
        varies = np.fmax.reduce(block, axis=0) > np.fmin.reduce(block, axis=0)
        # Columns that lack the same subjects share a design matrix, so they are fitted together.
        subject_sets = present[:, :1].T if present.all() else np.unique(present, axis=1).T
        for rows in subject_sets:
            columns = varies & (present == rows[:, None]).all(axis=0)
            if columns.any() and is_estimable(matrix[rows]):
                values = block[np.ix_(rows, columns)].astype(float)
                result[1:, columns] = _fit_first_regressor(matrix[rows], values)
                if permute:
                    max_t = _permuted_max_t(matrix[rows], values, options.permutations, seed)
                    np.fmax(null_max_t, max_t, out=null_max_t)
        results.append(result)
    subjects, effect, t, standard_error = np.concatenate(results, axis=1)
    p = 2 * stats.t.sf(np.abs(t), np.maximum(subjects - matrix.shape[1], 1))
    tested, corrected = np.isfinite(t), np.full(len(p), np.nan)
    if permute:
        # In a small study some permutations reproduce the observed order, and these ties must count.
        n_smaller = np.searchsorted(np.sort(null_max_t), np.abs(t[tested]) * (1 - _TIE_TOLERANCE))
        corrected[tested] = (len(null_max_t) - n_smaller + 1) / (len(null_max_t) + 1)
    elif tested.any():
        corrected[tested] = stats.false_discovery_control(p[tested])
    return ContrastResults(subjects, effect, standard_error, t, p, corrected)


def _fit_first_regressor(matrix: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit (subjects, m) values, and return the first regressor's coefficient, t and standard error."""
    from nilearn.glm import OLSModel

    fit = OLSModel(matrix).fit(values)
    standard_error = np.sqrt(fit.dispersion * fit.cov[0, 0])
    return fit.theta[0], fit.theta[0] / np.maximum(standard_error, _MIN_STANDARD_ERROR), standard_error


def _permuted_max_t(matrix: np.ndarray, values: np.ndarray, n_permutations: int, seed: int) -> np.ndarray:
    """Sample the null distribution of the maximum absolute t over the columns of ``values``.

    The covariates are regressed out and the residuals are permuted (Freedman and Lane 1983). In a paired
    design, the residuals' signs are flipped instead.

    Parameters
    ----------
    matrix
        (subjects, regressors), as in ``Design.matrix``.
    values
        (subjects, m), with no missing value.
    n_permutations
        The number of samples.
    seed
        The same seed gives the same permutations, so that the maxima of several blocks can be combined.

    Returns
    -------
    numpy.ndarray
        (n_permutations,).
    """
    from nilearn.mass_univariate import permuted_ols

    paired = not np.ptp(matrix[:, 0])  # only a paired design tests a constant regressor
    covariates = matrix[:, 1:] if paired else matrix[:, 1:-1]  # nilearn adds the intercept itself
    result = permuted_ols(
        matrix[:, :1],
        values,
        covariates if covariates.size else None,
        model_intercept=not paired,
        n_perm=n_permutations,
        random_state=seed,
        output_type="dict",
    )
    return np.ravel(result["h0_max_t"])
