"""CBF, ATT and arterial volume from several delays."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.look_locker import LookLocker
from ...kinetics.model import KineticModel, apparent_t1
from ...kinetics.multi_echo import MultiEcho
from ..bolus import cbf_variance_from_bolus, regional_bolus
from ..contract import FitInput
from ..curves import Curves
from ..spatial.predictors import Normal, Windows
from ..spatial.shrinkage import flow_prior
from . import white_matter
from .att_grid import FLOW_PRIOR_MEAN, FLOW_PRIOR_VARIANCE, AttGrid
from .att_posterior import Likelihood, Posterior, infer
from .dispersion import Dispersion, learn_dispersion, model_with
from .noise import Noise, noise_from_repeats, noise_from_residuals
from .sensitivity import Sensitivity

# Territories differ: collateral flow is more dispersed. This share of the scan's value is their SD about it.
_REGIONAL_DISPERSION = 0.2
_NEGLIGIBLE_DISPERSION = 0.03  # a bolus that was fitted with this much more or less stands
_BOLUS_ROUNDS = 3
_TRANSMIT_SD = 0.1  # of a Look-Locker flip angle, across a head at 3 T
# What is left of that trade, as the bolus's relative SD over the dispersion: in simulation, up to 0.6.
_BOLUS_PER_DISPERSION = 0.5


@dataclass(frozen=True)
class Inference:
    """The moments of each map, the (V, K) fitted curves, and what was learnt on the way."""

    moments: dict[str, Normal]
    predicted: np.ndarray
    curves: Curves
    noise: Noise
    dispersion: Dispersion
    white_matter: str | None
    artery_probability: np.ndarray | None = None


def infer_multi_delay(
    data: FitInput, curves: Curves, dispersion: Dispersion | None, spatial: bool
) -> Inference:
    """With a ``dispersion``, ``curves.model`` already has it; with None it is learnt."""
    bolus = None if curves.timing.bolus_known else regional_bolus(data, curves, local=spatial)
    grid, noise = _grid_and_noise(data, curves, bolus)
    if dispersion is None:
        # A longer bolus passes for some of the dispersion, so the two are fitted in turn. They start from
        # plug flow: from above, the turns stall at half the bolus and twice the CBF.
        dispersion, fitted_with = learn_dispersion(grid, data.mask, noise), 0.0
        for _ in range(_BOLUS_ROUNDS):
            if bolus is None or abs(dispersion.value - fitted_with) < _NEGLIGIBLE_DISPERSION:
                break
            curves, fitted_with = (
                replace(curves, model=model_with(dispersion.value, curves.model)),
                dispersion.value,
            )
            bolus = regional_bolus(data, curves, local=spatial)
            grid, noise = _grid_and_noise(data, curves, bolus)
            dispersion = learn_dispersion(grid, data.mask, noise)
        curves = grid.curves = replace(curves, model=model_with(dispersion.value, curves.model))
    if bolus is not None:
        bolus = Normal(
            bolus.mean, bolus.variance + (_BOLUS_PER_DISPERSION * dispersion.value * bolus.mean) ** 2
        )
    windows = Windows(data.mask, data.voxel_size, noise.correlation) if spatial else None
    likelihood = Likelihood(grid, curves.model, noise.variance / grid.signal_unit**2)
    posterior = infer(likelihood, windows)
    tissues = white_matter.Tissues(data, windows)
    flow, exact, own = _flow(likelihood, posterior, bolus, windows, tissues.guide)
    cbf = Normal(np.maximum(flow.mean, 0) * grid.cbf_unit, flow.variance * grid.cbf_unit**2)
    # What the spatial prior changed goes on top of the posterior's mean signal, which averages over ATT.
    predicted = posterior.signal * (grid.signal_unit / grid.roots) + curves.gain * (
        cbf.mean[:, None] * exact - own * grid.cbf_unit
    )

    sensitivity = Sensitivity(grid, curves.model, posterior.att.mean)
    cbf, att = _widened(cbf, posterior.att, sensitivity, noise, dispersion)
    if bolus is not None:  # the data fix the middle of the bolus better than either end
        att = Normal(att.mean, att.variance + bolus.variance / 4)
    if white := tissues.white_share(cbf.mean):
        cbf, att = _at_white_t1(cbf, att, sensitivity, white[0])
    moments = {"cbf": cbf, "att": att} | ({} if bolus is None else {"bolus": bolus})
    if grid.has_arteries:
        volume = (posterior.artery_probability > 0.5) * posterior.volume.mean
        moments["abv"] = Normal(volume * grid.abv_unit, posterior.volume.variance * grid.abv_unit**2)
    probability = posterior.artery_probability if grid.has_arteries else None
    return Inference(moments, predicted, curves, noise, dispersion, white and white[1], probability)


def _grid_and_noise(data: FitInput, curves: Curves, bolus: Normal | None) -> tuple[AttGrid, Noise]:
    durations = None if bolus is None else bolus.mean
    if curves.spare_repeats:
        noise = noise_from_repeats(data, curves)
        return AttGrid(data, curves, noise.weights, durations), noise
    grid = AttGrid(data, curves, curves.counts, durations)
    return grid, noise_from_residuals(data, grid)


def _flow(
    likelihood: Likelihood,
    posterior: Posterior,
    bolus: Normal | None,
    windows: Windows | None,
    guide: np.ndarray | None,
) -> tuple[Normal, np.ndarray, np.ndarray]:
    """Flow under the spatial prior and each voxel's own T1, outflow and bolus.

    Also its (V, K) unit curves, and the curves of the grid's flow without any of these.
    """
    grid, flow, att = likelihood.grid, posterior.flow, posterior.att.mean
    curves = grid.curves
    if windows is not None:  # the spatial prior takes the place of the weak one, as far as the data had a say
        kept = np.maximum(1 - flow.variance / FLOW_PRIOR_VARIANCE, 0.2)
        flow = Normal(FLOW_PRIOR_MEAN + (flow.mean - FLOW_PRIOR_MEAN) / kept, flow.variance / kept)
    t1 = apparent_t1(np.maximum(flow.mean, 0) * grid.cbf_unit, curves.t1_tissue, grid.partition_coefficient)
    exact = curves.unit_curves(att, t1, None if bolus is None else bolus.mean)
    rounded = curves.unit_curves(att, grid.t1, grid.bolus)
    correction = np.clip(curves.amplitude(rounded, exact), 0.5, 2)
    flow = Normal(flow.mean * correction, flow.variance * correction**2 / likelihood.widening)
    if windows is not None:
        flow = flow_prior(flow, windows, guide).posterior()
    variance = flow.variance + posterior.flow_variance_from_att
    if bolus is not None:
        variance += cbf_variance_from_bolus(curves, flow.mean, att, bolus)
    return Normal(flow.mean, variance), exact, posterior.flow.mean[:, None] * rounded


def _widened(
    cbf: Normal, att: Normal, sensitivity: Sensitivity, noise: Noise, dispersion: Dispersion
) -> tuple[Normal, Normal]:
    """Add the errors that neighbours share, and that pooling therefore cannot see."""
    relative, of_att = sensitivity.variances(noise.gain_variance)
    model, others = sensitivity.grid.curves.model, []
    if sd := np.hypot(dispersion.sd, _REGIONAL_DISPERSION * dispersion.value):
        others.append(model_with(min(dispersion.value + sd, 0.55), model))
    if sensitivity.grid.curves.timing.look_locker:
        others.append(_flipped_further(model))
    for change in map(sensitivity.to, others):
        relative, of_att = relative + (change.gain - 1) ** 2, of_att + change.shift**2
    return Normal(cbf.mean, cbf.variance + relative * cbf.mean**2), Normal(att.mean, att.variance + of_att)


def _flipped_further(model: KineticModel) -> KineticModel:
    if isinstance(model, MultiEcho):
        return replace(model, inner=_flipped_further(model.inner))
    return (
        replace(model, transmit=model.transmit * (1 + _TRANSMIT_SD))
        if isinstance(model, LookLocker)
        else model
    )


def _at_white_t1(
    cbf: Normal, att: Normal, sensitivity: Sensitivity, share: np.ndarray
) -> tuple[Normal, Normal]:
    change = sensitivity.to(sensitivity.grid.curves.model, white_matter.T1_RATIO)
    shift = -share * change.shift
    return (
        white_matter.corrected(cbf, share, change.gain),
        Normal(np.maximum(att.mean + shift, 0), att.variance + (white_matter.DOUBT * shift) ** 2),
    )
