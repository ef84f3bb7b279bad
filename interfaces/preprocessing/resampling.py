"""The step that applies motion and distortion correction to a series and its M0, in a single resampling."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError, UsageError
from ...formats.io.images import Image, load_image, save_image
from ...messages import Message
from ...models.numerics.resampling import resample
from ...models.preprocessing.distortion.field import Readout, Warp, resample_smoothly
from ...models.preprocessing.masking import fraction_outside
from ...models.preprocessing.motion.correction import Distortion, aligned_series, volumes_on_grid
from ...models.scan.acquisition import Acquisition
from ..base import Step, StepInputs, StepOutputs, optional_file

_MAX_FRACTION_WITHOUT_M0 = 0.15  # of the head in the series; more gives a warning


def transforms_trait(desc: str) -> Any:
    """Declare a trait for 4x4 matrices, or None. They are nested lists, which Nipype hashes in full."""
    return traits.Either(None, traits.List(), usedefault=True, desc=desc)


class RunInputs(StepInputs):
    """The inputs that describe a run before any correction."""

    series_file = File(exists=True, mandatory=True, desc="4D ASL series, in scanner units")
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="the timing table of series_file")
    m0_files = traits.List(
        File(exists=True), usedefault=True, desc="separate M0 images, 3D or 4D, on any grid"
    )


class ResampledOutputs(StepOutputs):
    """A series and its M0 on one grid."""

    series_file = File(exists=True, desc="4D, scanner units: aligned with the first label or control volume")
    m0_volumes_file = traits.Either(
        None,
        File(exists=True),
        desc="4D, scanner units: the separate M0 scans, or else the series' own M0 volumes",
    )


class _Inputs(RunInputs):
    transforms = transforms_trait(
        "one 4x4 matrix per volume, in mm: from the reference's world points to the volume's"
    )
    m0_transforms = transforms_trait("a list like transforms for each of m0_files")
    field_file = optional_file("3D: Hz on the series' grid, at the undistorted positions")
    readout = traits.Instance(Readout, desc="the series' phase encoding, which field_file needs")
    m0_readouts = traits.List(
        traits.Instance(Readout), usedefault=True, desc="one for each of m0_files; by default the series'"
    )
    usable_file = optional_file("3D mask of the voxels that were measured")


class _Outputs(ResampledOutputs):
    usable_file = optional_file("3D mask of the measured voxels, after distortion correction")


class ResampleRun(Step):
    """Apply motion and distortion correction to a series and its M0 volumes, in one interpolation."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        inputs, error_removed = self.inputs, False
        series = load_series(inputs.series_file, inputs.acquisition)
        self._warp = self._load_warp(series)
        distortion = self._distortion(inputs.readout, series.affine)
        if inputs.transforms is not None or distortion:
            transforms = np.array(inputs.transforms or [np.eye(4)] * len(inputs.acquisition))
            data, error_removed = aligned_series(
                series.data, series.affine, transforms, inputs.acquisition, inputs.num_threads, distortion
            )
            series, text = Image(data, series.affine), "The volumes were resampled once with cubic splines."
            if error_removed:
                text += " The remaining interpolation error was fitted from the displacements and removed."
            self.describe("resampling", text)
        self.record["MotionCorrection"] = {"InterpolationErrorRemoved": error_removed}
        m0 = series.data[..., inputs.acquisition.indices("m0scan")]
        if count := len(inputs.m0_files):
            readouts = inputs.m0_readouts if len(inputs.m0_readouts) == count else [inputs.readout] * count
            files = zip(inputs.m0_files, inputs.m0_transforms or [None] * count, readouts, strict=True)
            m0 = np.concatenate([self._resample_m0(series, *file) for file in files], axis=3)
        return {
            "series_file": save_image(self.folder / "corrected.nii", series.data, series.affine),
            "m0_volumes_file": save_image(self.folder / "m0.nii", m0, series.affine) if m0.size else None,
            "usable_file": self._unwarp_usable_mask(distortion),
        }

    def _load_warp(self, series: Image) -> Warp | None:
        """Return the field on the series' grid as a ``Warp``, or None if there is no field."""
        if not (path := self.inputs.field_file):
            return None
        if self.given("readout") is None:
            raise UsageError(
                "ResampleRun was given field_file but no readout. Set readout to the series' phase encoding."
            )
        field = load_image(path, 3)
        return Warp(
            resample_smoothly(field.data, field.affine, series.data.shape, series.affine), series.affine
        )

    def _distortion(self, readout: Readout, affine: np.ndarray) -> Distortion | None:
        """Return the distortion of an image with this phase encoding and affine, or None without a field."""
        return partial(self._warp.undo, step=readout.step(affine)) if self._warp else None

    def _unwarp_usable_mask(self, distortion: Distortion | None) -> str | Path | None:
        """Return the file of the measured voxels' mask, corrected for distortion if there is any."""
        if not (distortion and self.inputs.usable_file):
            return self.inputs.usable_file
        usable = load_image(self.inputs.usable_file, 3)
        grid = usable.affine, usable.data.shape, usable.affine
        moved = resample(usable.data, *grid, points=distortion(np.eye(4))[0])
        return save_image(self.folder / "usable.nii", moved > 0.5, usable.affine)

    def _resample_m0(self, series: Image, path: str, transforms: list | None, readout: Readout) -> np.ndarray:
        """Return a separate M0's volumes on the series' grid, and warn if they miss much of the head.

        Parameters
        ----------
        series
            The corrected series.
        path
            The M0 file.
        transforms
            A 4x4 matrix for each M0 volume, or None to rely on the header.
        readout
            The M0's own phase encoding.
        """
        m0 = load_image(path, 4)
        volumes = m0_on_grid(path, m0, series, transforms, self._distortion(readout, m0.affine))
        field = np.ones(m0.data.shape[:3], np.float32)
        covered = resample(field, m0.affine, series.data.shape, series.affine, order=0) > 0
        uncovered = 0.0 if covered.all() else fraction_outside(series.data.mean(axis=3), covered)
        if uncovered > _MAX_FRACTION_WITHOUT_M0:
            self.warn(
                Message(
                    "m0-coverage",
                    f"{Path(path).name} does not cover {uncovered:.0%} of the head in the ASL series, so CBF "
                    "is missing there. If both scans had the same field of view, check the M0 file's header.",
                )
            )
        return volumes


def load_series(path: str | Path, acquisition: Acquisition) -> Image:
    """Load a 4D series, and check that it has one volume for each row of its timing table."""
    series = load_image(path, 4)
    if series.data.shape[3] != len(acquisition):
        raise InputError(
            f"{path} has {series.data.shape[3]} volumes, but the acquisition describes {len(acquisition)}. "
            "Give the Acquisition of this series."
        )
    return series


def m0_on_grid(
    path: str, m0: Image, series: Image, transforms: list | None = None, distortion: Distortion | None = None
) -> np.ndarray:
    """Resample a separate M0 onto the series' grid, and return it as (X, Y, Z, volumes).

    Parameters
    ----------
    path, m0
        The M0's file name, for the error if it is empty on that grid, and its 4D image.
    series
        Gives the target grid.
    transforms
        For each M0 volume, a 4x4 matrix from the series' world points to its own. By default the identity.
    distortion
        The M0's distortion, if it is to be corrected.
    """
    matrices = np.array(transforms or [np.eye(4)] * m0.data.shape[3])
    volumes = volumes_on_grid(m0.data, m0.affine, series.data.shape, series.affine, matrices, distortion)
    if not volumes.any():
        raise InputError(
            f"{path}: this M0 scan is empty where the ASL slices lie, so it cannot calibrate them. Check "
            "the image, and the position in its header."
        )
    return volumes
