"""Two-stage least squares (Lahiri 2020, section 2.6.2): M0 and T1, then CBF, ATT and arterial volume."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....messages import Message
from ...kinetics.two_compartment import ABV, ATT, CBF, EQUATION, FLIP, MODEL, PARAMETERS, T1
from ..catalogue import ESTIMATORS
from ..contract import Estimate, FitInput
from ..curves import USUAL_CBF, Curves, average_repeats, flow_unit
from ..noise import noise_variance
from ..options import EstimatorOptions
from ..unresolved import unresolved_att, unresolved_warnings
from .label_scan import HIGHEST_ABV, HIGHEST_CBF, NOMINAL_ABV, LabelScan
from .recovery import RecoveryFit, contrasts, dot, why_series_lacks_t1

_NOMINAL_ATT = 1.2
_NOMINAL_MT_RATE = 0.015
_MOST_ROUNDS = 8
_AGREEMENT = np.array([0.25, 0.011, 1e-4, 1.0, 2e-3, 1.0])  # in each parameter, between two rounds


def fit_two_stage(data: FitInput, *, compartments: int = 2, single_pass: bool = False) -> Estimate:
    """M0 and T1 from the unsubtracted series; then CBF, ATT and arterial volume.

    Where the series cannot give T1, the calibrated differences are fitted at the given T1, and a note says
    so.

    Parameters
    ----------
    data
        With ``differences`` (V, M), ``series`` (V, N) and their timing tables.
    compartments
        1 leaves out the arteries, as do fewer than three delays.
    single_pass
        Run each stage once. Otherwise they are repeated until they agree.

    Returns
    -------
    Estimate
        Maps (V,): ``cbf`` in mL/100 g/min, ``att`` in seconds and, with arteries, ``abv`` as a fraction.
        Where the series gives them, ``T1map`` in seconds and ``M0map`` in scanner units.

    Raises
    ------
    InputError
        If the model does not describe the scan, or there are too few delays.
    """
    EstimatorOptions(compartments=compartments)  # refuses another number
    curves = average_repeats(data, ESTIMATORS["two-stage"])
    arterial, notes = compartments == 2, []
    if arterial and len(curves.counts) < 3:
        arterial = False
        notes.append(
            Message(
                "no-arterial-term",
                "Two delays cannot give three maps, so arterial blood volume was not fitted.",
            )
        )
    if not curves.timing.bolus_known:
        from ..bolus import common_bolus

        bolus = common_bolus(data, curves)
        curves = replace(curves, timing=replace(curves.timing, durations=(bolus,) * len(curves.timing)))
        notes.append(
            Message(
                "bolus-fitted",
                f"The bolus duration was fitted first, and held at {bolus:.2f} s for the whole brain.",
            )
        )
    nominal = [USUAL_CBF, _NOMINAL_ATT, NOMINAL_ABV * arterial, _NOMINAL_MT_RATE, np.nan, 90.0]
    parameters = np.tile(nominal, (len(curves.mean), 1))
    parameters[:, T1] = curves.t1_tissue
    if reason := why_series_lacks_t1(data):
        source = "the M0 scan or M0Estimate" if data.m0_measured else "the control volumes"
        m0 = "there is no M0" if data.relative else f"took M0 from {source}"
        notes.append(
            Message(
                "two-stage-t1-given",
                f"The series cannot give T1: {reason}. Stage 1 used the given tissue T1, and {m0}.",
            )
        )
        estimate = _fit_differences(data, curves, parameters, arterial)
    else:
        estimate = _fit_series(data, curves, parameters, arterial, single_pass)
    if not arterial:
        del estimate.maps["abv"], estimate.sd["abv"]
    estimate.maps["att"][(parameters[:, CBF] == 0) & (parameters[:, ABV] == 0)] = 0
    diagnostics = unresolved_att(curves, estimate.maps["att"], estimate.sd["att"])
    details = {"Compartments": 1 + arterial, "Bounds": {"cbf": [0, HIGHEST_CBF], "abv": [0, HIGHEST_ABV]}}
    return replace(
        estimate,
        diagnostics=diagnostics,
        details={**details, **estimate.details},
        warnings=_noise_warnings(parameters) + unresolved_warnings(diagnostics),
        notes=(*notes, *estimate.notes),
    )


def _noise_warnings(parameters: np.ndarray) -> tuple[Message, ...]:
    if (share := np.mean(parameters[:, CBF] == 0)) <= 0.25:
        return ()
    return (
        Message(
            "cbf-at-bound",
            f"CBF is at its bound of 0 in {share:.0%} of the brain. If that is noise, this fit cannot part "
            "tissue from arteries here, and CBF reads low. Use --estimator bayes.",
        ),
    )


def _until_settled(parameters: np.ndarray, improve: Callable[[np.ndarray], None]) -> float:
    """Call ``improve`` on the voxels that still move, and return the share of them that never stop."""
    voxels = np.arange(len(parameters))
    for _ in range(_MOST_ROUNDS):
        before = parameters[voxels]
        improve(voxels)
        if not len(voxels := voxels[(np.abs(parameters[voxels] - before) > _AGREEMENT).any(axis=1)]):
            break
    return len(voxels) / len(parameters)


def _fit_series(
    data: FitInput, curves: Curves, parameters: np.ndarray, arterial: bool, single_pass: bool
) -> Estimate:
    recovery = RecoveryFit(data)
    timing = recovery.model.acquisition
    parameters[:, FLIP] = max(timing.flip_angles)
    subtraction = contrasts(timing, recovery.volumes)
    # The paper's second stage fits the whole signal. Control minus label is blind to the error of the
    # nominal MT rate, and barely depends on stage 1, so that the stages agree within a few rounds.
    view = np.eye(len(recovery.volumes)) if single_pass else subtraction
    viewed = recovery.series @ view
    scan = LabelScan(
        lambda values, offset: recovery.signal(values, offset) @ view,
        recovery.offsets, curves.longest_att(recovery.offsets), arterial, data.n_threads,
    )  # fmt: skip

    def second_stage(voxels: np.ndarray) -> None:
        scan.improve(parameters, viewed / recovery.m0[:, None], voxels, recovery.noise)

    def both_stages(voxels: np.ndarray) -> None:
        second_stage(voxels)
        recovery.improve(parameters, voxels)

    _until_settled(parameters, lambda voxels: recovery.improve(parameters, voxels))
    unsettled = _until_settled(parameters, second_stage if single_pass else both_stages)
    variances = scan.variances(parameters, viewed / recovery.m0[:, None], recovery.noise)
    signal, slope = (rows @ subtraction for rows in recovery.signal_and_slope(parameters, recovery.offsets))
    by_t1 = parameters[:, CBF] * np.clip(dot(slope, signal) / (dot(signal, signal) + 1e-30), -2, 2)
    variances["cbf"] += by_t1**2 * recovery.log_t1_variance
    variances["T1map"] = parameters[:, T1] ** 2 * recovery.log_t1_variance
    variances["M0map"] = recovery.m0**2 * recovery.log_m0_variance
    predicted = _differences(data, curves, parameters, curves.offsets)
    return Estimate(
        maps={**_maps(parameters), "T1map": parameters[:, T1], "M0map": recovery.m0},
        sd={suffix: np.sqrt(variance) for suffix, variance in variances.items()},
        predicted=(predicted * _blood_m0_ratio(data, recovery, parameters)).astype(np.float32)[
            :, curves.columns
        ],
        model=f"two-stage least squares on {MODEL}" + ("" if arterial else ", without its arterial term"),
        equation=EQUATION,
        details={
            "Stage1": "M0 and T1 from the unsubtracted series",
            "SinglePass": single_pass,
            "MTRate": _NOMINAL_MT_RATE,
            "UnsettledFraction": round(unsettled, 4),
        },
        unused_constants=("T1Tissue",),
        notes=(
            Message(
                "two-stage-own-m0",
                "Stage 1 fitted M0 and T1 to the series, so M0 scans and --m0-scale do not affect the maps. "
                "Its model gives blood the M0 of tissue (Lahiri 2020): multiply CBF and arterial volume by "
                f"{data.constants.partition_coefficient:g} to compare them with the other estimators'.",
            ),
        ),
    )


def _blood_m0_ratio(data: FitInput, recovery: RecoveryFit, parameters: np.ndarray) -> np.ndarray:
    """(V, 1) the fitted signal of fully relaxed blood, over that which the differences were divided by."""
    fitted = recovery.m0 * np.sin(np.radians(parameters[:, FLIP]))
    calibrated = fitted if data.m0 is None else np.where(data.m0 > 0, data.m0, fitted)
    return (data.constants.partition_coefficient * fitted / calibrated)[:, None]


def _fit_differences(data: FitInput, curves: Curves, parameters: np.ndarray, arterial: bool) -> Estimate:
    weights, unit = np.sqrt(curves.counts), flow_unit(curves.typical_cbf())
    measured = curves.mean * weights / unit
    scan = LabelScan(
        lambda values, offset: _differences(data, curves, values, offset) * weights,
        curves.offsets, curves.longest_att(curves.offsets), arterial, data.n_threads,
    )  # fmt: skip
    _until_settled(
        parameters, lambda voxels: scan.improve(parameters, measured, voxels, np.zeros(len(measured)))
    )
    predicted = unit * _differences(data, curves, parameters, curves.offsets)
    squares = curves.scatter + (curves.mean - predicted) ** 2 @ curves.counts
    noise, notes = noise_variance(data, squares, len(curves.columns) - 2 - arterial, curves.mean)
    variances = scan.variances(parameters, measured, noise / unit**2)
    scales = {"cbf": unit, "att": 1.0, "abv": unit}
    return Estimate(
        maps={suffix: values * scales[suffix] for suffix, values in _maps(parameters).items()},
        sd={suffix: np.sqrt(variance) * scales[suffix] for suffix, variance in variances.items()},
        predicted=predicted.astype(np.float32)[:, curves.columns],
        model=f"two-stage least squares (Lahiri 2020) on {curves.model.description}"
        + arterial * " with an arterial term",
        equation=curves.model.full_equation(curves.timing, arterial=arterial) + arterial * ", b = a",
        details={"Stage1": "the calibration's M0 and the given T1"},
        notes=notes,
    )


def _differences(
    data: FitInput, curves: Curves, parameters: np.ndarray, offsets: np.ndarray | float
) -> np.ndarray:
    cbf, att, abv, t1 = parameters[:, [CBF, ATT, ABV, T1]].T
    return curves.model.signal(
        curves.timing, data.constants, cbf, att, t1_tissue=t1, abv=abv, slice_offset=offsets
    )


def _maps(parameters: np.ndarray) -> dict[str, np.ndarray]:
    return {PARAMETERS[column]: parameters[:, column].copy() for column in (CBF, ATT, ABV)}
