"""The posterior of CBF from one delay, which cannot measure ATT.

ATT gets a normal prior, from the user or from the labeling scheme and the population. CBF is the signal
divided by the signal that unit flow is expected to give under that prior, and the prior's width enters its
SD. The kinetic model, the shrinkage and the correction of white matter are those of ``multi_delay``, so the
results of the two are on the same scale.
"""

from __future__ import annotations

import numpy as np

from ...kinetics.model import apparent_t1
from ...scan.physiology import ADULT
from ..contract import FitInput
from ..curves import Curves, calibration_error_factor
from ..spatial.predictors import Normal, Windows
from ..spatial.shrinkage import shrink_flow
from .dispersion import Dispersion
from .flow import MIN_RELATIVE_SIGNAL
from .multi_delay import Inference
from .noise import noise_from_neighbours, noise_from_repeats
from .white_matter import TissueClassifier, correct_cbf

_DEFAULT_ATT_SD = 0.4  # seconds: the SD of ATT across the grey matter of healthy adults
_ATT_MAP_SD = 0.2  # seconds: the error of a measured ATT, together with its change between two visits
# Five equally probable values of a standard normal variable: its quantiles at 10%, 30%, ... 90%, scaled to
# an SD of 1. Averaging over them integrates over the prior.
_QUADRATURE_NODES = np.array([-1.282, -0.524, 0.0, 0.524, 1.282]) / 0.876


def assumed_att(data: FitInput, curves: Curves, stated: tuple[float, ...]) -> Normal:
    """Return each voxel's prior on ATT, in seconds.

    Its mean is ``data.att`` where that has a value, else the first number in ``stated`` (``--att-prior``),
    else the labeling scheme's typical ATT. That is an adult's, so it is scaled to the population. The second
    number in ``stated`` replaces the default SD.
    """
    scheme_att = curves.timing.scheme.typical_att
    assert scheme_att is not None  # the catalogue refuses bayes for a scheme without a transit time
    default = scheme_att * (data.physiology.typical_att / ADULT.typical_att)
    mean = np.full(len(curves.mean), stated[0] if stated else default, float)
    is_mapped = np.zeros(len(mean), bool)
    if data.att is not None:
        is_mapped = np.isfinite(data.att)
        mean[is_mapped] = data.att[is_mapped]
    sd = (
        np.full(len(mean), stated[1])
        if len(stated) > 1
        else np.where(is_mapped, _ATT_MAP_SD, _DEFAULT_ATT_SD)
    )
    return Normal(mean, sd**2)


def infer_single_delay(
    data: FitInput, curves: Curves, dispersion: Dispersion, att: Normal, spatial: bool
) -> Inference:
    """Compute the posterior of CBF in every voxel of a scan with one delay.

    Parameters
    ----------
    data, curves
        The scan, and its differences averaged over repeats.
    dispersion
        The dispersion that ``curves.model`` has.
    att
        (V,) prior on ATT, in seconds.
    spatial
        Whether to shrink each voxel towards its neighbours.

    Returns
    -------
    Inference
        With ``cbf`` alone.
    """
    noise = noise_from_repeats(data, curves) if curves.repeat_dof else noise_from_neighbours(data, curves)
    signal, typical_cbf = curves.mean[:, 0], curves.typical_cbf()
    partition = data.constants.partition_coefficient * calibration_error_factor(typical_cbf)
    att_nodes = np.maximum(att.mean + np.sqrt(att.variance) * _QUADRATURE_NODES[:, None], att.mean / 4)

    def unit_signals(cbf: np.ndarray, t1_factor: float = 1.0) -> np.ndarray:
        """Return the (nodes, V) signal per mL/100 g/min. ``cbf`` only sets the outflow, which shortens T1."""
        t1 = apparent_t1(np.clip(cbf, 0, 4 * typical_cbf), curves.t1_tissue * t1_factor, partition)
        return curves.gain * np.array([curves.unit_curves(node, t1)[:, 0] for node in att_nodes])

    floor = MIN_RELATIVE_SIGNAL * curves.gain * curves.unit_curves(0 * att.mean, curves.t1_tissue)[:, 0]
    first_cbf = signal / (unit_signals(np.full(len(signal), typical_cbf)).mean(axis=0) + floor)
    at_nodes = unit_signals(first_cbf)
    expected = np.maximum(at_nodes.mean(axis=0), floor)
    # The spatial prior works in units of the typical CBF.
    flow = Normal(
        signal / expected / typical_cbf, noise.variance / noise.weights[0] / (expected * typical_cbf) ** 2
    )
    unsmoothed = flow.scaled(typical_cbf)
    windows = Windows(data.mask, data.voxel_size, noise.correlation) if spatial else None
    tissues = TissueClassifier(data, windows)
    if windows is not None:
        flow = shrink_flow(Normal(flow.mean, np.maximum(flow.variance, 1e-8)), windows, tissues.covariates)

    mean = np.maximum(flow.mean, 0) * typical_cbf
    relative_variance = at_nodes.var(axis=0) / expected**2 + noise.labeling_variance[0]
    cbf = Normal(mean, flow.variance * typical_cbf**2 + relative_variance * mean**2)
    if (white := tissues.find_white_matter(mean)) is not None:
        expected_in_white = unit_signals(first_cbf, data.physiology.white_to_grey_label_t1).mean(axis=0)
        cbf_ratio = np.maximum(expected_in_white / expected, 0.5)
        cbf, unsmoothed = correct_cbf(cbf, unsmoothed, white.fraction, cbf_ratio)
    return Inference({"cbf": cbf}, unsmoothed, (mean * expected)[:, None], curves, noise, dispersion, white)
