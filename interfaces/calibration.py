"""Calibration, and scaling differences by M0."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..errors import InputError
from ..formats.bids.run import M0Source
from ..formats.images import Image, load_image, save_image
from ..messages import Message
from ..models.acquisition import Acquisition
from ..models.constants import Constants
from ..models.preprocessing import calibration
from ..models.preprocessing.masking import head_width
from .base import Step, StepInputs, StepOutputs, optional_file
from .fit import load_t1_map

_SOURCES = {
    "separate": "the separate M0 scan",
    "included": "the M0 volumes of the series",
    "controls": "the unsuppressed control volumes",
}
_CLEARLY_BRIGHTER = 1.3


class _CalibrationInputs(StepInputs):
    source = traits.Instance(M0Source, mandatory=True, desc="the kind of M0 and its recovery times")
    series_file = File(exists=True, mandatory=True, desc="4D ASL series, after motion correction")
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="its timing table")
    mask_file = File(exists=True, mandatory=True, desc="the brain")
    constants = traits.Instance(Constants, mandatory=True, desc="for tissue T1 and the partition coefficient")
    m0_volumes_file = optional_file("M0 volumes on the same grid")
    t1_map_file = optional_file("tissue T1 in seconds, on any grid, in place of the constant")
    m0_scale = traits.Float(1.0, usedefault=True, desc="multiplies M0")
    smooth_kernel = traits.Either(None, traits.Float, usedefault=True, desc="mm FWHM; None suits the brain")


class _CalibrationOutputs(StepOutputs):
    m0_file = traits.Either(None, File(exists=True), desc="equilibrium M0 of tissue; None if there is none")
    m0_measured = traits.Bool(desc="M0 comes from an M0 scan or M0Estimate")
    relative = traits.Bool(desc="CBF cannot be given in absolute units")


class Calibration(Step):
    """Make an equilibrium M0 image from whatever the run offers."""

    input_spec = _CalibrationInputs
    output_spec = _CalibrationOutputs

    def execute(self) -> dict[str, Any]:
        self.series = load_image(self.inputs.series_file, 4)
        self.mask = load_image(self.inputs.mask_file, 3).data > 0
        self.brain = self.series.data[self.mask]
        kind = self.inputs.source.kind
        self.record["M0"] = {"Kind": kind, "Scale": self.inputs.m0_scale}
        if self.inputs.acquisition.fingerprinting and kind in ("absent", "controls"):
            self._describe("M0 was fitted with the other parameters.")
            return self._calibrated(np.abs(self.series.data).max(axis=3), measured=False, publish=False)
        if kind == "estimate":
            self._describe(
                f"The sidecar's M0Estimate, {self.inputs.source.estimate:g}, gave the M0 of blood."
            )
            tissue = self.inputs.source.estimate * self.inputs.constants.partition_coefficient
            return self._calibrated(tissue * self.mask, measured=True)
        if kind == "absent":
            return self._relative("The run has no M0, and no unsuppressed controls to serve as one")
        if kind == "controls" and self._suppressed(None):
            return self._relative("The run has no M0, and its controls look suppressed though not marked so")
        m0 = self._from_images(kind)
        return self._calibrated(m0, measured=kind != "controls")

    def _from_images(self, kind: str) -> np.ndarray:
        inverted = self.inputs.source.inverted
        signals, times = self._signals(kind)
        m0 = np.zeros(self.mask.shape)
        if kind != "controls" and calibration.can_fit_t1(times, inverted):
            t1_map = np.zeros(self.mask.shape)
            m0[self.mask], t1_map[self.mask] = calibration.fit_recovery(signals, times, inverted)
            self.publish_image("desc-calibration_T1map", t1_map, self.series.affine, Units="s")
            how = "by fitting M0 and T1 to their recovery"
        else:
            t1, words = self._tissue_t1()
            m0[self.mask] = calibration.equilibrium_m0(signals, times, t1, inverted)
            how = f"corrected for incomplete recovery with {words}"
        if kind != "controls":
            self._compare_with_controls(m0[self.mask])
        fwhm = self.inputs.smooth_kernel
        if fwhm is None:
            fwhm = calibration.default_smoothing(self.mask, self.series.voxel_size)
        self.record["M0"].update({"RecoveryTimes": sorted(set(times.tolist())), "SmoothingFWHM": fwhm})
        smoothed = f", and smoothed by {fwhm:g} mm FWHM inside the brain" if fwhm else ""
        self._describe(f"M0 was taken from {_SOURCES[kind]}, {how}{smoothed}.")
        return calibration.smooth_m0(m0, self.mask, self.series.voxel_size, fwhm)

    def _tissue_t1(self) -> tuple[np.ndarray | float, str]:
        constant = self.inputs.constants.t1_tissue
        if not self.inputs.t1_map_file:
            return constant, f"a T1 of {constant:g} s"
        t1, warnings = load_t1_map(self.inputs.t1_map_file, load_image(self.inputs.mask_file, 3), constant)
        self.warn(*warnings)
        return t1, "the given T1 map"

    def _signals(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """The brain's (voxels, volumes) calibration signals, less blank volumes, and their recovery times."""
        times = np.array(self.inputs.source.recovery_times)
        if kind == "controls":
            signals = self.brain[:, self.inputs.acquisition.indices("control")]
        elif self.inputs.m0_volumes_file:
            signals = load_image(self.inputs.m0_volumes_file, 4).data[self.mask]
        else:
            raise InputError(f"The M0 is {kind}, but no M0 volumes were given.")
        if signals.shape[1] != len(times) or times.min() <= 0:
            raise InputError(f"Each of the {signals.shape[1]} M0 volumes needs a recovery time above 0.")
        if self.inputs.source.inverted:
            return signals, times
        if (blank := calibration.blank_volumes(signals, times, self.inputs.constants.t1_tissue)).any():
            self.warn(
                Message(
                    "m0-blank",
                    f"Left out {blank.sum()} of the {len(blank)} volumes that serve as M0: no signal.",
                )
            )
            signals, times = signals[:, ~blank], times[~blank]
        if (ratio := calibration.repeat_ratio(signals, times)) > _CLEARLY_BRIGHTER:
            self.warn(
                Message(
                    "m0-repeats-differ",
                    f"The volumes that serve as M0 differ {ratio:.2g}-fold in brightness at the same "
                    "RepetitionTimePreparation, so CBF may be wrongly scaled. Check that each is an "
                    "unsuppressed image of the same gain, and keep only those.",
                )
            )
        return signals, times

    def _compare_with_controls(self, m0: np.ndarray) -> None:
        if self._suppressed(m0):
            self.warn(
                Message(
                    "controls-dark",
                    "BackgroundSuppression is false, but the controls are far darker than M0. If they were "
                    "suppressed, correct the sidecar: the label that each pulse costs was not allowed for. "
                    "If not, M0 is on another scale: see --m0-scale.",
                )
            )
        controls, level = self.inputs.acquisition.indices("control"), np.median(m0) * self.inputs.m0_scale
        if len(controls) and level > 0:
            ratio = np.median(self.brain[:, controls].mean(axis=1)) / level
            if ratio > _CLEARLY_BRIGHTER:
                self.warn(
                    Message(
                        "controls-bright",
                        f"The controls are {ratio:.2g} times as bright as M0, which tissue cannot be. M0 is "
                        "on another scale or was suppressed, so CBF reads too high: see --m0-scale.",
                    )
                )

    def _suppressed(self, m0: np.ndarray | None) -> bool:
        """Whether controls that are not marked as suppressed look it."""
        acquisition, voxels = self.inputs.acquisition, self.brain
        controls, labels = acquisition.indices("control"), acquisition.indices("label")
        if (
            acquisition.background_suppression
            or acquisition.fingerprinting
            or not len(controls) * len(labels)
        ):
            return False
        return calibration.controls_look_suppressed(
            voxels[:, controls].mean(axis=1),
            voxels[:, labels].mean(axis=1),
            None if m0 is None else m0 * self.inputs.m0_scale,
            head_width(self.mask, self.series.voxel_size),
        )

    def _describe(self, text: str) -> None:
        if self.inputs.m0_scale != 1 and self.record["M0"]["Kind"] != "absent":
            text += f" It was multiplied by {self.inputs.m0_scale:g}."
        self.record["M0"]["Description"] = text
        self.describe("calibration", text)

    def _relative(self, reason: str) -> dict[str, Any]:
        self.record["M0"] = {"Kind": "absent"}
        self._describe("There was no usable M0, so CBF is relative.")
        self.warn(
            Message(
                "cbf-relative",
                f"{reason}. CBF is relative, not in mL/100 g/min, and keeps the receive coil's shading.",
            )
        )
        return {"m0_file": None, "m0_measured": False, "relative": True}

    def _calibrated(self, m0: np.ndarray, measured: bool, publish: bool = True) -> dict[str, Any]:
        m0, affine = m0 * self.inputs.m0_scale, self.series.affine
        if publish:
            description = "The equilibrium M0 of tissue that CBF was calibrated with."
            path = self.publish_image(
                "desc-calibration_M0map", m0, affine, Units="arbitrary", Description=description
            )
        else:
            path = save_image(self.folder / "m0.nii", m0, affine)
        return {"m0_file": path, "m0_measured": measured, "relative": False}


class _ScalingInputs(StepInputs):
    deltam_file = File(exists=True, mandatory=True, desc="control minus label, in scanner units")
    difference_timing = traits.Instance(Acquisition, mandatory=True, desc="its timing table")
    mask_file = File(exists=True, mandatory=True, desc="the brain")
    constants = traits.Instance(Constants, mandatory=True, desc="for the partition coefficient")
    m0_file = optional_file("equilibrium M0 of tissue; without it the scale is only of a usual size")


class _ScalingOutputs(StepOutputs):
    differences_file = File(exists=True, desc="control minus label as fractions of blood M0")
    m0_file = File(exists=True, desc="the tissue M0 that was divided by")


class M0Scaling(Step):
    """Turn differences into fractions of blood M0."""

    input_spec = _ScalingInputs
    output_spec = _ScalingOutputs

    def execute(self) -> dict[str, Any]:
        deltam, constants = load_image(self.inputs.deltam_file, 4), self.inputs.constants
        mask = load_image(self.inputs.mask_file, 3).data > 0
        differences = deltam.data[mask]
        if self.inputs.m0_file:
            m0 = load_image(self.inputs.m0_file, 3).data[mask]
        else:
            stand_in = calibration.stand_in_m0(differences, self.inputs.difference_timing, constants)
            m0 = np.full(len(differences), stand_in)
        m0, trusted = calibration.guard_m0(m0)
        if not trusted.all():
            report = self.warn if trusted.mean() < 0.98 else self.note
            report(
                Message(
                    "m0-near-zero",
                    f"{(~trusted).sum()} brain voxels have almost no M0, so their perfusion signal was set "
                    "to 0.",
                )
            )
        differences *= (trusted * constants.partition_coefficient / m0)[:, None]
        return {
            "differences_file": self._save("differences.nii", differences, mask, deltam),
            "m0_file": self._save("m0.nii", m0, mask, deltam),
        }

    def _save(self, name: str, voxels: np.ndarray, mask: np.ndarray, like: Image) -> str:
        image = np.zeros(mask.shape + voxels.shape[1:], np.float32, order="F")
        image[mask] = voxels
        return str(save_image(self.folder / name, image, like.affine))
