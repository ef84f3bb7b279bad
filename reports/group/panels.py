"""The two layouts of the figures for a paper: strips of slices, and rows of regions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...models.anatomy.volume import Volume
from ..canvas import Canvas, shortened, text_width
from ..charts import Axis
from ..colours import ColourScale

# One for each value that --group-by allows. The first six are safe for any colour vision.
GROUP_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#000000", "#7f3b08", "#542788", "#999933", "#882255", "#777777"),
)
_WIDTH = 518.4  # points: two columns of a journal
_SLICES, _LEFT, _STRIP, _TOP, _GAP = 6, 24.0, 432.0, 14.0, 4.0


def coloured(values: np.ndarray, stops: tuple[str, ...], low: float, high: float) -> np.ndarray:
    """RGB bytes, white where a value is 0."""
    scale = ColourScale(high - low, stops)
    palette = np.frombuffer(scale.palette(), np.uint8).reshape(-1, 3)
    return np.where(values[..., None], palette[scale.indices(values - low, values != 0)], np.uint8(255))


class Strips:
    """Rows of the same axial slices through an upright mask; ``wanted`` is the index of one to include."""

    def __init__(self, extent: Volume, rows: int, wanted: int | None = None) -> None:
        heights = np.flatnonzero(extent.data.any(axis=(0, 1))) if extent.data.any() else np.zeros(1)
        self._levels = np.quantile(heights, np.linspace(0.2, 0.85, _SLICES)).round().astype(int)
        if wanted is not None:
            self._levels[np.abs(self._levels - wanted).argmin()] = wanted
        self._box = extent.box(extent.data, 4)[:2] if extent.data.any() else (slice(None),) * 2
        (across, along), width = extent.data[self._box].shape[:2] * extent.spacing[:2], _STRIP / _SLICES
        self._height = width * along / across
        self.canvas = Canvas(_WIDTH, _TOP + rows * (self._height + _GAP))
        marks = [f"z = {extent.affine[2, 3] + extent.affine[2, 2] * level:.0f}" for level in self._levels]
        for place, text in ((0.08, "L"), (0.92, "R"), *zip(np.arange(_SLICES) + 0.5, marks, strict=True)):
            self.canvas.text(_LEFT + place * width, _TOP / 2, text)

    def cut(self, image: Volume) -> np.ndarray:
        """An image's slices side by side, with the front at the top."""
        return np.hstack([image.data[(*self._box, level)].T[::-1] for level in self._levels])

    def show(self, row: int, label: str, pixels: np.ndarray) -> None:
        """Put coloured slices in a row."""
        self.canvas.picture(_LEFT, self._top(row), _STRIP, self._height, pixels)
        self._label(_LEFT / 2, row, label)

    def colour_bar(self, row: float, stops: tuple[str, ...], low: float, high: float, label: str) -> None:
        """Beside a row, or between two."""
        left, top, height = _LEFT + _STRIP + _GAP, self._top(row) + _GAP, self._height - 2 * _GAP
        ramp = np.linspace(high, low, 201)[:, None] + 1e-9 * high  # 0 would be left white
        self.canvas.picture(left, top, 6, height, coloured(ramp, stops, low, high))
        ticks = [text for _, text in Axis(np.array([low, high]), 0, 1, 6).ticks if low <= float(text) <= high]
        for text in ticks:
            y = top + height * (high - float(text)) / (high - low)
            self.canvas.line(left + 6, y, left + 8, y)
            self.canvas.text(left + 10, y, text, "start")
        self._label(min(left + 20 + max(map(text_width, ticks), default=0), _WIDTH - 9), row, label)

    def _label(self, x: float, row: float, text: str) -> None:
        middle = self._top(row) + self._height / 2
        self.canvas.text(x, middle, shortened(text, self._height + 2 * _GAP), upright=True)

    def _top(self, row: float) -> float:
        return _TOP + row * (self._height + _GAP)


class Rows:
    """Named rows, ``step`` points apart, over an axis that holds all of ``values``."""

    def __init__(
        self,
        names: Sequence[str],
        values: Sequence[np.ndarray],
        units: str,
        step: float,
        legend: Sequence[str] = (),
    ) -> None:
        names, legend = ([shortened(text, 0.48 * _WIDTH) for text in texts] for texts in (names, legend))
        left, right = 8 + max(map(text_width, names), default=0), _WIDTH - 12
        entry = 16 + max(map(text_width, legend), default=0)
        columns = max(min(int(right // entry), len(legend)), 1)
        self._top, self._step = 6 + 10 * -(-len(legend) // columns), step
        bottom, every = self.height_of(len(names) - 0.5), np.concatenate([np.ravel(part) for part in values])
        self.canvas = canvas = Canvas(_WIDTH, bottom + 26)
        self.axis = Axis(every, left, right, 8)
        for number, (text, colour) in enumerate(zip(legend, GROUP_COLOURS, strict=False)):
            x, y = right - entry * (columns - number % columns), 7 + 10 * (number // columns)
            canvas.dots(x + 6, y, 4, colour)
            canvas.text(x + 11, y, text, "start")
        for row, name in enumerate(names):
            canvas.box(
                left, self.height_of(row - 0.5), right - left, step, "#ffffff" if row % 2 else "#f3f3f3"
            )
            canvas.text(left - 4, self.height_of(row), name, "end")
        canvas.line(left, bottom, right, bottom)
        for x, text in self.axis.ticks:
            canvas.line(x, bottom, x, bottom + 3)
            canvas.text(x, bottom + 8, text)
        canvas.text((left + right) / 2, bottom + 19, units)

    def height_of(self, row: Any) -> Any:
        """The middle of a row, or of several."""
        return self._top + (row + 0.5) * self._step

    def interval(self, row: float, centre: float, margin: float, colour: str) -> None:
        """A dot, with a bar if the margin is known."""
        (start, middle, end), y = (
            self.axis.place(centre + np.array([-margin, 0, margin])),
            self.height_of(row),
        )
        if np.isfinite(start):
            self.canvas.line(start, y, end, y, colour, 1)
        self.canvas.dots(middle, y, 3.4, colour)
