"""The predicted precision of PCASL and PASL protocols, and what to say about it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...errors import UsageError
from . import fisher
from .kinetic_options import KineticOptions
from .priors import Prior, make_prior
from .protocols import Protocol, acquired_protocol, even_protocol, typed_protocol
from .results import DESIGNED, GIVEN, Assessment, Design, DesignRequest
from .scoring import CRITERIA, expected_cost, protocol_information

_REFERENCE = "Evenly spaced"
_CURVE_BIN = 0.05


def assess_protocols(request: DesignRequest, designed: Protocol | None) -> Design:
    """The designed protocol, the user's and the evenly spaced one, as far as each exists."""
    options = request.options
    assert isinstance(options, KineticOptions)
    given = typed_protocol(options) if request.given is None else acquired_protocol(request.given, options)
    prior, named = make_prior(options), {DESIGNED: designed, GIVEN: given, _REFERENCE: even_protocol(options)}
    chosen, *others = (assess(name, found, prior, options) for name, found in named.items() if found)
    if designed and chosen.unmeasured:
        raise UsageError(
            f"No protocol within these limits was found that measures {_ranges(chosen)}. Allow more delays "
            f"({options.flag('scan_npld')}), later ones ({options.flag('pld_max')}) or more time, or narrow "
            "--att-start and --att-end."
        )
    return Design(options, chosen, tuple(others), tuple(_notes(chosen, others, options)))


def assess(name: str, protocol: Protocol, prior: Prior, options: KineticOptions) -> Assessment:
    """One protocol's costs and bounds over the prior."""
    information = protocol_information(protocol, prior, options)
    bound = fisher.covariance(information)
    sds = dict(zip(options.parameters, fisher.standard_deviations(bound).T, strict=True))
    # Where CBF or T1 differs from one sample to the next, a curve needs several samples for each point.
    att, curves = _by_att(sds, prior, _CURVE_BIN if options.prior_cbf or options.prior_t1 else 1e-7)
    costs = {key: expected_cost(bound, prior, wanted, options.log_cost) for key, wanted in CRITERIA.items()}
    scales = np.column_stack([prior.cbf, np.ones_like(prior.att), prior.t1_apparent])[:, : len(sds)]
    relative = information * scales[:, :, None] * scales[:, None, :]
    conditions = np.where(np.isinf(sds["CBF"]), np.inf, np.linalg.cond(relative))
    return Assessment(
        name=name,
        acquisition=protocol.acquisition(options),
        cost=costs[options.optimize],
        scan_duration=protocol.scan_duration,
        sds={key: _median(sd, prior.weight) for key, sd in sds.items()},
        protocol=protocol,
        costs=costs,
        att=att,
        sd_by_att=curves,
        unmeasured=_spans(prior.att, np.isinf(sds["CBF"])),
        condition_number=_median(conditions, prior.weight),
    )


def _by_att(
    sds: dict[str, np.ndarray], prior: Prior, width: float
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The mean ATT of each bin, and the root mean variances in it."""
    bins = np.unique(np.round(prior.att / width), return_inverse=True)[1]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, prior.weight * values) / np.bincount(bins, prior.weight)

    return mean(prior.att), {key: np.sqrt(mean(sd**2)) for key, sd in sds.items()}


def _spans(att: np.ndarray, lost: np.ndarray) -> tuple[tuple[float, float], ...]:
    """The ranges of ATT in which some sample is lost."""
    grid = np.unique(att)
    edges = np.flatnonzero(np.diff(np.isin(grid, att[lost]), prepend=False, append=False)).reshape(-1, 2)
    return tuple((float(grid[first]), float(grid[after - 1])) for first, after in edges)


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


def _ranges(assessment: Assessment) -> str:
    spans = [
        f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}" for low, high in assessment.unmeasured
    ]
    where = " in some slices" if assessment.acquisition.slice_offsets else ""
    return f"transit times of {', '.join(spans)} s{where}"


def _notes(chosen: Assessment, others: list[Assessment], options: KineticOptions) -> Iterator[str]:
    for assessment in (chosen, *others):
        if assessment.unmeasured:
            whose = "Your protocol" if assessment.name == GIVEN else "The evenly spaced protocol"
            yield (
                f"{whose} cannot measure {_ranges(assessment)}, so its cost is infinite. Each ATT needs "
                f"a readout while its bolus arrives, and {len(options.parameters)} different ones after it "
                "has begun to. If such times do not occur, narrow --att-start and --att-end."
            )
    assert chosen.protocol is not None
    if options.model is not None:
        yield f"Costs are under {options.model.description}, which the command line cannot give."
    if chosen.name == DESIGNED:
        if any(other.cost < chosen.cost - 1e-6 * abs(chosen.cost) for other in others):
            yield "The search's limits, steps or number of delays exclude the cheaper protocol beside it."
        if len(options.counts) > 1 and len(chosen.protocol.delays) in (options.counts[0], options.counts[-1]):
            yield (
                "The best number of delays is at an end of the range searched; try another "
                f"{options.flag('scan_npld')} and {options.flag('scan_npld_max')}."
            )
        if options.n_blocks > 1 and not (options.scan_npld or options.scan_plds):
            yield "The blocks already spread the delays, so fewer PLDs often do better: try --scan-npld 1."
        if options.pulsed and min(chosen.protocol.delays) < options.scan_lds[0]:
            yield "Some TIs come before the bolus cut-off. If your sequence forbids that, raise --ti-min."
    if options.scan_nslices > 1 and not options.scan_slicedt:
        yield "--scan-slicedt is 0, so all slices were taken to be read at once."
    if options.scan_slicedt and options.scan_nslices == 1:
        yield "--scan-slicedt has no effect on one slice. For a 2D readout, give --scan-nslices too."
    if options.slice_offsets[-1] > options.scan_readout:
        yield f"The slices take {options.slice_offsets[-1]:.3g} s, longer than --scan-readout."
