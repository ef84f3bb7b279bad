"""The figures of a design, as SVG."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from ...models.design.events import VolumeEvents
from ...models.design.kinetic_options import KineticOptions
from ...models.design.results import Assessment, Design
from ...models.kinetics.model import CBF_PER_FLOW, Readouts, apparent_t1
from ..charts import COLOURS, Axis, Frame, Panel, Trace, chart, legend_lines
from ..page import render
from .summary import UNITS

SD_CEILING = 6  # times the chosen protocol's median
_GREY, _GUIDE = "#8792a1", "#c9cfd8"
_PALETTE = (*COLOURS, "#c23b4b", "#1596a8", "#8a7a12")
_MOST_POINTS, _MOST_STOPS, _MOST_ROWS = 700, 40, 96
_EVENTS = ("label", "control", "delay", "suppression", "readout", "idle")


def _both_widths(draw: Callable[..., str]) -> str:
    """The page's style sheet shows the one that suits its room."""
    return f'<div class="wide">{draw(narrow=False)}</div><div class="narrow">{draw(narrow=True)}</div>'


def _bars(volume: VolumeEvents) -> list[tuple[str, float, float]]:
    """What to draw for an image, from the back to the front."""
    pulses = filter(None, (volume.saturation, *volume.suppression))
    return [
        *[("idle", volume.readout.end, volume.repetition_time)]
        * (volume.readout.end < volume.repetition_time),
        ("delay", volume.blocks[-1].end, volume.readout.start),
        *((block.kind, block.start, block.end) for block in volume.blocks),
        ("readout", *volume.readout),
        *(("suppression", *pulse) for pulse in pulses),
    ]


def timing_diagram(design: Design) -> str:
    """One pass, with a bar for each image."""
    protocol, events = design.chosen.protocol, design.events
    assert protocol is not None
    rows = [_bars(volume) for volume in events[: min(len(events) // protocol.repeats, _MOST_ROWS)]]
    shown = [name for name in _EVENTS if any(bar[0] == name for row in rows for bar in row)]

    def draw(narrow: bool) -> str:
        legend = legend_lines(shown, narrow)
        frame = Frame.of(narrow, len(legend))
        axis = Axis(np.array([0, max(protocol.repetition_times)]), frame.left, frame.right, frame.ticks)

        def placed(name: str, start: float, end: float) -> tuple[str, float, float]:
            left, right = axis.place([start, end]).tolist()
            return name, left, max(round(right - left, 1), 1.5 * (name != "delay"))

        return render(
            "design_timing.svg",
            frame=frame,
            legend=legend,
            rows=[[placed(*bar) for bar in row] for row in rows],
            pitch=int(np.clip(400 // len(rows), 6, 22)),
            group=len(events[0].blocks) + 1,
            ticks=axis.ticks,
        )

    return _both_widths(draw)


def sensitivity_chart(design: Design, parameter: str) -> str:
    """A parameter's predicted SD against ATT, with gaps where it cannot be measured."""
    medians = np.array([item.sds[parameter] for item in design.assessments])
    ceiling, traces = SD_CEILING * medians[np.isfinite(medians).argmax()], []
    for item, colour in zip(design.assessments, (*COLOURS[: len(design.others)], _GREY), strict=True):
        colour = colour if design.others else COLOURS[0]
        kept = np.unique(np.linspace(0, len(item.att) - 1, _MOST_POINTS).astype(int))
        att, sd = item.att[kept], item.sd_by_att[parameter][kept]
        breaks = np.flatnonzero(np.diff(np.isinf(sd))) + 1
        for index, part in enumerate(np.split(np.arange(len(att)), breaks)):
            shown = np.where(np.isinf(sd[part]), np.nan, np.minimum(sd[part], ceiling))
            traces.append(Trace(att[part], shown, "" if index else item.name, colour))
    panel = Panel(f"SD of {parameter} ({UNITS[parameter]})", traces[::-1])
    return _both_widths(partial(chart, [panel], "ATT (s)", height=220))


def kinetic_charts(item: Assessment, options: KineticOptions) -> list[tuple[float, str]]:
    """The difference signal with the readouts marked, for each stop of an ATT slider."""
    assert item.protocol is not None
    timing, model = item.protocol.differences(options), options.kinetic_model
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
            time = np.concatenate([np.linspace(a, b, 12) for a, b in pairwise((0, att, peak, end))])
            label = f"{duration:g} s" if len(lengths) <= len(_PALETTE) else ""
            traces.append(Trace(time, signal(time, duration, att), label, colour))
            traces.append(Trace(own, signal(own, duration, att), "", colour, points=True))
        panel = Panel("Control minus label (% of blood M0)", traces, (0, top))
        return _both_widths(partial(chart, [panel], "Time from the start of the label (s)", height=240))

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
    return _both_widths(partial(chart, [Panel("Repetition time (s)", traces)], "Frame", height=280))
