"""The two estimators of a fingerprinting scan: the paper's networks, and those networks refined."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...messages import Message
from ..estimators.contract import Diagnostic, Estimate, FitInput
from ..kinetics.two_compartment import EQUATION, MODEL, PARAMETERS, FingerprintModel
from ..numerics.compiled import map_chunks
from .likelihood import SMOOTH, Likelihood
from .networks import Networks
from .pooling import Neighbours
from .refinement import LIMITS, likelihood_step, refine

OUT_OF_RANGE = "desc-outofrange_mask"
FIT_RESIDUAL = "desc-fitresidual_asl"
_FEWEST_POOLED = 20  # voxels that a spatial prior can be learned from
_USUAL_ATT = (0.6, 2.0)
_WIDEST_BLIND_SPAN = 0.2  # seconds
_CLEARLY = 3.0  # standard deviations
_WORST_FRAME_MISFIT = 0.02  # of M0, in the mean of all voxels


def fit_network(
    data: FitInput, networks: Networks, *, spatial_prior: bool = True, filtered: np.ndarray | None = None
) -> Estimate:
    """Start from the networks, and refine on the likelihood with drift terms and a spatial prior.

    ``filtered`` (V, N) is ``high_pass(normalise(data.series))``, if that is at hand.
    """
    fit, mask = _start(data, networks, filtered)
    pooled = spatial_prior and len(fit.series) >= _FEWEST_POOLED
    sd = refine(fit, Neighbours(mask, data.voxel_size) if pooled else None)
    estimate = _estimate(fit, mask[data.mask], networks, sd, _outside(fit.parameters, sd, networks))
    prior = " under an edge-keeping spatial prior" if pooled else ""
    return replace(
        estimate,
        model=f"fitting {MODEL} by neural networks, refined on the likelihood with drift terms{prior}",
        details={
            **estimate.details,
            "SpatialPrior": pooled,
            "DriftPeakToPeak": round(float(np.ptp(fit.gain)), 5),
            "LocalDriftSD": round(
                float(np.linalg.norm(fit.basis @ fit.local_drift) / len(fit.basis) ** 0.5), 5
            ),
        },
    )


def fit_network_paper(data: FitInput, networks: Networks, *, filtered: np.ndarray | None = None) -> Estimate:
    """The networks' own outputs, as in Lahiri 2020. Their SD is their error on held-out simulations."""
    fit, mask = _start(data, networks, filtered)
    outputs, fit.parameters = fit.parameters, np.clip(fit.parameters, *LIMITS.T)
    # A network answers within its range whatever it is shown, so the likelihood is asked as well.
    step, variance = likelihood_step(fit, np.arange(len(outputs)))
    likely, likely_sd = outputs.copy(), np.zeros_like(outputs)
    likely[:, SMOOTH] += step[:, :-1]
    likely_sd[:, SMOOTH] = np.sqrt(np.abs(variance[:, :-1]))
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


def _start(data: FitInput, networks: Networks, filtered: np.ndarray | None) -> tuple[Likelihood, np.ndarray]:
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
    return Likelihood(FingerprintModel(timing, data.constants), series, offsets, start, data.n_threads), mask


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
    fit: Likelihood, measured: np.ndarray, networks: Networks, sd: np.ndarray, outside: np.ndarray
) -> Estimate:
    predicted, residual, frame_misfit = _predict(fit, measured)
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


def _predict(fit: Likelihood, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The modelled series; and as fractions of M0, each voxel's RMS residual and each frame's mean."""
    predicted, rows = np.zeros((len(measured), fit.series.shape[1]), np.float32), np.flatnonzero(measured)
    spread, order, gain = np.empty(len(rows)), fit.quickest_order(np.arange(len(rows))), fit.gain

    def run(chunk: slice) -> np.ndarray:
        voxels = order[chunk]
        signal = fit.model.signals(fit.parameters[voxels], fit.offsets[voxels])
        signal *= np.outer(fit.m0[voxels], gain)
        predicted[rows[voxels]] = signal
        residual = fit.series[voxels] - signal
        spread[voxels] = np.sqrt(np.einsum("vn,vn->v", residual, residual) / len(gain)) / fit.m0[voxels]
        return residual.sum(axis=0)

    totals = map_chunks(run, len(rows), 256, fit.n_threads)
    return predicted, spread, np.sum(totals, axis=0) / fit.m0.sum()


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
