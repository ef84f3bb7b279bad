"""Fit a linear model to repeated observations, with standard errors that allow for unequal variances.

The effects are those of a mixed model with a random intercept for each subject. Their covariance is the
sandwich estimator over subjects (Guillaume 2014), with the small-sample correction of Bell and McCaffrey
(2002) and the degrees of freedom of Pustejovsky and Tipton (2018). Those degrees of freedom are combined
across groups as in Welch's test. With two groups the result is exactly Welch's t test, and with two visits of
one group it is the paired t test.

Shapes: n observations, N subjects, p independent regressors, q rows of a hypothesis, and M voxels or regions.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, sparse

MIN_RESIDUAL_DOF = 2  # with one degree of freedom, the noise variance would rest on a single residual
_TOLERANCE = 1e-8  # relative; smaller singular values and eigenvalues count as 0
# Ratios of the variance between subjects to that within them. A voxel takes the most likely of these.
_VARIANCE_RATIOS = np.r_[0, np.geomspace(1e-2, 1e4, 25)]
_FLIP_VALUES = 400_000  # flipped coefficients that are held at once, so that they stay in the cache


@dataclass(frozen=True, eq=False)
class WaldTest:
    """One hypothesis in M voxels or regions. Each array is (M,).

    Attributes
    ----------
    effect, standard_error
        NaN for an overall test.
    f, df
        The F statistic (the square of t for one effect), and the degrees of freedom of its denominator.
    """

    effect: np.ndarray
    standard_error: np.ndarray
    f: np.ndarray
    df: np.ndarray

    @classmethod
    def of(cls, effects: np.ndarray, covariance: np.ndarray, df: np.ndarray, scale: np.ndarray) -> WaldTest:
        """Make a test of several effects.

        Parameters
        ----------
        effects, covariance
            (q, M) and (q, q, M).
        df, scale
            (M,) degrees of freedom, and a small-sample factor for F.
        """
        f = scale * _quadratic(effects, _inverse(covariance)) / len(effects)
        if len(effects) > 1:
            return cls(np.full(len(f), np.nan), np.full(len(f), np.nan), f, df)
        return cls(effects[0], np.sqrt(covariance[0, 0]), f, df)


class ColumnSpace:
    """An orthonormal (n, p) ``basis`` for the columns of a design matrix, which may be collinear."""

    def __init__(self, matrix: np.ndarray) -> None:
        norms = np.linalg.norm(matrix, axis=0)
        # Columns are scaled alike, unless one is only the rounding error of centring a constant.
        self._norms = np.where(np.ptp(matrix, axis=0) + (norms > _TOLERANCE) > 0, norms, np.inf)
        left, singular, right = np.linalg.svd(matrix / self._norms, full_matrices=False)
        kept = singular > _TOLERANCE * singular[0]
        self.basis, self._singular, self._rows = left[:, kept], singular[kept], right[kept]

    def determines(self, weights: np.ndarray) -> bool:
        """Return whether the data determine the effects that (q, regressors) weights describe."""
        if weights[:, np.isinf(self._norms)].any():
            return False
        scaled = weights / self._norms
        error = scaled - scaled @ self._rows.T @ self._rows
        return bool((np.linalg.norm(error, axis=1) < 1e-6 * np.linalg.norm(scaled, axis=1)).all())

    def convert(self, weights: np.ndarray) -> np.ndarray:
        """Turn (q, regressors) weights of the matrix's coefficients into (q, p) weights of the basis's."""
        return weights / self._norms @ self._rows.T / self._singular


def variance_ratios(basis: np.ndarray, people: np.ndarray, values: np.ndarray, exact: bool) -> np.ndarray:
    """Estimate the random intercept's variance over the residual variance, by restricted maximum likelihood.

    Parameters
    ----------
    basis, people
        (n, p) regressors, and the (n,) number of each observation's subject, counting from 0.
    values
        (n, M).
    exact
        Whether to refine each ratio. If not, it is one of a few values, so that many voxels share one fit.

    Returns
    -------
    numpy.ndarray
        (M,); 0 if no subject has several observations.
    """
    counts = np.bincount(people)
    if counts.max() == 1:
        return np.zeros(values.shape[1])
    values = values - basis @ (basis.T @ values)
    averaging = _by_subject(1 / counts[people, None], people)
    mean_basis, means = averaging @ basis, averaging @ values
    within_basis, within = basis - mean_basis[people], values - means[people]
    gram, products = within_basis.T @ within_basis, within_basis.T @ within
    squares, mean_squares = np.einsum("nm,nm->m", within, within), means**2

    def deviance(ratio: float, columns: slice | int) -> np.ndarray:
        weights = counts / (1 + counts * ratio)
        weighted = mean_basis.T * weights
        information, score = gram + weighted @ mean_basis, products[:, columns] + weighted @ means[:, columns]
        explained = (score * (np.linalg.inv(information) @ score)).sum(axis=0)
        residual = np.maximum(squares[columns] + weights @ mean_squares[:, columns] - explained, 1e-300)
        determinants = np.log1p(counts * ratio).sum() + np.linalg.slogdet(information)[1]
        return determinants + (len(people) - basis.shape[1]) * np.log(residual)

    best = np.argmin([deviance(ratio, slice(None)) for ratio in _VARIANCE_RATIOS], axis=0)
    ratios = _VARIANCE_RATIOS[best]
    for column in range(len(best)) if exact else ():
        bounds = _VARIANCE_RATIOS.take([best[column] - 1, best[column] + 1], mode="clip")
        ratios[column] = optimize.minimize_scalar(deviance, bounds=bounds, args=(column,)).x
    return ratios


class RepeatedModel:
    """Generalised least squares for one variance ratio, as ordinary least squares on whitened data.

    Parameters
    ----------
    basis, people
        (n, p) regressors, and the (n,) number of each observation's subject: ascending, from 0.
    ratio
        From ``variance_ratios``.
    values
        (n, M).
    """

    def __init__(self, basis: np.ndarray, people: np.ndarray, ratio: float, values: np.ndarray) -> None:
        self.people, self._counts = people, np.bincount(people)
        shrinkage = (1 - 1 / np.sqrt(1 + self._counts * ratio)) / self._counts
        removed = _by_subject(shrinkage[people, None], people)
        self.basis, triangle = np.linalg.qr(basis - (removed @ basis)[people])
        self.to_whitened = np.linalg.inv(triangle)
        whitened = values - (removed @ values)[people] if ratio else values
        self.coefficients = self.basis.T @ whitened
        self.residuals = whitened - self.basis @ self.coefficients

    def corrected(self, influence: np.ndarray) -> np.ndarray:
        """Multiply each subject's rows of an (n, q) array by the inverse root of one minus its leverage."""
        visit, correction = self._leverage_correction
        padded = np.zeros((*correction.shape[:2], influence.shape[1]))
        padded[self.people, visit] = influence
        return (correction @ padded)[self.people, visit]

    @cached_property
    def _leverage_correction(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each observation's number within its subject, and a (visits, visits) matrix per subject."""
        visit = np.arange(len(self.people)) - (np.cumsum(self._counts) - self._counts)[self.people]
        padded = np.zeros((len(self._counts), self._counts.max(), self.basis.shape[1]))
        padded[self.people, visit] = self.basis
        values, vectors = np.linalg.eigh(np.eye(padded.shape[1]) - padded @ padded.swapaxes(1, 2))
        roots = np.where(values > _TOLERANCE, values, np.inf) ** -0.5
        return visit, vectors * roots[:, None] @ vectors.swapaxes(1, 2)


class Sandwich:
    """The sandwich estimator for one hypothesis in a ``RepeatedModel``.

    Parameters
    ----------
    model
        The fit.
    weights
        (q, p), from ``ColumnSpace.convert``.

    Attributes
    ----------
    unbiased
        False if an effect rests on a single subject, whose residual is 0 and so cannot show its variance.
    """

    def __init__(self, model: RepeatedModel, weights: np.ndarray) -> None:
        self._model, self._q = model, len(weights)
        # The hypothesis is made orthonormal, so that the covariance is the identity if variances are equal.
        self._directions, self._triangle = np.linalg.qr((weights @ model.to_whitened).T)
        influence = model.corrected(model.basis @ self._directions)
        self._scoring = _by_subject(influence, model.people)
        self._leverage = self._scores(model.basis)  # (N, q, p)
        shared = self._leverage @ self._leverage.swapaxes(1, 2)
        self._expected = self._scores(influence) - shared  # (N, q, q): each subject's share of the covariance
        self.unbiased = bool(np.allclose(self._expected.sum(axis=0), np.eye(self._q), atol=1e-5))
        # Each subject's share of the variance of the estimated covariance, summed over its entries. The sum
        # over pairs of subjects is factorised, so that its cost grows with N and not with its square.
        flat = self._leverage.reshape(len(shared), -1)
        moments = (flat.T @ flat).reshape(2 * self._leverage.shape[1:])
        pairs = ((flat @ (moments + moments.transpose(2, 1, 0, 3)).reshape(flat.shape[1], -1)) * flat).sum(1)
        self._variability = pairs + _wishart_spread(self._expected.T) - _wishart_spread(shared.T)

    def test(self, strata: np.ndarray) -> WaldTest:
        """Test the hypothesis. ``strata`` (N,) numbers the groups of subjects whose variances may differ."""
        scores = self._scores(self._model.residuals)
        members = [strata == stratum for stratum in np.unique(strata)]
        parts = [np.einsum("ism,itm->stm", own := scores[each], own) for each in members]
        covariance = np.sum(parts, axis=0)
        inverse, spread = _inverse(covariance), np.zeros(scores.shape[-1])
        for each, part in zip(members, parts, strict=True):
            expected = _wishart_spread(self._expected[each].sum(axis=0))
            if expected > _TOLERANCE**2:  # or else the group has no part in this effect
                share = np.einsum("stm,tum->sum", inverse, part)
                spread += _wishart_spread(share) * self._variability[each].sum() / expected
        wishart_df = self._q * (self._q + 1) / spread
        df = wishart_df - self._q + 1  # Hotelling's T squared
        return self._wald(covariance, np.where(df > 0, df, np.nan), df / wishart_df)

    def pooled_test(self) -> WaldTest:
        """Test the hypothesis as if all subjects had the same variance, for when it is not ``unbiased``."""
        model = self._model
        (n, p), counts = model.basis.shape, np.bincount(model.people)
        variance = (model.residuals**2).sum(axis=0) / (n - p)
        # The degrees of freedom between subjects, which are the fewest that a mixed model would give.
        means = _by_subject(1 / counts[model.people, None], model.people) @ model.basis
        n_between = p - np.linalg.matrix_rank(model.basis - means[model.people], 1e-6)
        df = np.full(len(variance), max(len(counts) - n_between, 1.0))
        return self._wald(np.eye(self._q)[..., None] * variance, df, np.ones(len(df)))

    def flipped(self, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sample the null distribution by the wild bootstrap, which flips the signs of subjects' residuals.

        The residuals are those of the model without the tested effect. The statistic is rescaled to be about
        chi-squared, so that tests with different degrees of freedom can share one maximum.

        Parameters
        ----------
        signs
            (flips, N) of 1 and -1.

        Returns
        -------
        observed, maxima
            The (M,) statistic of the data, and its (flips,) maximum over M for each row of ``signs``.
        """
        model, (n_subjects, q, p) = self._model, self._leverage.shape
        tested = self._directions @ (self._directions.T @ model.coefficients)
        residuals = model.residuals + model.basis @ tested
        signs = np.vstack([np.ones(n_subjects), signs]).astype(np.float32)
        projecting, leverage = _by_subject(model.basis, model.people), self._leverage.astype(np.float32)
        gram = np.einsum("isa,itb->stab", leverage, leverage)
        observed, maxima = [], np.zeros(len(signs))
        width = max(_FLIP_VALUES // (len(signs) * p * q * q), 1)
        for start in range(0, residuals.shape[1], width):
            part = residuals[:, start : start + width]
            part = part / np.linalg.norm(part, axis=0)
            scores = self._scores(part).astype(np.float32)
            projections = (projecting @ part).reshape(n_subjects, p, -1).astype(np.float32)
            # A subject's flipped score is its sign times its score, minus its leverage times the refitted
            # coefficients. Expanding the sum of their squares leaves only matrix products over subjects.
            coefficients = np.tensordot(projections, signs, (0, 1))  # (p, m, flips)
            mixed = np.tensordot(np.einsum("ism,ita->stami", scores, leverage), signs, (4, 1))
            covariance = np.einsum(
                "stamf,amf->stmf", np.tensordot(gram, coefficients, 1) - 2 * mixed, coefficients
            )
            covariance = (covariance + covariance.swapaxes(0, 1)) / 2
            covariance += np.einsum("ism,itm->stm", scores, scores)[..., None]
            effects = np.tensordot(self._directions.T.astype(np.float32), coefficients, 1)
            wald = np.abs(_quadratic(effects, _inverse(covariance)))
            observed.append(wald[:, 0])
            np.fmax(maxima, np.fmax.reduce(wald, axis=0), out=maxima)
        df = max(q * (q + 1) / self._variability.sum(), q)
        statistic, maxima = (
            (df - q / 2) * np.log1p(each / df) for each in (np.concatenate(observed), maxima)
        )
        return statistic, maxima[1:]

    def _scores(self, values: np.ndarray) -> np.ndarray:
        """Return each subject's (N, q, k) contribution to the effects, from (n, k) whitened values."""
        return (self._scoring @ values).reshape(-1, self._q, values.shape[1])

    def _wald(self, covariance: np.ndarray, df: np.ndarray, scale: np.ndarray) -> WaldTest:
        """Make the test, after converting the (q, q, M) covariance back to the user's hypothesis."""
        effects = self._triangle.T @ self._directions.T @ self._model.coefficients
        covariance = np.einsum(
            "sa,stm,tb->abm", self._triangle, covariance, self._triangle, optimize=self._q > 2
        )
        return WaldTest.of(effects, covariance, df, scale)


def _by_subject(weights: np.ndarray, people: np.ndarray) -> sparse.csc_array:
    """Return the (N * k, n) matrix that sums each subject's rows, once with each of (n, k) weights."""
    n, k = weights.shape
    rows = (people[:, None] * k + np.arange(k)).ravel()
    return sparse.csc_array((weights.ravel(), rows, np.arange(n + 1) * k), ((people[-1] + 1) * k, n))


def _wishart_spread(matrices: np.ndarray) -> np.ndarray:
    """Return the squared trace plus the trace of the square of (q, q, ...) matrices.

    For a Wishart matrix with this mean, that is its total variance times its degrees of freedom.
    """
    return np.trace(matrices) ** 2 + np.einsum("st...,ts...->...", matrices, matrices)


def _quadratic(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.einsum("s...,st...,t...->...", vectors, matrices, vectors)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Invert (q, q, ...) positive definite matrices by Gauss-Jordan elimination.

    For millions of small matrices this is many times faster than LAPACK, and a singular one gives NaN or
    infinity without stopping the others.
    """
    result = matrices.copy()
    for k in range(len(result)):
        pivot = result[k, k].copy()
        result[k, k] = 1
        result[k] /= pivot
        for row in set(range(len(result))) - {k}:
            factor = result[row, k].copy()
            result[row, k] = 0
            result[row] -= factor * result[k]
    return result
