"""Figures of measured and modelled fingerprints (Lahiri 2020, Figure 7), and of the model's residuals."""

from __future__ import annotations

import numpy as np

from ..models.estimators.fingerprint.misfit import ModelTest
from ..models.estimators.fingerprint.networks import CUTOFF, high_pass
from .charts import COLOURS, Panel, Trace, chart
from .figures import RunFigure

_SETTLING_FRAMES = round(2.5 / CUTOFF)  # the length of the high-pass filter's start-up transient


def fingerprint_figure(measured: np.ndarray, modelled: np.ndarray) -> RunFigure:
    """Plot the mean measured and modelled signals, (frames,), before and after high-pass filtering."""
    unfiltered = np.array([measured, modelled], float) / measured[0]
    filtered = 100 * high_pass(unfiltered)
    filtered[:, : min(_SETTLING_FRAMES, len(measured) // 2)] = np.nan
    frames = np.arange(1, len(measured) + 1)
    panels = [
        Panel(
            label,
            [Trace(frames, data, "Measured", points=True), Trace(frames, model, "Modelled", COLOURS[1])],
        )
        for label, (data, model) in (("Before filtering", unfiltered), ("After filtering (%)", filtered))
    ]
    caption = (
        "The mean signal in the brain mask is shown relative to its first frame. Before high-pass filtering "
        "(top), it depends mostly on T1 and the flip angle. After filtering (bottom), it shows the pattern "
        "of label, control and silent frames from which perfusion is estimated; the filter's start-up "
        "transient is omitted. If the measured and modelled signals differ, either the timing in the sidecar "
        "is wrong or the model does not describe this scan."
    )
    title = "Fingerprint: measured and modelled"
    return RunFigure("desc-fingerprint_asl", title, caption, chart(panels, "Frame"))


def residual_figure(test: ModelTest) -> RunFigure:
    """Plot the mean residuals of the shortest, middle and longest T1 classes, with the limits of noise."""
    frames, panels = np.arange(1, test.residuals.shape[1] + 1), []
    for rank in sorted({0, len(test.t1) // 2, len(test.t1) - 1}):
        limit = 2 * 100 * test.noise[rank]
        traces = [
            Trace(frames, 100 * test.residuals[rank], "Residual", points=True),
            Trace(frames[[0, -1]], [limit, limit], "2 SD of noise", COLOURS[1]),
            Trace(frames[[0, -1]], [-limit, -limit], "", COLOURS[1]),
        ]
        panels.append(Panel(f"Residual at T1 = {test.t1[rank]:.2f} s (% of M0)", traces))
    dropped = frames[np.isnan(test.residuals[0])].tolist()
    svg = chart(panels, "Frame", height=170, shaded=dropped, shade_label="Excluded")
    caption = (
        "Each panel shows the measured minus the modelled signal, averaged over voxels of similar T1. If the "
        "model fits, about 95% of the points lie between the lines and form no pattern. The mean squared "
        f"residual is {test.ratio:.2f} times that expected from noise."
    )
    if test.cause:
        caption += f" The most likely cause of the misfit is: {test.cause.replace('-', ' ')}."
    title = f"Test of the fingerprint model: {'passed' if test.passed else 'failed'}"
    return RunFigure("desc-modeltest_asl", title, caption, svg)
