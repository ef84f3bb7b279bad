"""The Bayesian estimator: CBF, ATT and arterial volume under priors that are learnt from the scan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import UsageError
from ....messages import Message
from ...kinetics.dispersion import Dispersed
from ...kinetics.look_locker import LookLocker
from ...kinetics.model import KineticModel
from ...kinetics.multi_echo import MultiEcho
from ...kinetics.readouts import as_read_out
from ...scan.acquisition import Acquisition
from ..catalogue import ESTIMATORS
from ..contract import Diagnostic, Estimate, FitInput
from ..curves import average_repeats
from ..options import EstimatorOptions
from ..spatial.predictors import Normal
from ..unresolved import unresolved_att, unresolved_warnings
from . import single_delay, white_matter
from .dispersion import PRIOR_MEAN, PRIOR_SD, Dispersion, model_with
from .echoes import infer_echoes, with_exchange
from .late_arrival import late_arrival
from .multi_delay import Inference, infer_multi_delay

_ARTERY_PROBABILITY = (
    "Probability that the voxel has arterial signal. Arterial volume is 0 where it is below 0.5."
)


def fit_bayes(
    data: FitInput,
    *,
    spatial_prior: bool = True,
    dispersion: str | float = "auto",
    att_prior: Sequence[float] = (),
    model: KineticModel | None = None,
) -> Estimate:
    """Posterior means and SDs of CBF and ATT, and of arterial volume where the data support it.

    Parameters
    ----------
    data
        With ``differences`` (V, M) and ``difference_timing``. One delay gives no ATT. Several echoes give the
        exchange time too. Without ``t1_tissue``, voxels that look like white matter may get 0.75 of the
        constant's T1, which raises their CBF.
    spatial_prior
        Without it, ATT's prior is the whole brain's distribution and CBF's is nearly flat.
    dispersion
        The SD of the transit time over its mean; ``auto`` learns it, and ``none`` is Buxton's model.
    att_prior
        For one delay: ATT's mean, and optionally its SD, in seconds. ``data.att`` replaces the mean.
    model
        A kinetic model in place of the dispersed one. Its own parameters keep their values, but for the
        exchange time and tissue T2 of several echoes.

    Returns
    -------
    Estimate
        Maps (V,) with their SDs: ``cbf`` in mL/100 g/min, ``att`` (the mean transit time) and any ``texch``
        in seconds, and any ``abv`` as a fraction.

    Raises
    ------
    InputError
        If the differences do not match the mask and the table, or the model does not describe the scan.
    """
    stated = EstimatorOptions(dispersion=dispersion, att_prior=tuple(att_prior)).att_prior
    timing = data.difference_timing
    known = _given_dispersion(dispersion, model, timing is not None and timing.n_measurements == 1)
    chosen = model or model_with(known.value if known else 0.0)

    def infer(data: FitInput, model: KineticModel) -> tuple[Inference, Normal]:
        curves = average_repeats(data, ESTIMATORS["bayes"], model)
        if known is not None and len(curves.counts) == 1:
            prior = single_delay.att_prior(data, curves, stated)
            return single_delay.infer_single_delay(data, curves, known, prior, spatial_prior), prior
        found = infer_multi_delay(data, curves, known, spatial_prior)
        return found, found.moments["att"]

    if timing is None or data.differences is None or not timing.multi_echo:
        (found, att), echoes = infer(data, as_read_out(chosen, timing) if timing else chosen), None
    else:
        ESTIMATORS["bayes"].require_support(timing)
        echoes = infer_echoes(data, _of_echoes(data, timing, chosen), infer, spatial_prior)
        data, found, att = echoes.merged, echoes.found, echoes.att
    estimate = _estimate(data, found, spatial_prior)
    if "att" not in found.moments:
        estimate = _with_assumed_att(estimate, data, found, att)
    else:
        estimate = _with_fitted_att(estimate, data, found)
        if stated or data.att is not None:
            text = "This scan measures ATT, so --att-prior and --att-map were not used."
            estimate = replace(estimate, notes=(*estimate.notes, Message("option-unused", text)))
    return estimate if echoes is None else with_exchange(estimate, echoes)


def _of_echoes(data: FitInput, timing: Acquisition, model: KineticModel) -> MultiEcho:
    """The exchange time starts at its usual value, and blood's T2 is the run's unless the model has one."""
    if isinstance(model, MultiEcho):
        return replace(model, texch=MultiEcho.texch)
    read_out = as_read_out(model, timing)
    assert isinstance(read_out, MultiEcho)
    return MultiEcho(read_out.inner, t2_blood=data.constants.t2_blood)


def _given_dispersion(option: str | float, model: KineticModel | None, single: bool) -> Dispersion | None:
    if model is not None:
        if not isinstance(option, str):
            raise UsageError("Give a dispersion or a model, not both: a model has its own.")
        return Dispersion(0.0, 0.0, "none beyond the given model's")
    if option == "auto":
        return Dispersion(PRIOR_MEAN, PRIOR_SD, "assumed: one delay cannot tell it") if single else None
    return Dispersion(0.0 if option == "none" else float(option), 0.0, "option --dispersion")


def _estimate(data: FitInput, found: Inference, spatial: bool) -> Estimate:
    curves, arterial = found.curves, found.artery_probability is not None
    details: dict[str, Any] = {
        "SpatialPrior": spatial,
        "NoiseSource": found.noise.source,
        "NoiseCorrelation": np.round(found.noise.correlation, 3).tolist(),
        "Dispersion": found.dispersion.value,
        "DispersionSD": found.dispersion.sd,
        "DispersionSource": found.dispersion.source,
        "WhiteMatterT1Ratio": white_matter.T1_RATIO if found.white_matter else 1.0,
    }
    if isinstance(
        label := curves.model.inner if isinstance(curves.model, LookLocker) else curves.model, Dispersed
    ):
        details["AssumedExchangeTime"] = label.texch
    notes = found.noise.notes
    if found.white_matter:
        notes += (
            Message(
                "white-matter-t1",
                f"White matter, told by {found.white_matter}, was given {white_matter.T1_RATIO:g} of the "
                "tissue T1. To set both, give --t1-tissue as GM,WM or as a map.",
            ),
        )
    return Estimate(
        maps={suffix: moment.mean for suffix, moment in found.moments.items()},
        sd={suffix: np.sqrt(moment.variance) for suffix, moment in found.moments.items()},
        predicted=np.take(found.predicted.astype(np.float32), curves.columns, axis=1),
        model=_in_words(found, spatial, data.tissue_fractions is not None),
        equation=curves.model.full_equation(curves.timing, arterial=arterial),
        details=details,
        notes=notes,
    )


def _with_fitted_att(estimate: Estimate, data: FitInput, found: Inference) -> Estimate:
    curves, bolus, notes = found.curves, estimate.maps.get("bolus"), estimate.notes
    diagnostics, late = late_arrival(data, curves, found.moments["att"], bolus)
    diagnostics |= unresolved_att(curves, estimate.maps["att"], estimate.sd["att"], bolus)
    if found.artery_probability is None:
        text = f"{len(curves.counts)} measurements are too few for an arterial term, so none was fitted."
        notes += (Message("no-arterial-term", text),)
    else:
        diagnostics["desc-probability_abv"] = Diagnostic(found.artery_probability, _ARTERY_PROBABILITY)
    return replace(
        estimate, diagnostics=diagnostics, warnings=late + unresolved_warnings(diagnostics), notes=notes
    )


def _with_assumed_att(estimate: Estimate, data: FitInput, found: Inference, prior: Normal) -> Estimate:
    mean, sd = (round(float(np.median(values)), 3) for values in (prior.mean, np.sqrt(prior.variance)))
    source = "a prior" if data.att is None else "the given map"
    diagnostics, late = late_arrival(data, found.curves, prior, None, assumed=data.att is None)
    note = Message(
        "att-assumed",
        f"One delay cannot measure ATT. It was taken from {source}, at a median of {mean:g} s with an SD of "
        f"{sd:g} s; where blood is much later, CBF reads low.",
    )
    return replace(
        estimate,
        model=f"{estimate.model}, with ATT from {source} ({mean:g} s, SD {sd:g} s)",
        diagnostics=diagnostics,
        details={**estimate.details, "ATTPrior": {"Mean": mean, "SD": sd, "Source": source}},
        warnings=late,
        notes=(*estimate.notes, note),
    )


def _in_words(found: Inference, spatial: bool, guided: bool) -> str:
    parts = [f"Bayesian inference on {found.curves.model.description}"]
    if found.dispersion.value:
        parts[0] += f" (dispersion {found.dispersion.value:g}, {found.dispersion.source})"
    if found.artery_probability is not None:
        parts.append("with an arterial term where the data supported one")
    if "bolus" in found.moments:
        parts.append("with the bolus duration fitted")
    if found.white_matter:
        parts.append(f"with white matter's T1 at {white_matter.T1_RATIO:g} of grey matter's")
    if spatial:
        parts.append(
            f"under edge-preserving spatial priors learnt from the scan{' and its tissue fractions' * guided}"
        )
    return ", ".join(parts)
