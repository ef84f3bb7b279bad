"""Tissue T2 from a run's static images at several echoes."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...formats.bids.run import M0Source
from ...formats.io.images import load_image
from ...models.preprocessing.echo_decay import static_t2
from ...models.scan.acquisition import Acquisition
from ..base import Step, StepInputs, StepOutputs, optional_file


class _Inputs(StepInputs):
    series_file = File(exists=True, mandatory=True, desc="4D ASL series, after motion correction")
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="the timing table of series_file")
    mask_file = File(exists=True, mandatory=True, desc="3D mask of the brain")
    source = traits.Instance(M0Source, mandatory=True, desc="for the echo times of M0")
    m0_volumes_file = optional_file("M0 volumes on the same grid")


class _Outputs(StepOutputs):
    t2_file = optional_file("3D: T2 in seconds; None if no static image has three echoes")


class StaticT2(Step):
    """Fit the T2 of static tissue to the echoes of the controls or, if those are too few, of M0."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        inputs, grid = self.inputs, load_image(self.inputs.mask_file, 3)
        mask, rows = grid.data > 0, inputs.acquisition.indices("control")
        t2, origin = None, "the controls"
        if len(rows):
            signals = load_image(inputs.series_file, 4).data[mask][:, rows]
            t2 = static_t2(signals, np.take(inputs.acquisition.echo_times, rows))
        if t2 is None and inputs.m0_volumes_file and inputs.source.echo_offsets:
            signals, origin = load_image(inputs.m0_volumes_file, 4).data[mask], "M0"
            t2 = static_t2(signals, np.array(inputs.source.echo_offsets))
        if t2 is None:
            return {"t2_file": None}
        text = f"T2 of static tissue was fitted to the echoes of {origin}, with a separate term for CSF."
        self.describe("t2", text)
        image = np.zeros(mask.shape, np.float32)
        image[mask] = t2
        return {
            "t2_file": self.publish_image(
                "desc-static_T2map", image, grid.affine, Units="s", Description=text
            )
        }
