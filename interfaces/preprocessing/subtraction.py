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
from ...models.preprocessing.outliers import find_outliers, flow_change_warnings
from ...models.preprocessing.subtraction import Pairing, list_volumes, pair_volumes
from ...models.scan.acquisition import Acquisition
from ...models.scan.readout.effects import Effect
from ..base import Step, StepInputs, StepOutputs

_SAMPLE_VOXELS = 3000  # enough to estimate a fraction of the brain to 1%
_MAX_REJECTED_FRACTION = 0.2  # of the differences; rejecting more is a warning instead of a note


class _Inputs(StepInputs):
    series_file = File(
        exists=True, mandatory=True, desc="the 4D series in scanner units, with all its volumes"
    )
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="the series' timing table")
    mask_file = File(exists=True, mandatory=True, desc="3D mask of the brain, in which pairs are compared")
    reject_outliers = traits.Bool(True, usedefault=True, desc="leave out pairs that would worsen the average")
    challenge_volumes = traits.List(
        traits.Int, usedefault=True, desc="positions from 0 of the volumes in a declared task or challenge"
    )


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
                f"{self.inputs.series_file}: its shape is {series.data.shape}, but the acquisition has "
                f"{len(self.inputs.acquisition)} volumes, and the mask has the shape {mask.shape} with "
                f"{mask.sum()} voxels set. They must match, and the mask must not be empty."
            )
        all_echoes = pair_volumes(self.inputs.acquisition)
        self.warn(*all_echoes.warnings)
        self.note(*all_echoes.notes)
        # Signs and outliers are found in the first echo, and applied to the later ones.
        self.first_echo_timing = self.inputs.acquisition.without_later_echoes()
        first_echo_columns, excitation = np.unique(all_echoes.timing.first_echoes(), return_inverse=True)
        pairing, differences = pair_volumes(self.first_echo_timing), all_echoes.subtract(series.data)
        brain = voxel_rows(differences, mask)[:, first_echo_columns]
        if (signs := self._restoring_signs(pairing, brain, mask)) is not None:
            differences[mask] *= signs[:, excitation]
            brain *= signs
        rejected = np.zeros(len(first_echo_columns), bool)
        if self.inputs.reject_outliers:
            rejected = find_outliers(brain, pairing.timing, pairing.cycles())
        self._record(rejected, volumes := all_echoes.volumes_of(rejected[excitation]))
        static = voxel_rows(series.data, mask)
        self.warn(*polarity.check_polarity(brain[:, ~rejected], static))
        challenge = set(self.inputs.challenge_volumes)
        at_rest = [challenge.isdisjoint(all_echoes.differences[n].volumes) for n in first_echo_columns]
        self._check_signal(pairing, brain, static, ~rejected & at_rest)
        self.warn(*drift_warnings(static.mean(axis=0, dtype=float), self.first_echo_timing, pairing))
        kept = differences[..., ~rejected[excitation]] if rejected.any() else differences
        mean = mean_volume(differences, first_echo_columns[~rejected])
        return {
            "deltam_file": save_image(self.folder / "deltam.nii", kept, series.affine),
            "difference_timing": all_echoes.timing.select(~rejected[excitation]),
            "excluded_volumes": volumes,
            "mean_file": save_image(self.folder / "mean_deltam.nii", mean, series.affine),
        }

    def _restoring_signs(self, pairing: Pairing, brain: np.ndarray, mask: np.ndarray) -> np.ndarray | None:
        """Warn of reversed differences. If inversion explains them, return the (V, M) signs to restore."""
        reversal = polarity.find_reversal(
            brain, mask, pairing.timing, pairing.contrasts(self.first_echo_timing)
        )
        if not reversal.where.any():
            return None
        restore = polarity.may_be_inverted(pairing.timing)
        self.warn(polarity.reversal_warning(reversal, mask, pairing.timing, restore))
        if not restore:
            return None
        self.describe("sign", "The sign of the difference was restored where static tissue was inverted.")
        return reversal.signs

    def _check_signal(
        self, pairing: Pairing, brain: np.ndarray, series: np.ndarray, kept: np.ndarray
    ) -> None:
        """Warn of static tissue at its null point, and of a change of flow during the scan.

        Parameters
        ----------
        pairing
            Of the first echo.
        brain, series
            The brain's (V, M) differences, and its (V, N) volumes.
        kept
            (M,) booleans, false for the outliers, and for a declared challenge, in which flow should change.
        """
        acquisition, groups = self.first_echo_timing, pairing.timing.measurement_groups()
        if polarity.may_be_inverted(acquisition) and len(pairing.differences[0].volumes) > 1:
            sample = slice(None, None, len(brain) // _SAMPLE_VOXELS + 1)
            self.warn(
                *polarity.null_point_warnings(
                    pairing.static(series[sample]), brain[sample], pairing.contrasts(acquisition)
                )
            )
        levels = brain.mean(axis=0, dtype=float)
        if Effect.LABEL_SATURATION in acquisition.readout.effects:
            # The readouts after one label are not independent, so only the strongest is used.
            kept = kept & (groups == np.argmax(np.bincount(groups, levels)))
        if kept.any():
            self.warn(*flow_change_warnings(levels[kept], groups[kept]))

    def _record(self, rejected: np.ndarray, volumes: list[int]) -> None:
        """Record which differences were rejected, and the sentence for the methods paragraph."""
        self.record["Subtraction"] = {
            "Differences": len(rejected),
            "OutlierRejection": self.inputs.reject_outliers,
            "Rejected": int(rejected.sum()),
            "RejectedVolumes": volumes,
        }
        count = f"{rejected.sum()} of {len(rejected)}"
        if volumes:
            text = (
                f"{count} difference images were rejected as outliers ({list_volumes(volumes)}). Motion or "
                "failed labeling is the usual cause. To keep them, pass --ignore outliers."
            )
            report = self.warn if rejected.mean() > _MAX_REJECTED_FRACTION else self.note
            report(Message("outliers-rejected", text))
        acquisition = self.inputs.acquisition
        method = acquisition.readout.subtraction_method
        if acquisition.readout.has_pairs and not len(acquisition.indices("label")):
            method = "The series held difference images."
        if self.inputs.reject_outliers:
            method += f" Differences far from the others of their delay were rejected ({count})."
        self.describe("subtraction", method)
