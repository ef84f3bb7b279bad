"""The step that writes a run's CBF time series."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.derivatives.time_series import (
    SAMPLING_SIDECAR,
    SAMPLING_TABLE,
    series_ending,
    write_sampling,
)
from ...formats.io.images import load_image
from ...messages import Message
from ...models.numerics.voxel_rows import image_from_rows, voxel_rows
from ...models.parameters import PARAMETERS
from ...models.reactivity.time_series import FrameBuilder
from ...models.scan.acquisition import Acquisition
from ..base import Step, StepInputs, optional_file


class _Inputs(StepInputs):
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="the series' timing table")
    volume_edges = traits.List(
        traits.Float, usedefault=True, desc="seconds at which each volume starts, and the last one ends"
    )
    mask_file = File(exists=True, mandatory=True, desc="3D mask of the brain")
    original_file = File(exists=True, mandatory=True, desc="4D, scanner units: before drift removal")
    series_file = File(exists=True, mandatory=True, desc="4D, scanner units: the series that was subtracted")
    differences_file = File(exists=True, mandatory=True, desc="4D: the differences that were fitted")
    excluded_volumes = traits.List(traits.Int, usedefault=True, desc="the outliers' positions, from 0")
    cbf_file = File(exists=True, mandatory=True, desc="3D: the run's CBF")
    predicted_file = optional_file("4D: the estimator's fit to the differences")
    relative = traits.Bool(False, usedefault=True, desc="CBF has no absolute scale")


class CbfTimeSeries(Step):
    """Publish CBF for each pair, or for each cycle of delays. A run that has no such series gets a note."""

    input_spec = _Inputs

    def execute(self) -> dict[str, Any]:
        try:
            self._write()
        except InputError as error:
            self.note(Message("time-series-unavailable", f"No CBF time series was written. {error}"))
        return {}

    def _write(self) -> None:
        inputs, grid = self.inputs, load_image(self.inputs.mask_file, 3)
        mask = grid.data > 0

        def rows(path: str) -> np.ndarray:
            return voxel_rows(load_image(path, 4).data, mask)

        builder = FrameBuilder(inputs.acquisition, np.array(inputs.volume_edges), inputs.excluded_volumes)
        differences = rows(inputs.differences_file)
        predicted = rows(path) if (path := self.given("predicted_file")) else np.zeros(0)
        if predicted.shape != differences.shape or differences.shape[1] != len(builder):
            raise InputError("The estimator gives no fit to each difference image. Choose another.")
        corrected = builder.corrected(differences, rows(inputs.series_file), rows(inputs.original_file))
        values, sampling = builder.frames(corrected, predicted, load_image(inputs.cbf_file, 3).data[mask])
        image = image_from_rows(values, mask)
        self.publish_image(
            series_ending(inputs.relative),
            image,
            grid.affine,
            Description="Cerebral blood flow over time, without smoothing or clipping; outliers are left out",
            Units="arbitrary" if inputs.relative else PARAMETERS["cbf"].units,
            FrameTimes=sampling.times.round(3).tolist(),
        )
        self.publish(write_sampling(self.folder / SAMPLING_TABLE, sampling), SAMPLING_SIDECAR)
        self.describe("time series", "A CBF time series was computed by surround subtraction.")
