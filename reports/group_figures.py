"""Figures for a paper. Only the group level draws them, so only it pays for importing matplotlib."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ..formats.anatomy_manifest import upright
from ..models.anatomy.volume import Volume
from ..models.statistics.inference import Findings
from .colours import map_scale

MOST_REGIONS = 40
_WIDTH_INCHES, _DPI, _SLICES = 7.2, 300, 6  # two columns of a journal
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # safe for any colour vision
# Text stays editable in the SVG, and a user's dollar sign is no mathematics.
_STYLE: dict[Any, Any] = {
    "font.size": 7,
    "svg.fonttype": "none",
    "svg.hashsalt": "aslflow",
    "text.parse_math": False,
}
_STYLE |= {"axes.spines.top": False, "axes.spines.right": False, "figure.constrained_layout.use": True}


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
    from matplotlib.colors import LinearSegmentedColormap

    maps = [upright(Volume(values, affine)) for values in rows.values()]
    scale = map_scale(suffix, np.concatenate([each.data[each.data != 0] for each in maps]), units)
    colours = LinearSegmentedColormap.from_list(suffix, scale.stops)
    with _figure(1.25 * len(rows) + 0.3) as figure:
        axes = figure.subplots(len(rows), squeeze=False)[:, 0]
        levels = _slices(np.any([each.data != 0 for each in maps], axis=0))
        for row, label, each in zip(axes, rows, maps, strict=True):
            drawn = _draw(row, each, maps[0], levels, cmap=colours, vmin=0, vmax=scale.top)
            row.set_ylabel(label)
        _mark(axes[0], maps[0], levels)
        figure.colorbar(drawn, ax=axes, label=units, aspect=12 * len(rows), pad=0.01, shrink=0.8)
        return _saved(figure, name, title, "Shown where at least half of the subjects are covered.")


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
    levels = _slices(background.data != 0)
    if t.data.any():  # the slice with the most findings must be among them
        best = int(np.count_nonzero(t.data, axis=(0, 1)).argmax())
        levels[np.abs(levels - best).argmin()] = best
    with _figure(2.8) as figure:
        axes = figure.subplots(2)
        top = float(np.percentile(np.abs(effect[effect != 0]), 99.5)) if effect.any() else 1.0
        drawn = _draw(axes[0], size, background, levels, cmap="RdBu_r", vmin=-top, vmax=top)
        figure.colorbar(drawn, ax=axes[0], label=units.replace(" per ", "\nper "), aspect=12, pad=0.01)
        _draw(axes[1], background, background, levels, cmap="gray", vmin=0, vmax=1.3 * mean.max())
        top = float(np.abs(passed).max()) or 1.0
        drawn = _draw(axes[1], t, background, levels, cmap="RdBu_r", vmin=-top, vmax=top)
        figure.colorbar(drawn, ax=axes[1], label="t", aspect=12, pad=0.01)
        axes[0].set_ylabel("effect")
        axes[1].set_ylabel("significant")
        _mark(axes[0], background, levels)
        caption = "Above, the effect without a threshold. Below, the significant voxels on the mean map."
        return _saved(figure, name, f"{spec}: by voxel", caption)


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
    jitter, lane = np.random.default_rng(0), 0.8 / len(groups)
    with _figure(0.8 + len(chosen) * (0.09 + 0.05 * len(groups))) as figure:
        axes = figure.subplots()
        for number, ((label, values), (mean, margin)) in enumerate(
            zip(groups.items(), summaries, strict=True)
        ):
            rows, colour = (
                np.arange(len(chosen)) - 0.4 + lane * (number + 0.5),
                _COLOURS[number % len(_COLOURS)],
            )
            dots, many = values[:, chosen], values[:, chosen].size > 3000
            heights = rows + jitter.uniform(-0.3, 0.3, dots.shape) * lane
            axes.plot(
                dots.ravel(),
                heights.ravel(),
                ".",
                color=colour,
                ms=3,
                mew=0,
                alpha=0.15 if many else 0.45,
                rasterized=many,
            )
            style = {"fmt": "os"[number // len(_COLOURS) % 2], "color": colour, "ms": 3, "lw": 1}
            axes.errorbar(
                mean[chosen], rows, xerr=margin[chosen], label=f" {label} (n = {len(values)})", **style
            )
        _name_rows(axes, [regions[n] for n in chosen], units)
        figure.legend(loc="outside upper right", ncols=min(len(groups), 4), frameon=False)
        caption = (
            "A dot is a subject that covers half of the region; a bar is the mean with its 95% interval."
        )
        if len(chosen) < known.sum():
            which = "whose means differ most" if len(groups) > 1 else "that come first"
            caption += f" Of {known.sum()} regions, these are the {len(chosen)} {which}"
            caption += ", those that most subjects cover first." if (sparse & known).any() else "."
        return _saved(figure, name, title, caption)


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
    with _figure(0.6 + 0.15 * len(chosen)) as figure:
        axes = figure.subplots()
        axes.axvline(0, color="black", lw=0.6)
        for row, (region, margin) in enumerate(zip(chosen, margins, strict=True)):
            colour = _COLOURS[1] if found.p_corrected[region] <= alpha else "#777777"
            axes.errorbar(found.effect[region], row, xerr=margin, fmt="o", color=colour, ms=3, lw=1)
        _name_rows(axes, [regions[n] for n in chosen], units)
        caption = "The smallest p, with uncorrected 95% intervals. Orange is significant after correction."
        return _saved(figure, name, title, caption)


@contextmanager
def _figure(height: float) -> Iterator[Any]:
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]):
        yield Figure((_WIDTH_INCHES, height))


def _saved(figure: Any, name: str, title: str, caption: str) -> PaperFigure:
    png, svg = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI)
    figure.set_layout_engine("none")  # the layout stands, and finding it is most of the cost
    figure.savefig(svg, format="svg", dpi=_DPI, metadata={"Date": None})
    return PaperFigure(name, title, caption, png.getvalue(), svg.getvalue())


def _slices(shown: np.ndarray) -> np.ndarray:
    heights = np.flatnonzero(shown.any(axis=(0, 1))) if shown.any() else np.zeros(1)
    return np.quantile(heights, np.linspace(0.2, 0.85, _SLICES)).round().astype(int)


def _draw(axes: Any, image: Volume, extent: Volume, levels: np.ndarray, **colours: Any) -> Any:
    """The slices side by side as one image, since each pair of axes costs a tenth of a second."""
    box = extent.box(extent.data != 0, 4)[:2] if extent.data.any() else (slice(None), slice(None))
    strip = np.ma.masked_equal(np.hstack([image.data[(*box, level)].T for level in levels]), 0)
    axes.set(xticks=[], yticks=[], frame_on=False)
    aspect = image.spacing[1] / image.spacing[0]
    return axes.imshow(strip, origin="lower", interpolation="none", aspect=aspect, **colours)


def _mark(axes: Any, image: Volume, levels: np.ndarray) -> None:
    heights = [f"z = {image.affine[2, 3] + image.affine[2, 2] * level:.0f}" for level in levels]
    for x, text in ((0.08, "L"), (0.92, "R"), *enumerate(heights)):
        x += 0.5 * (text in heights)
        axes.text(x / len(levels), 1.03, text, ha="center", transform=axes.transAxes)


def _name_rows(axes: Any, names: Sequence[str], units: str) -> None:
    axes.set_yticks(
        range(len(names)), [name if len(name) < 56 else f"{name[:40]}…{name[-14:]}" for name in names]
    )
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=units)
    for row in range(0, len(names), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f3f3f3", lw=0, zorder=0)


def _mean_and_margin(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = np.isfinite(values).sum(axis=0)
    mean, spare = np.nansum(values, axis=0) / np.where(count, count, np.nan), np.maximum(count - 1, 1)
    variance = np.nansum((values - mean) ** 2, axis=0) / spare
    return mean, stats.t.ppf(0.975, spare) * np.sqrt(variance / np.maximum(count, 1))
