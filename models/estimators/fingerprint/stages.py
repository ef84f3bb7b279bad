"""The order in which ``network`` learns a scan's faults, its bolus and its maps. Each sharpens the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...kinetics.two_compartment import ABV, ATT, CBF, T1
from .findings import FEWEST_POOLED, MOST_DROPPED, Findings
from .likelihood import Likelihood
from .misfit import check_model
from .noise import find_spikes, noise_floor
from .pooled_transit import PooledTransit, TransitFit
from .pooling import Neighbours, Prior
from .refinement import approach, refine, usual_priors
from .regions import split_residuals, survey
from .rhythms import remove_rhythms
from .scan import Group, Scan, correlate
from .slice_profile import refine_profile, start_profile
from .transit import with_neighbours

_LARGE = 8000  # voxels, beyond which a second look at the bolus costs more than its slight change is worth
_DRIFT_VOXELS = (150, 4000)  # that the common drift is fitted to, at first and later


def fit_in_stages(
    fit: Likelihood,
    mask: np.ndarray,
    voxel_size: tuple[float, ...],
    *,
    free: Sequence[str],
    seek_profile: bool,
    spatial_prior: bool,
    background: np.ndarray | None,
) -> Findings:
    """Move ``fit`` to its best state.

    ``free`` names the unknown features of its ``Transit``. ``seek_profile`` lets it gain a slice profile.
    """
    found, usual = Findings(np.empty(0)), usual_priors(len(fit.series))
    if len(fit.series) >= FEWEST_POOLED:
        start_profile(fit)
    approach(fit)
    fit.update_drift(_DRIFT_VOXELS[0])
    if len(fit.series) < FEWEST_POOLED:
        groups = correlate(fit)
        for drift_voxels in _DRIFT_VOXELS:
            found.sd = refine(fit, groups, usual, None, drift_voxels)[0]
        return found
    given, first_att = fit.model.transit, fit.parameters[:, ATT].copy()
    found.floor = _clean(fit, free, background)
    raw = survey(fit, mask)
    neighbours = Neighbours(mask, voxel_size, raw.correlation)
    if refine_profile(fit, mask, raw, (), seek_profile) and np.any(fit.parameters[:, ATT] != first_att):
        # The search for spikes fitted a bolus, which stood in for the profile and now keeps it wrong.
        fit.assume(given)
        fit.parameters[:, ATT] = first_att
        approach(fit)
        fit.update_drift(_DRIFT_VOXELS[0])
        refine_profile(fit, mask, survey(fit, mask), (), seek_profile)

    def pooled() -> PooledTransit:
        return PooledTransit(groups, fit.parameters[:, T1], free, neighbours.inflation)

    def start_afresh() -> dict[int, Prior]:
        fit.assume(pooled().coarse(given, usual[CBF], usual[ABV]))
        return refine(fit, groups, usual, neighbours, _DRIFT_VOXELS[0])[1]

    groups = correlate(fit)
    priors = start_afresh()
    for first in (True, False):
        fit.rhythms = None
        raw = survey(fit, mask)
        earlier, found.rhythms = found.rhythms, remove_rhythms(fit, raw, free, found.rhythms)
        if abs(np.log(raw.correlation.inflation / neighbours.inflation)) > 0.1:
            neighbours = Neighbours(mask, voxel_size, raw.correlation)
        layered = refine_profile(fit, mask, survey(fit, mask) if found.rhythms else raw, free, seek_profile)
        if layered or found.rhythms or earlier:
            fit.update_drift(_DRIFT_VOXELS[1])
            groups = correlate(fit)
            if first:  # the neighbours' predictions would keep what the rhythms had made of the bolus
                priors = start_afresh()
        before = fit.model.transit
        found.transit = pooled().fit(before, priors[CBF], priors[ABV], priors[ATT], add=first)
        if first and found.transit.transit.white_delay:
            found.transit = _retried_without_delay(fit, groups, neighbours, free, found.transit)
        fit.assume(found.transit.transit)
        priors = dict(zip((CBF, ABV, ATT), found.transit.priors, strict=True))
        found.sd, priors = refine(fit, groups, priors, neighbours, _DRIFT_VOXELS[1])
        if not (found.rhythms or layered) and (fit.model.transit == before or len(fit.series) > _LARGE):
            break
    final, found.correlation = survey(fit, mask), neighbours.correlation
    found.test = check_model(fit, final, raw if found.rhythms else final, free)
    if not spatial_prior:
        for _ in range(2):
            found.sd = refine(fit, groups, usual, None, _DRIFT_VOXELS[1])[0]
    return found


def _retried_without_delay(
    fit: Likelihood, groups: Sequence[Group], neighbours: Neighbours, free: Sequence[str], found: TransitFit
) -> TransitFit:
    """The better of the two. Transit times that neighbours predict under a white delay would confirm it."""
    t1, (cbf, abv, _), bolus = fit.parameters[:, T1], found.priors, replace(found.transit, white_delay=0.0)
    att = with_neighbours(Scan(bolus).log_likelihood(groups, cbf, abv, fit.n_threads), t1, neighbours)[1]
    plain = PooledTransit(groups, t1, free, neighbours.inflation).fit(bolus, cbf, abv, att, add=False)
    return plain if plain.height > found.height else found


def _clean(fit: Likelihood, free: Sequence[str], background: np.ndarray | None) -> float:
    """Drop spiked frames and remove a noise floor. Returns the floor."""
    allowed, given, settled = int(MOST_DROPPED * len(fit.frames)), fit.model.transit, False
    # Large spikes hide small ones, by raising the noise that those are measured against.
    while len(spiked := find_spikes(split_residuals(fit)[1], fit.slices)[:allowed]):
        if settled:
            allowed -= len(spiked)
            fit.drop(spiked)
            approach(fit)
        # In a quiet scan, a rough transit time or bolus also misses some frames by far more than others.
        groups, usual, settled = correlate(fit), usual_priors(len(fit.series)), True
        bolus = PooledTransit(groups, fit.parameters[:, T1], free, 1.0).coarse(given, usual[CBF], usual[ABV])
        fit.assume(bolus)
        refine(fit, groups, usual, None, _DRIFT_VOXELS[0])
        approach(fit)
        fit.update_drift(_DRIFT_VOXELS[0])
    if background is None:
        return 0.0
    noise = float(np.median(fit.noise * fit.m0))
    if floor := noise_floor(fit.fitted(background), fit.series.mean(axis=0, dtype=float), noise):
        fit.series = floor * np.sqrt(np.maximum((fit.series / floor) ** 2 - 1, 1e-6))
        approach(fit)
        fit.update_drift(_DRIFT_VOXELS[0])
    return floor
