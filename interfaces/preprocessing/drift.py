"""Removing drift from a series."""

from __future__ import annotations

from typing import Any

from nipype.interfaces.base import File, traits

from ...formats.io.images import load_image, save_image
from ...messages import Message
from ...models.numerics.voxel_rows import put_rows, voxel_rows
from ...models.preprocessing.drift import find_drift
from ...models.scan.acquisition import Acquisition
from ..base import Step, StepInputs, StepOutputs

_MIN_NOTED_DRIFT = 0.005  # fraction of the static signal


class _Inputs(StepInputs):
    series_file = File(
        exists=True, mandatory=True, desc="4D ASL series in scanner units, after motion correction"
    )
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="the timing table of series_file")
    mask_file = File(exists=True, mandatory=True, desc="3D mask of the brain, within which drift is removed")


class _Outputs(StepOutputs):
    series_file = File(exists=True, desc="4D, scanner units: without drift; the input itself if it has none")


class RemoveDrift(Step):
    """Subtract a slow trend from each voxel's labels and controls, without changing their means."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        series, mask = load_image(self.inputs.series_file, 4), load_image(self.inputs.mask_file, 3).data > 0
        brain = voxel_rows(series.data, mask)
        if (drift := find_drift(brain, self.inputs.acquisition)) is None:
            self.record["Drift"] = {"Removed": False, "Change": 0.0}
            return {"series_file": self.inputs.series_file}
        self.record["Drift"] = {"Removed": True, "Change": round(drift.change, 5)}
        self.describe("drift", "Drift was removed as a polynomial in time in each voxel.")
        if abs(drift.change) > _MIN_NOTED_DRIFT:
            self.note(
                Message(
                    "drift-removed",
                    f"The signal drifted by {drift.change:+.1%} over the series. The drift was removed.",
                )
            )
        put_rows(series.data, mask, brain - drift.signal)
        return {"series_file": save_image(self.folder / "detrended.nii", series.data, series.affine)}
