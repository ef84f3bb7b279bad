"""Subtracting label from control."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.io.images import load_image, save_image
from ...messages import Message
from ...models.numerics.voxel_rows import mean_volume, voxel_rows
from ...models.preprocessing import polarity
from ...models.preprocessing.drift import drift_warnings
from ...models.preprocessing.flow_changes import flow_change_warnings
from ...models.preprocessing.outliers import find_outliers
from ...models.preprocessing.subtraction import Pairing, list_volumes, pair_volumes
from ...models.scan.acquisition import Acquisition
from ..base import Step, StepInputs, StepOutputs

_SAMPLE = 3000  # voxels, which tell a share of the brain to a percent


class _Inputs(StepInputs):
    series_file = File(
        exists=True, mandatory=True, desc="the 4D series in scanner units, with all its volumes"
    )
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="the series' timing table")
    mask_file = File(exists=True, mandatory=True, desc="3D mask of the brain, in which pairs are judged")
    reject_outliers = traits.Bool(True, usedefault=True, desc="leave out pairs that spoil the average")


class _Outputs(StepOutputs):
    deltam_file = File(exists=True, desc="4D: control minus label in scanner units, one volume a kept pair")
    difference_timing = traits.Instance(Acquisition, desc="the timing table of deltam_file")
    excluded_volumes = traits.List(
        traits.Int, desc="positions from 0 of the series' volumes in outlier pairs"
    )
    mean_file = File(exists=True, desc="3D, scanner units: the mean perfusion-weighted image")


class Subtraction(Step):
    """Pair and subtract a series, or decode its time encoding, and reject outliers."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        series = load_image(self.inputs.series_file, ndim=4)
        mask = load_image(self.inputs.mask_file, ndim=3).data > 0
        if series.data.shape != (*mask.shape, len(self.inputs.acquisition)) or not mask.any():
            raise InputError(
                f"{self.inputs.series_file}: its shape is {series.data.shape}, for a timing table of "
                f"{len(self.inputs.acquisition)} volumes and a mask of {mask.sum()} voxels in {mask.shape}."
            )
        every = pair_volumes(self.inputs.acquisition)
        self.warn(*every.warnings)
        self.note(*every.notes)
        # The first echo is judged, and the later ones share its fate.
        self.first = self.inputs.acquisition.without_later_echoes()
        leading, shots = np.unique(every.timing.first_echoes(), return_inverse=True)
        pairing, differences = pair_volumes(self.first), every.subtract(series.data)
        brain = voxel_rows(differences, mask)[:, leading]
        if (signs := self._signs(pairing, brain, mask)) is not None:
            differences[mask] *= signs[:, shots]
            brain *= signs
        rejected = np.zeros(len(leading), bool)
        if self.inputs.reject_outliers:
            rejected = find_outliers(brain, pairing.timing, pairing.cycles())
        self._record(rejected, volumes := every.volumes_of(rejected[shots]))
        static = voxel_rows(series.data, mask)
        self.warn(*polarity.check_polarity(brain[:, ~rejected], static))
        self._check_course(pairing, brain, static, ~rejected)
        self.warn(*drift_warnings(static.mean(axis=0, dtype=float), self.first, pairing))
        kept = differences[..., ~rejected[shots]] if rejected.any() else differences
        mean = mean_volume(differences, leading[~rejected])
        return {
            "deltam_file": save_image(self.folder / "deltam.nii", kept, series.affine),
            "difference_timing": every.timing.select(~rejected[shots]),
            "excluded_volumes": volumes,
            "mean_file": save_image(self.folder / "mean_deltam.nii", mean, series.affine),
        }

    def _signs(self, pairing: Pairing, brain: np.ndarray, mask: np.ndarray) -> np.ndarray | None:
        """What restores the sign of the brain's differences, if tissue was below its null."""
        reversal = polarity.find_reversal(brain, mask, pairing.timing, pairing.contrasts(self.first))
        if not reversal.where.any():
            return None
        mended = polarity.may_be_inverted(pairing.timing)
        self.warn(polarity.reversal_warning(reversal, mask, pairing.timing, mended))
        if not mended:
            return None
        self.describe("sign", "The sign of the difference was restored where tissue was below its null.")
        return reversal.signs

    def _check_course(
        self, pairing: Pairing, brain: np.ndarray, series: np.ndarray, kept: np.ndarray
    ) -> None:
        acquisition, groups = self.first, pairing.timing.measurement_groups()
        if polarity.may_be_inverted(acquisition) and len(pairing.differences[0].volumes) > 1:
            some = slice(None, None, len(brain) // _SAMPLE + 1)
            self.warn(
                *polarity.near_null(pairing.static(series[some]), brain[some], pairing.contrasts(acquisition))
            )
        levels = brain.mean(axis=0, dtype=float)
        if acquisition.look_locker:  # the readouts of one label rise and fall together, so one speaks for it
            kept = kept & (groups == np.argmax(np.bincount(groups, levels)))
        self.warn(*flow_change_warnings(levels[kept], groups[kept]))

    def _record(self, rejected: np.ndarray, volumes: list[int]) -> None:
        self.record["Subtraction"] = {
            "Differences": len(rejected),
            "OutlierRejection": self.inputs.reject_outliers,
            "Rejected": int(rejected.sum()),
            "RejectedVolumes": volumes,
        }
        count = f"{rejected.sum()} of {len(rejected)}"
        if volumes:
            tell = self.warn if rejected.mean() > 0.2 else self.note
            tell(
                Message(
                    "outliers-rejected",
                    f"Rejected {count} differences as outliers ({list_volumes(volumes)}).",
                )
            )
        method = "Label images were subtracted from their controls."
        if self.inputs.acquisition.encoding is not None:
            method = "Each time-encoded cycle was decoded into one difference image a block."
        elif not len(self.inputs.acquisition.indices("label")):
            method = "The series held difference images."
        if self.inputs.reject_outliers:
            method += f" Differences far from the others of their delay were rejected ({count})."
        self.describe("subtraction", method)
