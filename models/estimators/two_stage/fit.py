"""Two-stage least squares (Lahiri 2020, section 2.6.2): M0 and T1, then CBF, ATT and arterial volume."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....messages import Message
from ...calibration.convention import BLOOD_M0_AS_TISSUE
from ...kinetics.two_compartment import ABV, ATT, CBF, EQUATION, FLIP, MODEL, PARAMETERS, T1
from ..att_diagnostics import unresolved_att, unresolved_warnings
from ..catalogue import ESTIMATORS
from ..contract import Estimate, FitInput
from ..curves import Curves, average_repeats, calibration_error_factor
from ..noise import noise_variance
from ..options import EstimatorOptions
from ..solver import iterate_until_converged
from .att_search import MAX_ABV, MAX_CBF, NOMINAL_ABV, NOMINAL_CBF, AttSearch
from .recovery import RecoveryFit, row_dot, subtraction_matrix, why_series_lacks_t1

# The nominal values belong to the method, and are the same for every population.
_NOMINAL_ATT = 1.2  # seconds; assumed until stage 2 has run
_NOMINAL_MT_RATE = 0.015  # 1/s; never fitted
_MAX_ROUNDS = 8
# A voxel has converged when no parameter changes by more than this in a round, in the order of PARAMETERS.
_TOLERANCES = np.array([0.25, 0.011, 1e-4, 1.0, 2e-3, 1.0])
_MAX_ZERO_CBF_FRACTION = 0.25  # of the brain; more gives a warning


def fit_two_stage(data: FitInput, *, compartments: int = 2, single_pass: bool = False) -> Estimate:
    """Fit M0 and T1 to the unsubtracted series, and then CBF, ATT and arterial volume (Lahiri 2020).

    If T1 cannot be fitted to the series, as with a constant TR, the calibrated differences are fitted at
    the given T1, and a note says so.

    Parameters
    ----------
    data
        With ``differences`` (V, M), ``series`` (V, N) and their timing tables.
    compartments
        2 for tissue and arteries, or 1 for tissue alone. With fewer than three delays it is always 1.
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
    EstimatorOptions(compartments=compartments)  # raises an error unless it is 1 or 2
    curves = average_repeats(data, ESTIMATORS["two-stage"])
    arterial, notes = compartments == 2, []
    if arterial and len(curves.counts) < 3:
        arterial = False
        notes.append(
            Message(
                "no-arterial-term",
                "The scan has only two delays, which cannot determine three parameters. CBF and ATT were "
                "fitted, and arterial blood volume was not.",
            )
        )
    if not curves.timing.bolus_known:
        from ..bolus import common_bolus

        bolus = common_bolus(data, curves)
        curves = replace(curves, timing=replace(curves.timing, durations=(bolus,) * len(curves.timing)))
        notes.append(
            Message(
                "bolus-fitted",
                "The bolus has no cut-off, so its duration is unknown. One duration was fitted for the whole "
                f"brain ({bolus:.2f} s), and was then held fixed.",
            )
        )
    nominal = [NOMINAL_CBF, _NOMINAL_ATT, NOMINAL_ABV if arterial else 0.0, _NOMINAL_MT_RATE, np.nan, 90.0]
    parameters = np.tile(nominal, (len(curves.mean), 1))
    parameters[:, T1] = curves.t1_tissue
    if reason := why_series_lacks_t1(data):
        notes.append(_given_t1_note(data, reason))
        estimate = _fit_differences(data, curves, parameters, arterial)
    else:
        estimate = _fit_series(data, curves, parameters, arterial, single_pass)
    if not arterial:
        del estimate.maps["abv"], estimate.sd["abv"]
    estimate.maps["att"][(parameters[:, CBF] == 0) & (parameters[:, ABV] == 0)] = 0  # no label arrives
    diagnostics = unresolved_att(data, curves, estimate.maps["att"], estimate.sd["att"])
    details = {"Compartments": 2 if arterial else 1, "Bounds": {"cbf": [0, MAX_CBF], "abv": [0, MAX_ABV]}}
    return replace(
        estimate,
        diagnostics=diagnostics,
        details={**details, **estimate.details},
        warnings=_zero_cbf_warnings(parameters[:, CBF]) + unresolved_warnings(diagnostics),
        notes=(*notes, *estimate.notes),
    )


def _given_t1_note(data: FitInput, reason: str) -> Message:
    """Return the note that stage 1 was skipped for this ``reason``, and what took its place."""
    source = "the M0 scan or M0Estimate" if data.m0_measured else "the control volumes"
    m0 = "There is no M0, so CBF is relative" if data.relative else f"M0 was taken from {source}"
    return Message(
        "two-stage-t1-given",
        f"T1 cannot be fitted to this series, because {reason}. The two-stage estimator used the given "
        f"tissue T1 (--t1-tissue) instead. {m0}.",
    )


def _zero_cbf_warnings(cbf: np.ndarray) -> tuple[Message, ...]:
    """Return a warning if CBF (V,) is 0 in much of the brain."""
    if (fraction := np.mean(cbf == 0)) <= _MAX_ZERO_CBF_FRACTION:
        return ()
    return (
        Message(
            "cbf-at-bound",
            f"CBF is at its lower bound of 0 in {fraction:.0%} of the brain. In noisy data the two-stage "
            "estimator cannot separate tissue signal from arterial signal, and underestimates CBF. Use "
            "--estimator bayes.",
        ),
    )


def _repeat(improve: Callable[[np.ndarray], None], parameters: np.ndarray) -> float:
    """Call ``improve`` until ``parameters`` stop changing; return the fraction of voxels that never stop.

    ``improve`` takes voxel indices, and changes those rows of ``parameters`` (V, 6) in place.
    """

    def update(voxels: np.ndarray) -> np.ndarray:
        before = parameters[voxels]
        improve(voxels)
        return (np.abs(parameters[voxels] - before) > _TOLERANCES).any(axis=1)

    return len(iterate_until_converged(update, len(parameters), _MAX_ROUNDS)) / len(parameters)


def _fit_series(
    data: FitInput, curves: Curves, parameters: np.ndarray, arterial: bool, single_pass: bool
) -> Estimate:
    """Run both stages on the unsubtracted series, and return the maps with T1 and M0.

    Parameters
    ----------
    data, curves
        The scan, and its differences averaged over repeats.
    parameters
        (V, 6) starting values, which are replaced by the fit.
    arterial, single_pass
        Whether to fit arterial volume, and whether to run each stage only once.
    """
    recovery = RecoveryFit(data)
    timing = recovery.model.acquisition
    parameters[:, FLIP] = max(timing.flip_angles)
    subtraction = subtraction_matrix(timing, recovery.volumes)
    # The paper's stage 2 fits the unsubtracted signal. Control minus label is insensitive to an error in the
    # nominal MT rate and barely depends on stage 1, so with it the stages agree within a few rounds.
    projection = np.eye(len(recovery.volumes)) if single_pass else subtraction
    measured = recovery.series @ projection
    search = AttSearch(
        lambda values, offset: recovery.signal(values, offset) @ projection,
        recovery.offsets,
        curves.longest_att(recovery.offsets),
        arterial,
        data.n_threads,
    )

    def stage_1(voxels: np.ndarray) -> None:
        recovery.improve(parameters, voxels)

    def stage_2(voxels: np.ndarray) -> None:
        search.improve(parameters, measured / recovery.m0[:, None], voxels, recovery.noise_variance)

    def both_stages(voxels: np.ndarray) -> None:
        stage_2(voxels)
        stage_1(voxels)

    _repeat(stage_1, parameters)
    unconverged = _repeat(stage_2 if single_pass else both_stages, parameters)

    variances = search.variances(parameters, measured / recovery.m0[:, None], recovery.noise_variance)
    # An error in log T1 scales the difference signal, and CBF takes up that error.
    signal, slope = (rows @ subtraction for rows in recovery.signal_and_slope(parameters, recovery.offsets))
    sensitivity = np.clip(row_dot(slope, signal) / (row_dot(signal, signal) + 1e-30), -2, 2)
    variances["cbf"] += (parameters[:, CBF] * sensitivity) ** 2 * recovery.log_t1_variance
    variances["T1map"] = parameters[:, T1] ** 2 * recovery.log_t1_variance
    variances["M0map"] = recovery.m0**2 * recovery.log_m0_variance
    predicted = _difference_signal(data, curves, parameters, curves.offsets)
    predicted = predicted * _blood_m0_ratio(data, recovery, parameters)
    return Estimate(
        maps={**_perfusion_maps(parameters), "T1map": parameters[:, T1], "M0map": recovery.m0},
        sd={suffix: np.sqrt(variance) for suffix, variance in variances.items()},
        predicted=predicted.astype(np.float32)[:, curves.columns],
        model=f"two-stage least squares on {MODEL}" + ("" if arterial else ", without its arterial term"),
        equation=EQUATION,
        details={
            "Stage1": "M0 and T1 from the unsubtracted series",
            "BloodM0Convention": BLOOD_M0_AS_TISSUE,
            "SinglePass": single_pass,
            "MTRate": _NOMINAL_MT_RATE,
            "UnsettledFraction": round(unconverged, 4),
        },
        unused_constants=("T1Tissue",),
        notes=(
            Message(
                "two-stage-own-m0",
                "The two-stage estimator fitted M0 and T1 to the series, so M0 scans and --m0-scale do not "
                "affect the maps. Its model assumes that blood has the same M0 as tissue (Lahiri 2020). To "
                "compare CBF and arterial volume with those of other estimators, multiply them by the "
                f"partition coefficient, {data.constants.partition_coefficient:g}.",
            ),
        ),
    )


def _blood_m0_ratio(data: FitInput, recovery: RecoveryFit, parameters: np.ndarray) -> np.ndarray:
    """Return the factor (V, 1) that puts predicted differences on the scale of the calibrated ones.

    It is the M0 of blood that stage 1 fitted, divided by the M0 of blood that the calibration implies.
    """
    fitted = recovery.m0 * np.sin(np.radians(parameters[:, FLIP]))
    calibrated = fitted if data.m0 is None else np.where(data.m0 > 0, data.m0, fitted)
    return (data.constants.partition_coefficient * fitted / calibrated)[:, None]


def _fit_differences(data: FitInput, curves: Curves, parameters: np.ndarray, arterial: bool) -> Estimate:
    """Run stage 2 alone on the calibrated differences, and return its maps.

    Parameters
    ----------
    data, curves
        The scan, and its differences averaged over repeats.
    parameters
        (V, 6) starting values with the given T1, which are replaced by the fit.
    arterial
        Whether to fit arterial volume.
    """
    weights, cbf_unit = np.sqrt(curves.counts), calibration_error_factor(curves.typical_cbf())
    measured = curves.mean * weights / cbf_unit
    search = AttSearch(
        lambda values, offset: _difference_signal(data, curves, values, offset) * weights,
        curves.offsets,
        curves.longest_att(curves.offsets),
        arterial,
        data.n_threads,
    )
    _repeat(lambda voxels: search.improve(parameters, measured, voxels, np.zeros(len(measured))), parameters)
    predicted = cbf_unit * _difference_signal(data, curves, parameters, curves.offsets)
    squares = curves.scatter + (curves.mean - predicted) ** 2 @ curves.counts
    noise, notes = noise_variance(data, squares, len(curves.columns) - (3 if arterial else 2), curves.mean)
    variances = search.variances(parameters, measured, noise / cbf_unit**2)
    scales = {"cbf": cbf_unit, "att": 1.0, "abv": cbf_unit}
    return Estimate(
        maps={suffix: values * scales[suffix] for suffix, values in _perfusion_maps(parameters).items()},
        sd={suffix: np.sqrt(variance) * scales[suffix] for suffix, variance in variances.items()},
        predicted=predicted.astype(np.float32)[:, curves.columns],
        model=f"two-stage least squares (Lahiri 2020) on {curves.model.description}"
        + (" with an arterial term" if arterial else ""),
        equation=curves.model.full_equation(curves.timing, arterial=arterial)
        + (", b = a" if arterial else ""),
        details={"Stage1": "the calibration's M0 and the given T1"},
        notes=notes,
    )


def _difference_signal(
    data: FitInput, curves: Curves, parameters: np.ndarray, offsets: np.ndarray | float
) -> np.ndarray:
    """Return control minus label (V, K) under the kinetic model of ``curves``.

    Parameters
    ----------
    data, curves
        Give the constants; and the model and its K measurements.
    parameters
        (V, 6), of which CBF, ATT, arterial volume and T1 are used.
    offsets
        Slice time offsets in seconds: (V,) or one number.
    """
    cbf, att, abv, t1 = parameters[:, [CBF, ATT, ABV, T1]].T
    return curves.model.signal(
        curves.timing, data.constants, cbf, att, t1_tissue=t1, abv=abv, slice_offset=offsets
    )


def _perfusion_maps(parameters: np.ndarray) -> dict[str, np.ndarray]:
    """Return copies of the CBF, ATT and arterial volume columns, by BIDS suffix."""
    return {PARAMETERS[column]: parameters[:, column].copy() for column in (CBF, ATT, ABV)}
