"""Loading a run's series from its file or files."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.bids.run import Run
from ...formats.io.images import Image, load_image, save_image
from ...messages import Message
from ...models.preprocessing.brightness import slice_levels
from ...models.preprocessing.echo_decay import drop_noisy_echoes
from ...models.preprocessing.missing_samples import fill_missing
from ...models.preprocessing.volume_order import check_order
from ...models.scan.acquisition import Acquisition
from ..base import Step, StepInputs, StepOutputs, optional_file

_MAX_M0_SPREAD = 0.05  # the range of the joined runs' M0 brightness, as a fraction of its mean


class _LoadInputs(StepInputs):
    run = traits.Instance(Run, mandatory=True, desc="from aslflow.formats.read_run")
    asl_file = optional_file("a NIfTI to use in place of the run's image, with the same volumes")
    source_files = traits.List(File(exists=True), desc="the run's files, so that a change recomputes")
    ignore_slice_timing = traits.Bool(False, usedefault=True, desc="treat all slices as read at once")


class _LoadOutputs(StepOutputs):
    series_file = File(exists=True, desc="4D, scanner units: float32, without NaN")
    usable_file = File(exists=True, desc="3D mask of the voxels that were measured")
    acquisition = traits.Instance(Acquisition, desc="the timing table, corrected to match the images")


class LoadRun(Step):
    """Decompress a run's series, fill its missing samples, and test its timing table against the images."""

    input_spec = _LoadInputs
    output_spec = _LoadOutputs

    def execute(self) -> dict[str, Any]:
        run = self.inputs.run
        acquisition = run.acquisition
        self.warn(*run.warnings)
        self.note(*run.notes)
        if self.inputs.ignore_slice_timing and any(acquisition.slice_offsets):
            acquisition = replace(acquisition, slice_offsets=np.zeros(len(acquisition.slice_offsets)))
            self.warn(
                Message(
                    "slice-timing-ignored",
                    "SliceTiming was ignored because of --ignore slicetiming. Slices that are acquired later "
                    "have a longer delay than was assumed, so their CBF is too low.",
                )
            )
        path = self.inputs.asl_file or run.image
        image = load_image(path, 4, keep_nan=True)
        if run.echo_files and not self.inputs.asl_file:
            later = (load_image(echo, 4, keep_nan=True).data for echo in run.echo_files[1:])
            echoes = np.stack([image.data, *later], axis=4)
            image = Image(np.asfortranarray(echoes.reshape(*echoes.shape[:3], -1)), image.affine)
        if image.data.shape[3] != len(acquisition):
            raise InputError(
                f"{path} has {image.data.shape[3]} volumes, but the run's aslcontext.tsv describes "
                f"{len(acquisition)}. The two must match."
            )
        unused = acquisition.indices("noRF", "n/a")
        image.data[..., unused] = 0
        usable, filled = fill_missing(image.data, acquisition.readout.contrast_groups())
        acquisition, order_warnings = check_order(image.data, acquisition)
        acquisition, echo_notes = drop_noisy_echoes(image.data, acquisition)
        self.warn(*order_warnings)
        self.note(*echo_notes)
        if filled:
            self.note(
                Message(
                    "samples-filled",
                    f"{filled} NaN samples were replaced by the mean of the same voxel's repeats.",
                )
            )
        return {
            "series_file": save_image(self.folder / "series.nii", image.data, image.affine),
            "usable_file": save_image(
                self.folder / "usable.nii", usable & image.data.any(axis=3), image.affine
            ),
            "acquisition": acquisition,
        }


class _JoinInputs(StepInputs):
    series_files = traits.List(File(exists=True), mandatory=True, desc="on one grid, in order")
    sources = traits.List(traits.Str, usedefault=True, desc="those files, relative to their dataset")
    m0_volumes = traits.List(traits.Int, usedefault=True, desc="indices of M0 volumes that should be equal")


class _JoinOutputs(StepOutputs):
    series_file = File(exists=True, desc="4D: the volumes of all the files")


class JoinSeries(Step):
    """Concatenate the volumes of several files into one series."""

    input_spec = _JoinInputs
    output_spec = _JoinOutputs

    def execute(self) -> dict[str, Any]:
        self.record["JoinedSources"] = list(self.inputs.sources)
        images = [load_image(path, 4, keep_nan=True) for path in self.inputs.series_files]
        series = np.concatenate([image.data for image in images], axis=3)
        if len(self.inputs.m0_volumes) > 1:
            levels = slice_levels(np.nan_to_num(series[..., self.inputs.m0_volumes])).sum(axis=1)
            if np.ptp(levels) > _MAX_M0_SPREAD * levels.mean():
                text = (
                    f"The M0 volumes of the joined runs differ by {np.ptp(levels) / levels.mean():.0%} in "
                    "brightness. If the receiver gain changed between the runs, their delays are on "
                    "different scales and the maps are wrong. Check that the runs were acquired with the "
                    "same gain."
                )
                self.warn(Message("joined-gain-differs", text))
        return {"series_file": save_image(self.folder / "joined.nii", series, images[0].affine)}
