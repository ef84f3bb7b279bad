"""What the page says of one model or contrast: its sample, its findings and its methods paragraph."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...messages import counted
from ...models.group.design_matrix import Design, Hypothesis
from ...models.group.inference import Results
from ...models.group.options import GroupOptions
from ...models.group.sample import count_subjects, groups_of
from ...models.group.variables import Variable, format_cell
from .figures import PaperFigure

_SANDWICH = (
    "a sandwich estimator (Guillaume 2014) with small-sample corrections (Bell and McCaffrey 2002; "
    "Pustejovsky and Tipton 2018), which does not assume equal variances"
)
_MIN_ROWS_SHOWN = 3  # regions with the smallest p-values, even if they are not significant


@dataclass(frozen=True)
class VoxelTest:
    """One hypothesis in all voxels. ``clusters`` has the peak and volume of each significant cluster."""

    results: Results
    clusters: list[dict[str, float]]


@dataclass(frozen=True)
class VoxelTests:
    """The voxelwise tests of an analysis: which maps, of how many subjects, and each hypothesis's result."""

    maps: str
    subjects: int
    tests: list[VoxelTest]


@dataclass(frozen=True)
class RegionalTests:
    """The tests in one atlas. ``path`` is that of their table, and ``names`` are the regions'."""

    atlas: str
    measure: str
    units: str
    path: str
    names: list[str]
    results: list[Results]


@dataclass
class AnalysisSummary:
    """The results of one model or contrast. ``voxels`` and ``regions`` hold only the tests that ran.

    Attributes
    ----------
    name
        The start of its file names.
    sample
        The columns of the table that describes its subjects.
    dropped
        Why a subject or run is left out of some or all of its tests, by name.
    """

    name: str
    design: Design
    options: GroupOptions
    sample: dict[str, list[str]]
    dropped: dict[str, str]
    voxels: VoxelTests | None = None
    regions: list[RegionalTests] = field(default_factory=list)
    figures: dict[Hypothesis, list[PaperFigure]] = field(default_factory=lambda: defaultdict(list))

    def voxel_findings(self, hypothesis: Hypothesis) -> Iterator[tuple[int, int, list[dict[str, float]]]]:
        """Yield the numbers of significant and of tested voxels, and the clusters, if voxels were tested."""
        for test in self.voxels.tests if self.voxels else ():
            if (found := test.results).hypothesis is hypothesis:
                yield *self._counts(found), test.clusters

    def regional_findings(
        self, hypothesis: Hypothesis
    ) -> Iterator[tuple[RegionalTests, Results, int, int, list]]:
        """Yield each atlas's tests, the numbers of significant and of tested regions, and those to list."""
        for tests in self.regions:
            found = tests.results[self.design.hypotheses.index(hypothesis)]
            passed, tested = self._counts(found)
            order = np.lexsort((found.p, ~(found.p_corrected <= self.options.alpha)))
            yield tests, found, passed, tested, order[: min(max(passed, _MIN_ROWS_SHOWN), tested)].tolist()

    def pooled_terms(self) -> list[str]:
        """Return the terms that were tested with an assumption of equal variances."""
        results = [test.results for test in self.voxels.tests] if self.voxels else []
        if self.design.random_slopes is None or self.options.correction == "permutation":
            results += [found for tests in self.regions for found in tests.results]
        return list(dict.fromkeys(found.hypothesis.label for found in results if found.pooled))

    def meaning(self, hypothesis: Hypothesis) -> str:
        """Say in words what a hypothesis tests."""
        term, others = hypothesis.term, self._interacting(hypothesis)
        if hypothesis.overall:
            text = f"The joint F test of all {len(hypothesis.weights)} effects of this term"
        elif len(term) > 1:
            first = " and ".join(variable.name for variable in term[:-1])
            text = f"How much the effect of {term[-1].name} differs with {first}"
        else:
            text = (
                "The first level minus the second" if term[0].levels else f"The slope on {_in_words(term[0])}"
            )
        averaged = [
            f"averaged over {each.name}" if each.levels else f"at the mean {each.name}" for each in others
        ]
        return ", ".join([text, *averaged]) + "."

    def method(self) -> str:
        """Describe the tests that ran, in sentences for the methods section of a paper."""
        if not (self.voxels or self.regions):
            return "No test could be made. See the warnings."
        sentences = [self._describe_sample(), self._describe_model(), *self._describe_outcomes()]
        return " ".join([*sentences, *self._describe_errors(), self._describe_correction()])

    def _counts(self, found: Results) -> tuple[int, int]:
        return int((found.p_corrected <= self.options.alpha).sum()), int(np.isfinite(found.p).sum())

    def _interacting(self, hypothesis: Hypothesis) -> list[Variable]:
        own = set(hypothesis.term)
        return list(
            dict.fromkeys(v for term in self.design.terms if own < set(term) for v in term if v not in own)
        )

    def _describe_sample(self) -> str:
        design = self.design
        sizes = "; ".join(f"{name}, n = {count_subjects(rows)}" for name, rows in groups_of(design).items())
        text = f"The analysis included {len(design.subjects)} subjects" + (f" ({sizes})" if sizes else "")
        if len(design.units) > len(design.subjects):
            text += f" with {len(design.units)} observations"
        if len(design.runs) > len(design.units) * (2 if design.kind == "paired" else 1):
            text += f", after repeated runs were averaged ({len(design.runs)} runs in all)"
        return f"{text}."

    def _describe_model(self) -> str:
        design = self.design
        if design.kind == "model":
            text = f"A linear model with the formula {design.spec} was fitted with aslflow"
            if any(len(term) > 1 for term in design.terms):
                text += ", and main effects were averaged over the variables that they interact with"
            return f"{text}."
        (tested,) = design.terms[0]
        effect = f"the slope on {_in_words(tested)}"
        if tested.levels:
            effect = " minus ".join(map(format_cell, tested.levels[::-1])) + f" in {tested.column}"
        covariates = [
            f"the change in {each.name}"
            if design.kind == "paired" and design.varies_within(each)
            else each.name
            for each in design.variables
            if each.name in design.covariates
        ]
        effect += f", adjusted for {' and '.join(covariates)}" if covariates else ""
        model = "linear model of the paired differences" if design.kind == "paired" else "linear model"
        return f"A {model} was fitted with aslflow to test {effect}."

    def _describe_outcomes(self) -> Iterator[str]:
        for tests in self.regions:
            tested = np.any([np.isfinite(found.p) for found in tests.results], axis=0)
            counts = tests.results[0].subjects[tested].astype(int)
            span = " to ".join(map(str, sorted({counts.min(), counts.max()})))
            yield (
                f"The regional value {tests.measure} was tested in {counted(tested.sum(), 'region')} of the "
                f"{tests.atlas} atlas, each with {span} subjects."
            )
        if self.voxels:
            count = max(self._counts(test.results)[1] for test in self.voxels.tests)
            text = (
                f"Maps of {self.voxels.maps} were tested in the {count} voxels that {self.voxels.subjects} "
            )
            fwhm = self.options.group_smoothing
            yield (
                text
                + "subjects all covered"
                + (f", after Gaussian smoothing of {fwhm:g} mm FWHM." if fwhm else ".")
            )

    def _describe_errors(self) -> Iterator[str]:
        design, subject = self.design, "Standard errors"
        if self.regions and design.random_slopes is not None:
            yield (
                "In regions, the mixed model was fitted by restricted maximum likelihood, with "
                "Satterthwaite's degrees of freedom (Kuznetsova 2017)."
            )
            if not self.voxels:
                return
            subject = "In voxels, standard errors"
        pooled = self.pooled_terms()
        if len(pooled) < len(design.hypotheses):
            repeated = len(design.units) > len(design.subjects)
            weighting = " Repeated observations were weighted as by a random intercept for each subject."
            yield f"{subject} came from {_SANDWICH}." + (weighting if repeated else "")
        if pooled:
            yield f"The tests of {', '.join(pooled)} assumed equal variances, as a group had one subject."

    def _describe_correction(self) -> str:
        options, pooled = self.options, self.pooled_terms()
        families = ["the regions of each atlas"] * bool(self.regions) + ["voxels"] * bool(self.voxels)
        rate, method = "false discovery rate", "Benjamini and Hochberg 1995"
        if options.correction == "permutation":
            rate = "family-wise error rate"
            method = f"maximum statistic over {options.permutations} sign flips of the subjects' residuals"
            if len(pooled) == len(self.design.hypotheses):
                method = "Bonferroni"
            elif pooled:
                method += f"; Bonferroni for {', '.join(pooled)}"
        each = ", for each term on its own" if len(self.design.hypotheses) > 1 else ""
        return (
            f"Tests were two-sided. The {rate} ({method}) was controlled at {options.alpha:g} across "
            f"{', and separately across '.join(families)}{each}."
        )


def _in_words(variable: Variable) -> str:
    if variable.transform in ("within", "between"):
        return f"{variable.column} {variable.transform} subjects"
    return variable.name
