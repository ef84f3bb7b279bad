"""The steps of a design, alike for every family: plan searches, run each, and assess the best."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...errors import UsageError
from ..scan.acquisition import Acquisition
from .assessment import assess_protocols
from .fingerprint_cost import draw_samples, relative_sds, weighted_cost
from .fingerprint_options import PARAMETER_NAMES, FingerprintOptions
from .fingerprint_schedules import reference_schedule, search_knots
from .fingerprint_search import search_frames
from .kinetic_options import KineticOptions
from .limits import require_limits
from .notes import scanner_notes
from .options import DesignOptions
from .protocols import Protocol, acquired_protocol, even_protocol, make_protocol, typed_blocks, typed_protocol
from .results import DESIGNED, GIVEN, Assessment, Candidate, Design, DesignRequest
from .search import check_feasible, search_protocol

_REFERENCES = ("random", "decreasing")
# Separate streams, so that a schedule is reported on samples that neither found nor picked it.
_SEARCHING, _PICKING, _REPORTING = range(3)
_JUDGING_SAMPLES = 2000


def count_searches(request: DesignRequest) -> int:
    """How many independent searches the request takes. One that cannot be met is refused here."""
    options = request.options
    if isinstance(options, FingerprintOptions):
        if request.score_only and request.given is None and options.search not in _REFERENCES:
            raise UsageError("--cost needs a schedule: give --sidecar, or --search random or decreasing.")
        if request.score_only and request.given is not None:
            require_limits(request.given, options)
        return 0 if request.score_only or options.search in _REFERENCES else options.optimize_repeats
    assert isinstance(options, KineticOptions)
    given = typed_protocol(options) if request.given is None else acquired_protocol(request.given, options)
    reference = even_protocol(options)
    if not request.score_only:
        check_feasible(options)
        return 1 if options.single_delay else len(options.counts) * options.optimize_repeats
    if not (scored := given or reference):
        blocks = typed_blocks(options)
        # The briefest protocol is refused for the limit that it breaks.
        make_protocol(options, blocks, [options.shortest_delay] * max(options.counts[0], len(blocks)))
        options.refuse("scan_duration", "no evenly spaced delays fit it. Allow more time, or give the delays")
    if request.given is not None:
        require_limits(scored.acquisition(options), options)
    needed = 1 if options.optimize == "CBF" and not options.fit_t1 else len(options.parameters)
    if len(set(zip(*scored.measurements()[:2], strict=True))) < needed:
        unknowns = " and ".join(options.parameters)
        raise UsageError(
            f"The protocol has too few different delays to measure {unknowns}, so it has no cost."
        )
    return 0


def run_searches(
    options: DesignOptions, tasks: Sequence[int], on_progress: Callable[[float], None] = lambda _: None
) -> list[Candidate]:
    """Run some of the numbered searches. ``on_progress`` gets the share done, and may raise to stop them."""
    found = []
    for done, task in enumerate(tasks):
        rng = np.random.default_rng([options.random_seed, _SEARCHING, task])
        if result := _search(
            options, task, rng, lambda part, done=done: on_progress((done + part) / len(tasks))
        ):
            found.append(Candidate(result[0], task, result[1]))
        on_progress((done + 1) / len(tasks))
    return found


def _search(
    options: DesignOptions, task: int, rng: np.random.Generator, advance: Callable[..., None]
) -> tuple[float, Protocol | Acquisition] | None:
    if isinstance(options, KineticOptions):
        return search_protocol(options, options.counts[task % len(options.counts)], rng, advance)
    assert isinstance(options, FingerprintOptions)
    schedule = (search_knots if options.search == "knots" else search_frames)(options, rng, advance)
    return schedule.cost(_samples(options, _PICKING), options), schedule.acquisition(options)


def _samples(options: FingerprintOptions, stream: int) -> np.ndarray:
    return draw_samples(options, _JUDGING_SAMPLES, np.random.default_rng([options.random_seed, stream]))


def evaluate(request: DesignRequest, best: Candidate | None) -> Design:
    """Assess the best candidate, if there was a search, beside the user's protocol and the references."""
    options, scheme = request.options, best.scheme if best else None
    if not isinstance(options, FingerprintOptions):
        assert not isinstance(scheme, Acquisition)
        return assess_protocols(request, scheme)
    assert not isinstance(scheme, Protocol)
    order = sorted(_REFERENCES, key=lambda name: name != options.search)
    references = {name.title(): reference_schedule(name, options).acquisition(options) for name in order}
    named, samples = {DESIGNED: scheme, GIVEN: request.given, **references}, _samples(options, _REPORTING)
    chosen, *others = (
        _assess_schedule(name, found, samples, options) for name, found in named.items() if found
    )
    notes = [
        f"The schedule named {item.name} cannot tell the six parameters apart everywhere in the prior. "
        "More frames, or narrower ranges, would help."
        for item in (chosen, *others)
        if np.isinf(item.cost)
    ]
    design = Design(options, chosen, tuple(others))
    durations = np.array(chosen.acquisition.durations)
    for name in ("ld_min", "ld_max") if design.optimised else ():
        if count := np.isclose(durations, limit := getattr(options, name), rtol=0.02).sum():
            notes.append(
                f"{count} labels and controls are at the limit of {options.flag(name)}, {limit:g} s."
            )
    return replace(design, notes=(*notes, *scanner_notes(design)))


def _assess_schedule(
    name: str, acquisition: Acquisition, samples: np.ndarray, options: FingerprintOptions
) -> Assessment:
    sds = relative_sds(acquisition, samples, options)
    return Assessment(
        name=name,
        acquisition=acquisition,
        cost=weighted_cost(sds, options),
        scan_duration=round(sum(acquisition.repetition_times), 6),
        sds=dict(zip(PARAMETER_NAMES, sds.mean(axis=0).tolist(), strict=True)),
    )


def find_design(request: DesignRequest, on_progress: Callable[[float], None] = lambda _: None) -> Design:
    """Every step, in this thread and with no files. The design workflow gives the same result."""
    tasks = range(count_searches(request))
    return evaluate(request, min(run_searches(request.options, tasks, on_progress), default=None))
