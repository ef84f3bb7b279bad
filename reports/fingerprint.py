"""Measured against modelled fingerprints (Lahiri 2020, Figure 7), and the test of the model."""

from __future__ import annotations

import numpy as np

from ..models.estimators.fingerprint.filtering import CUTOFF, high_pass
from ..models.estimators.fingerprint.misfit import ModelTest
from .charts import COLOURS, Panel, Trace, chart
from .figures import RunFigure

_TITLE = "Fingerprint: measured and modelled"
_CAPTION = (
    "The mean signal of the brain mask, relative to its first frame, before and after the high-pass filter. "
    "The upper curves are set by T1 and flip angle. The lower ones show the pattern of label, control and "
    "silence, from which perfusion is read; the filter's response to the first frame is left out. Where the "
    "curves part, the sidecar's timing or the model does not describe the scan."
)
_SETTLING_FRAMES = round(2.5 / CUTOFF)


def fingerprint_figure(measured: np.ndarray, modelled: np.ndarray) -> RunFigure:
    """The figure of two mean signals (N,)."""
    plain = np.array([measured, modelled], float) / measured[0]
    filtered = 100 * high_pass(plain)
    filtered[:, : min(_SETTLING_FRAMES, len(measured) // 2)] = np.nan
    frames = np.arange(1, len(measured) + 1)

    def panel(label: str, curves: np.ndarray) -> Panel:
        return Panel(
            label,
            [
                Trace(frames, curves[0], "Measured", COLOURS[0], points=True),
                Trace(frames, curves[1], "Modelled", COLOURS[1]),
            ],
        )

    svg = chart([panel("Before filtering", plain), panel("After filtering (%)", filtered)], "Frame")
    return RunFigure("desc-fingerprint_asl", _TITLE, _CAPTION, svg)


def residual_figure(test: ModelTest) -> RunFigure:
    """The mean residuals of the shortest, middle and longest T1s, against what noise would give."""
    frames, panels = np.arange(1, test.residuals.shape[1] + 1), []
    for rank in sorted({0, len(test.t1) // 2, len(test.t1) - 1}):
        limit = 200 * test.noise[rank]
        traces = [
            Trace(frames, 100 * test.residuals[rank], "Residual", COLOURS[0], points=True),
            Trace(frames[[0, -1]], [limit, limit], "2 SD of noise", COLOURS[1]),
            Trace(frames[[0, -1]], [-limit, -limit], "", COLOURS[1]),
        ]
        panels.append(Panel(f"T1 {test.t1[rank]:.2f} s (% of M0)", traces))
    dropped = frames[np.isnan(test.residuals[0])].tolist()
    svg = chart(panels, "Frame", height=170, shaded=dropped, shade_label="Left out" * bool(dropped))
    cause = f" The likely cause: {test.cause.replace('-', ' ')}." if test.cause else ""
    caption = (
        "Measured minus modelled signal, averaged over voxels of like T1. Where the model holds, about 19 "
        f"in 20 points lie between the lines, in no pattern. Their power is {test.ratio:.2f} times that of "
        "noise."
    )
    title = f"Test of the fingerprint model: {'passed' if test.passed else 'failed'}"
    return RunFigure("desc-modeltest_asl", title, caption + cause, svg)
