"""A linear mixed model with random effects for subjects, fitted by restricted maximum likelihood (REML).

Its tests have Satterthwaite's degrees of freedom, computed as in R's lmerTest (Kuznetsova 2017). statsmodels'
``MixedLM`` has no such degrees of freedom, so its p-values are too small in a small study.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

from .sandwich import WaldTest

_STEP = 1e-3  # of the finite differences, relative to a parameter or to 1


class MixedModel:
    """The fit of one region.

    The parameters are the Cholesky factor of the random effects' covariance, relative to the residual SD,
    followed by the logarithm of that SD.

    Parameters
    ----------
    basis, people
        (n, p) independent regressors, and the (n,) number of each observation's subject: ascending, from 0.
    slopes
        (n, k) regressors that have a random slope. There is always a random intercept.
    values
        (n,).
    """

    def __init__(self, basis: np.ndarray, people: np.ndarray, slopes: np.ndarray, values: np.ndarray) -> None:
        # The likelihood does not depend on these scalings, but the optimiser's accuracy does.
        random = np.column_stack([np.ones(len(people)), slopes / np.maximum(slopes.std(axis=0), 1e-12)])
        self._least_squares = basis.T @ values
        data = np.column_stack([basis, values - basis @ self._least_squares])
        starts = np.flatnonzero(np.diff(people, prepend=-1))
        self._random_gram = np.add.reduceat(random[:, :, None] * random[:, None], starts)
        self._random_data = np.add.reduceat(random[:, :, None] * data[:, None], starts)
        self._data_gram, self._dof = data.T @ data, len(people) - basis.shape[1]
        self._lower = np.tril_indices(random.shape[1])

        start = np.eye(random.shape[1])[self._lower]
        factor = optimize.minimize(self._profiled_deviance, start, method="BFGS", jac="3-point").x
        _, information, score, squares = self._solve(factor)
        self._coefficients = self._least_squares + np.linalg.solve(information, score)
        parameters = np.r_[factor, np.log(squares / self._dof) / 2]
        self._covariance = self._covariance_at(parameters)
        self._gradient = _derivative(self._covariance_at, parameters)
        hessian = _derivative(lambda point: _derivative(self._deviance, point), parameters)
        self._parameter_covariance = 2 * np.linalg.pinv(hessian, 1e-8, hermitian=True)

    def test(self, weights: np.ndarray) -> WaldTest:
        """Test that the effects with these (q, p) weights are all 0."""
        covariance = weights @ self._covariance @ weights.T
        variances, vectors = np.linalg.eigh(covariance)
        independent = vectors.T @ weights
        slopes = np.einsum("qa,kab,qb->qk", independent, self._gradient, independent)
        dfs = 2 * variances**2 / np.einsum("qk,kl,ql->q", slopes, self._parameter_covariance, slopes)
        df = dfs[0]
        if len(dfs) > 1:  # match the mean of F to that of the independent t tests
            mean = (dfs / (dfs - 2)).sum()
            df = 2 * mean / (mean - len(dfs)) if (dfs > 2).all() else 2.0
        effects = weights @ self._coefficients
        return WaldTest.of(effects[:, None], covariance[..., None], np.array([df]), np.ones(1))

    def _solve(self, entries: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
        """Return the likelihood's log determinants, the normal equations and the residual sum of squares."""
        factor = np.zeros(self._random_gram.shape[1:])
        factor[self._lower] = entries
        inner = np.eye(len(factor)) + factor.T @ self._random_gram @ factor
        projected = factor.T @ self._random_data
        gram = self._data_gram - np.tensordot(projected, np.linalg.inv(inner) @ projected, ((0, 1), (0, 1)))
        information, score = gram[:-1, :-1], gram[:-1, -1]
        determinants = np.linalg.slogdet(inner)[1].sum() + np.linalg.slogdet(information)[1]
        return determinants, information, score, gram[-1, -1] - score @ np.linalg.solve(information, score)

    def _profiled_deviance(self, entries: np.ndarray) -> float:
        determinants, *_, squares = self._solve(entries)
        return determinants + self._dof * np.log(squares)

    def _deviance(self, parameters: np.ndarray) -> float:
        determinants, *_, squares = self._solve(parameters[:-1])
        return determinants + 2 * self._dof * parameters[-1] + squares * np.exp(-2 * parameters[-1])

    def _covariance_at(self, parameters: np.ndarray) -> np.ndarray:
        return np.exp(2 * parameters[-1]) * np.linalg.inv(self._solve(parameters[:-1])[1])


def _derivative(function: Callable[[np.ndarray], np.ndarray | float], point: np.ndarray) -> np.ndarray:
    """Return central differences by each parameter, along a new first axis."""
    steps = np.diag(_STEP * np.maximum(np.abs(point), 1))
    return np.array([(function(point + step) - function(point - step)) / (2 * step.sum()) for step in steps])
