"""Figures for a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...formats.anatomy.manifest import upright
from ...models.anatomy.volume import Volume
from ...models.group.inference import Findings
from ..canvas import Canvas
from ..colours import GREY, high_value, map_scale
from .panels import GROUP_COLOURS, Rows, Strips, coloured

MOST_REGIONS = 40
_SIGNED = ("#053061", "#4393c3", "#f7f7f7", "#d6604d", "#67001f")


@dataclass(frozen=True)
class PaperFigure:
    """``name`` is that of its files, without their extension."""

    name: str
    title: str
    caption: str
    png: bytes
    svg: bytes


def mean_maps_figure(
    name: str, title: str, rows: Mapping[str, np.ndarray], affine: np.ndarray, suffix: str, units: str
) -> PaperFigure:
    """A row of axial slices for each labelled map, which is 0 where it is not shown."""
    maps = [upright(Volume(values, affine)) for values in rows.values()]
    scale = map_scale(suffix, np.concatenate([each.data[each.data != 0] for each in maps]), units)
    strips = Strips(maps[0].holding(np.any([each.data != 0 for each in maps], axis=0)), len(rows))
    for row, (label, each) in enumerate(zip(rows, maps, strict=True)):
        strips.show(row, label, coloured(strips.cut(each), scale.stops, 0, scale.top))
    strips.colour_bar((len(rows) - 1) / 2, scale.stops, 0, scale.top, units)
    return _saved(strips.canvas, name, title, "Shown where at least half of the subjects are covered.")


def contrast_figure(
    name: str,
    spec: str,
    effect: np.ndarray,
    passed: np.ndarray,
    mean: np.ndarray,
    affine: np.ndarray,
    units: str,
) -> PaperFigure:
    """The whole effect, and below it the t of the significant voxels on the mean map."""
    size, t, background = (upright(Volume(values, affine)) for values in (effect, passed, mean))
    # The slice with the most findings must be among them.
    best = int(np.count_nonzero(t.data, axis=(0, 1)).argmax()) if t.data.any() else None
    strips = Strips(background.holding(background.data != 0), 2, best)
    top = float(np.percentile(np.abs(effect[effect != 0]), 99.5)) if effect.any() else 1.0
    top = float(np.abs(effect[passed != 0]).max(initial=top))  # or a small lesion would look weaker
    strips.show(0, "effect", coloured(strips.cut(size), _SIGNED, -top, top))
    strips.colour_bar(0, _SIGNED, -top, top, units.replace(" per ", "\nper "))
    top, found = float(np.abs(passed).max()) or 1.0, strips.cut(t)
    under = coloured(strips.cut(background), GREY, 0, 1.3 * high_value(mean))
    strips.show(1, "significant", np.where(found[..., None], coloured(found, _SIGNED, -top, top), under))
    strips.colour_bar(1, _SIGNED, -top, top, "t")
    caption = "Above, the effect without a threshold. Below, the significant voxels on the mean map."
    return _saved(strips.canvas, name, f"{spec}: by voxel", caption)


def regions_figure(
    name: str, title: str, regions: Sequence[str], groups: Mapping[str, np.ndarray], units: str
) -> PaperFigure:
    """Each subject as a dot, and each group's mean with its 95% interval, from (subjects, regions) values."""
    known = np.sum([np.isfinite(values).sum(axis=0) for values in groups.values()], axis=0) > 0
    summaries = [_mean_and_margin(values) for values in groups.values()]
    means = np.array([mean for mean, _ in summaries])
    spread = np.nan_to_num(np.fmax.reduce(means) - np.fmin.reduce(means))
    # Regions that few subjects cover differ most by chance, and would crowd out the others.
    sparse = np.any([np.isfinite(values).sum(axis=0) < len(values) / 2 for values in groups.values()], axis=0)
    chosen = np.sort(np.lexsort((-spread, sparse, ~known))[: min(MOST_REGIONS, known.sum())])
    shown = [values[:, chosen] for values in groups.values()]
    shown += [(mean + sign * margin)[chosen] for mean, margin in summaries for sign in (-1, 1)]
    legend = [f"{label} (n = {np.isfinite(values).any(axis=1).sum()})" for label, values in groups.items()]
    rows = Rows([regions[n] for n in chosen], shown, units, 6.5 + 3.6 * len(groups), legend)
    jitter, lane = np.random.default_rng(0), 0.8 / len(groups)
    for number, (dots, (mean, margin), colour) in enumerate(
        zip(shown, summaries, GROUP_COLOURS, strict=False)
    ):
        places = np.arange(len(chosen)) - 0.4 + lane * (number + 0.5)
        heights = rows.height_of(places + jitter.uniform(-0.3, 0.3, dots.shape) * lane)
        rows.canvas.dots(rows.axis.place(dots), heights, 1.8, colour, 0.15 if dots.size > 3000 else 0.45)
        for interval in zip(places, mean[chosen], margin[chosen], strict=True):
            rows.interval(*interval, colour)
    caption = (
        "A small dot is a subject that covers half of the region, and a large one the mean. "
        "A bar is its 95% interval, for three subjects or more."
    )
    if len(chosen) < known.sum():
        which = "whose means differ most" if len(groups) > 1 else "that come first"
        caption += f" Of {known.sum()} regions, these are the {len(chosen)} {which}"
        caption += ", those that most subjects cover first." if (sparse & known).any() else "."
    return _saved(rows.canvas, name, title, caption)


def effects_figure(
    name: str,
    title: str,
    regions: Sequence[str],
    found: Findings,
    freedom: np.ndarray,
    alpha: float,
    units: str,
) -> PaperFigure:
    """The regions with the smallest p, each with its effect and interval."""
    chosen = np.argsort(found.p)[: min(MOST_REGIONS // 2, np.isfinite(found.p).sum())]
    margins = stats.t.ppf(0.975, freedom[chosen]) * found.standard_error[chosen]
    effects = found.effect[chosen]
    rows = Rows([regions[n] for n in chosen], [effects - margins, effects + margins, np.zeros(1)], units, 11)
    zero = float(rows.axis.place(0))
    rows.canvas.line(zero, rows.height_of(-0.5), zero, rows.height_of(len(chosen) - 0.5))
    for row, region in enumerate(chosen):
        rows.interval(
            row, effects[row], margins[row], GROUP_COLOURS[1 if found.p_corrected[region] <= alpha else -1]
        )
    caption = "The smallest p, with uncorrected 95% intervals. Orange is significant after correction."
    return _saved(rows.canvas, name, title, caption)


def _saved(canvas: Canvas, name: str, title: str, caption: str) -> PaperFigure:
    return PaperFigure(name, title, caption, canvas.png(), canvas.svg())


def _mean_and_margin(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = np.isfinite(values).sum(axis=0)
    mean, spare = np.nansum(values, axis=0) / np.where(count, count, np.nan), np.maximum(count - 1, 1)
    variance = np.nansum((values - mean) ** 2, axis=0) / spare
    # Two subjects' interval is 25 standard errors wide, and would squeeze all the dots into one.
    return mean, stats.t.ppf(0.975, spare) * np.sqrt(variance / np.where(count > 2, count, np.nan))
