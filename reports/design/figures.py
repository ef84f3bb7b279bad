"""The figures of a design, as SVG."""

from __future__ import annotations

import numpy as np

from ...models.design.kinetic_options import KineticOptions
from ...models.design.results import Assessment, Design
from ...models.kinetics.buxton import BUXTON
from ...models.kinetics.model import CBF_PER_FLOW, Readouts, apparent_t1
from ..charts import COLOURS, Panel, Trace, chart
from ..page import render
from .summary import UNITS

SD_CEILING = 6  # times the chosen protocol's median
_GREY, _GUIDE = "#8792a1", "#c9cfd8"
_PALETTE = (*COLOURS, "#c23b4b", "#1596a8", "#8a7a12")
_MOST_POINTS, _MOST_STOPS, _MOST_ROWS = 700, 40, 96
_LEFT, _SPAN = 76, 964


def timing_diagram(item: Assessment, options: KineticOptions) -> str:
    """One pass, with a bar for each image."""
    protocol, scan = item.protocol, item.acquisition
    assert protocol is not None
    encoding, count = protocol.encoding, min(len(scan) // protocol.repeats, _MOST_ROWS)
    longest = max(scan.repetition_times)
    rows = []
    for volume in range(count):
        kind, duration = scan.volume_types[volume], scan.durations[volume]
        if encoding:
            states = encoding.matrix[volume % len(encoding.matrix)]
            kinds = ["label" if state else "control" for state in states]
            parts = list(zip(kinds, encoding.block_durations, strict=True))
        else:
            parts = [(kind, min(duration, scan.times[volume]))]
        parts += [("delay", scan.times[volume] - sum(length for _, length in parts))]
        parts += [("readout", max(options.scan_readout, longest / 300))]
        widths = np.array([length for _, length in parts]) * _SPAN / longest
        starts = _LEFT + np.cumsum(widths) - widths
        rows.append(list(zip((name for name, _ in parts), starts.round(1), widths.round(1), strict=True)))
    ticks = np.arange(0, longest + 1e-9, 0.5 if longest < 8 else 2)
    return render(
        "design_timing.svg",
        rows=rows,
        pitch=int(np.clip(400 // count, 6, 22)),
        group=len(encoding.matrix) if encoding else 2,
        ticks=[(round(_LEFT + tick * _SPAN / longest, 1), f"{tick:g}") for tick in ticks],
    )


def sensitivity_chart(design: Design, parameter: str) -> str:
    """A parameter's predicted SD against ATT, with gaps where it cannot be measured."""
    ceiling, traces = SD_CEILING * design.chosen.sds[parameter], []
    for item, colour in zip(design.assessments, (*COLOURS[: len(design.others)], _GREY), strict=True):
        colour = colour if design.others else COLOURS[0]
        kept = np.unique(np.linspace(0, len(item.att) - 1, _MOST_POINTS).astype(int))
        att, sd = item.att[kept], item.sd_by_att[parameter][kept]
        breaks = np.flatnonzero(np.diff(np.isinf(sd))) + 1
        for index, part in enumerate(np.split(np.arange(len(att)), breaks)):
            shown = np.where(np.isinf(sd[part]), np.nan, np.minimum(sd[part], ceiling))
            traces.append(Trace(att[part], shown, "" if index else item.name, colour))
    return chart([Panel(f"SD of {parameter} ({UNITS[parameter]})", traces[::-1])], "ATT (s)", height=220)


def kinetic_charts(item: Assessment, options: KineticOptions) -> list[tuple[float, str]]:
    """The difference signal with the readouts marked, for each stop of an ATT slider."""
    assert item.protocol is not None
    timing, model = item.protocol.differences(options), options.model or BUXTON
    times, durations = timing.times, np.array(timing.durations)
    cbf = np.mean(options.prior_cbf[::2] or options.cbf)
    t1 = apparent_t1(cbf, np.mean(options.prior_t1[::2] or options.t1_tissue), options.partition_coefficient)
    first, last = item.att[[0, -1]]
    step = 0.05 * np.ceil(max(last - first, 0.05) / 0.05 / _MOST_STOPS)
    stops = np.arange(np.round(first / step), np.round(last / step) + 1) * step
    end = max(times.max(), stops[-1] + durations.max()) + 0.3
    lengths = np.unique(durations)[::-1]

    def signal(time: np.ndarray, duration: float, att: float) -> np.ndarray:
        scale = 200 * options.labeling_efficiency * cbf / CBF_PER_FLOW
        return scale * model.tissue(Readouts(timing, time, np.array(duration), options.t1_blood), att, t1)

    top = float(signal(np.linspace(0, end, 400), lengths[0], stops[0]).max()) * 1.02
    guides = [Trace([time, time], [0, top], colour=_GUIDE) for time in np.unique(times)]

    def at(att: float) -> str:
        traces = list(guides)
        for duration, colour in zip(lengths, np.resize(_PALETTE, len(lengths)), strict=True):
            peak, own = att + duration, times[durations == duration]
            time = np.concatenate([[0], np.linspace(att, peak, 12), np.linspace(peak, end, 20)])
            label = f"{duration:g} s" if len(lengths) <= len(_PALETTE) else ""
            traces.append(Trace(time, signal(time, duration, att), label, colour))
            traces.append(Trace(own, signal(own, duration, att), "", colour, points=True))
        panel = Panel("Control minus label (% of blood M0)", traces, (0, top))
        return chart([panel], "Time from the start of the label (s)", height=240)

    return [(round(float(att), 3), at(att)) for att in stops]


def schedule_chart(item: Assessment) -> str:
    """Each frame's length, by its kind."""
    scan = item.acquisition
    kinds = np.where(np.array(scan.durations) == 0, "silence", scan.volume_types)
    frames, lengths = np.arange(1, len(scan) + 1), np.array(scan.repetition_times)
    colours = {"label": COLOURS[0], "control": COLOURS[1], "silence": _GREY}
    traces = [
        Trace(frames, np.where(kinds == kind, lengths, np.nan), kind, colour, points=True)
        for kind, colour in colours.items()
    ]
    return chart([Panel("Repetition time (s)", traces)], "Frame", height=280)
