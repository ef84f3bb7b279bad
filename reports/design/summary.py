"""A design as tables and sentences, for the terminal and the pages alike."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ...models.design.fingerprint_options import FingerprintOptions
from ...models.design.kinetic_options import KineticOptions, PcaslOptions
from ...models.design.limits import duty_cycles
from ...models.design.notes import listed_ranges
from ...models.design.results import Assessment, Design

Table = list[list[str]]  # the first row is the header
UNITS = {"CBF": "mL/100 g/min", "ATT": "s", "T1": "s"}
PROTOCOL_NAMES = {
    "pcasl": "Sequential PCASL",
    "hadamard": "Hadamard, equal blocks",
    "hadamardt1": "Hadamard, T1-adjusted blocks",
    "hadamardvar": "Hadamard, free blocks",
    "hadamardfl": "Hadamard, free lunch",
}
_DUTIES = {"max_duty_cycle": "RF duty cycle", "max_duty_10s": "RF duty, worst 10 s"}
_CRITERIA = {"both": "CBF and ATT", "CBF": "CBF", "ATT": "ATT"}


def number(value: float | None, digits: int = 4) -> str:
    """Significant digits, with infinity in words."""
    if value is None or not math.isfinite(value):
        return "not measured"
    return f"{value:,.0f}" if 10**digits <= value < 1e9 else f"{value:.{digits}g}"


def title(design: Design) -> str:
    """What kind of protocol it is."""
    if (protocol := design.chosen.protocol) and protocol.single_delay:
        return f"Single-delay {design.options.labeling}"
    if isinstance(design.options, PcaslOptions):
        return PROTOCOL_NAMES[design.options.protocol]
    return "Multi-TI PASL" if design.options.labeling == "PASL" else "ASL fingerprinting"


def criterion(design: Design) -> str:
    """What the cost is, as a sentence."""
    options = design.options
    if isinstance(options, FingerprintOptions):
        weights = ", ".join(f"{weight:g}" for weight in options.weights)
        return f"The cost is the sum of the mean relative SDs with weights {weights}. Lower is better."
    assert isinstance(options, KineticOptions)
    what = "determinant of the covariance" if options.optimize == "both" else "variance"
    what = "squared error" if options.single_delay else what
    shared = min(design.compared_share, 0.999) if design.compared_share < 1 else None
    return (
        f"The cost is the prior's mean {'log ' * options.log_cost}{what} of {_CRITERIA[options.optimize]}"
        f"{', with T1 unknown too' * options.fit_t1}. Lower is better."
    ) + (f" The table is for the {shared:.1%} of the prior that every protocol measures." if shared else "")


def comparison(design: Design) -> Table:
    """Each protocol in a column."""
    items, options = design.assessments, design.options

    def row(label: str, values: Iterable[float | None], digits: int = 3) -> list[str]:
        return [label, *(number(value, digits) for value in values)]

    table = [["", *(item.name for item in items)], row("Scan time (s)", (i.scan_duration for i in items), 5)]
    duties = [duty_cycles(item.acquisition, options) for item in items]
    table += [row(_DUTIES[name], (duty[name] for duty in duties), 2) for name in duties[0]]
    if not isinstance(options, KineticOptions):
        table += [row(f"SD of {key} (%)", (item.sds[key] for item in items)) for key in design.chosen.sds]
        return [*table, row("Cost", (item.cost for item in items), 4)]
    for key, name in _CRITERIA.items():
        mark = " (optimised)" if design.optimised and key == options.optimize else ""
        table.append(row(f"Cost for {name}{mark}", (item.costs[key] for item in items), 6))
    for key in options.parameters:
        table.append(row(f"Median SD of {key} ({UNITS[key]})", (item.sds[key] for item in items)))
    table.append(row("Median condition number", (item.condition_number for item in items)))
    return [cells for cells in table if set(cells[1:]) != {number(None)}]


def strengths(design: Design) -> Table:
    """For each parameter, the transit times at which each protocol measures it best; empty with no rival."""
    rows = [
        [f"Best for {key}", item.name, listed_ranges(item.best_at[key], 2)]
        for key in design.chosen.best_at
        for item in design.assessments
        if item.best_at[key]
    ]
    return [["", "Protocol", "At an ATT of (s)"], *rows] if rows else []


def measurements(design: Design) -> Table:
    """One pass, with a row for each difference image; time-encoded ones are decoded."""
    protocol = design.chosen.protocol
    assert protocol is not None
    durations, delays, _ = protocol.measurements()
    header = ["Label (s)", "Effective PLD (s)" if protocol.encoding else "PLD (s)"]
    table = [["No.", *(["Cut-off (s)", "TI (s)"] if design.chosen.acquisition.pulsed else header)]]
    table += [
        [str(n), f"{ld:.4g}", f"{pld:.4g}"]
        for n, (ld, pld) in enumerate(zip(durations, delays, strict=True), 1)
    ]
    if design.events[0].suppression:
        table[0].append("Suppression, from the label's start (s)")
        blocks = len(design.events[0].blocks)
        for index, cells in enumerate(table[1:]):
            volume = design.events[index // blocks * (blocks + 1)]
            cells.append(", ".join(f"{p.centre - volume.blocks[0].start:.4f}" for p in volume.suppression))
    return table


def timing_facts(item: Assessment) -> dict[str, str]:
    """The numbers to type into a scanner, by name."""
    scan, protocol = item.acquisition, item.protocol
    if protocol is None:
        silent = np.array(scan.durations) == 0
        labels, playing = len(scan.indices("label")), np.array(scan.durations)[~silent]
        return {
            "frames": f"{labels} label, {len(scan) - labels - silent.sum()} control, {silent.sum()} silent",
            "label durations": f"{min(playing, default=0):.3g} to {max(playing, default=0):.3g} s",
        }
    durations = protocol.encoding.block_durations if protocol.encoding else protocol.durations
    if len(set(durations)) == 1 and not protocol.encoding:
        durations = durations[:1]
    names = ("TIs", "bolus cut-off") if scan.pulsed else ("PLDs", "label durations")
    periods = protocol.repetition_times[: 1 if len(set(protocol.repetition_times)) == 1 else None]
    return {names[0]: _listed(protocol.delays), names[1]: _listed(durations), "TRs": _listed(periods)}


def _listed(values: Sequence[float]) -> str:
    return "[" + ", ".join(f"{value:.6g}" for value in values) + "]"


def _aligned(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def text_summary(design: Design) -> str:
    """The printed summary. Its labeled lines are those of oxasl_optpcasl, which scripts may look for."""
    chosen, protocol = design.chosen, design.chosen.protocol
    start = "Optimal" if design.optimised else "Scored"
    lines = [f"{title(design)}. {criterion(design)}", *_setting(design), ""]
    lines += [f"{start} {name}: {value}" for name, value in timing_facts(chosen).items()]
    if protocol is not None:
        lines += [_aligned(measurements(design))]
        lines += [f"Number of repeats: {protocol.repeats}"]
    lines += [f"Scan time: {chosen.scan_duration:.1f}s", _cost_line(design)]
    if protocol is not None and not design.optimised:
        once, total = protocol.scan_duration / protocol.repeats, protocol.scan_duration
        lines += [f"Repeats: {protocol.repeats}, TR: {once:.2f}s, Total scan time: {total:.2f}s"]
    tables = (_aligned(table) + "\n" for table in (comparison(design), strengths(design)) if table)
    return "\n".join([*lines, "", *tables, *(f"Note: {note}" for note in design.notes)])


def _cost_line(design: Design) -> str:
    chosen, options = design.chosen, design.options
    if chosen.unmeasured and isinstance(options, KineticOptions):
        return f"Cost: {chosen.costs[options.optimize]:.6g} where every protocol measures"
    return f"Cost: {chosen.cost:.6g}"


def _setting(design: Design) -> list[str]:
    options = design.options
    if not isinstance(options, KineticOptions):
        return []
    (start, end), delay = options.att_range, "TI" if options.labeling == "PASL" else "PLD"
    shape = "Gaussian" if options.prior_att else f"weight taper {options.att_taper:g} s"
    readout = f"2D, {options.scan_nslices} slices" if options.scan_nslices > 1 else "3D"
    lines = [
        f"Scan: at most {options.scan_duration:g} s, {readout}, readout time {options.readout_length:g} s"
    ]
    if design.optimised:
        lines += [
            f"{delay} search limits: {options.pld_min:g} to {options.pld_max:g} s by {options.pld_step:g}"
        ]
    return [*lines, f"ATT distribution: {start:g} to {end:g} s by {options.att_step:g} ({shape})"]
