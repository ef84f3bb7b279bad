"""CBF from several delays, once the posteriors of ATT and of the arterial signal are known.

The arterial signal is subtracted, and the rest is regressed on the tissue curve at the voxel's ATT. That
gives the unsmoothed CBF, which has no prior and may be negative. The map is this CBF under a prior.
"""

from __future__ import annotations

import numpy as np

from ...kinetics.model import apparent_t1
from ..bolus import cbf_variance_from_bolus
from ..spatial.predictors import NEAR, Normal, Windows
from ..spatial.shrinkage import shrink_flow
from .att_grid import FLOW_PRIOR_MEAN, FLOW_PRIOR_VARIANCE
from .likelihood import ScanLikelihood
from .posterior import Posterior

# A floor on the signal of unit flow, as a fraction of its usual size. It limits the amplification of noise
# where almost no label arrives before the last readout.
MIN_RELATIVE_SIGNAL = 0.05


def estimate_cbf(
    likelihood: ScanLikelihood,
    posterior: Posterior,
    bolus: Normal | None,
    windows: Windows | None,
    covariates: np.ndarray | None,
) -> tuple[Normal, Normal, np.ndarray]:
    """Estimate CBF at each voxel's posterior mean ATT, with and without a prior on flow.

    Parameters
    ----------
    likelihood, posterior
        Of the fit on the grid. That used rounded values of T1 and of the bolus duration; this step does not.
    bolus
        (V,) fitted bolus duration in seconds, or None.
    windows, covariates
        As for ``shrink_flow``. Without windows, flow has only its weak prior.

    Returns
    -------
    cbf, unsmoothed
        (V,) in mL/100 g/min.
    predicted
        The (V, K) signal that ``cbf`` and the arteries predict, as fractions of blood M0.
    """
    grid, att, from_att = likelihood.grid, posterior.att.mean, posterior.flow_variance_from_att
    curves, first_cbf = grid.curves, np.maximum(posterior.flow.mean, 0) * grid.cbf_unit
    t1 = apparent_t1(first_cbf, curves.t1_tissue, grid.partition_coefficient)
    sd, durations = np.sqrt(posterior.att.variance), None if bolus is None else bolus.mean
    earlier, curve, later = (
        curves.unit_curves(times, t1, durations) * grid.sqrt_weights
        for times in (np.maximum(att - sd, 0), att, att + sd)
    )
    energy, change = _dot(curve, curve), (later - earlier) / 2
    # ATT leans towards the shape of the voxel's own noise, which then passes for signal. To second order,
    # that raises flow by the energy of the change of shape over one SD of ATT, relative to the curve's.
    energy += _dot(change, change) - _dot(change, curve) ** 2 / (energy + 1e-30)
    energy = np.maximum(energy, MIN_RELATIVE_SIGNAL**2 * np.median(energy) + 1e-30)
    noise = 1 / (likelihood.precision[:, 0] * likelihood.floor_inflation)
    # The posterior's variance is the larger one where the arterial signal is uncertain.
    observed = Normal(
        _dot(grid.signal - posterior.arterial_signal, curve) / energy,
        np.maximum(noise / energy, posterior.flow.variance / likelihood.floor_inflation),
    )
    if windows is None:
        data_weight = FLOW_PRIOR_VARIANCE / (FLOW_PRIOR_VARIANCE + observed.variance)
        mean = FLOW_PRIOR_MEAN + data_weight * (observed.mean - FLOW_PRIOR_MEAN)
        flow = Normal(np.maximum(mean, 0), data_weight * observed.variance)
    else:
        # Noise that raises a voxel's signal also shortens its ATT, and so lowers its variance. Weighted by
        # their own variances, such voxels would raise all of white matter. So the neighbours set the weight.
        typical_variance = np.maximum(noise / windows.neighbour_mean(energy, NEAR), 1e-8)
        flow = shrink_flow(Normal(observed.mean, typical_variance), windows, covariates)
        flow = Normal(flow.mean, flow.variance * observed.variance / typical_variance)

    variance = flow.variance + from_att
    if bolus is not None:
        variance += cbf_variance_from_bolus(curves, flow.mean, att, bolus)
    predicted = flow.mean[:, None] * curve + posterior.arterial_signal
    return (
        Normal(flow.mean, variance).scaled(grid.cbf_unit),
        Normal(observed.mean, observed.variance + from_att).scaled(grid.cbf_unit),
        predicted * (grid.signal_unit / grid.sqrt_weights),
    )


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the (V,) inner products of the rows of two (V, K) arrays."""
    return np.einsum("vk,vk->v", first, second)
