"""Line plots as SVG. Importing and running matplotlib would cost more than fitting the maps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .page import render

COLOURS = ("#1f5fa8", "#d9730d", "#2a9061", "#8a4fb5")
_LINE, _LEGEND_A_LINE = 18, 3


@dataclass(frozen=True)
class Frame:
    """The layout of a chart, in pixels. A narrow one keeps the size of its text on a phone.

    ``top`` is the room above the axes, ``title`` where the title begins, and ``spacing`` that of the legend.
    """

    width: int = 1060
    left: int = 76
    right: int = 1040
    top: int = 30
    title: int = 76
    spacing: int = 14
    ticks: int = 10

    @classmethod
    def of(cls, narrow: bool, legend_lines: int) -> Frame:
        """A wide frame has its legend beside the title, and a narrow one below it."""
        return cls(340, 42, 332, 30 + _LINE * legend_lines, 2, 6, 6) if narrow else cls()


def legend_lines(entries: Sequence[Any], narrow: bool) -> list[Sequence[Any]]:
    """The entries of a legend, in lines that fit."""
    step = _LEGEND_A_LINE if narrow else max(len(entries), 1)
    return [entries[start : start + step] for start in range(0, len(entries), step)]


@dataclass(frozen=True)
class Trace:
    """A line, or with ``points`` dots that may carry ``errors``. NaN values are left out."""

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str = COLOURS[0]
    points: bool = False
    errors: ArrayLike = 0.0


@dataclass(frozen=True)
class Panel:
    """One set of axes. The y axis holds the traces and the values in ``include``."""

    y_label: str
    traces: Sequence[Trace]
    include: tuple[float, ...] = (0.0,)


def chart(
    panels: Sequence[Panel],
    x_label: str,
    *,
    height: int = 260,
    shaded: Sequence[float] = (),
    shade_label: str = "",
    narrow: bool = False,
) -> str:
    """Stack panels of this height over one x axis, with a band of unit width around each ``shaded`` x."""
    legends = [[(t.label, t.colour, "●" if t.points else "━") for t in p.traces if t.label] for p in panels]
    legends[0] += [(shade_label, "#f3b4ad", "■")] * bool(len(shaded))
    lines = [legend_lines(legend, narrow) for legend in legends]
    frame = Frame.of(narrow, max(map(len, lines)))
    x_values = np.concatenate([np.ravel(trace.x) for panel in panels for trace in panel.traces])
    x_axis = Axis(x_values, frame.left, frame.right, frame.ticks)
    drawn = [
        _draw_panel(panel, x_axis, frame.top + number * (height + frame.top), height)
        | {"legend": lines[number]}
        for number, panel in enumerate(panels)
    ]
    bands = x_axis.place(np.add.outer(np.asarray(shaded, float), [-0.5, 0.5])).clip(frame.left, frame.right)
    return render(
        "chart.svg",
        frame=frame,
        panels=drawn,
        x_label=x_label,
        x_ticks=x_axis.ticks,
        bands=bands.tolist(),
    )


class Axis:
    """Maps values to pixels, and has round ticks."""

    def __init__(self, values: np.ndarray, start: float, end: float, ticks: int) -> None:
        least_step = 1 if values.dtype.kind == "i" else 0
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
        pad = 0.04 * (high - low) or 0.5 * abs(high) or 1.0
        self.low, self.high, self.start, self.end = low - pad, high + pad, start, end
        rough = max((self.high - self.low) / ticks, least_step)
        decade = 10.0 ** math.floor(math.log10(rough))
        step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= rough * 0.999)
        marks = np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1) * step
        self.ticks = [(float(self.place(mark)), f"{mark:.5g}") for mark in marks]

    def place(self, values: ArrayLike) -> np.ndarray:
        """Pixels, to a tenth."""
        share = (np.asarray(values, float) - self.low) / (self.high - self.low)
        return (self.start + share * (self.end - self.start)).round(1)


def _draw_panel(panel: Panel, x_axis: Axis, top: int, height: int) -> dict[str, Any]:
    columns = [np.array(np.broadcast_arrays(trace.x, trace.y, trace.errors), float) for trace in panel.traces]
    columns = [column[:, np.isfinite(column[1])] for column in columns]
    ends = [y + sign * np.nan_to_num(errors) for _, y, errors in columns for sign in (-1, 1)]
    y_axis = Axis(np.concatenate([*ends, panel.include]), top + height, top, ticks=max(height // 40, 5))
    traces = []
    for trace, (x, y, errors) in zip(panel.traces, columns, strict=True):
        places = np.column_stack([x_axis.place(x), *(y_axis.place(y + sign * errors) for sign in (0, -1, 1))])
        places[:, 1] = y_axis.place(y)
        traces.append(
            {
                "style": trace,
                "vertices": [f"{across} {up}" for across, up, _, _ in places.tolist()],
                "bars": "".join(
                    f"M{across} {low}V{high}" for across, _, low, high in places.tolist() if low > high
                ),
            }
        )
    return {
        "top": top,
        "bottom": top + height,
        "label": panel.y_label,
        "ticks": y_axis.ticks,
        "traces": traces,
    }
