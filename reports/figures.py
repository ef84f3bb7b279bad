"""The figures of one run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..models.quality.measures import repeat_variance
from ..models.scan.acquisition import Acquisition
from .charts import COLOURS, Panel, Trace, chart
from .mosaic import Outline, mosaic

_TRANSIT_BANDS = ("Earliest", "Middle", "Latest")


@dataclass(frozen=True)
class RunFigure:
    """An SVG, and the BIDS ending that it is published under."""

    ending: str
    title: str
    caption: str
    svg: str


def mask_figure(reference: np.ndarray, affine: np.ndarray, mask: np.ndarray) -> RunFigure:
    """The mask over the reference image, with the whole head in view so that missed brain shows."""
    head = mask | (reference > 0.3 * np.percentile(reference, 98))
    svg = mosaic(reference, affine, head, outlines=[Outline(mask, "#ff5a4d", "Brain mask")])
    caption = "The outline should hold all of the brain, cerebellum included, and no scalp or eyes."
    return RunFigure("desc-brain_mask", "Brain mask", caption, svg)


def motion_figure(confounds: Mapping[str, np.ndarray]) -> RunFigure | None:
    """The confounds table, with the volumes that were left out shaded; None if it has no course to show."""
    volumes = np.arange(len(confounds["outlier"]))

    def three(prefix: str, factor: float) -> list[Trace]:
        pairs = zip("xyz", COLOURS, strict=False)
        return [
            Trace(volumes, confounds[f"{prefix}_{axis}"] * factor, axis, colour) for axis, colour in pairs
        ]

    panels = [Panel("DVARS", [Trace(volumes, confounds["dvars"], colour="#5b6675")])]
    panels *= int(np.count_nonzero(confounds["dvars"] > 0) > 1)
    if np.count_nonzero(confounds["framewise_displacement"] > 0):
        displacement = Trace(volumes, confounds["framewise_displacement"], colour=COLOURS[3])
        panels[:0] = [
            Panel("Translation (mm)", three("trans", 1), (-0.25, 0.25)),
            Panel("Rotation (degrees)", three("rot", 180 / np.pi), (-0.25, 0.25)),
            Panel("Framewise displacement (mm)", [displacement], (0, 0.5)),
        ]
    if not panels:
        return None
    outliers = volumes[confounds["outlier"] > 0]
    caption = (
        f"{len(outliers) or 'None'} of the {len(volumes)} volumes were left out as outliers. DVARS is the "
        "change in the image since the volume before."
    )
    svg = chart(panels, "Volume", height=90, shaded=outliers.tolist(), shade_label="left out")
    return RunFigure("desc-motion_timeseries", "Motion and outliers", caption, svg)


def difference_fit_figure(
    data: np.ndarray, fitted: np.ndarray, timing: Acquisition, att: np.ndarray | None, relative: bool
) -> RunFigure:
    """Control minus label, (voxels, pairs) in fractions of blood M0, beside the model's prediction."""
    y_label, groups = _difference_label(relative), timing.measurement_groups()
    if groups.max() == 0:
        pairs = np.arange(1, len(groups) + 1)
        traces = [
            Trace(pairs, 100 * data.mean(axis=0), "data", points=True),
            Trace(pairs, 100 * fitted.mean(axis=0), "model", COLOURS[1]),
        ]
        caption = (
            "The brain's mean in each pair that was used. With one delay the model matches the average by "
            "construction; look for drift and stray pairs."
        )
        return RunFigure("desc-fit_cbf", "Fit against data", caption, chart([Panel(y_label, traces)], "Pair"))
    counts = np.bincount(groups)
    times = np.bincount(groups, timing.times) / counts
    traces = []
    for colour, (label, voxels) in zip(COLOURS, _bands(att, len(data)), strict=False):
        course, model = 100 * data[voxels].mean(axis=0), 100 * fitted[voxels].mean(axis=0)
        variance, _ = repeat_variance(course, groups)
        traces += [
            Trace(
                times, np.bincount(groups, course) / counts, label, colour, True, np.sqrt(variance / counts)
            ),
            Trace(times, np.bincount(groups, model) / counts, colour=colour),
        ]
    caption = (
        "Dots are the measured means, with standard errors where there are repeats; lines join the model's "
        "values at the same times." + " The times are those of the first slice." * bool(timing.slice_offsets)
    )
    x_label = "Inversion time (s)" if timing.pulsed else "Label duration plus delay (s)"
    return RunFigure("desc-fit_cbf", "Fit against data", caption, chart([Panel(y_label, traces)], x_label))


def echo_fit_figure(data: np.ndarray, fitted: np.ndarray, timing: Acquisition, relative: bool) -> RunFigure:
    """The brain's mean of (voxels, pairs) against the echo time, at the delays that have most signal."""
    groups, shape = timing.measurement_groups(), (-1, len(timing.echoes))
    course, model, delays = (
        (np.bincount(groups, values) / np.bincount(groups)).reshape(shape)
        for values in (100 * data.mean(axis=0), 100 * fitted.mean(axis=0), timing.delays)
    )
    traces = []
    for colour, row in zip(COLOURS, sorted(np.argsort(-course[:, 0])[: len(COLOURS)]), strict=False):
        traces += [
            Trace(timing.echoes, course[row], f"{delays[row, 0]:.3g} s", colour, True),
            Trace(timing.echoes, model[row], colour=colour),
        ]
    caption = (
        "Dots are the brain's means at each delay, and lines the model's. Label that is still in vessels "
        "decays more slowly than label in tissue, which is what gives the exchange time."
    )
    svg = chart([Panel(_difference_label(relative), traces)], "Echo time (s)")
    return RunFigure("desc-fit_texch", "Decay across the echoes", caption, svg)


def _difference_label(relative: bool) -> str:
    return "Control minus label (" + ("relative units)" if relative else "% of blood M0)")


def series_fit_figure(data: np.ndarray, fitted: np.ndarray) -> RunFigure:
    """The unsubtracted signal, (voxels, volumes), beside the model's prediction."""
    volumes = np.arange(data.shape[1])
    course, model = data.mean(axis=0), fitted.mean(axis=0)
    signal = [Trace(volumes, course, "data", points=True), Trace(volumes, model, "model", COLOURS[1])]
    panels = [
        Panel("Signal (scanner units)", signal, ()),
        Panel("Data minus model", [Trace(volumes, course - model, colour="#5b6675")]),
    ]
    caption = "The brain's mean in each volume, and what the model leaves unexplained."
    return RunFigure("desc-fit_cbf", "Fit against data", caption, chart(panels, "Volume", height=170))


def _bands(att: np.ndarray | None, count: int) -> list[tuple[str, np.ndarray]]:
    """Thirds of the brain by transit time, whose curves differ in shape."""
    if att is None or count < len(_TRANSIT_BANDS):
        return [("Whole brain", np.arange(count))]
    thirds = zip(_TRANSIT_BANDS, np.array_split(np.argsort(att, kind="stable"), 3), strict=True)
    return [(f"{name} third (ATT {np.median(att[voxels]):.2f} s)", voxels) for name, voxels in thirds]
