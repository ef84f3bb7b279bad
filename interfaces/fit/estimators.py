"""An interface for each estimator of differences, with its options as inputs."""

from __future__ import annotations

from ...models.estimators.catalogue import ESTIMATORS
from .base import Fit, FitInputs, taking_options_of


class ConsensusFit(Fit):
    """Compute CBF by the labeling scheme's formula, such as the consensus formula (Alsop 2015)."""

    estimator = ESTIMATORS["consensus"]


class NLE2Fit(Fit):
    """Fit CBF and ATT by voxelwise least squares (Bladt 2020)."""

    estimator = ESTIMATORS["nle2"]


class NLE3Fit(Fit):
    """Fit CBF, ATT and apparent tissue T1 by voxelwise least squares (Bladt 2020)."""

    estimator = ESTIMATORS["nle3"]


@taking_options_of(ESTIMATORS["bayes"])
class _BayesInputs(FitInputs):
    pass


class BayesFit(Fit):
    """Compute the posterior of CBF, ATT and arterial blood volume, under empirical Bayes spatial priors."""

    input_spec = _BayesInputs
    estimator = ESTIMATORS["bayes"]


@taking_options_of(ESTIMATORS["two-stage"])
class _TwoStageInputs(FitInputs):
    pass


class TwoStageFit(Fit):
    """Fit M0 and T1 to the unsubtracted series, then CBF, ATT and arterial blood volume (Lahiri 2020)."""

    input_spec = _TwoStageInputs
    estimator = ESTIMATORS["two-stage"]
