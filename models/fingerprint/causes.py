"""Which thing that the model lacks would explain a scan better.

Each is tried by fitting a sample of voxels afresh. A small step from the present fit would not do: a wrong
model can settle on other transit times and flip angles, where it looks nearly right.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..kinetics.two_compartment import ABV, ATT, CBF, FLIP, T1
from ..kinetics.two_compartment_physics import Excitation, Transit
from .likelihood import Likelihood
from .pooled_transit import PooledTransit
from .refinement import approach, usual_priors
from .scan import COARSE_GRID, Group, Scan, correlate, log_sum

_MOST_VOXELS = 1000
_SLAB_TIMES = (0.15, 0.3, 0.5)
_PEAK_FLIP = 1.2  # over the one angle that best mimics a usual slice profile
_PROFILE_RATIO = 1.3  # a profile leaves a far larger misfit, and is slow to try
_EVIDENCE = 12.0  # in log likelihood
_UNSHRUNK = 1.5  # the usual prior on CBF hides about a third of a change
MATERIAL = 2.0  # mL/100 g/min; a large brain shows faults that are too small to matter


@dataclass(frozen=True)
class Cause:
    """What is missing, and how far the parameters (S, 6) of some ``voxels`` would move with it."""

    name: str
    voxels: np.ndarray
    shifts: np.ndarray


def likeliest_cause(fit: Likelihood, free: Sequence[str], ratio: float, inflation: float) -> Cause | None:
    """``ratio`` is the regions' misfit with any rhythms left in: a false rhythm would hide a cause."""
    counts = np.bincount(fit.slices)
    largest = np.argsort(-counts, kind="stable")
    pool = np.flatnonzero(
        np.isin(fit.slices, largest[: 1 + np.searchsorted(np.cumsum(counts[largest]), _MOST_VOXELS)])
    )
    voxels = pool[np.linspace(0, len(pool) - 1, min(len(pool), _MOST_VOXELS)).astype(int)]
    own = fit.part(voxels, fit.model.excitation)
    groups = correlate(own)
    present, before = _evidence(own, groups, fit.model.transit)
    # Noise that voxels share does not average out.
    needed = _EVIDENCE * (1 + (inflation * max(ratio, 1) - 1) * len(voxels) / len(pool))
    best, cause = present + needed, None
    for name, rival, scanned, transit in _rivals(own, groups, free, ratio, inflation):
        evidence, after = _evidence(rival, scanned, transit)
        shifts = after - before
        shifts[:, CBF] *= _UNSHRUNK
        if evidence > best and abs(shifts[:, CBF].mean()) > MATERIAL:
            best, cause = evidence, Cause(name, voxels, shifts)
    return cause


def _rivals(
    own: Likelihood, groups: list[Group], free: Sequence[str], ratio: float, inflation: float
) -> Iterator[tuple[str, Likelihood, list[Group], Transit]]:
    transit, pulse, everyone = own.model.transit, own.model.excitation, np.arange(len(own.series))
    usual = usual_priors(len(everyone))

    def searched(scanned: list[Group], features: Sequence[str]) -> Transit:
        pooled = PooledTransit(scanned, own.parameters[:, T1], features, inflation)
        return pooled.coarse(replace(transit, **dict.fromkeys(features, 0.0)), usual[CBF], usual[ABV])

    for feature in ("dispersion", "tissue_lag"):
        if feature not in free:
            yield feature.replace("_", "-"), own, groups, searched(groups, [feature, *free])
    others: list[tuple[str, Excitation]] = []
    if not pulse.slab_time:
        others += [("slab", replace(pulse, slab_time=time)) for time in _SLAB_TIMES]
    if len(pulse.layers()[0]) == 1 and ratio > _PROFILE_RATIO:
        others.append(("slice-profile", replace(pulse, slice_profile="hann")))
    for name, excitation in others:
        rival = own.part(everyone, excitation)
        if name == "slice-profile":
            rival.parameters[:, FLIP] *= _PEAK_FLIP
            for _ in range(2):
                approach(rival)
                rival.update_drift(150)
            rival.noise = own.noise * own.m0 / rival.m0
        scanned = correlate(rival)
        yield name, rival, scanned, transit
        # What was found of the bolus may only have stood in for the excitation.
        if found := [feature for feature in free if getattr(transit, feature)]:
            yield name, rival, scanned, searched(scanned, found)


def _evidence(fit: Likelihood, groups: Sequence[Group], transit: Transit) -> tuple[float, np.ndarray]:
    """The log likelihood of the voxels, each alone, and their mean parameters (V, 6)."""
    total, parameters, usual = 0.0, fit.parameters.copy(), usual_priors(len(fit.series))
    scan = Scan(transit, COARSE_GRID)
    for group in groups:
        curves, cbf, abv = scan(group, usual[CBF], usual[ABV])
        heights = log_sum(curves)
        total += float(np.sum(heights - group.energy * group.weight / 2))
        posterior = np.exp(curves - heights[:, None])
        att = COARSE_GRID + transit.white_share(group.t1)[:, None] * transit.white_delay
        for column, values in ((CBF, cbf), (ABV, abv), (ATT, att)):
            parameters[group.voxels, column] = (posterior * values).sum(axis=1)
    return total, parameters
