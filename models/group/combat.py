"""Remove differences between sites from regional values with ComBat (Johnson 2007)."""

from __future__ import annotations

import numpy as np

_MIN_RUNS = 2  # at a site, to estimate its variance
_MIN_REGIONS = 3  # to estimate a prior from
_ITERATIONS = 100  # the estimates usually settle within ten


def combat(values: np.ndarray, sites: np.ndarray, preserved: np.ndarray) -> np.ndarray:
    """Give every site the same mean and variance in each region, keeping the effects of some regressors.

    Each site's offset and scale are shrunk toward their averages over the regions (parametric empirical
    Bayes). Unlike in the usual implementations, values may be missing.

    Parameters
    ----------
    values
        (runs, regions), with NaN where one is missing.
    sites
        (runs,) labels.
    preserved
        (runs, k) regressors, without an intercept.

    Returns
    -------
    numpy.ndarray
        Like ``values``. It is NaN where a site has fewer than two values in a region, and in a region whose
        values cannot separate the sites from the preserved regressors.
    """
    members = sites[:, None] == np.unique(sites)
    expected, scale = np.full(values.shape, np.nan), np.full(values.shape[1], np.nan)
    for region, column in enumerate(values.T):
        rows = np.isfinite(column)
        rows &= members[:, members[rows].sum(axis=0) >= _MIN_RUNS].any(axis=1)
        indicators = members[rows][:, members[rows].any(axis=0)]
        matrix, n_sites = np.hstack([indicators, preserved[rows]]), indicators.shape[1]
        if len(matrix) <= matrix.shape[1]:
            continue
        coefficients, _, rank, _ = np.linalg.lstsq(matrix, column[rows], rcond=None)
        covariates = np.column_stack([np.ones(len(matrix)), preserved[rows]])
        if rank == n_sites - 1 + np.linalg.matrix_rank(covariates):
            grand_mean = indicators.mean(axis=0) @ coefficients[:n_sites]
            expected[rows, region] = grand_mean + preserved[rows] @ coefficients[n_sites:]
            scale[region] = np.std(column[rows] - matrix @ coefficients) or np.nan
    standardized, result = (values - expected) / scale, np.full(values.shape, np.nan)
    for rows in members.T:
        cells = np.ix_(rows, np.isfinite(standardized[rows]).any(axis=0))
        offset, variance = _site_effects(standardized[cells])
        result[cells] = (standardized[cells] - offset) / np.sqrt(np.where(variance > 0, variance, np.nan))
    return result * scale + expected


def _site_effects(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior offset and variance of one site in each region, from (runs, regions) values."""
    count = np.isfinite(values).sum(axis=0)
    means, variances = np.nanmean(values, axis=0), np.nanvar(values, axis=0, ddof=1)
    if len(means) < _MIN_REGIONS or not (np.ptp(means) and np.ptp(variances)):
        return means, variances
    # A normal prior on the offset and an inverse gamma prior on the variance, by the method of moments.
    weight = count * means.var(ddof=1)
    shape = 2 + variances.mean() ** 2 / variances.var(ddof=1)
    rate = variances.mean() * (shape - 1)
    variance = variances
    for _ in range(_ITERATIONS):
        offset = (weight * means + variance * means.mean()) / (weight + variance)
        squares = (count - 1) * variances + count * (means - offset) ** 2
        variance = (rate + squares / 2) / (count / 2 + shape - 1)
    return offset, variance
