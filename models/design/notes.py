"""What to say about a design: what it cannot measure, what its timing needs, and which limits bind."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..scan.acquisition import PERFUSION_TYPES, Acquisition
from .kinetic_options import KineticOptions, PcaslOptions
from .limits import duty_cycles
from .prior_options import LONGEST_DELAY
from .priors import Prior
from .protocols import Protocol
from .readouts import readout_note
from .results import GIVEN, Assessment, Design, DesignRequest, Ranges
from .search import search_protocol
from .single_delay import cbf_errors
from .space import make_space
from .suppression import static_signal

_NEAR_LIMIT = 0.97
_WORTHWHILE = 0.01  # a gain in log cost
_SPARE = 0.25  # seconds
_POOR_SUPPRESSION = 0.2  # of M0


def listed_ranges(ranges: Ranges, digits: int = 4) -> str:
    """Such as ``0.2 to 0.25, 1.8``."""
    return ", ".join(" to ".join(dict.fromkeys(f"{end:.{digits}g}" for end in ends)) for ends in ranges)


def unmeasured_times(assessment: Assessment) -> str:
    """The transit times that a protocol cannot measure, in words."""
    where = " in some slices" if assessment.acquisition.slice_offsets else ""
    return f"transit times of {listed_ranges(assessment.unmeasured)} s{where}"


def scanner_notes(design: Design) -> Iterator[str]:
    """About the slices and the limits on RF, for any family."""
    options = design.options
    if options.scan_nslices > 1 and not options.scan_slicedt:
        yield "--scan-slicedt is 0, so all slices were taken to be read at once."
    if options.scan_slicedt and options.scan_nslices == 1:
        yield "--scan-slicedt has no effect on one slice. For a 2D readout, give --scan-nslices too."
    if options.readout_length > options.scan_readout:
        yield (
            f"The {options.scan_nslices} slices take {options.readout_length:.4g} s, so that is counted for "
            f"each readout in place of --scan-readout, {options.scan_readout:g} s."
        )
    for name, duty in duty_cycles(design.chosen.acquisition, options).items():
        if _NEAR_LIMIT * (limit := getattr(options, name)) <= duty and limit < 1:
            span = "the scan" if name == "max_duty_cycle" else "the worst 10 s"
            yield f"RF is on for {duty:.1%} of {span}, at the limit of {options.flag(name)}."


def protocol_notes(design: Design, request: DesignRequest, prior: Prior) -> Iterator[str]:
    """All notes on a PCASL or PASL design."""
    options, protocol = design.options, design.chosen.protocol
    assert isinstance(options, KineticOptions)
    assert protocol is not None
    yield from _coverage(design, options, prior)
    if options.model is not None:
        yield f"Costs are under {options.model.description}, which the command line cannot give."
    if design.optimised:
        yield from _search(design, options, protocol)
        yield from _delay_limits(design.chosen.cost, options, protocol)
        if isinstance(options, PcaslOptions) and len(make_space(options, 1).labels) > 1:
            yield from _label_limits(options, protocol)
    yield from scanner_notes(design)
    if (given := request.given) is not None:
        yield from _given_timing(given.select(given.indices(*PERFUSION_TYPES)), options)
    yield from _pace(design, options, protocol, acquired=given is not None and not design.optimised)


def _given_timing(scan: Acquisition, options: KineticOptions) -> Iterator[str]:
    gap = np.min(scan.repetition_times - scan.times)
    usual = max(options.slice_offsets[-1], KineticOptions.scan_readout)
    if gap < options.last_slice_time - 1e-9:
        yield "Your protocol's TR is unknown or too short for its events, so one that fits was used."
    elif options.scan_readout > max(usual + _SPARE, gap - options.saturation_time - 1e-6):
        yield (
            f"Your shortest gap before a label, {options.scan_readout:.3g} s, was taken as every protocol's "
            "readout time. If part of it is idle, a design can do better: give --scan-readout."
        )


def _coverage(design: Design, options: KineticOptions, prior: Prior) -> Iterator[str]:
    for item in design.assessments:
        assert item.protocol is not None
        whose = "Your protocol" if item.name == GIVEN else f"The {item.name.lower()} protocol"
        if item.protocol.scan is not None:
            yield readout_note(item.protocol.scan)
        if item.unmeasured:
            yield (
                f"{whose} cannot measure {unmeasured_times(item)}. Each ATT needs a readout while its bolus "
                f"arrives, and {len(options.parameters)} different ones after it has begun to."
            )
        elif item.protocol.single_delay and item.name in (design.chosen.name, GIVEN):
            bias = cbf_errors([item.protocol], prior, options)[0][:, 0] / prior.cbf
            yield (
                f"{whose} has one delay, so it cannot measure ATT. Its cost and SD for CBF include the error "
                f"from that: {bias.min():+.0%} at an ATT of {prior.att[bias.argmin()]:.2g} s to "
                f"{bias.max():+.0%} at {prior.att[bias.argmax()]:.2g} s, beside its mean over the prior."
            )


def _search(design: Design, options: KineticOptions, protocol: Protocol) -> Iterator[str]:
    cost = design.chosen.cost
    if any(other.cost < cost - 1e-6 * abs(cost) for other in design.others):
        yield "The search's limits, steps or number of delays exclude the cheaper protocol beside it."
    if len(options.counts) > 1 and len(protocol.delays) in (options.counts[0], options.counts[-1]):
        yield (
            "The best number of delays is at an end of the range searched; try another "
            f"{options.flag('scan_npld')} and {options.flag('scan_npld_max')}."
        )
    if protocol.single_delay:
        yield (
            f"This delay suits a --scan-noise of {options.scan_noise:g}. With less noise, or in the mean of "
            "a region, a longer one is better."
        )
    if options.n_blocks > 1 and not (options.scan_npld or options.scan_plds):
        yield "The blocks already spread the delays, so fewer PLDs often do better: set --scan-npld to 1."
    if options.pulsed and min(protocol.delays) < options.scan_lds[0]:
        yield "Some TIs come before the bolus cut-off. If your sequence forbids that, raise --ti-min."


def _delay_limits(cost: float, options: KineticOptions, protocol: Protocol) -> Iterator[str]:
    if min(protocol.delays) <= options.shortest_delay + 1e-9:
        name = "pld_min" if options.shortest_delay <= options.pld_min + 1e-9 else "scan_suppression"
        yield f"The shortest delay is at the limit of {options.flag(name)}, {min(protocol.delays):g} s."
    flag, latest = options.flag("pld_max"), options.att_range[1]
    at_limit = max(protocol.delays) > options.pld_max - options.pld_step + 1e-9
    fact = f"The longest delay is at the limit of {flag}, {options.pld_max:g} s."
    # The limit can also keep the search from a distant, better design without touching this one.
    if at_limit or latest > options.pld_max:
        freer = replace(options, pld_max=min(max(latest, options.pld_max) + 1.5, LONGEST_DELAY))
        rng = np.random.default_rng(options.random_seed)
        lower, other = search_protocol(freer, len(protocol.delays), rng, lambda _: None) or (cost, protocol)
        gain = cost - lower if options.log_cost else np.log(cost / lower)
        if gain > _WORTHWHILE and max(other.delays) > options.pld_max:
            yield f"{fact} " * at_limit + (
                f"Raising {flag} to {max(other.delays):g} s lowers the cost from {cost:.3g} to {lower:.3g}."
            )
        elif at_limit:
            yield f"{fact} Raising it alone gains little."


def _label_limits(options: PcaslOptions, protocol: Protocol) -> Iterator[str]:
    searched = protocol.encoding.block_durations if protocol.encoding else protocol.durations
    if options.protocol in ("hadamardt1", "hadamardfl"):
        searched = (searched[options.protocol == "hadamardfl"],)
    elif options.shorten_labels and not options.multi_ld:
        searched = (max(searched),)
    if max(searched) > options.ld_max - options.ld_step + 1e-9:
        yield f"The longest label is at the limit of --ld-max, {options.ld_max:g} s."
    if min(searched) < options.ld_min + options.ld_step - 1e-9:
        yield f"The shortest label is at the limit of --ld-min, {options.ld_min:g} s."


def _pace(design: Design, options: KineticOptions, protocol: Protocol, acquired: bool) -> Iterator[str]:
    events = design.events
    if acquired:
        if options.scan_suppression:
            yield "The suppression pulses' times were designed for your delays; they are not your scan's."
        return
    if options.scan_suppression:
        left = {
            volume.delay: static_signal(
                options.saturation_time / 2,
                [pulse.centre for pulse in volume.suppression],
                volume.readout.start,
            ).max()
            for volume in events[: len(events) // protocol.repeats]
        }
        if poor := [delay for delay, share in left.items() if share > _POOR_SUPPRESSION]:
            yield (
                f"Suppression leaves up to {max(left.values()):.0%} of the static signal at delays up to "
                f"{max(poor):g} s, since its pulses must follow the label. The cost does not count that."
            )
    longest, shots = max(protocol.repetition_times), len(events) * options.scan_segments
    if longest > min(protocol.repetition_times):
        yield (
            f"The TR changes with the delay. At a constant {longest:g} s the scan would take "
            f"{shots * longest:.0f} s; if your scanner keeps one TR, set --scan-tr to it or to auto."
        )
    idle = np.array([volume.repetition_time - volume.readout.end for volume in events])
    if design.optimised and options.scan_tr not in (None, "auto") and idle.min() < options.pld_step - 1e-9:
        yield f"The latest readout is at the limit of --scan-tr, {longest:g} s."
    if options.scan_tr is None and idle.max() > 1e-6:
        yield f"Rests to limit the RF duty take {idle.sum() * options.scan_segments:.3g} s of the scan."
