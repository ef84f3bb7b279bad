"""Reading a run's voxels, once."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.bids.run import Run
from ...formats.io.images import Image, load_image, save_image
from ...messages import Message
from ...models.preprocessing.echo_decay import without_drowned_echoes
from ...models.preprocessing.missing_samples import fill_missing
from ...models.preprocessing.motion.estimation import contrast_groups
from ...models.preprocessing.volume_order import check_order
from ...models.scan.acquisition import Acquisition
from ..base import Step, StepInputs, StepOutputs, optional_file


class _Inputs(StepInputs):
    run = traits.Instance(Run, mandatory=True, desc="from aslflow.formats.read_run")
    asl_file = optional_file("a NIfTI to use in place of the run's image, with the same volumes")
    source_files = traits.List(File(exists=True), desc="the run's files, so that a change recomputes")
    ignore_slice_timing = traits.Bool(False, usedefault=True, desc="treat all slices as read at once")


class _Outputs(StepOutputs):
    series_file = File(exists=True, desc="4D, scanner units: float32, without NaN")
    usable_file = File(exists=True, desc="3D mask of the voxels that were measured")
    acquisition = traits.Instance(Acquisition, desc="the timing table, corrected where the images refute it")


class LoadRun(Step):
    """Decompress a run's series, mend its missing samples, and hold its timing table against it."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        run = self.inputs.run
        acquisition = run.acquisition
        self.warn(*run.warnings)
        self.note(*run.notes)
        if self.inputs.ignore_slice_timing and any(acquisition.slice_offsets):
            acquisition = replace(acquisition, slice_offsets=np.zeros(len(acquisition.slice_offsets)))
            self.warn(
                Message(
                    "slice-timing-ignored", "Slice timing was ignored on request, so later slices read low."
                )
            )
        path = self.inputs.asl_file or run.image
        image = load_image(path, 4, keep_nan=True)
        if run.echo_files and not self.inputs.asl_file:
            later = (load_image(echo, 4, keep_nan=True).data for echo in run.echo_files[1:])
            echoes = np.stack([image.data, *later], axis=4)
            image = Image(np.asfortranarray(echoes.reshape(*echoes.shape[:3], -1)), image.affine)
        if image.data.shape[3] != len(acquisition):
            raise InputError(f"{path} has {image.data.shape[3]} volumes, and the run {len(acquisition)}.")
        unused = acquisition.indices("noRF", "n/a")
        image.data[..., unused] = 0
        usable, filled = fill_missing(image.data, contrast_groups(acquisition))
        acquisition, doubts = check_order(image.data, acquisition)
        acquisition, drowned = without_drowned_echoes(image.data, acquisition)
        self.warn(*doubts)
        self.note(*drowned)
        if filled:
            self.note(
                Message(
                    "samples-filled",
                    f"{filled} NaN samples were replaced by the mean of their voxel's repeats.",
                )
            )
        return {
            "series_file": save_image(self.folder / "series.nii", image.data, image.affine),
            "usable_file": save_image(
                self.folder / "usable.nii", usable & image.data.any(axis=3), image.affine
            ),
            "acquisition": acquisition,
        }
