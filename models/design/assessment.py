"""The predicted precision of PCASL and PASL protocols, alone and beside each other."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import UsageError
from . import fisher
from .kinetic_options import KineticOptions
from .notes import protocol_notes, unmeasured_times
from .priors import Prior, make_prior
from .protocols import Protocol, acquired_protocol, even_protocol, typed_protocol
from .results import DESIGNED, GIVEN, Assessment, Design, DesignRequest, Ranges
from .scoring import CRITERIA, protocol_information
from .single_delay import cbf_errors

_CURVE_BIN = 0.05
_RANKING_BIN = 0.1  # seconds of ATT; SDs step at every delay, so finer ranges would only flicker


class _Bounds(NamedTuple):
    """At each sample of the prior: the SD of each parameter, each criterion, and the condition number."""

    sds: dict[str, np.ndarray]
    costs: dict[str, np.ndarray]
    conditions: np.ndarray


def assess_protocols(request: DesignRequest, designed: Protocol | None) -> Design:
    """The designed protocol, the user's and the conventional one, as far as each exists."""
    options = request.options
    assert isinstance(options, KineticOptions)
    given = typed_protocol(options) if request.given is None else acquired_protocol(request.given, options)
    reference, prior = "Usual delay" if options.single_delay else "Evenly spaced", make_prior(options)
    named = {DESIGNED: designed, GIVEN: given, reference: even_protocol(options)}
    protocols = {name: protocol for name, protocol in named.items() if protocol}
    bounds = {name: _bounds(protocol, prior, options) for name, protocol in protocols.items()}
    shared = np.ones(len(prior.att), bool)
    for found in bounds.values():
        # A protocol that shares nothing with those before it must not leave them without a score.
        if (both := shared & np.isfinite(found.sds["CBF"])).any():
            shared = both
    assessed = [_assess(name, protocols[name], bounds[name], prior, shared, options) for name in protocols]
    chosen, *others = _ranked(assessed, list(bounds.values()), _by_att(prior, shared))
    if designed and chosen.unmeasured:
        raise UsageError(
            f"No protocol within these limits was found that measures {unmeasured_times(chosen)}. Allow more "
            f"delays ({options.flag('scan_npld')}), later ones ({options.flag('pld_max')}) or more time, or "
            "narrow --att-start and --att-end."
        )
    design = Design(options, chosen, tuple(others), compared_share=_share(prior, shared))
    return replace(design, notes=tuple(protocol_notes(design, request, prior)))


def _bounds(protocol: Protocol, prior: Prior, options: KineticOptions) -> _Bounds:
    if protocol.single_delay:
        error, unknown = (
            np.hypot(*cbf_errors([protocol], prior, options))[:, 0],
            np.full(len(prior.att), np.inf),
        )
        sds = dict.fromkeys(options.parameters, unknown) | {"CBF": error}
        return _Bounds(sds, dict.fromkeys(CRITERIA, unknown) | {"CBF": error**2}, unknown)
    information = protocol_information(protocol, prior, options)
    bound = fisher.covariance(information)
    sds = dict(zip(options.parameters, fisher.standard_deviations(bound).T, strict=True))
    scales = np.column_stack([prior.cbf, np.ones_like(prior.att), prior.t1_apparent])[:, : len(sds)]
    relative = information * scales[:, :, None] * scales[:, None, :]
    costs = {key: fisher.generalised_variance(bound, wanted) for key, wanted in CRITERIA.items()}
    return _Bounds(sds, costs, np.where(np.isinf(sds["CBF"]), np.inf, np.linalg.cond(relative)))


def _assess(
    name: str, protocol: Protocol, bounds: _Bounds, prior: Prior, shared: np.ndarray, options: KineticOptions
) -> Assessment:
    """One protocol's cost over the whole prior, and its scores over the ``shared`` samples."""
    costs = {key: np.log(values) if options.log_cost else values for key, values in bounds.costs.items()}
    # Where CBF or T1 differs from one sample to the next, a curve needs several samples for each point.
    width = _CURVE_BIN if options.prior_cbf or options.prior_t1 else 1e-7
    bins, weight = np.round(prior.att / width), prior.weight[shared] / _share(prior, shared)
    plotted = _by_att(prior, shared)
    return Assessment(
        name=name,
        acquisition=protocol.acquisition(options),
        cost=float(prior.weight @ costs[options.optimize]),
        scan_duration=protocol.scan_duration,
        sds={key: _median(sd[shared], weight) for key, sd in bounds.sds.items()},
        protocol=protocol,
        costs={key: float(weight @ values[shared]) for key, values in costs.items()},
        att=_means(prior.att, plotted, bins),
        sd_by_att={key: np.sqrt(_means(sd**2, plotted, bins)) for key, sd in bounds.sds.items()},
        unmeasured=_spans(prior.att, np.isinf(bounds.sds["CBF"])),
        condition_number=_median(bounds.conditions[shared], weight),
    )


def _ranked(assessed: list[Assessment], bounds: list[_Bounds], prior: Prior) -> list[Assessment]:
    """With the transit times at which each has the least variance of each parameter."""
    if len(assessed) == 1:
        return assessed
    steps = np.floor(np.minimum(prior.att, prior.att.max() - 1e-6) / _RANKING_BIN + 1e-7)
    bins, members = np.unique(steps, return_inverse=True)
    edges = (np.array([bins, bins + 1]) * _RANKING_BIN).clip(prior.att.min(), prior.att.max()).round(6)
    best_at: list[dict[str, Ranges]] = [{} for _ in assessed]
    for key in bounds[0].sds:
        variances = np.array([_means(found.sds[key] ** 2, prior, members) for found in bounds])
        winning = np.isfinite(variances) & (variances <= variances.min(axis=0) * (1 + 1e-6))
        for ranges, wins in zip(best_at, winning, strict=True):
            ranges[key] = _runs(wins, *edges)
    return [replace(item, best_at=ranges) for item, ranges in zip(assessed, best_at, strict=True)]


def _by_att(prior: Prior, shared: np.ndarray) -> Prior:
    """The prior for comparisons at each ATT, where a slice that is lost must not hide all the others."""
    counted = shared | ~np.isin(prior.att, prior.att[shared])
    return prior._replace(weight=prior.weight * counted)


def _share(prior: Prior, samples: np.ndarray) -> float:
    return float(prior.weight[samples].sum() / prior.weight.sum())


def _means(values: np.ndarray, prior: Prior, bins: np.ndarray) -> np.ndarray:
    """The prior's mean of ``values`` in each bin that has samples."""
    members = np.unique(bins, return_inverse=True)[1]
    values = np.where(prior.weight > 0, values, 0)
    return np.bincount(members, prior.weight * values) / np.bincount(members, prior.weight)


def _spans(att: np.ndarray, lost: np.ndarray) -> Ranges:
    """The ranges of ATT in which some sample is lost."""
    grid = np.unique(att)
    return _runs(np.isin(grid, att[lost]), grid, grid)


def _runs(marked: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Ranges:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    return tuple((float(starts[first]), float(ends[after - 1])) for first, after in edges)


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])
