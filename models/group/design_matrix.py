"""The design of a group analysis: its observations, its matrix and the hypotheses that it tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import product

import numpy as np

from ...messages import Message
from .variables import Cell as Cell
from .variables import Row, Variable

Term = tuple[Variable, ...]  # a main effect, or the variables of an interaction
Regional = Mapping[str, np.ndarray]  # by column, one region's (runs,) values


@dataclass(frozen=True)
class Observation:
    """The runs that give one row of a design.

    The value is the mean of the runs ``plus``. In a paired design, the mean of the runs ``minus`` is
    subtracted from it. Both hold row numbers in the table of runs.
    """

    subject: str
    plus: tuple[int, ...]
    minus: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """The null hypothesis that ``weights @ coefficients`` is 0.

    Attributes
    ----------
    label, term
        Its name in tables, and the term that it tests.
    weights
        (q, regressors). One row gives an effect and a t test, and more give an overall F test.
    strata
        (observations,) numbers of the groups of subjects whose variances may differ.
    """

    label: str
    term: Term
    weights: np.ndarray
    strata: np.ndarray

    @property
    def overall(self) -> bool:
        """Return whether this is the joint test of several effects."""
        return len(self.weights) > 1


@dataclass(frozen=True, eq=False)
class Design:
    """A linear model of a study. ``build_model`` and ``build_design`` in ``specification.py`` make one.

    Attributes
    ----------
    spec
        The formula or contrast, as the user typed it.
    kind
        ``model`` for a formula. A contrast is ``two-group``, ``paired``, or ``covariate`` for a slope; only
        its first term is tested.
    rows
        The table of runs.
    terms
        All but the intercept.
    units
        The observations, in the order of the matrix's rows. Those of one subject are adjacent.
    dropped
        Why each subject or run of the table is not in the design, by its name.
    random_slopes
        Those of a mixed model, which also has a random intercept. None asks for the sandwich estimator.
    notes
        The choices that were made for the user.
    """

    spec: str
    kind: str
    rows: Sequence[Row]
    terms: tuple[Term, ...]
    units: tuple[Observation, ...]
    dropped: Mapping[str, str] = field(default_factory=dict)
    random_slopes: tuple[Variable, ...] | None = None
    notes: tuple[Message, ...] = ()

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """Return each variable once."""
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def covariates(self) -> list[str]:
        """Return the names of the variables that a contrast is adjusted for."""
        return [each.name for each in self.variables if each.column != self.variables[0].column]

    @cached_property
    def subjects(self) -> list[str]:
        """Return the subjects' identifiers, in order."""
        return list(dict.fromkeys(one.subject for one in self.units))

    @cached_property
    def people(self) -> np.ndarray:
        """Return the (observations,) position of each one's subject in ``subjects``."""
        position = {subject: number for number, subject in enumerate(self.subjects)}
        return np.array([position[one.subject] for one in self.units], int)

    @cached_property
    def runs(self) -> list[int]:
        """Return the row numbers of the runs that are used, observation by observation."""
        return [number for one in self.units for number in (*one.plus, *one.minus)]

    @cached_property
    def columns(self) -> dict[Term, np.ndarray]:
        """Return the positions of each term's regressors in the matrix."""
        widths = [int(np.prod([len(variable.labels()) for variable in term])) for term in self.terms]
        return dict(zip(self.terms, np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1]), strict=True))

    @cached_property
    def matrix(self) -> np.ndarray:
        """Return the (observations, regressors) matrix. The columns of regional variables are NaN."""
        return self.matrix_in({})

    def matrix_in(self, region: Regional, fixed: Mapping[Variable, float] | None = None) -> np.ndarray:
        """Return the matrix for one region. An observation that lacks a regional value has NaN in its row.

        ``fixed`` gives every run the same value of some variables (for a category, the position of a level).
        The mean row then predicts the sample's mean at those values.
        """
        encoded = {}
        for variable in self.variables:
            values = self._run_values(variable, region)
            centre = values[known].mean() if (known := np.isfinite(values)).any() else 0.0
            if fixed and variable in fixed:
                values = np.full(len(values), fixed[variable])
            encoded[variable] = variable.regressors(values, centre)
        blocks = [reduce(_row_products, map(encoded.__getitem__, term)) for term in self.terms]
        if self.kind == "paired":
            return np.hstack([self._paired_columns(block) for block in blocks])
        return np.hstack([self._mean(np.hstack(blocks)), np.ones((len(self.units), 1))])

    def values(self, variable: Variable, region: Regional | None = None) -> np.ndarray:
        """Return each observation's mean value of a variable or, for a category, its level's position."""
        return self._mean(self._run_values(variable, region or {})[:, None])[:, 0]

    def varies_within(self, variable: Variable) -> bool:
        """Return whether any subject's runs differ in a variable. A regional one is assumed to."""
        values, same = self._run_values(variable, {}), np.diff(self._run_people) == 0
        return bool(np.diff(values)[same].any())

    def shared_change(self, number: Variable, other: Variable) -> float:
        """Return the fraction of a number's variance within subjects that another variable accounts for."""
        if (
            number.regional
            or other.regional
            or not (self.varies_within(number) and self.varies_within(other))
        ):
            return 0.0
        runs = np.hstack([each.regressors(self._table_values[each], 0) for each in (number, other)])
        changes = runs - _segment_means(runs, np.bincount(self._run_people))[self._run_people]
        own, others = changes[:, 0], changes[:, 1:]
        return float(own @ others @ np.linalg.lstsq(others, own, rcond=1e-8)[0] / (own @ own))

    @cached_property
    def hypotheses(self) -> tuple[Hypothesis, ...]:
        """Return a test of each regressor of the tested terms, and their overall tests."""
        identity, found = np.eye(self.matrix.shape[1]), []
        for term in self.terms if self.kind == "model" else self.terms[:1]:
            weights, strata = identity[self.columns[term]], self.strata(term)
            if len(weights) > 1:
                found.append(Hypothesis(":".join(variable.name for variable in term), term, weights, strata))
            labels = map(":".join, product(*(variable.labels() for variable in term)))
            found += [Hypothesis(label, term, weights[[n]], strata) for n, label in enumerate(labels)]
        return tuple(found)

    def strata(self, term: Term) -> np.ndarray:
        """Number the groups of subjects that a term compares, or that it averages over in an interaction."""
        related = {variable for other in self.terms if set(term) <= set(other) for variable in other}
        factors = [each for each in self.variables if each in related and each.levels]
        cells = [self.values(factor).round() for factor in factors if not self.varies_within(factor)]
        return np.unique([np.zeros(len(self.units)), *cells], axis=1, return_inverse=True)[1].ravel()

    def _run_values(self, variable: Variable, region: Regional) -> np.ndarray:
        """Return a variable's value in each of ``runs``."""
        if not variable.regional:
            return self._table_values[variable]
        cells = region.get(variable.column, np.full(len(self.rows), np.nan))
        return variable.values(cells[self.runs], self._run_people)

    @cached_property
    def _table_values(self) -> dict[Variable, np.ndarray]:
        return {
            each: each.values([self.rows[number][each.column] for number in self.runs], self._run_people)
            for each in self.variables
            if not each.regional
        }

    @cached_property
    def _run_counts(self) -> np.ndarray:
        """Return the (observations, 2) numbers of runs in ``plus`` and in ``minus``."""
        return np.array([(len(one.plus), len(one.minus)) for one in self.units], int).reshape(-1, 2)

    @cached_property
    def _run_people(self) -> np.ndarray:
        return np.repeat(self.people, self._run_counts.sum(axis=1))

    def _mean(self, block: np.ndarray) -> np.ndarray:
        """Average (runs, k) values over each observation's runs."""
        return _segment_means(block, self._run_counts.sum(axis=1))

    def _paired_columns(self, block: np.ndarray) -> np.ndarray:
        """Turn (runs, k) regressors into regressors for the subjects' differences.

        One that changes within subjects enters as its change, without centring, so that the tested effect is
        the difference that remains when it does not change. Any other enters as its centred value.
        """
        halves = _segment_means(block, self._run_counts.ravel())
        change, level = halves[::2] - halves[1::2], self._mean(block)
        unchanged = (np.abs(change) <= 1e-12 * np.abs(level)).all(axis=0)
        return np.where(unchanged, level - level.mean(axis=0), change)


def subject_means(observations: Sequence[Observation], values: np.ndarray) -> np.ndarray:
    """Reduce (runs, M) values to (observations, M): each one's mean or, if paired, its difference of means.

    M counts regions or voxels. NaN marks a missing value, and is skipped in a mean.
    """

    def mean(runs: tuple[int, ...]) -> np.ndarray:
        chosen = values[list(runs)]
        count = np.isfinite(chosen).sum(axis=0)
        return np.nansum(chosen, axis=0) / np.where(count, count, np.nan)

    return np.array([mean(one.plus) - (mean(one.minus) if one.minus else 0) for one in observations])


def _segment_means(block: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Average consecutive segments of rows, which have these lengths."""
    return np.add.reduceat(block, np.cumsum(counts) - counts) / counts[:, None]


def _row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the product of each column of ``first`` with each column of ``second``."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
