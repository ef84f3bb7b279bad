"""What the brightness of the control volumes says of M0, of their own recovery, and of suppression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...messages import Message
from ..scan.acquisition import Acquisition
from .recovery import equilibrium_m0, recovery
from .train_recovery import TrainRecovery, fit_train

# Tissue T1, magnetisation transfer and weak pulses leave controls about this far from their prediction.
_DARKEST, _BRIGHTEST = 0.75, 1.15
_SUPPRESSED_ALIKE, _UNSUPPRESSED = 0.6, 0.85  # controls over the M0 image
_TELLING = 0.03  # SD of log brightness over the delays, above which two recoveries can be told apart
_NO_RECOVERY = 0.12  # the same, left over by the better of them
_HARMLESS, _HARMFUL = 0.03, 0.06  # of CBF: worth a note, and a warning


@dataclass(frozen=True)
class Controls:
    """The brain's (voxels, volumes) control and label signals, and the controls' timing.

    Attributes
    ----------
    repetitions
        Each control's TR; 0 where it is unknown.
    since_label
        (voxels, volumes): the time from the start of labeling, when many sequences saturate the slab.
    """

    signals: np.ndarray
    labels: np.ndarray
    repetitions: np.ndarray
    since_label: np.ndarray
    t1: float

    @classmethod
    def of(cls, brain: np.ndarray, mask: np.ndarray, timing: Acquisition, t1: float) -> Controls | None:
        """From the (voxels, volumes) series; None if it has no pairs."""
        timing = timing.without_later_echoes()
        controls, labels = timing.indices("control"), timing.indices("label")
        if timing.fingerprinting or not len(controls) * len(labels):
            return None
        since_label = (timing.voxel_offsets(mask)[:, None] + timing.times[controls]).astype(np.float32)
        repetitions = np.take(timing.repetition_times, controls)
        known = brain[:, controls], brain[:, labels], repetitions, since_label, t1
        if not timing.look_locker:
            return cls(*known)
        readouts, offsets = timing.readout_numbers()[controls], timing.voxel_offsets(mask)
        train = (
            None
            if timing.background_suppression
            else fit_train(known[0], readouts, timing, offsets, repetitions.max(), t1)
        )
        return TrainControls(*known, train)

    @property
    def label_share(self) -> float:
        """Control minus label over control."""
        control = self.signals.mean(axis=1)
        return float(np.median(control - self.labels.mean(axis=1)) / (np.median(control) or 1.0))

    def recoveries(self) -> list[np.ndarray]:
        """The recovery times that their brightness allows: the TR, the time since labeling, or both.

        None is left if they change with the delay as no unsuppressed tissue does.
        """
        sample = slice(None, None, max(len(self.signals) // 2000, 1))
        levels = np.abs(self.signals[sample]).mean(axis=0) + 1e-30
        candidates = [self.repetitions] * bool(self.repetitions.all()) + [self.since_label]
        delays = np.unique(self.since_label[0].round(3), return_inverse=True)[1]

        def misfit(times: np.ndarray) -> float:
            expected = recovery(np.broadcast_to(times, self.signals.shape)[sample], self.t1).mean(axis=0)
            return float(np.std(np.bincount(delays, np.log(levels / expected)) / np.bincount(delays)))

        misfits = [misfit(times) for times in candidates]
        best = min(misfits)
        allowed = zip(candidates, misfits, strict=True)
        return [times for times, left in allowed if left < min(best + _TELLING, _NO_RECOVERY)]

    def level(self, times: np.ndarray) -> float:
        """The brain's median M0, if they recovered for these times."""
        return float(np.median(equilibrium_m0(self.signals, times, self.t1)))


@dataclass(frozen=True)
class TrainControls(Controls):
    """Controls of a Look-Locker train, whose recovery is fitted: None if they follow none."""

    train: TrainRecovery | None

    def recoveries(self) -> list[np.ndarray]:
        return [self.since_label] * (self.train is not None)

    def level(self, times: np.ndarray) -> float:
        return super().level(times) if self.train is None else float(np.median(self.train.m0))


def recovery_of_controls(controls: Controls) -> tuple[np.ndarray, list[Message], list[Message]]:
    """How long controls that serve as M0 have recovered; with warnings and notes."""
    times, *others = controls.recoveries()
    if times is controls.since_label:
        text = "The controls brighten with the delay, so they were taken as saturated when labeling starts."
        return times, [], [Message("controls-presaturated", text)]
    excess = controls.level(others[0]) / controls.level(times) - 1 if others else 0.0
    doubt = Message(
        "controls-recovery-unknown",
        "The controls were taken to recover for their TR. If the sequence saturates the slab when labeling "
        f"starts, as many do, CBF reads {excess:.0%} high. An M0 scan would settle it.",
    )
    return times, [doubt] * (excess > _HARMFUL), [doubt] * (_HARMLESS < excess <= _HARMFUL)


def first_is_relaxed(
    level: float, time: float, t1: float, unsuppressed: Controls | None
) -> tuple[bool, list[Message], list[Message]]:
    """Whether an M0 of this median, which opens its series, had no excitation before it; warnings; notes."""
    excess = float(1 / recovery(time, t1) - 1)
    if excess < _HARMLESS:
        return False, [], []
    implied = [unsuppressed.level(times) for times in unsuppressed.recoveries()] if unsuppressed else []
    if not implied or min(implied) <= 0:
        doubt = Message(
            "m0-first-volume",
            "M0 is the first volume, and was taken to recover for its TR. If no dummy scan came before it, "
            f"it is fully relaxed and CBF reads {excess / (1 + excess):.0%} low: then give it a "
            "RepetitionTimePreparation of 10.",
        )
        return False, [doubt] * (excess > _HARMFUL), [doubt] * (excess <= _HARMFUL)
    relaxed, steady = (np.abs(np.log(m0 / np.array(implied))).min() for m0 in (level, level * (1 + excess)))
    if relaxed >= steady and (steady < 0.01 or relaxed - steady > _HARMLESS):
        return False, [], []
    choice = "fully relaxed" if relaxed < steady else "recovering for its TR"
    text = f"M0 is the first volume and is brighter than the controls. It was taken as {choice}."
    if abs(relaxed - steady) > _HARMLESS or excess < 2 * _HARMLESS:
        return relaxed < steady, [], [Message("m0-first-volume", text)]
    text += (
        f" Saturated controls would look much the same, and the two choices are {excess:.0%} apart in CBF."
    )
    return relaxed < steady, [Message("m0-first-volume", text)], []


def against_unsuppressed(controls: Controls, m0: float) -> tuple[float, list[Message]]:
    """The M0 that the controls imply over the brain's median ``m0``, and a warning unless that is near 1."""
    recoveries = controls.recoveries()
    ratios = [controls.level(times) / m0 for times in recoveries or [controls.since_label]]
    ratio = min(ratios, key=lambda ratio: abs(ratio - 1))
    if not controls.repetitions.all():
        ratio = float(np.clip(1.0, controls.level(np.full(1, np.inf)) / m0, ratio))
    if ratio > _BRIGHTEST:
        return ratio, [
            Message(
                "controls-bright",
                f"The controls are {ratio:.2g} times as bright as M0 allows, so CBF reads that much too "
                "high. M0 has another gain, was suppressed, or recovered for less time than its sidecar "
                "says. To calibrate with the controls, list no M0 and set M0Type to Absent.",
            )
        ]
    if ratio < _DARKEST:
        return ratio, [
            Message(
                "controls-dark",
                f"BackgroundSuppression is false, but the controls have only {ratio:.0%} of the brightness "
                "that M0 predicts. If they were suppressed, correct the sidecar: the label that each pulse "
                "costs was not allowed for. If not, M0 has another gain, and CBF reads that much too low.",
            )
        ]
    return ratio, []


def against_suppressed(
    controls: Controls, m0_image: np.ndarray, m0_scale: float
) -> tuple[float, bool, list[Message]]:
    """The controls over the brain's M0 image as stored; whether both look suppressed; and warnings."""
    mean = controls.signals.mean(axis=1)
    ratio = float(np.median(mean) / np.median(m0_image))
    # A gain changes the level, and suppression the contrast too: an M0 with the controls' contrast and
    # about their level was suppressed as they were.
    tissue = m0_image > 0.5 * np.median(m0_image)
    alike = np.median(np.abs(mean[tissue] / m0_image[tissue] - ratio)) < 0.08 * ratio
    same = bool(alike and _SUPPRESSED_ALIKE < ratio < _BRIGHTEST)
    if ratio / m0_scale < _UNSUPPRESSED and not same:
        return ratio, same, []
    causes = (
        "Either M0 was suppressed too, and cannot calibrate (set M0Type to Absent for relative CBF), or it "
        "is stored at a lower gain than the series. Only the protocol can tell; CBF is too high either way."
    )
    if ratio < _BRIGHTEST and abs(controls.label_share) < 0.012:  # as in tissue at full brightness
        causes = "The label is a usual share of them, so check that BackgroundSuppression was really on."
    finding = f"Controls that are taken as suppressed have {ratio:.2g} times the brightness of M0."
    return ratio, same, [Message("m0-not-brighter", f"{finding} {causes}")]
