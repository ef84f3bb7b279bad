"""The group's figures for a paper, each as PNG and SVG."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from ...formats.anatomy.manifest import upright
from ...models.anatomy.volume import Volume
from ...models.group.inference import ContrastResults
from ..colours import ColourScale, map_scale, robust_maximum
from ..plotting import print_png, print_svg
from .panels import GROUP_COLOURS, plot_intervals, region_rows, slice_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_REGIONS = 40
_SIGNED_COLORMAP = "RdBu_r"
_MANY_DOTS = 3000  # in one group; more are drawn fainter, and as an image to keep the SVG small


@dataclass(frozen=True)
class PaperFigure:
    """A figure in both formats. ``name`` is that of its files, without the extension."""

    name: str
    title: str
    caption: str
    png: bytes
    svg: bytes

    @classmethod
    def of(cls, figure: Figure, name: str, title: str, caption: str) -> PaperFigure:
        """Save a matplotlib figure in both formats."""
        return cls(name, title, caption, print_png(figure), print_svg(figure))


def mean_maps_figure(
    name: str, title: str, rows: Mapping[str, np.ndarray], affine: np.ndarray, suffix: str, units: str
) -> PaperFigure:
    """Draw a row of axial slices for each map, all on one colour scale.

    Parameters
    ----------
    name, title
        Of the figure.
    rows, affine
        (X, Y, Z) maps by their label, with 0 where nothing is shown; and their (4, 4) affine.
    suffix, units
        The maps' BIDS suffix, which chooses the colormap, and their units.
    """
    maps = [upright(Volume(values, affine)) for values in rows.values()]
    scale = map_scale(suffix, np.concatenate([each.data[each.data != 0] for each in maps]), units)
    shown = maps[0].with_data(np.any([each.data != 0 for each in maps], axis=0))
    caption = "Only voxels that are inside the brain mask of at least half of the subjects are shown."
    with slice_rows(shown, len(rows)) as layout:
        for row, (label, each) in enumerate(zip(rows, maps, strict=True)):
            layout.show(row, label, (each, scale))
        layout.add_colour_bar((len(rows) - 1) / 2, scale)
        return PaperFigure.of(layout.figure, name, title, caption)


def contrast_figure(
    name: str,
    spec: str,
    effect: np.ndarray,
    passed: np.ndarray,
    mean: np.ndarray,
    affine: np.ndarray,
    units: str,
) -> PaperFigure:
    """Draw the unthresholded effect, and below it the significant voxels over the mean map.

    Parameters
    ----------
    name, spec
        The figure's name, and the contrast as it was given to ``--contrast``.
    effect, passed, mean
        (X, Y, Z) maps: the effect size; t where it is significant and 0 elsewhere; and the group's mean.
    affine
        (4, 4), of the maps.
    units
        Of the effect.
    """
    size, t, background = (upright(Volume(values, affine)) for values in (effect, passed, mean))
    most_significant = int(np.count_nonzero(t.data, axis=(0, 1)).argmax()) if t.data.any() else None
    limit = float(np.percentile(np.abs(effect[effect != 0]), 99.5)) if effect.any() else 1.0
    limit = float(np.abs(effect[passed != 0]).max(initial=limit))  # or a small lesion would look weaker
    effect_scale = ColourScale(limit, _SIGNED_COLORMAP, units.replace(" per ", "\nper "), -limit)
    t_limit = float(np.abs(passed).max()) or 1.0
    t_scale = ColourScale(t_limit, _SIGNED_COLORMAP, "t", -t_limit)
    caption = (
        "The top row shows the effect size without a threshold. The bottom row shows t in the significant "
        "voxels, over the group's mean map."
    )
    with slice_rows(background.with_data(background.data != 0), 2, most_significant) as layout:
        layout.show(0, "effect", (size, effect_scale))
        layout.add_colour_bar(0, effect_scale)
        layout.show(1, "significant", (background, ColourScale(1.3 * robust_maximum(mean))), (t, t_scale))
        layout.add_colour_bar(1, t_scale)
        return PaperFigure.of(layout.figure, name, f"{spec}: voxelwise test", caption)


def regions_figure(
    name: str, title: str, regions: Sequence[str], groups: Mapping[str, np.ndarray], units: str
) -> PaperFigure:
    """Plot each subject's value in each region, and each group's mean with its 95% confidence interval.

    Parameters
    ----------
    name, title
        Of the figure.
    regions
        Their names. At most ``MOST_REGIONS`` are shown.
    groups
        (subjects, regions) values by group, NaN where a subject's scan does not cover a region.
    units
        The label of the x axis.
    """
    counts = np.array([np.isfinite(values).sum(axis=0) for values in groups.values()])
    measured = counts.any(axis=0)
    means, margins = np.array([_mean_and_margin(values) for values in groups.values()]).swapaxes(0, 1)
    spread = np.nan_to_num(np.fmax.reduce(means) - np.fmin.reduce(means))
    # Regions that few subjects cover differ most by chance, and would crowd out the others.
    sparse = (counts < [[len(values) / 2] for values in groups.values()]).any(axis=0)
    chosen = np.sort(np.lexsort((-spread, sparse, ~measured))[: min(MOST_REGIONS, measured.sum())])
    caption = (
        "Each small dot is a subject whose scan covers at least half of the region. Large dots are means, "
        "and bars are their 95% confidence intervals where there are at least three subjects."
    )
    if len(chosen) < measured.sum():
        caption += f" Only {len(chosen)} of the {measured.sum()} regions are shown: "
        caption += "those whose group means differ most." if len(groups) > 1 else "the first in the atlas."
        if (sparse & measured).any():
            caption += " Regions with values for at least half of each group were preferred."
    legend = [f"{label} (n = {np.isfinite(values).any(axis=1).sum()})" for label, values in groups.items()]
    jitter, lane = np.random.default_rng(0), 0.8 / len(groups)
    with region_rows([regions[n] for n in chosen], units, 6.5 + 3.6 * len(groups), legend) as (figure, axes):
        for number, (values, colour) in enumerate(zip(groups.values(), GROUP_COLOURS, strict=False)):
            dots, rows = values[:, chosen], np.arange(len(chosen)) - 0.4 + lane * (number + 0.5)
            heights, many = rows + jitter.uniform(-0.3, 0.3, dots.shape) * lane, dots.size > _MANY_DOTS
            style: dict[str, Any] = {"color": colour, "alpha": 0.15 if many else 0.45, "rasterized": many}
            axes.plot(dots.ravel(), heights.ravel(), "o", markersize=1.8, gid="subjects", **style)
            plot_intervals(axes, rows, means[number, chosen], margins[number, chosen], colour)
        return PaperFigure.of(figure, name, title, caption)


def effects_figure(
    name: str,
    title: str,
    regions: Sequence[str],
    found: ContrastResults,
    freedom: np.ndarray,
    alpha: float,
    units: str,
) -> PaperFigure:
    """Plot the effect and its 95% confidence interval in the regions with the smallest p-values.

    Parameters
    ----------
    name, title
        Of the figure.
    regions, found, freedom
        Each region's name, test result and degrees of freedom.
    alpha
        The corrected p-value up to which a region is marked as significant.
    units
        Of the effect.
    """
    chosen = np.argsort(found.p)[: min(MOST_REGIONS // 2, np.isfinite(found.p).sum())]
    margins = stats.t.ppf(0.975, freedom[chosen]) * found.standard_error[chosen]
    effects, significant = found.effect[chosen], found.p_corrected[chosen] <= alpha
    caption = (
        "These are the regions with the smallest p-values. Bars are 95% confidence intervals, not corrected "
        "for multiple comparisons. Orange marks the regions that are significant after correction."
    )
    with region_rows([regions[n] for n in chosen], units, 11) as (figure, axes):
        axes.plot([0, 0], axes.get_ylim(), color="black", linewidth=0.6)
        for rows, colour in ((significant, GROUP_COLOURS[1]), (~significant, GROUP_COLOURS[-1])):
            plot_intervals(axes, np.flatnonzero(rows), effects[rows], margins[rows], colour)
        return PaperFigure.of(figure, name, title, caption)


def _mean_and_margin(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and half of its 95% confidence interval, ignoring NaN."""
    count = np.isfinite(values).sum(axis=0)
    mean, freedom = np.nansum(values, axis=0) / np.where(count, count, np.nan), np.maximum(count - 1, 1)
    variance = np.nansum((values - mean) ** 2, axis=0) / freedom
    # Two subjects' interval is 25 standard errors wide, and would squeeze all the dots into one.
    return mean, stats.t.ppf(0.975, freedom) * np.sqrt(variance / np.where(count > 2, count, np.nan))
