"""An interface for each estimator of differences, with its options as inputs."""

from __future__ import annotations

from ...models.estimators.catalogue import ESTIMATORS
from .base import Fit, FitInputs, taking_options_of


class ConsensusFit(Fit):
    """CBF by the single-delay consensus formula."""

    estimator = ESTIMATORS["consensus"]


class NLE2Fit(Fit):
    """CBF and ATT by voxelwise least squares."""

    estimator = ESTIMATORS["nle2"]


class NLE3Fit(Fit):
    """CBF, ATT and apparent tissue T1 by voxelwise least squares."""

    estimator = ESTIMATORS["nle3"]


@taking_options_of(ESTIMATORS["bayes"])
class _BayesInputs(FitInputs):
    pass


class BayesFit(Fit):
    """The posterior of CBF, ATT and arterial blood volume, under spatial priors learnt from the scan."""

    input_spec = _BayesInputs
    estimator = ESTIMATORS["bayes"]


@taking_options_of(ESTIMATORS["two-stage"])
class _TwoStageInputs(FitInputs):
    pass


class TwoStageFit(Fit):
    """M0 and T1 from the unsubtracted series, then CBF, ATT and arterial blood volume."""

    input_spec = _TwoStageInputs
    estimator = ESTIMATORS["two-stage"]
