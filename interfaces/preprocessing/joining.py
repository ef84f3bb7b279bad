"""One series from the files of a joined run."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...formats.io.images import load_image, save_image
from ...messages import Message
from ...models.preprocessing.brightness import slice_levels
from ..base import Step, StepInputs, StepOutputs

_MOST_M0_SPREAD = 0.05


class _Inputs(StepInputs):
    series_files = traits.List(File(exists=True), mandatory=True, desc="on one grid, in order")
    sources = traits.List(traits.Str, usedefault=True, desc="the same, relative to their dataset")
    m0_volumes = traits.List(traits.Int, usedefault=True, desc="of the joined series, which should be alike")


class _Outputs(StepOutputs):
    series_file = File(exists=True, desc="4D")


class JoinSeries(Step):
    """Put the volumes of several files in one."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        self.record["JoinedSources"] = list(self.inputs.sources)
        images = [load_image(path, 4, keep_nan=True) for path in self.inputs.series_files]
        series = np.concatenate([image.data for image in images], axis=3)
        if len(self.inputs.m0_volumes) > 1:
            levels = slice_levels(np.nan_to_num(series[..., self.inputs.m0_volumes])).sum(axis=1)
            if np.ptp(levels) > _MOST_M0_SPREAD * levels.mean():
                text = (
                    f"The M0 volumes of the joined runs differ by {np.ptp(levels) / levels.mean():.0%}. If "
                    "the scanner's gain changed between them, the delays are on different scales and the "
                    "maps are wrong."
                )
                self.warn(Message("joined-gain-differs", text))
        return {"series_file": save_image(self.folder / "joined.nii", series, images[0].affine)}
