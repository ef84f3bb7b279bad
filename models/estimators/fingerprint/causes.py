"""Which thing that the model lacks would explain a scan better.

Each is tried by fitting a sample of voxels afresh. A small step from the present fit would not do: a wrong
model can settle on other transit times and flip angles, where it looks nearly right.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from ...kinetics.two_compartment import ABV, ATT, CBF, FLIP, T1
from ...kinetics.two_compartment_physics import Transit
from .likelihood import Likelihood
from .pooled_transit import PooledTransit
from .refinement import approach, usual_priors
from .scan import COARSE_GRID, Group, Scan, correlate, log_sum

_MOST_VOXELS, _PROFILE_VOXELS = 1000, 200
_SLAB_TIMES = (0.15, 0.3, 0.5)
_PEAK_FLIP = 1.2  # over the one angle that best mimics a usual slice profile
_LARGE_MISFIT = 1.3  # a profile leaves a far larger ratio, as does a slab that outlasts a frame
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
    own, pulse, transit = fit.part(voxels, fit.model.excitation), fit.model.excitation, fit.model.transit
    groups, causes = correlate(own), []
    found = [feature for feature in free if getattr(transit, feature)]
    # A rival may seek its bolus afresh, so the present model may too, or that alone could win it the match.
    boluses = [transit, _searched(own, groups, found, inflation)] if found else [transit]
    present, before = max((_evidence(own, groups, bolus) for bolus in boluses), key=lambda one: one[0].sum())

    def gain(name: str, rival: Likelihood, scanned: list[Group], bolus: Transit, some: np.ndarray) -> float:
        heights, after = _evidence(rival, scanned, bolus)
        shifts, gained = after - before[some], float(np.sum(heights - present[some]))
        shifts[:, CBF] *= _UNSHRUNK
        # Noise that voxels share does not average out.
        needed = _EVIDENCE * (1 + (inflation * max(ratio, 1) - 1) * len(some) / len(pool))
        if gained > needed and abs(shifts[:, CBF].mean()) > MATERIAL:
            causes.append((gained / len(some), Cause(name, voxels[some], shifts)))
        return gained

    def gain_of_pulse(name: str, rival: Likelihood, some: np.ndarray) -> float:
        scanned, boluses = correlate(rival), [transit]
        # What was found of the bolus may only have stood in for the excitation.
        if found:
            boluses.append(_searched(rival, scanned, found, inflation))
        return max(gain(name, rival, scanned, bolus, some) for bolus in boluses)

    everyone = np.arange(len(voxels))
    for feature in ("dispersion", "tissue_lag"):
        if feature not in free:
            bolus = _searched(own, groups, [feature, *free], inflation)
            gain(feature.replace("_", "-"), own, groups, bolus, everyone)
    for time in () if pulse.slab_time else _SLAB_TIMES:
        rival = own.part(everyone, replace(pulse, slab_time=time))
        if gain_of_pulse("slab", rival, everyone) < 0 and ratio < _LARGE_MISFIT:
            break
    if len(pulse.layers()[0]) == 1 and ratio > _LARGE_MISFIT:
        few = everyone[:: -(-len(voxels) // _PROFILE_VOXELS)]
        gain_of_pulse("slice-profile", _with_profile(own, few), few)
    return max(causes, key=itemgetter(0))[1] if causes else None


def _searched(fit: Likelihood, groups: list[Group], features: Sequence[str], inflation: float) -> Transit:
    """The bolus with these features sought afresh."""
    usual, plain = usual_priors(len(fit.series)), replace(fit.model.transit, **dict.fromkeys(features, 0.0))
    return PooledTransit(groups, fit.parameters[:, T1], features, inflation).coarse(
        plain, usual[CBF], usual[ABV]
    )


def _with_profile(fit: Likelihood, voxels: np.ndarray) -> Likelihood:
    """These voxels fitted with a usual slice profile, in the same units of noise."""
    rival = fit.part(voxels, replace(fit.model.excitation, slice_profile="hann"))
    rival.parameters[:, FLIP] *= _PEAK_FLIP
    for _ in range(2):
        approach(rival)
        rival.update_drift(150)
    rival.noise = (fit.noise * fit.m0)[voxels] / rival.m0
    return rival


def _evidence(fit: Likelihood, groups: Sequence[Group], transit: Transit) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood (V,) of each voxel alone, and its mean parameters (V, 6)."""
    evidence, parameters, usual = (
        np.empty(len(fit.series)),
        fit.parameters.copy(),
        usual_priors(len(fit.series)),
    )
    scan = Scan(transit, COARSE_GRID)
    for group in groups:
        curves, cbf, abv = scan(group, usual[CBF], usual[ABV])
        heights = log_sum(curves)
        evidence[group.voxels] = heights - group.energy * group.weight / 2
        posterior = np.exp(curves - heights[:, None])
        att = COARSE_GRID + transit.white_share(group.t1)[:, None] * transit.white_delay
        for column, values in ((CBF, cbf), (ABV, abv), (ATT, att)):
            parameters[group.voxels, column] = (posterior * values).sum(axis=1)
    return evidence, parameters
