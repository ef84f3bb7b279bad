"""Calibration: an equilibrium M0 image from whatever a run offers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.bids.run import M0Source
from ...formats.io.images import load_image, save_image
from ...messages import Message
from ...models.calibration import controls, train_recovery
from ...models.calibration import recovery as m0_recovery
from ...models.calibration import scaling as calibration
from ...models.calibration import selection as m0_selection
from ...models.calibration.csf import T1_CSF
from ...models.numerics.voxel_rows import voxel_rows
from ...models.preprocessing.masking import head_width
from ...models.scan.acquisition import Acquisition
from ...models.scan.constants import Constants
from ...models.scan.physiology import Physiology, brain_length, choose_population
from ..base import Step, StepInputs, StepOutputs, optional_file
from ..fit.base import load_t1_map

_SOURCES = {
    "separate": "the separate M0 scan",
    "included": "the M0 volumes of the series",
    "controls": "the unsuppressed control volumes",
}
_RELAXED = 100.0  # seconds
_FRAGILE_TRAIN = 0.15  # of M0, for a tenth of the flip angle


class _CalibrationInputs(StepInputs):
    source = traits.Instance(
        M0Source, mandatory=True, desc="the kind of M0 and its recovery times in seconds"
    )
    series_file = File(
        exists=True, mandatory=True, desc="4D ASL series in scanner units, after motion correction"
    )
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="the timing table of series_file")
    mask_file = File(exists=True, mandatory=True, desc="3D mask of the brain")
    constants = traits.Instance(Constants, mandatory=True, desc="for tissue T1 and the partition coefficient")
    physiology = traits.Instance(Physiology, desc="of the population; by default from the size of the mask")
    m0_volumes_file = optional_file("4D, scanner units: M0 on the same grid")
    t1_map_file = optional_file("3D: tissue T1 in seconds, on any grid, in place of the constant")
    m0_scale = traits.Float(1.0, usedefault=True, desc="multiplies M0")
    smooth_kernel = traits.Either(None, traits.Float, usedefault=True, desc="mm FWHM; None suits the brain")


class _CalibrationOutputs(StepOutputs):
    m0_file = traits.Either(
        None, File(exists=True), desc="3D: equilibrium M0 of tissue in scanner units; None if there is none"
    )
    m0_measured = traits.Bool(desc="M0 comes from an M0 scan or M0Estimate")
    relative = traits.Bool(desc="CBF cannot be given in absolute units")
    csf_gain = traits.Either(
        None, traits.Float, desc="the factor that M0 still lacks in CSF, which recovers more slowly"
    )


class Calibration(Step):
    """Make an equilibrium M0 image from whatever the run offers."""

    input_spec = _CalibrationInputs
    output_spec = _CalibrationOutputs

    def execute(self) -> dict[str, Any]:
        self.series = load_image(self.inputs.series_file, 4)
        self.mask = load_image(self.inputs.mask_file, 3).data > 0
        length = brain_length(self.mask, self.series.voxel_size)
        self.physiology = self.inputs.physiology or choose_population(None, None, length).physiology
        self.brain = voxel_rows(self.series.data, self.mask)
        kind, self.t1 = self.inputs.source.kind, self.inputs.constants.t1_tissue
        self.csf_gain = 1.0
        self.controls = controls.Controls.of(self.brain, self.mask, self.inputs.acquisition, self.t1)
        self.note(*self.inputs.constants.notes)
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
        if kind == "controls" and self._looks_suppressed():
            return self._relative("The run has no M0, and its controls look suppressed though not marked so")
        m0 = np.zeros(self.mask.shape)
        m0[self.mask], times, how = self._from_controls() if kind == "controls" else self._from_volumes()
        outputs = self._calibrated(self._smoothed(m0, times, how), measured=kind != "controls")
        return outputs | {"csf_gain": self.csf_gain}

    def _from_controls(self) -> tuple[np.ndarray, np.ndarray, str]:
        if isinstance(self.controls, controls.TrainControls) and self.controls.train:
            return self._from_train(self.controls.train)
        timing = self.inputs.acquisition.without_later_echoes()
        rows = timing.indices("control")
        signals, times = self.brain[:, rows], np.take(timing.repetition_times, rows)
        known = bool(len(rows) and times.all())  # the series' own table, from which a dummy may have gone
        times = times if known else self._stated_times(signals)
        levels = np.median(np.abs(signals), axis=0)
        kept = self._tell(*m0_selection.lit_volumes(levels, times, self.t1, timing.times[rows]))
        if known and self.controls is not None:
            times = self._tell(*controls.recovery_of_controls(self.controls))
        m0, how = self._equilibrium(signals[:, kept], times[..., kept])
        return m0, np.atleast_2d(times).min(axis=0)[kept], how

    def _from_volumes(self) -> tuple[np.ndarray, np.ndarray, str]:
        if train := self._train_of_volumes():
            return self._from_train(train)
        signals, times = self._volumes()
        inverted = self.inputs.source.inverted
        depth = m0_recovery.preparation_depth(signals, times, self.t1) if inverted else 1.0
        if m0_recovery.can_fit_t1(times[times < _RELAXED], depth > 1):
            m0, fitted = m0_recovery.fit_recovery(signals, times, depth)
            self._publish_t1(fitted)
            how = f"by fitting M0 and T1 to their recovery from {'inversion' if depth > 1 else 'saturation'}"
        else:
            m0, how = self._equilibrium(signals, times, depth)
        if (gain := self._compare_with_controls(m0, signals)) != 1:
            how += f", scaled by {gain:.3g} to match the controls"
        return gain * m0, times, how

    def _train_of_volumes(self) -> train_recovery.TrainRecovery | None:
        source, timing = self.inputs.source, self.inputs.acquisition
        if not (source.in_trains and self.inputs.m0_volumes_file) or any(source.echo_offsets):
            return None
        signals = load_image(self.inputs.m0_volumes_file, 4).data[self.mask]
        offsets, repetition = timing.voxel_offsets(self.mask), max(source.recovery_times)
        return train_recovery.fit_m0_trains(signals, timing, offsets, repetition, self.t1)

    def _from_train(self, train: train_recovery.TrainRecovery) -> tuple[np.ndarray, np.ndarray, str]:
        self.warn(*train.warnings)
        if train.flip_effect > _FRAGILE_TRAIN:
            text = (
                "M0 was fitted to a Look-Locker train, which cannot tell its flip angle from T1. Where the "
                f"head got a tenth less than FlipAngle, as is usual, M0 is {train.flip_effect:.0%} too high "
                "and CBF reads low; and the reverse. The SDs leave that out. A plain M0 scan avoids it."
            )
            self.warn(Message("train-recovery-doubtful", text))
        self._publish_t1(train.t1)
        how = f"by fitting M0 and T1 to their recovery from {train.preparation} during the Look-Locker train"
        return train.m0, np.array(self.inputs.acquisition.look_locker)[:, 0], how

    def _publish_t1(self, t1: np.ndarray) -> None:
        image = np.zeros(self.mask.shape)
        image[self.mask] = t1
        self.publish_image("desc-calibration_T1map", image, self.series.affine, Units="s")

    def _smoothed(self, m0: np.ndarray, times: np.ndarray, how: str) -> np.ndarray:
        fwhm = self.inputs.smooth_kernel
        if fwhm is None:
            fwhm = self.physiology.m0_smoothing(head_width(self.mask, self.series.voxel_size))
        self.record["M0"].update(
            {"RecoveryTimes": np.unique(times.astype(float).round(5)).tolist(), "SmoothingFWHM": fwhm}
        )
        smoothed = f", and smoothed by {fwhm:g} mm FWHM inside the brain" if fwhm else ""
        self._describe(f"M0 was taken from {_SOURCES[self.inputs.source.kind]}, {how}{smoothed}.")
        return calibration.smooth_m0(m0, self.mask, self.series.voxel_size, fwhm)

    def _equilibrium(
        self, signals: np.ndarray, times: np.ndarray, depth: float = 1.0
    ) -> tuple[np.ndarray, str]:
        t1, words = self._tissue_t1()
        read = m0_recovery.equilibrium_m0(m0_recovery.recovery(times, T1_CSF, depth), times, self.t1, depth)
        self.csf_gain = 1 / float(np.median(read))
        how = f"corrected for incomplete recovery with {words}" if times.min() < _RELAXED else "fully relaxed"
        return m0_recovery.equilibrium_m0(signals, times, t1, depth), how

    def _tissue_t1(self) -> tuple[np.ndarray | float, str]:
        constant = self.inputs.constants.t1_tissue
        if not self.inputs.t1_map_file:
            return constant, f"a T1 of {constant:g} s"
        t1, warnings = load_t1_map(self.inputs.t1_map_file, load_image(self.inputs.mask_file, 3), constant)
        self.warn(*warnings)
        return t1, "the given T1 map"

    def _stated_times(self, signals: np.ndarray) -> np.ndarray:
        times = np.array(self.inputs.source.recovery_times)
        if signals.shape[1] != len(times) or times.min() <= 0:
            raise InputError(f"Each of the {signals.shape[1]} M0 volumes needs a recovery time above 0.")
        return times

    def _volumes(self) -> tuple[np.ndarray, np.ndarray]:
        """The brain's usable (voxels, volumes) M0 signals as the series would read them, and their times."""
        source = self.inputs.source
        if not self.inputs.m0_volumes_file:
            raise InputError(f"The M0 is {source.kind}, but no M0 volumes were given.")
        signals = np.abs(load_image(self.inputs.m0_volumes_file, 4).data[self.mask])
        times = self._stated_times(signals)
        gains = np.array(source.gains or np.ones(len(times)))
        if source.directions:
            series = np.abs(self.brain).mean(axis=1)
            gains *= self._noting(*m0_selection.of_own_direction(signals, source.directions, series))
        if source.echo_offsets:
            used, offsets = gains > 0, np.array(source.echo_offsets)
            levels = np.median(signals, axis=0)[used] / gains[used]
            gains[used] *= self._noting(*m0_selection.at_series_echo(levels, offsets[used]))
        signals, times = signals[:, gains > 0] / gains[gains > 0], times[gains > 0]
        if source.inverted:
            return signals, times
        levels = np.median(signals, axis=0)
        if self._first_is_relaxed(levels, times):
            times[0] = _RELAXED
        kept = self._tell(*m0_selection.lit_volumes(levels, times, self.t1))
        return signals[:, kept], times[kept]

    def _first_is_relaxed(self, levels: np.ndarray, times: np.ndarray) -> bool:
        timing, source = self.inputs.acquisition, self.inputs.source
        if len(times) > 1:
            return self._noting(*m0_selection.first_of_repeats_is_relaxed(levels, times, self.t1))
        opens = source.kind == "included" and timing.volume_types[0] == "m0scan" and not timing.fingerprinting
        if not opens or times[0] != timing.repetition_times[0] or source.scale_to_controls:
            return False
        unsuppressed = None if timing.background_suppression or self._looks_suppressed() else self.controls
        level = levels[0] * self.inputs.m0_scale
        return self._tell(*controls.first_is_relaxed(level, times[0], self.t1, unsuppressed))

    def _compare_with_controls(self, m0: np.ndarray, signals: np.ndarray) -> float:
        """Warn of an M0 that the controls refute, and return the factor that it still needs."""
        scale, level = self.inputs.m0_scale, float(np.median(m0))
        if self.controls is None or level <= 0:
            return 1.0
        if self.inputs.acquisition.background_suppression:
            brightest = signals[:, np.argmax(signals.mean(axis=0))]
            ratio, same, warnings = controls.against_suppressed(self.controls, brightest, scale)
            self.record["M0"].update({"ControlRatio": round(ratio, 4), "SameAsControls": same})
        elif self.inputs.source.scale_to_controls and scale == 1 and not self._looks_suppressed():
            return self.controls.level(self.controls.recoveries()[0]) / level
        else:
            ratio, warnings = controls.against_unsuppressed(self.controls, level * scale)
            self.record["M0"]["ControlRatio"] = round(ratio * scale, 4)
        self.warn(*warnings)
        return 1.0

    def _looks_suppressed(self) -> bool:
        """Whether the label is too large a share of the controls, or they follow no recovery."""
        if self.controls is None:
            return False
        limit = self.physiology.largest_label_fraction
        return self.controls.label_share > limit or not self.controls.recoveries()

    def _tell(self, result: Any, warnings: list[Message], notes: Sequence[Message] = ()) -> Any:
        self.warn(*warnings)
        return self._noting(result, notes)

    def _noting(self, result: Any, notes: Sequence[Message]) -> Any:
        self.note(*notes)
        return result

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
        return {"m0_file": None, "m0_measured": False, "relative": True, "csf_gain": None}

    def _calibrated(self, m0: np.ndarray, measured: bool, publish: bool = True) -> dict[str, Any]:
        m0, affine = m0 * self.inputs.m0_scale, self.series.affine
        if publish:
            description = "The equilibrium M0 of tissue that CBF was calibrated with."
            path = self.publish_image(
                "desc-calibration_M0map", m0, affine, Units="arbitrary", Description=description
            )
        else:
            path = save_image(self.folder / "m0.nii", m0, affine)
        return {"m0_file": path, "m0_measured": measured, "relative": False, "csf_gain": None}
