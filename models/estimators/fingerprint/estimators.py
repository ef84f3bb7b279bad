"""The two estimators of a fingerprinting scan: the paper's networks, and those networks refined."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....errors import InputError, UsageError
from ....messages import Message
from ...kinetics.pulse_names import parse_slice_profile
from ...kinetics.two_compartment import EQUATION, MODEL, PARAMETERS, FingerprintModel
from ...kinetics.two_compartment_physics import Excitation, Transit
from ...numerics.compiled import map_chunks
from ..contract import Diagnostic, Estimate, FitInput
from .derivatives import SMOOTH
from .findings import additions, describe_findings, sidecar_facts
from .likelihood import NODES, Likelihood
from .misfit import ModelTest
from .networks import Networks
from .refinement import LIMITS, likelihood_step
from .stages import fit_in_stages

OUT_OF_RANGE = "desc-outofrange_mask"
FIT_RESIDUAL = "desc-fitresidual_asl"
_USUAL_ATT = (0.6, 2.0)
_WIDEST_BLIND_SPAN = 0.2  # seconds
_CLEARLY = 3.0  # standard deviations
_WORST_FRAME_MISFIT = 0.02  # of M0, in the mean of all voxels


@dataclass(frozen=True, kw_only=True)
class CheckedEstimate(Estimate):
    """An estimate with the test of its model, or None if there were too few voxels for one."""

    test: ModelTest | None = None


def fit_network(
    data: FitInput,
    networks: Networks,
    *,
    spatial_prior: bool = True,
    dispersion: str | float = "auto",
    tissue_lag: str | float = "auto",
    slice_profile: str | Sequence[float] = "auto",
    slab_time: float = 0.0,
    filtered: np.ndarray | None = None,
    background: np.ndarray | None = None,
) -> CheckedEstimate:
    """Start from the networks, and refine on the likelihood of a fuller model with a spatial prior.

    Parameters
    ----------
    data
        With ``series`` (V, N) and ``series_timing``.
    networks
        Trained for that schedule.
    spatial_prior
        Without it, each voxel is refined alone.
    dispersion, tissue_lag
        ``auto``, ``none``, or the value of that field of ``Transit``.
    slice_profile
        ``auto`` to fit one if the scan shows it, ``none``, or one as in ``Excitation`` to start from.
    slab_time
        As in ``Excitation``.
    filtered
        (V, N) ``high_pass(normalise(data.series))``, if that is at hand.
    background
        (B, N) voxels outside the mask, from which a noise floor is measured.

    Returns
    -------
    Estimate
        Maps (V,) with their SDs: ``cbf`` in mL/100 g/min, ``att`` and ``T1map`` in seconds, ``abv`` as a
        fraction, ``mtrate`` in 1/s and ``flip`` in degrees.
    """
    given = {"dispersion": dispersion, "tissue_lag": tissue_lag}
    fixed = {name: _number(name, value) for name, value in given.items() if value != "auto"}
    free = [name for name in (*given, "white_delay") if name not in fixed]
    pulse = parse_slice_profile(slice_profile)[0]
    excitation = Excitation(slice_profile="none" if pulse == "auto" else slice_profile, slab_time=slab_time)
    fit, mask = _start(data, networks, filtered, transit=Transit(**fixed), excitation=excitation)
    found = fit_in_stages(
        fit,
        mask,
        data.voxel_size,
        free=free,
        seek_profile=pulse != "none",
        spatial_prior=spatial_prior,
        background=background,
    )
    sd, test = found.total_sd(), found.test
    outside = _outside(fit.parameters, sd, networks)
    estimate = _estimate(fit, mask[data.mask], networks, sd, outside, found.floor, test)
    pooled = spatial_prior and test is not None
    prior = " under an edge-keeping spatial prior" if pooled else ""
    warnings, notes = describe_findings(fit, found)
    return replace(
        CheckedEstimate(**vars(estimate), test=test),
        model=f"fitting {MODEL} by neural networks, refined on the likelihood with drift terms{prior}"
        + additions(fit.model),
        details={**estimate.details, "SpatialPrior": pooled, **sidecar_facts(fit, found)},
        warnings=(*estimate.warnings, *warnings),
        notes=notes,
    )


def _number(name: str, value: str | float) -> float:
    if isinstance(value, str) and value != "none":
        raise UsageError(f"{name} is {value!r}; use 'auto', 'none' or a number.")
    return 0.0 if value == "none" else float(value)


def fit_network_paper(data: FitInput, networks: Networks, *, filtered: np.ndarray | None = None) -> Estimate:
    """The networks' own outputs, as in Lahiri 2020.

    Parameters
    ----------
    data, networks, filtered
        As for ``fit_network``.

    Returns
    -------
    Estimate
        The six maps (V,) of ``fit_network``. Their SD is the networks' error on held-out simulations.
    """
    fit, mask = _start(data, networks, filtered)
    outputs, fit.parameters = fit.parameters, np.clip(fit.parameters, *LIMITS.T)
    # A network answers within its range whatever it is shown, so the likelihood is asked as well.
    step, variance = likelihood_step(fit, np.arange(len(outputs)))
    likely, likely_sd = outputs.copy(), np.zeros_like(outputs)
    likely[:, SMOOTH] += step[:, : len(SMOOTH)]
    likely_sd[:, SMOOTH] = np.sqrt(np.abs(variance[:, : len(SMOOTH)]))
    outside = _outside(likely, likely_sd, networks) | _outside(outputs, 0.0, networks)
    measured = mask[data.mask]
    estimate = _estimate(fit, measured, networks, networks.expected_errors(outputs), outside)
    warnings = estimate.warnings
    if (noise := float(np.median(fit.noise))) > 2 * networks.noise:
        warnings += (
            Message(
                "network-noise",
                f"The noise is {noise:.2g} of M0 and the networks were trained for {networks.noise:g}, so "
                f"the SD maps are too low. Use --estimator network, or 'aslflow train --noise {noise:.2g}'.",
            ),
        )
    return replace(
        estimate,
        maps=_by_suffix(outputs, measured),
        warnings=warnings,
        notes=(
            Message(
                "network-shrinks",
                "These networks pull every voxel toward the middle of their training range, which overstates "
                "low CBF. --estimator network does not.",
            ),
        ),
    )


def _start(
    data: FitInput, networks: Networks, filtered: np.ndarray | None, **physics: Any
) -> tuple[Likelihood, np.ndarray]:
    """The networks' estimates for the voxels that have signal, and the mask of those voxels."""
    series, timing = data.series, data.series_timing
    if series is None or timing is None or series.shape != (np.count_nonzero(data.mask), len(timing)):
        raise InputError("Fingerprinting needs a series of one row a mask voxel and one column a frame.")
    if reason := networks.mismatch(timing, data.constants):
        raise InputError(f"The network was trained for another schedule: {reason}.")
    means = series.mean(axis=1)
    if not np.isfinite(means).all():
        raise InputError("The series holds NaN or infinite values inside the mask.")
    mask = data.mask.copy()
    mask[data.mask] = measured = (series[:, 0] > 0) & (means > 0)
    if not measured.any():
        raise InputError("No voxel of the brain mask has any signal. Pass another mask with --mask.")
    if not measured.all():
        series, filtered = series[measured], None if filtered is None else filtered[measured]
    offsets = timing.voxel_offsets(mask)
    start = networks.predict(series, offsets, filtered, data.n_threads)
    model = FingerprintModel(timing, data.constants, nodes=NODES, **physics)
    return Likelihood(model, series, offsets, start, data.n_threads), mask


def _outside(parameters: np.ndarray, sd: np.ndarray | float, networks: Networks) -> np.ndarray:
    """(V, 6) whether each value is clearly beyond the range of training."""
    low, high = networks.ranges.T
    return np.maximum(low - parameters, parameters - high) > _CLEARLY * sd


def _by_suffix(values: np.ndarray, measured: np.ndarray) -> dict[str, np.ndarray]:
    return {name: _everywhere(column, measured) for name, column in zip(PARAMETERS, values.T, strict=True)}


def _everywhere(values: np.ndarray, measured: np.ndarray, fill: bool = False) -> np.ndarray:
    result = np.full(len(measured), fill, values.dtype)
    result[measured] = values
    return result


def _estimate(
    fit: Likelihood,
    measured: np.ndarray,
    networks: Networks,
    sd: np.ndarray,
    outside: np.ndarray,
    floor: float = 0.0,
    test: ModelTest | None = None,
) -> Estimate:
    predicted, residual, frame_misfit = _predict(fit, measured, floor)
    if test:  # these are without what a mixture of T1s explains
        frame_misfit = np.nan_to_num(test.residuals.mean(axis=0))
    return Estimate(
        maps=_by_suffix(fit.parameters, measured),
        sd=_by_suffix(sd, measured),
        predicted=predicted,
        model=f"neural networks trained on {MODEL}",
        equation=EQUATION,
        diagnostics={
            FIT_RESIDUAL: Diagnostic(
                _everywhere(residual, measured),
                "Goodness of fit: the RMS of measured minus modelled signal; at best, the noise.",
                "fraction of M0",
            ),
            OUT_OF_RANGE: Diagnostic(
                _everywhere(outside.sum(axis=1) > 0, measured, fill=True),
                "Voxels with no signal, or with a parameter clearly outside the networks' training ranges.",
            ),
        },
        details={
            "Network": {
                "Samples": networks.samples,
                "Noise": networks.noise,
                "Seed": networks.seed,
                "Ranges": dict(zip(PARAMETERS, networks.ranges.tolist(), strict=True)),
                "HeldOutRMSE": networks.held_out_rmse,
            },
            "MedianFitResidual": round(float(np.median(residual)), 5),
        },
        warnings=_warnings(fit.model, outside, frame_misfit),
    )


def _predict(
    fit: Likelihood, measured: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The modelled series; and as fractions of M0, each voxel's RMS residual and each frame's mean."""
    count, rows = len(fit.model.acquisition), np.flatnonzero(measured)
    predicted, frame_misfit = np.zeros((len(measured), count), np.float32), np.zeros(count)
    spread, order = np.empty(len(rows)), fit.quickest_order(np.arange(len(rows)))

    def run(chunk: slice) -> np.ndarray:
        voxels = order[chunk]
        signal = fit.model.signals(fit.parameters[voxels], fit.offsets[voxels]) * fit.m0[voxels, None]
        signal[:, fit.frames] = fitted = fit.fitted(signal) * fit.gains(voxels)
        predicted[rows[voxels]] = np.hypot(signal, floor) if floor else signal
        residual = fit.series[voxels] - fitted
        spread[voxels] = np.sqrt(np.einsum("vn,vn->v", residual, residual) / len(fit.frames)) / fit.m0[voxels]
        return residual.sum(axis=0)

    frame_misfit[fit.frames] = np.sum(map_chunks(run, len(rows), 256, fit.n_threads), axis=0) / fit.m0.sum()
    return predicted, spread, frame_misfit


def _warnings(model: FingerprintModel, outside: np.ndarray, frame_misfit: np.ndarray) -> tuple[Message, ...]:
    warnings = []
    if (span := model.blind_span(*_USUAL_ATT)) > _WIDEST_BLIND_SPAN:
        warnings.append(
            Message(
                "schedule-blind-span",
                f"LabelingDuration varies so little that ATT can change by {span:.2g} s unseen, with CBF and "
                "arterial volume making up for it. All three may be off by more than their SD maps say.",
            )
        )
    if (share := outside.any(axis=1).mean()) > 0.25:
        warnings.append(
            Message(
                "network-out-of-range",
                f"{share:.0%} of the brain is outside the networks' training ranges ({OUT_OF_RANGE}), most "
                f"often in {PARAMETERS[outside.sum(axis=0).argmax()]}. Check the mask, and that the context "
                "table does not swap label and control.",
            )
        )
    if abs(frame_misfit[worst := np.abs(frame_misfit).argmax()]) > _WORST_FRAME_MISFIT:
        warnings.append(
            Message(
                "fingerprint-misfit",
                f"The model misses the brain's mean signal by {abs(frame_misfit[worst]):.1%} of M0 in frame "
                f"{worst + 1}. Check RepetitionTimePreparation, and that the scan had no dummy frames.",
            )
        )
    return tuple(warnings)
