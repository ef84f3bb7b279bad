"""The options of estimators. The catalogue says which estimator takes which."""

from __future__ import annotations

from dataclasses import dataclass

from ...options import Options, option

QUANTIFICATION = "quantification"


@dataclass(frozen=True, kw_only=True)
class EstimatorOptions(Options):
    """Each field is a keyword argument of the estimators that take it, and an input of their interfaces."""

    spatial_prior: bool = option(True, QUANTIFICATION, bool, "fit each voxel alone")
    compartments: int = option(2, QUANTIFICATION, int, "1 leaves out the arteries", choices=(1, 2))
    single_pass: bool = option(False, QUANTIFICATION, bool, "run each stage once, as Lahiri 2020 does")
