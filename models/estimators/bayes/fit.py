"""The Bayesian estimator: CBF, ATT and arterial volume under priors that are learnt from the scan."""

from __future__ import annotations

import numpy as np

from ....messages import Message
from ...kinetics.model import KineticModel, apparent_t1
from ..bolus import cbf_variance_from_bolus, regional_bolus
from ..catalogue import ESTIMATORS
from ..contract import Diagnostic, Estimate, FitInput
from ..curves import Curves, average_repeats
from ..spatial.predictors import Normal, Windows
from ..spatial.shrinkage import flow_prior
from ..unresolved import unresolved_att, unresolved_warnings
from .att_grid import FLOW_PRIOR_MEAN, FLOW_PRIOR_VARIANCE, AttGrid
from .att_posterior import Likelihood, Posterior, infer
from .noise import Noise, noise_from_repeats, noise_from_residuals
from .white_matter import WhiteMatter, white_matter_correction

_CORRECTION_ERROR = 0.3  # of the white-matter correction


def fit_bayes(data: FitInput, *, spatial_prior: bool = True, model: KineticModel | None = None) -> Estimate:
    """Posterior means and SDs of CBF and ATT, and of arterial volume where the data support it.

    Without ``spatial_prior``, ATT's prior is the whole brain's distribution and CBF's is nearly flat.
    ``model`` is Buxton's by default; its own parameters keep their values.
    """
    curves = average_repeats(data, ESTIMATORS["bayes"], model)
    bolus = None if curves.timing.bolus_known else regional_bolus(data, curves, local=spatial_prior)
    grid, noise = _grid_and_noise(data, curves, None if bolus is None else bolus.mean)
    windows = Windows(data.mask, data.voxel_size, noise.correlation) if spatial_prior else None
    likelihood = Likelihood(grid, noise.variance / grid.signal_unit**2)
    posterior = infer(likelihood, windows)
    moments = {
        "cbf": _cbf(likelihood, posterior, bolus, windows, data.tissue_fractions),
        "att": posterior.att,
    }
    cbf, att = moments["cbf"].mean, posterior.att.mean
    predicted = curves.gain * cbf[:, None] * _exact_curves(grid, cbf, att, bolus)
    predicted += posterior.arterial_signal * (grid.signal_unit / grid.roots)
    white = None
    if bolus is not None:
        moments["bolus"] = bolus
    elif windows is not None and data.t1_tissue is None:
        white = white_matter_correction(data, grid, windows, cbf, att, posterior.artery_probability < 0.2)
    if white is not None:
        moments.update(_corrected(moments["cbf"], posterior.att, white))
    if grid.has_arteries:
        volume = (posterior.artery_probability > 0.5) * posterior.volume.mean
        moments["abv"] = Normal(volume * grid.abv_unit, posterior.volume.variance * grid.abv_unit**2)
    maps = {suffix: moment.mean for suffix, moment in moments.items()}
    sd = {suffix: np.sqrt(moment.variance) for suffix, moment in moments.items()}
    diagnostics = unresolved_att(curves, maps["att"], sd["att"], maps.get("bolus"))
    if grid.has_arteries:
        diagnostics["desc-probability_abv"] = Diagnostic(
            posterior.artery_probability,
            "Probability that the voxel has arterial signal. Arterial volume is 0 where it is below 0.5.",
        )
    return Estimate(
        maps=maps,
        sd=sd,
        predicted=np.take(predicted.astype(np.float32), curves.columns, axis=1),
        model=_model(grid, spatial_prior, data.tissue_fractions is not None, white),
        equation=curves.model.full_equation(curves.timing, arterial=grid.has_arteries),
        diagnostics=diagnostics,
        details={
            "SpatialPrior": spatial_prior,
            "NoiseSource": noise.source,
            "NoiseCorrelation": np.round(noise.correlation, 3).tolist(),
            "WhiteMatterT1Ratio": 1.0 if white is None else round(white.ratio, 3),
        },
        warnings=unresolved_warnings(diagnostics),
        notes=noise.notes + _notes(grid, white),
    )


def _grid_and_noise(data: FitInput, curves: Curves, bolus: np.ndarray | None) -> tuple[AttGrid, Noise]:
    if curves.spare_repeats:
        noise = noise_from_repeats(data, curves)
        return AttGrid(data, curves, noise.weights, bolus), noise
    grid = AttGrid(data, curves, curves.counts, bolus)
    return grid, noise_from_residuals(data, grid)


def _exact_curves(grid: AttGrid, cbf: np.ndarray, att: np.ndarray, bolus: Normal | None) -> np.ndarray:
    """Unit curves with each voxel's own T1, outflow and bolus, where the grid's are rounded."""
    t1 = apparent_t1(np.maximum(cbf, 0), grid.curves.t1_tissue, grid.partition_coefficient)
    return grid.curves.unit_curves(att, t1, None if bolus is None else bolus.mean)


def _cbf(
    likelihood: Likelihood,
    posterior: Posterior,
    bolus: Normal | None,
    windows: Windows | None,
    fractions: np.ndarray | None,
) -> Normal:
    """From each voxel's flow on the grid to CBF under the exact model and the spatial prior."""
    grid, flow, att = likelihood.grid, posterior.flow, posterior.att.mean
    curves = grid.curves
    if windows is not None:  # the spatial prior takes the place of the weak one
        kept = np.maximum(1 - flow.variance / FLOW_PRIOR_VARIANCE, 0.2)
        flow = Normal(FLOW_PRIOR_MEAN + (flow.mean - FLOW_PRIOR_MEAN) / kept, flow.variance / kept)
    exact = _exact_curves(grid, flow.mean * grid.cbf_unit, att, bolus)
    correction = np.clip(curves.amplitude(curves.unit_curves(att, grid.t1, grid.bolus), exact), 0.5, 2)
    flow = Normal(flow.mean * correction, flow.variance * correction**2 / likelihood.widening)
    if windows is not None:
        flow = flow_prior(flow, windows, fractions).posterior()
    variance = flow.variance + posterior.flow_variance_from_att
    if bolus is not None:
        variance += cbf_variance_from_bolus(curves, flow.mean, att, bolus)
    return Normal(np.maximum(flow.mean, 0) * grid.cbf_unit, variance * grid.cbf_unit**2)


def _corrected(cbf: Normal, att: Normal, white: WhiteMatter) -> dict[str, Normal]:
    gain = np.exp(white.log_gain)
    doubt = (_CORRECTION_ERROR * cbf.mean * (gain - 1)) ** 2, (_CORRECTION_ERROR * white.att_shift) ** 2
    return {
        "cbf": Normal(cbf.mean * gain, cbf.variance * gain**2 + doubt[0]),
        "att": Normal(att.mean + white.att_shift, att.variance + doubt[1]),
    }


def _model(grid: AttGrid, spatial: bool, guided: bool, white: WhiteMatter | None) -> str:
    parts = [f"Bayesian inference on {grid.curves.model.description}"]
    if grid.has_arteries:
        parts.append("with an arterial term where the data supported one")
    if grid.bolus is not None:
        parts.append("with the bolus duration fitted")
    if white is not None:
        parts.append(f"with white matter's T1 inferred as {white.ratio:.2f} of grey matter's")
    if spatial:
        source = "the scan and its tissue fractions" if guided else "the scan"
        parts.append(f"under edge-preserving spatial priors learnt from {source}")
    return ", ".join(parts)


def _notes(grid: AttGrid, white: WhiteMatter | None) -> tuple[Message, ...]:
    notes = []
    if not grid.has_arteries:
        notes.append(
            Message(
                "no-arterial-term",
                f"{len(grid.roots)} measurements are too few for an arterial term, so none was fitted.",
            )
        )
    if white is not None:
        notes.append(
            Message(
                "white-matter-t1",
                f"The label decays faster in white matter, whose T1 was inferred as {white.ratio:.2f} of the "
                "given tissue T1 and used there. To fix both, give --t1-tissue as GM,WM or as a map.",
            )
        )
    return tuple(notes)
