"""The options of estimators. The catalogue says which estimator takes which."""

from __future__ import annotations

from dataclasses import dataclass

from ...options import Options, option
from ..kinetics.pulse_names import parse_slice_profile

QUANTIFICATION = "quantification"


@dataclass(frozen=True, kw_only=True)
class EstimatorOptions(Options):
    """Each field is a keyword argument of the estimators that take it, and an input of their interfaces."""

    spatial_prior: bool = option(True, QUANTIFICATION, bool, "do not use neighbouring voxels as a prior")
    compartments: int = option(
        2, QUANTIFICATION, int, "2 fits tissue and arteries; 1 fits tissue alone", choices=(1, 2)
    )
    single_pass: bool = option(False, QUANTIFICATION, bool, "run each stage once, as Lahiri 2020 does")
    dispersion: str | float = option(
        "auto",
        QUANTIFICATION,
        float,
        "SD of the transit time divided by its mean; auto estimates it from the scan",
        (0, 0.5),
        words=("auto", "none"),
        metavar="auto|none|X",
    )
    att_prior: tuple[float, ...] = option(
        (),
        QUANTIFICATION,
        tuple,
        "for one delay, the assumed ATT of grey matter and its SD (default for humans: 1.3,0.4; PASL "
        "0.7,0.4)",
        (0, 5),
        "s",
        metavar="MEAN[,SD]",
    )
    tissue_lag: str | float = option(
        "auto",
        QUANTIFICATION,
        float,
        "time that label takes from a voxel's arteries to its tissue; auto estimates it from the scan",
        (0, 1.5),
        "s",
        words=("auto", "none"),
        metavar="auto|none|SECONDS",
    )
    slice_profile: str | tuple[float, ...] = option(
        "auto",
        QUANTIFICATION,
        str,
        "slice profile of the excitation. auto fits one if the scan shows its effect. To start the fit from "
        "a known pulse, give hann, hamming, sinc or gaussian, with a time-bandwidth product as in hann:4, or "
        "give flip angles at even steps through the slice (default: auto)",
        metavar="auto|none|PULSE",
    )
    slab_time: float = option(
        0.0,
        QUANTIFICATION,
        float,
        "time that blood spends in the excited slab before it reaches the voxel (default: 0)",
        (0, 2),
        "s",
        metavar="SECONDS",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_slice_profile(self.slice_profile)
        if len(self.att_prior) > 2 or self.att_prior[:1] == (0,):
            self.refuse("att_prior", "give MEAN or MEAN,SD in seconds, with a mean above 0")
