"""Figures of a run's maps, of their uncertainty, and of the differences that they were fitted to."""

from __future__ import annotations

import numpy as np

from ..models.parameters import Parameter
from ..models.scan.acquisition import Acquisition
from .colours import map_scale
from .figures import RunFigure
from .mosaic import columns_of_slices, mosaic
from .protocol import timing_names

_MOST_DELAYS = 10


def map_figure(
    suffix: str,
    values: np.ndarray,
    affine: np.ndarray,
    mask: np.ndarray,
    held: Parameter,
    relative: bool,
    unresolved: np.ndarray | None = None,
) -> RunFigure:
    """One estimated map. ``unresolved`` voxels are grey, and left out of the caption's numbers."""
    known = mask if unresolved is None or not (mask & ~unresolved).any() else mask & ~unresolved
    scale, title = map_scale(suffix, values[known], held.units), held.description
    low, median, high = np.percentile(values[known], (25, 50, 75))
    caption = f"Median {median:.3g}, quartiles {low:.3g} and {high:.3g} ({scale.units}), in the brain mask."
    if low == high == 0:
        caption = f"It is above 0 in {np.mean(values[mask] > 0):.0%} of the brain mask."
    if unresolved is not None and (share := unresolved[mask].mean()):
        caption = (
            f"Grey marks the {share:.0%} of the brain whose value these delays cannot resolve; the file "
            "holds "
            "a guess there. " + (caption.replace("in the brain mask", "in the rest") if share < 1 else "")
        )
    if relative and suffix == "cbf":
        title = "Relative cerebral blood flow"
        caption = "There is no usable M0, so only the pattern has meaning."
    return RunFigure(
        f"desc-map_{suffix}", title, caption, mosaic(values, affine, mask, scale, unknown=unresolved)
    )


def companion_figure(
    ending: str, values: np.ndarray, affine: np.ndarray, mask: np.ndarray, held: Parameter
) -> RunFigure:
    """A map that goes with the estimates, as an SD or a corrected CBF does, in one row of slices."""
    shown = values[mask & (values != 0)]
    scale = map_scale("sd" if "sd_" in ending else ending.rpartition("_")[2], shown, held.units)
    svg = mosaic(values, affine, mask, scale, unknown=mask & (values == 0), brief=True)
    return RunFigure(ending, held.description, f"Median {np.median(shown):.3g} ({held.units}).", svg)


def differences_figure(
    differences: np.ndarray, timing: Acquisition, affine: np.ndarray, mask: np.ndarray, relative: bool
) -> RunFigure:
    """The mean of (voxels, pairs) differences at each delay, on one scale."""
    groups = timing.measurement_groups()
    shown = np.unique(np.linspace(0, groups.max(), _MOST_DELAYS).round().astype(int))
    images = np.zeros((len(shown), *mask.shape), np.float32)
    images[:, mask] = [100 * differences[:, groups == group].mean(axis=1) for group in shown]
    firsts, labels = [int(np.argmax(groups == group)) for group in shown], []
    varied = len(set(timing.durations)) > 1
    for row in firsts:
        labels.append(f"{timing.delays[row]:.3g} s" + f" ({timing.durations[row]:.2g})" * varied)
    scale = map_scale("cbf", images[:, mask], "relative units" if relative else "% of blood M0")
    duration, delay = timing_names(timing)
    caption = (
        f"The mean of the pairs that were used, by {delay}{f' (and {duration} duration)' * varied}"
        + f", for {len(shown)} of {groups.max() + 1}" * bool(len(shown) <= groups.max())
        + ". Bright spots are label that is still in arteries."
    )
    svg = columns_of_slices(images, labels, affine, mask, scale)
    return RunFigure("desc-differences_asl", f"Control minus label by {delay}", caption, svg)
