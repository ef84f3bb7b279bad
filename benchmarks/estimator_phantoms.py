"""Phantoms that are difficult for a spatial prior, with signals from the baseline's own model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from scipy_baseline import buxton

from aslflow.models.estimators.contract import FitInput
from aslflow.models.scan.acquisition import Acquisition
from aslflow.models.scan.constants import Constants

SIX_DELAYS = (0.25, 0.7, 1.15, 1.6, 2.05, 2.5)
_LESION_CENTRES = np.array([(x, y, 0.5) for x in (0.3, 0.7) for y in (0.33, 0.67)])
USUAL_NOISE = 0.002  # of blood M0, in one difference image


@dataclass(frozen=True)
class Phantom:
    """A scan, with its true (V,) maps and regions."""

    data: FitInput
    cbf: np.ndarray
    att: np.ndarray
    abv: np.ndarray
    grey: np.ndarray
    healthy_cbf: np.ndarray
    lesions: np.ndarray


def pcasl(delays: Any = SIX_DELAYS, duration: float = 1.8, repeats: int = 4, **options: Any) -> Acquisition:
    """Build a timing table of differences, which is PCASL unless ``labeling`` is given."""
    delays = np.tile(delays, repeats)
    return Acquisition(
        options.pop("labeling", "PCASL"), ["deltam"] * len(delays), duration, delays, **options
    )


def make_phantom(
    timing: Acquisition | None = None,
    *,
    seed: int = 0,
    noise: float = USUAL_NOISE,
    noise_blur: float = 0.0,
    folded: bool = True,
    later: float = 0.0,
    lesion_width: int = 0,
    lesion_flow: float = 0.4,
    lesion_delay: float = 0.0,
    arteries: float = 0.0,
    white_t1: float = 0.95,
    shape: tuple[int, int, int] = (44, 48, 24),
) -> Phantom:
    """Simulate folded grey and white matter (or smooth gradients), with flow and ATT varying in each."""
    rng, timing, constants = np.random.default_rng(seed), timing or pcasl(), Constants()
    position = np.indices(shape)
    mask = sum(((axis - (n - 1) / 2) / (n / 2)) ** 2 for axis, n in zip(position, shape, strict=True)) < 1

    def field(sd: float) -> np.ndarray:
        values = ndimage.gaussian_filter(rng.standard_normal(shape), sd, mode="wrap")
        return ((values - values.mean()) / values.std())[mask]

    grey = np.clip(0.6 + 0.8 * field(1.5), 0, 1) if folded else np.clip(0.6 + 0.2 * field(6), 0, 1)
    healthy = np.exp(0.12 * field(4) + 0.05 * folded * field(0.6))
    lesions = np.zeros(mask.sum(), bool)
    for centre in np.round(_LESION_CENTRES * shape) if lesion_width else ():
        lesions |= ((position[:, mask].T - centre) ** 2).sum(axis=1) <= (lesion_width / 2) ** 2
    flow = healthy * np.where(lesions, lesion_flow, 1)
    att = 0.9 + later + 0.18 * field(4) + 0.04 * field(0.6) + 0.3 * (1 - grey) + lesion_delay * lesions
    abv = np.where(rng.random(len(att)) < arteries, rng.uniform(0.005, 0.03, len(att)), 0)
    t, tau = timing.times + timing.voxel_offsets(mask)[:, None], np.array(timing.durations)
    signal = sum(
        fraction[:, None] * buxton(cbf * flow[:, None], att[:, None], t, tau, timing.pulsed, tissue)
        for fraction, cbf, tissue in ((grey, 60, constants), (1 - grey, 20, Constants(t1_tissue=white_t1)))
    )
    arrival = att[:, None] - rng.uniform(0.1, 0.5, (len(att), 1))
    decay = np.exp(-(t if timing.pulsed else arrival) / constants.t1_blood)
    signal += 2 * constants.efficiency * abv[:, None] * decay * ((t > arrival) & (t < arrival + tau))
    errors = ndimage.gaussian_filter(rng.standard_normal((*shape, len(timing))), (*[noise_blur] * 3, 0))[mask]
    data = FitInput(
        mask=mask,
        constants=constants,
        voxel_size=(3.5, 3.5, 4.5),
        differences=(signal + noise * errors / errors.std()).astype(np.float32),
        difference_timing=timing,
        m0=(0.87 + 0.13 * grey) * np.exp(0.05 * field(8) + 0.02 * field(1)),
    )
    tissue_cbf = 20 + 40 * grey
    return Phantom(data, tissue_cbf * flow, att, abv, grey, tissue_cbf * healthy, lesions)


def contrast_kept(phantom: Phantom, cbf: np.ndarray) -> float:
    """Return the fraction of the lesions' true difference from healthy flow that a map shows."""
    inside = phantom.lesions
    return float(
        (phantom.healthy_cbf - cbf)[inside].sum() / (phantom.healthy_cbf - phantom.cbf)[inside].sum()
    )
