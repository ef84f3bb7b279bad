"""Test a design's hypotheses in many voxels or regions, and correct for multiple comparisons."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields

import numpy as np
from scipy import stats

from .design_matrix import Design, Hypothesis, subject_means
from .mixed import MixedModel
from .options import GroupOptions
from .sandwich import MIN_RESIDUAL_DOF, ColumnSpace, RepeatedModel, Sandwich, WaldTest, variance_ratios

_TIE_TOLERANCE = 1e-4  # relative; flipped statistics this close are equal but for single-precision rounding
_EXACT_FIT = 1e-10  # residuals under this fraction of the values are rounding errors, and allow no test
_ARRAYS = ("subjects", *(item.name for item in fields(WaldTest)), "flip_statistic")
Block = tuple[np.ndarray, np.ndarray]  # an (observations, regressors) matrix, and (observations, m) values


@dataclass(frozen=True, eq=False)
class Results:
    """One hypothesis in M voxels or regions. All arrays are (M,), and NaN where no test was possible.

    Attributes
    ----------
    hypothesis
        What was tested.
    pooled
        True if an effect rests on a single subject, so that equal variances had to be assumed.
    subjects
        The number of subjects that have a value; never NaN.
    effect, standard_error
        In the units of the data; NaN for an overall test.
    f, df
        The F statistic (the square of t for one effect), and the degrees of freedom of its denominator.
    p, p_corrected
        The two-sided p-value, and that after correction for all M tests.
    """

    hypothesis: Hypothesis
    pooled: bool
    subjects: np.ndarray
    effect: np.ndarray
    standard_error: np.ndarray
    f: np.ndarray
    df: np.ndarray
    p: np.ndarray
    p_corrected: np.ndarray

    @property
    def t(self) -> np.ndarray:
        """Return the effect over its standard error."""
        return self.effect / self.standard_error

    @property
    def statistic(self) -> np.ndarray:
        """Return t, or F for an overall test."""
        return self.f if self.hypothesis.overall else self.t

    @property
    def margin(self) -> np.ndarray:
        """Return half of the effect's 95% confidence interval."""
        return stats.t.ppf(0.975, self.df) * self.standard_error


def fit_regions(
    design: Design,
    values: np.ndarray,
    options: GroupOptions,
    seed: int = 0,
    regional: Mapping[str, np.ndarray] | None = None,
    hypotheses: Sequence[Hypothesis] = (),
) -> list[Results]:
    """Test a design in each region, with the subjects that have values there.

    Parameters
    ----------
    design
        The model. If it has a random term, the standard errors are those of that mixed model.
    values
        (runs, regions), with NaN where a run has no value.
    options
        Gives the kind of correction and the number of permutations.
    seed
        The random seed of the permutations.
    regional
        The (runs, regions) values of each of the design's regional columns.
    hypotheses
        By default, those of the design.

    Returns
    -------
    list of Results
        One for each hypothesis. Each is corrected across the regions.
    """
    observed = subject_means(design.units, values)
    blocks = [(design.matrix, observed)]
    if regional:
        blocks = [
            (design.matrix_in({column: table[:, n] for column, table in regional.items()}), observed[:, [n]])
            for n in range(observed.shape[1])
        ]
    return _Tests(design, hypotheses or design.hypotheses, options, seed, by_region=True).run(blocks)


def fit_voxels(
    design: Design, blocks: Iterable[np.ndarray], options: GroupOptions, seed: int = 0
) -> list[Results]:
    """Test a design in each voxel, always with the sandwich estimator.

    Parameters
    ----------
    design
        A model without regional variables.
    blocks
        (observations, m) values, with NaN where one is missing. They are read one at a time.
    options, seed
        As for ``fit_regions``.

    Returns
    -------
    list of Results
        One for each hypothesis. Each is corrected across the voxels of all blocks.
    """
    tests = _Tests(design, design.hypotheses, options, seed, by_region=False)
    return tests.run((design.matrix, block) for block in blocks)


class _Tests:
    """The tests of one family of voxels or regions. The arguments are as for ``fit_regions``."""

    def __init__(
        self,
        design: Design,
        hypotheses: Sequence[Hypothesis],
        options: GroupOptions,
        seed: int,
        by_region: bool,
    ) -> None:
        self.design, self.hypotheses, self.by_region = design, hypotheses, by_region
        self.mixed = by_region and design.random_slopes is not None
        self.pooled = [_rests_on_one_subject(design, hypothesis) for hypothesis in hypotheses]
        # A subject has the same signs in every region, which keeps the regions' correlations.
        n_flips = options.permutations if options.correction == "permutation" else 0
        self.signs = np.random.default_rng(seed).choice(
            np.array([-1, 1], np.int8), (n_flips, len(design.subjects))
        )
        self.null_maxima = np.zeros((len(hypotheses), n_flips))

    def run(self, blocks: Iterable[Block]) -> list[Results]:
        """Fit all blocks, and then correct each hypothesis across them."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            arrays = np.concatenate([self._fit_block(*block) for block in blocks], axis=-1)
        results = []
        for number, hypothesis in enumerate(self.hypotheses):
            subjects, effect, standard_error, f, df, flip_statistic = arrays[number]
            p = stats.f.sf(f, len(hypothesis.weights), df)
            tested, corrected = np.isfinite(p), np.full(len(p), np.nan)
            if tested.any():
                corrected[tested] = self._correct(number, p[tested], flip_statistic[tested])
            found = (np.where(tested, each, np.nan) for each in (effect, standard_error, f, df))
            results.append(Results(hypothesis, self.pooled[number], subjects, *found, p, corrected))  # type: ignore[call-arg]
        return results

    def _correct(self, number: int, p: np.ndarray, flip_statistic: np.ndarray) -> np.ndarray:
        """Control the false discovery rate, or the family-wise error rate through the maximum statistic."""
        if not len(self.signs):
            return stats.false_discovery_control(p)
        if self.pooled[number]:  # one subject has only two signs, so Bonferroni's bound stands in
            return np.minimum(p * len(p), 1)
        # In a small study some flips reproduce the data, and these ties must count.
        maxima = np.sort(self.null_maxima[number])
        n_smaller = np.searchsorted(maxima, np.nan_to_num(flip_statistic) * (1 - _TIE_TOLERANCE))
        return (len(maxima) - n_smaller + 1) / (len(maxima) + 1)

    def _fit_block(self, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the (hypotheses, arrays, m) results of one block, in the order of ``_ARRAYS``."""
        result = np.full((len(self.hypotheses), len(_ARRAYS), values.shape[1]), np.nan)
        for rows, columns in _patterns(np.isfinite(values) & np.isfinite(matrix).all(axis=1)[:, None]):
            result[:, 0, columns] = n_subjects = len(np.unique(self.design.people[rows]))
            if n_subjects > MIN_RESIDUAL_DOF:
                complete = values[rows][:, columns].astype(float)
                result[:, 1:, columns] = self._fit_complete(matrix[rows], complete, rows)
        return result

    def _fit_complete(self, matrix: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Fit (n, m) values of which none is missing. ``rows`` says which observations they are."""
        result = np.full((len(self.hypotheses), len(_ARRAYS) - 1, values.shape[1]), np.nan)
        space = ColumnSpace(matrix)
        if len(matrix) < space.basis.shape[1] + MIN_RESIDUAL_DOF:
            return result
        subjects, first, people = np.unique(self.design.people[rows], return_index=True, return_inverse=True)
        weights = {
            number: space.convert(hypothesis.weights)
            for number, hypothesis in enumerate(self.hypotheses)
            if space.determines(hypothesis.weights)
        }
        residuals = values - space.basis @ (space.basis.T @ values)
        noisy = np.flatnonzero(np.abs(residuals).max(axis=0) > _EXACT_FIT * np.abs(values).max(axis=0))
        ratios = variance_ratios(space.basis, people, values[:, noisy], self.by_region)
        for ratio in np.unique(ratios):
            columns = noisy[ratios == ratio]
            model = RepeatedModel(space.basis, people, ratio, values[:, columns])
            for number, own_weights in weights.items():
                sandwich = Sandwich(model, own_weights)
                if self.pooled[number]:
                    result[number][:-1, columns] = _arrays(sandwich.pooled_test())
                elif sandwich.unbiased:
                    strata = self.hypotheses[number].strata[rows][first]
                    result[number][:-1, columns] = _arrays(sandwich.test(strata))
                    if len(self.signs):
                        result[number, -1, columns], maxima = sandwich.flipped(self.signs[:, subjects])
                        np.fmax(self.null_maxima[number], maxima, out=self.null_maxima[number])
        if self.mixed:
            result[:, :-1] = np.nan
            positions = [n for each in self.design.random_slopes or () for n in self.design.columns[(each,)]]
            for column in noisy if len(people) > (1 + len(positions)) * len(subjects) else ():
                with suppress(np.linalg.LinAlgError):  # no noise within subjects: the region stays untested
                    fit = MixedModel(space.basis, people, matrix[:, positions], values[:, column])
                    for number, own_weights in weights.items():
                        result[number][:-1, [column]] = _arrays(fit.test(own_weights))
        return result


def _arrays(test: WaldTest) -> list[np.ndarray]:
    return list(vars(test).values())


def _patterns(present: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and columns of each set of columns that have the same observations present."""
    if (present == present[:, :1]).all():
        yield present[:, 0], np.arange(present.shape[1])
        return
    columns = defaultdict(list)
    for number, rows in enumerate(present.T):
        columns[rows.tobytes()].append(number)
    for numbers in columns.values():
        yield present[:, numbers[0]], np.array(numbers)


def _rests_on_one_subject(design: Design, hypothesis: Hypothesis) -> bool:
    """Decide whether an effect depends on a subject who is alone in a group, even with no value missing."""
    known = np.isfinite(design.matrix).all(axis=0)
    if hypothesis.weights[:, ~known].any():
        return False
    space = ColumnSpace(design.matrix[:, known])
    model = RepeatedModel(space.basis, design.people, 0, np.zeros((len(design.people), 1)))
    return not Sandwich(model, space.convert(hypothesis.weights[:, known])).unbiased
