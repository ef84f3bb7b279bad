"""What every estimator takes and returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...messages import Message
from ..parameters import Parameter
from ..scan.acquisition import Acquisition
from ..scan.constants import Constants
from ..scan.physiology import ADULT, Physiology


@dataclass(frozen=True, kw_only=True)
class FitInput:
    """One run, ready to fit. Per-voxel arrays have V rows, in the order of ``image[mask]``.

    Attributes
    ----------
    mask
        (X, Y, Z) boolean, with V voxels set.
    constants
        Of the run.
    voxel_size
        mm along each axis of ``mask``.
    differences, difference_timing
        (V, M) control minus label as fractions of blood M0, one column a pair, with their all-deltam table.
        Repeats are not averaged, outliers are gone, and time encoding is decoded.
    series, series_timing
        (V, N) unsubtracted volumes in scanner units, for the estimators that model the whole signal.
    excluded_volumes
        Columns of ``series`` that belong to outlier pairs.
    m0
        (V,) equilibrium tissue M0 in scanner units. The noise of ``differences`` goes as its inverse.
    m0_measured
        Whether ``m0`` comes from an M0 scan or ``M0Estimate``, and not from the controls.
    relative
        There is no usable M0: ``differences`` were scaled so that CBF is only of a usual size.
    t1_tissue
        (V,) seconds, in place of the constant.
    tissue_fractions
        (V, 3) grey matter, white matter and CSF, to guide a spatial prior.
    n_threads
        For compiled code.
    seed
        For estimators that draw random numbers.
    att
        (V,) seconds from another scan, for ``bayes`` on one delay; NaN where there is no value.
    t2_tissue
        (V,) seconds from static tissue at several echoes, where the fit of the label's T2 starts.
    physiology
        What is typical of the population, for priors.
    """

    mask: np.ndarray
    constants: Constants
    voxel_size: tuple[float, ...] = (3.0, 3.0, 3.0)
    differences: np.ndarray | None = None
    difference_timing: Acquisition | None = None
    series: np.ndarray | None = None
    series_timing: Acquisition | None = None
    excluded_volumes: tuple[int, ...] = ()
    m0: np.ndarray | None = None
    m0_measured: bool = True
    relative: bool = False
    t1_tissue: np.ndarray | None = None
    tissue_fractions: np.ndarray | None = None
    n_threads: int = 1
    seed: int = 0
    att: np.ndarray | None = None
    t2_tissue: np.ndarray | None = None
    physiology: Physiology = ADULT

    def __post_init__(self) -> None:
        # A mask read from a NIfTI holds numbers, which would index an array and not select from it.
        object.__setattr__(self, "mask", np.asarray(self.mask, bool))


@dataclass(frozen=True)
class Diagnostic:
    """A map about the fit. Boolean values are saved as a mask."""

    values: np.ndarray
    description: str
    units: str = "unitless"


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Maps of shape (V,), all finite.

    Attributes
    ----------
    maps, sd
        Estimates and their standard deviations, by BIDS suffix: ``cbf`` in mL/100 g/min; ``att``, ``T1map``,
        ``bolus`` and ``texch`` in seconds; ``abv`` as a fraction.
    predicted
        The fitted signal, shaped like ``differences``, or like ``series`` where there are none.
    model, equation
        In words and as plain-text mathematics, for the sidecars and the methods paragraph.
    diagnostics
        By output ending, such as ``desc-attunresolved_mask``.
    details
        Further JSON-ready facts for the sidecars.
    warnings, notes
        What casts doubt on the numbers, and choices that the user should know of.
    parameters
        By suffix, what each map holds that is not one of aslflow's own.
    unused_constants
        The sidecar's keys of constants that did not enter the maps, which the report then leaves out.
    """

    maps: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    predicted: np.ndarray
    model: str
    equation: str
    diagnostics: dict[str, Diagnostic] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[Message, ...] = ()
    notes: tuple[Message, ...] = ()
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    unused_constants: tuple[str, ...] = ()
