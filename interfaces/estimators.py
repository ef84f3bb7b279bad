"""One interface an estimator. Each imports its model when it runs, so that a run loads only its own."""

from __future__ import annotations

from nipype.interfaces.base import traits

from ..models.estimators.contract import Estimate, FitInput
from .fit import Fit, FitInputs


class ConsensusFit(Fit):
    """CBF by the single-delay consensus formula."""

    estimator = "consensus"
    uses_t1_tissue = False

    def estimate(self, data: FitInput) -> Estimate:
        from ..models.estimators.consensus import fit_consensus

        return fit_consensus(data)


class NLE2Fit(Fit):
    """CBF and ATT by voxelwise least squares."""

    estimator = "nle2"

    def estimate(self, data: FitInput) -> Estimate:
        from ..models.estimators.least_squares.fit import fit_nle2

        return fit_nle2(data)


class NLE3Fit(Fit):
    """CBF, ATT and apparent tissue T1 by voxelwise least squares."""

    estimator = "nle3"

    @property
    def uses_t1_tissue(self) -> bool:  # type: ignore[override]
        """Only to fit a bolus that is not cut off."""
        timing = self.given("difference_timing")
        return timing is not None and not timing.bolus_known

    def estimate(self, data: FitInput) -> Estimate:
        from ..models.estimators.least_squares.fit import fit_nle3

        return fit_nle3(data)


class _BayesInputs(FitInputs):
    spatial_prior = traits.Bool(True, usedefault=True, desc="let neighbouring voxels inform each other")


class BayesFit(Fit):
    """The posterior of CBF, ATT and arterial blood volume, under spatial priors learnt from the scan."""

    input_spec = _BayesInputs
    estimator = "bayes"

    def estimate(self, data: FitInput) -> Estimate:
        from ..models.estimators.bayes.fit import fit_bayes

        return fit_bayes(data, spatial_prior=self.inputs.spatial_prior)


class _TwoStageInputs(FitInputs):
    compartments = traits.Enum(2, 1, usedefault=True, desc="2 fits arterial blood volume, 1 does not")
    single_pass = traits.Bool(False, usedefault=True, desc="run each stage once, as in Lahiri 2020")


class TwoStageFit(Fit):
    """M0 and T1 from the unsubtracted series, then CBF, ATT and arterial blood volume."""

    input_spec = _TwoStageInputs
    estimator = "two-stage"
    needs_series = True

    def estimate(self, data: FitInput) -> Estimate:
        from ..models.estimators.two_stage.fit import fit_two_stage

        return fit_two_stage(data, compartments=self.inputs.compartments, single_pass=self.inputs.single_pass)
