"""Making a run's equilibrium M0 image, from M0 volumes, a stated estimate or the controls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...errors import InputError
from ...messages import Message
from ..numerics.voxel_rows import voxel_rows
from ..preprocessing.masking import head_width
from ..scan.acquisition import Acquisition
from ..scan.constants import Constants
from ..scan.physiology import CSF_T1, Physiology
from . import controls as control_checks
from . import volumes
from .controls import Controls
from .hypotheses import Findings
from .recovery import (
    FULLY_RELAXED_TIME,
    SATURATION,
    can_fit_t1,
    choose_preparation,
    equilibrium_m0,
    fit_recovery,
    recovery,
)
from .scaling import smooth_m0
from .train_recovery import TrainRecovery, fit_m0_trains

_SOURCE_NAMES = {
    "separate": "the separate M0 scan",
    "included": "the M0 volumes of the series",
    "controls": "the unsuppressed control volumes",
}


class StatedM0(Protocol):
    """What a run's sidecars state about its M0. ``aslflow.formats.M0Source`` describes each attribute."""

    @property
    def kind(self) -> str: ...
    @property
    def recovery_times(self) -> tuple[float, ...]: ...
    @property
    def inverted(self) -> bool: ...
    @property
    def estimate(self) -> float | None: ...
    @property
    def echo_offsets(self) -> tuple[float, ...]: ...
    @property
    def gains(self) -> tuple[float, ...]: ...
    @property
    def directions(self) -> tuple[str, ...]: ...
    @property
    def scale_to_controls(self) -> bool: ...
    @property
    def in_trains(self) -> bool: ...


@dataclass(frozen=True, kw_only=True)
class CalibrationInput:
    """Everything that the calibration of one run uses.

    Attributes
    ----------
    series, timing
        The (X, Y, Z, N) ASL series in scanner units, and its table.
    mask, voxel_size
        The (X, Y, Z) boolean brain mask, with V voxels set, and the voxel size in mm.
    source, m0_volumes
        What is stated about M0, and its (X, Y, Z, K) volumes if it has any.
    constants, physiology
        Give the tissue T1 and partition coefficient, and the default smoothing and largest label fraction.
    m0_scale
        The user's factor for M0.
    fwhm
        Of the smoothing in mm; None for the population's default.
    get_t1_map
        Returns the user's (V,) tissue T1 in seconds, and warnings about it. It is called only if needed.
    """

    series: np.ndarray
    timing: Acquisition
    mask: np.ndarray
    voxel_size: tuple[float, ...]
    source: StatedM0
    m0_volumes: np.ndarray | None = None
    constants: Constants
    physiology: Physiology
    m0_scale: float = 1.0
    fwhm: float | None = None
    get_t1_map: Callable[[], tuple[np.ndarray, list[Message]]] | None = None


@dataclass(frozen=True)
class CalibrationResult:
    """A run's M0 image.

    Attributes
    ----------
    findings
        Messages, and the sidecar's ``M0`` entry.
    m0
        (X, Y, Z) equilibrium M0 of tissue, times ``m0_scale``. None if there is none, so CBF is relative.
    measured
        Whether it comes from M0 volumes or ``M0Estimate``.
    provisional
        Whether it only sets the scale for an estimator that fits M0 itself.
    t1
        (X, Y, Z) T1 in seconds, if it was fitted with M0.
    csf_gain
        The factor that M0 still lacks in CSF, which recovers more slowly than tissue. None without an image.
    """

    findings: Findings
    m0: np.ndarray | None
    measured: bool = False
    provisional: bool = False
    t1: np.ndarray | None = None
    csf_gain: float | None = None


@dataclass(frozen=True)
class _Estimate:
    """The brain's (V,) M0 before smoothing. ``method`` says how it was made, for the methods paragraph."""

    m0: np.ndarray
    recovery_times: np.ndarray
    method: str
    t1: np.ndarray | None = None
    csf_gain: float = 1.0


def calibrate(run: CalibrationInput) -> CalibrationResult:
    """Make the equilibrium M0 image of a run, and check it against the controls.

    An M0 that the controls contradict draws a warning, and is never rescaled by guess. It is scaled to them
    only if the sidecars state a difference from the series whose effect cannot be computed.
    """
    kind = run.source.kind
    findings = Findings(facts={"Kind": kind, "Scale": run.m0_scale})
    if not run.timing.readout.is_subtracted and kind in ("absent", "controls"):
        _describe("M0 was fitted with the other parameters.", run.m0_scale, findings)
        return CalibrationResult(findings, np.abs(run.series).max(axis=3) * run.m0_scale, provisional=True)
    if kind == "estimate":
        assert run.source.estimate is not None
        text = f"The M0 of blood was the sidecar's M0Estimate, {run.source.estimate:g}."
        _describe(text, run.m0_scale, findings)
        tissue = run.source.estimate * run.constants.partition_coefficient
        return CalibrationResult(findings, tissue * run.mask * run.m0_scale, measured=True)
    if kind in ("absent", "controls") and run.timing.scheme.attenuates_static_tissue:
        return _relative(
            "The run has no M0, and its labeling darkens the controls too much to replace it", findings
        )
    if kind == "absent":
        return _relative("The run has no M0, and no unsuppressed controls to replace it", findings)
    estimator = _M0Estimator(run, findings)
    if kind == "controls" and estimator.controls_look_suppressed():
        reason = "The run has no M0, and its controls look suppressed although BackgroundSuppression is false"
        return _relative(reason, findings)
    estimate = estimator.from_controls() if kind == "controls" else estimator.from_volumes()
    return CalibrationResult(
        findings,
        _smooth(estimate, run, findings) * run.m0_scale,
        measured=kind != "controls",
        t1=None if estimate.t1 is None else _to_image(estimate.t1, run.mask),
        csf_gain=estimate.csf_gain,
    )


def _relative(reason: str, findings: Findings) -> CalibrationResult:
    """Return the result for a run with no usable M0, with a warning that gives the reason."""
    del findings.facts["Scale"]
    findings.facts.update({"Kind": "absent", "Description": "There was no usable M0, so CBF is relative."})
    text = (
        f"{reason}. CBF is therefore relative, not in mL/100 g/min, and is not corrected for the receive "
        "coil's sensitivity. For absolute CBF, add an M0 scan or M0Estimate."
    )
    findings.warnings.append(Message("cbf-relative", text))
    return CalibrationResult(findings, None)


def _describe(text: str, m0_scale: float, findings: Findings) -> None:
    """Record the sentence for the methods paragraph, with the user's factor if there is one."""
    if m0_scale != 1 and findings.facts["Kind"] != "absent":
        text += f" It was multiplied by {m0_scale:g}."
    findings.facts["Description"] = text


def _smooth(estimate: _Estimate, run: CalibrationInput, findings: Findings) -> np.ndarray:
    """Return the smoothed M0 image, and record how it was made."""
    fwhm = run.physiology.m0_smoothing(head_width(run.mask, run.voxel_size)) if run.fwhm is None else run.fwhm
    times = np.unique(estimate.recovery_times.astype(float).round(5)).tolist()
    findings.facts.update({"RecoveryTimes": times, "SmoothingFWHM": fwhm})
    smoothing = f", and smoothed by {fwhm:g} mm FWHM inside the brain" if fwhm else ""
    text = f"M0 was taken from {_SOURCE_NAMES[run.source.kind]}, {estimate.method}{smoothing}."
    _describe(text, run.m0_scale, findings)
    return smooth_m0(_to_image(estimate.m0, run.mask), run.mask, run.voxel_size, fwhm)


def _to_image(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    image = np.zeros(mask.shape)
    image[mask] = values
    return image


class _M0Estimator:
    """Estimates the brain's M0 from the controls or from M0 volumes, and reports to ``findings``."""

    def __init__(self, run: CalibrationInput, findings: Findings) -> None:
        self.run, self.source, self.findings, self.t1 = run, run.source, findings, run.constants.t1_tissue
        self.brain = voxel_rows(run.series, run.mask)
        self.controls = Controls.of(self.brain, run.mask, run.timing, self.t1)

    def controls_look_suppressed(self) -> bool:
        """Decide whether the images contradict a sidecar that states no background suppression."""
        limit = self.run.physiology.largest_label_fraction
        return self.controls is not None and control_checks.looks_suppressed(
            self.controls, limit, self.findings
        )

    def _m0s_implied_by_controls(self) -> list[float]:
        """Return the median M0s that the controls allow, the likeliest first; none if they cannot show M0."""
        if (
            self.controls is None
            or self.run.timing.static_signal_attenuated
            or self.controls_look_suppressed()
        ):
            return []
        self.findings.record("ControlRecovery", self.controls.recovery)
        return self.controls.possible_m0s

    def from_controls(self) -> _Estimate:
        """Estimate M0 from the unsuppressed controls."""
        if self.controls is not None and self.controls.train:
            return self._from_train(self.controls.train)
        timing = self.run.timing.without_later_echoes()
        rows = timing.indices("control")
        # The timing table takes precedence, because a dummy scan may have been dropped from it.
        signals, times = self.brain[:, rows], np.take(timing.repetition_times, rows)
        in_table = bool(len(rows) and times.all())
        if not in_table:
            times = self._stated_times(len(rows))
        levels = np.median(np.abs(signals), axis=0)
        usable = volumes.select_usable(levels, times, self.t1, self.findings, timing.times[rows])
        if in_table and self.controls is not None:
            times = control_checks.control_recovery_times(self.controls, self.findings)
        return self._correct_for_recovery(signals[:, usable], times[..., usable], SATURATION)

    def from_volumes(self) -> _Estimate:
        """Estimate M0 from the M0 volumes, with T1 if their recovery times allow that."""
        if self.run.m0_volumes is None:
            raise InputError(
                f"The run's M0 is of the kind {self.source.kind!r}, but no M0 volumes were given."
            )
        signals, timing = self.run.m0_volumes[self.run.mask], self.run.timing
        if self.source.in_trains and not any(self.source.echo_offsets):
            offsets, repetition = timing.voxel_offsets(self.run.mask), max(self.source.recovery_times)
            if train := fit_m0_trains(signals, timing, offsets, repetition, self.t1):
                return self._from_train(train)
        signals, times = self._match_to_series(np.abs(signals))
        if self.source.inverted:
            m0_drop, comparison = choose_preparation(signals, times, self.t1)
            self.findings.record("Preparation", comparison)
        else:
            m0_drop, levels = SATURATION, np.median(signals, axis=0)
            if self._first_is_relaxed(levels, times):
                times[0] = FULLY_RELAXED_TIME
            usable = volumes.select_usable(levels, times, self.t1, self.findings)
            signals, times = signals[:, usable], times[usable]
        if can_fit_t1(times[times < FULLY_RELAXED_TIME], inverted=m0_drop > SATURATION):
            m0, t1 = fit_recovery(signals, times, m0_drop)
            preparation = "inversion" if m0_drop > SATURATION else "saturation"
            estimate = _Estimate(m0, times, f"by fitting M0 and T1 to their recovery from {preparation}", t1)
        else:
            estimate = self._correct_for_recovery(signals, times, m0_drop)
        return self._check_against_controls(estimate, signals)

    def _from_train(self, train: TrainRecovery) -> _Estimate:
        self.findings.record("Preparation", train.comparison)
        self.findings.warnings += [*train.warnings, *train.flip_angle_warnings()]
        method = (
            f"by fitting M0 and T1 to their recovery from {train.preparation} during the Look-Locker train"
        )
        return _Estimate(train.m0, self.run.timing.readout.excitations[0], method, train.t1)

    def _stated_times(self, n_volumes: int) -> np.ndarray:
        """Return the source's recovery times, after checking that every volume has one."""
        times = np.array(self.source.recovery_times)
        if n_volumes != len(times) or times.min() <= 0:
            raise InputError(
                f"Each of the {n_volumes} M0 volumes needs a recovery time above 0, but the times are "
                f"{times.tolist()}. Check RepetitionTimePreparation."
            )
        return times

    def _match_to_series(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep the (V, K) volumes of the series' direction and echo, and correct them to its settings.

        Returns their signals and their recovery times.
        """
        times = self._stated_times(signals.shape[1])
        gains = np.array(self.source.gains or np.ones(len(times)))  # 0 marks a volume that is not used
        if self.source.directions:
            series = np.abs(self.brain).mean(axis=1)
            gains *= volumes.select_direction(signals, self.source.directions, series, self.findings)
        if self.source.echo_offsets:
            used, offsets = gains > 0, np.array(self.source.echo_offsets)
            levels = np.median(signals, axis=0)[used] / gains[used]
            gains[used] *= volumes.select_echo(levels, offsets[used], self.findings)
        used = gains > 0
        return signals[:, used] / gains[used], times[used]

    def _first_is_relaxed(self, levels: np.ndarray, times: np.ndarray) -> bool:
        """Decide whether the first M0 volume had no excitation before it, so that its TR does not apply."""
        if len(times) > 1:
            return volumes.relaxed_by_repeats(levels, times, self.t1, self.findings)
        timing = self.run.timing
        opens_series = self.source.kind == "included" and timing.volume_types[0] == "m0scan"
        uses_its_tr = timing.readout.is_subtracted and times[0] == timing.repetition_times[0]
        if not (opens_series and uses_its_tr) or self.source.scale_to_controls:
            return False
        level, recovered = float(levels[0] * self.run.m0_scale), float(recovery(times[0], self.t1))
        return volumes.relaxed_by_controls(level, recovered, self._m0s_implied_by_controls(), self.findings)

    def _correct_for_recovery(self, signals: np.ndarray, times: np.ndarray, m0_drop: float) -> _Estimate:
        """Estimate M0 with the assumed T1 from (V, K) signals, given (K,) or (V, K) recovery times."""
        t1: np.ndarray | float = self.t1
        method = f"corrected for incomplete recovery with a T1 of {self.t1:g} s"
        if self.run.get_t1_map is not None:
            t1, warnings = self.run.get_t1_map()
            self.findings.warnings += warnings
            method = "corrected for incomplete recovery with the given T1 map"
        if times.min() >= FULLY_RELAXED_TIME:
            method = "fully relaxed"
        apparent_csf = equilibrium_m0(recovery(times, CSF_T1, m0_drop), times, self.t1, m0_drop)
        m0, shortest = equilibrium_m0(signals, times, t1, m0_drop), np.atleast_2d(times).min(axis=0)
        return _Estimate(m0, shortest, method, csf_gain=1 / float(np.median(apparent_csf)))

    def _check_against_controls(self, estimate: _Estimate, signals: np.ndarray) -> _Estimate:
        """Warn if the controls contradict M0. Return it, scaled to them only if the source asks for that."""
        controls, timing, scale = self.controls, self.run.timing, self.run.m0_scale
        level = float(np.median(estimate.m0))
        if controls is None or level <= 0:
            return estimate
        if timing.background_suppression:
            brightest = signals[:, np.argmax(signals.mean(axis=0))]
            control_checks.check_against_suppressed(controls, brightest, scale, self.findings)
        elif timing.scheme.attenuates_static_tissue:
            control_checks.check_against_attenuated(controls, level * scale, self.findings)
        elif self.source.scale_to_controls and scale == 1 and (implied := self._m0s_implied_by_controls()):
            gain = implied[0] / level
            method = f"{estimate.method}, scaled by {gain:.3g} to match the controls"
            return replace(estimate, m0=gain * estimate.m0, method=method)
        else:
            control_checks.check_against_unsuppressed(controls, level, scale, self.findings)
        return estimate
