"""CBF from one delay, under the model of the multi-delay fit and a stated prior for ATT."""

from __future__ import annotations

import numpy as np

from ...kinetics.model import apparent_t1
from ..contract import FitInput
from ..curves import Curves, flow_unit
from ..spatial.predictors import Normal, Windows
from ..spatial.shrinkage import flow_prior
from . import white_matter
from .dispersion import Dispersion
from .multi_delay import Inference
from .noise import noise_from_neighbours, noise_from_repeats

_USUAL_ATT = {False: 1.3, True: 0.7}  # seconds, for (P)CASL and for PASL, as in BASIL
_USUAL_SD = 0.4  # seconds: ATT's spread across healthy adults' grey matter
_MAP_SD = 0.2  # seconds: the error of a measured ATT, and its change between two visits
_NODES = np.array([-1.282, -0.524, 0.0, 0.524, 1.282]) / 0.876  # five equally likely values of unit SD
_LEAST_SIGNAL = 0.05  # of the signal at the best ATT; below it, CBF would be noise times 20


def att_prior(data: FitInput, curves: Curves, stated: tuple[float, ...]) -> Normal:
    """Each voxel's prior: the user's map where it has a value, else the stated or the usual one."""
    mean = np.full(len(curves.mean), stated[0] if stated else _USUAL_ATT[curves.timing.pulsed])
    mapped = np.zeros(len(mean), bool) if data.att is None else np.isfinite(data.att)
    if data.att is not None:
        mean[mapped] = data.att[mapped]
    sd = np.full(len(mean), stated[1]) if stated[1:] else np.where(mapped, _MAP_SD, _USUAL_SD)
    return Normal(mean, sd**2)


def infer_single_delay(
    data: FitInput, curves: Curves, dispersion: Dispersion, att: Normal, spatial: bool
) -> Inference:
    """The signal over its expected size. What ATT may do to that size goes into the SD."""
    noise = (noise_from_repeats if curves.spare_repeats else noise_from_neighbours)(data, curves)
    typical = curves.typical_cbf()
    partition = data.constants.partition_coefficient * flow_unit(typical)
    times = np.maximum(att.mean + np.sqrt(att.variance) * _NODES[:, None], att.mean / 4)

    def sizes(cbf: np.ndarray, t1_factor: float = 1.0) -> np.ndarray:
        t1 = apparent_t1(np.clip(cbf, 0, 4 * typical), curves.t1_tissue * t1_factor, partition)
        return curves.gain * np.array([curves.unit_curves(time, t1)[:, 0] for time in times])

    floor = _LEAST_SIGNAL * curves.gain * curves.unit_curves(0 * att.mean, curves.t1_tissue)[:, 0]
    rough = curves.mean[:, 0] / (sizes(np.full(len(floor), typical)).mean(axis=0) + floor)
    possible = sizes(rough)
    size = np.maximum(possible.mean(axis=0), floor)
    flow = Normal(
        curves.mean[:, 0] / size / typical, noise.variance / noise.weights[0] / (size * typical) ** 2
    )
    windows = Windows(data.mask, data.voxel_size, noise.correlation) if spatial else None
    tissues = white_matter.Tissues(data, windows)
    if windows is not None:
        flow = flow_prior(
            Normal(flow.mean, np.maximum(flow.variance, 1e-8)), windows, tissues.guide
        ).posterior()
    mean, relative = (
        np.maximum(flow.mean, 0) * typical,
        possible.var(axis=0) / size**2 + noise.gain_variance[0],
    )
    cbf = Normal(mean, flow.variance * typical**2 + relative * mean**2)
    if white := tissues.white_share(mean):
        gain = np.maximum(sizes(rough, white_matter.T1_RATIO).mean(axis=0) / size, 0.5)
        cbf = white_matter.corrected(cbf, white[0], gain)
    return Inference({"cbf": cbf}, (mean * size)[:, None], curves, noise, dispersion, white and white[1])
