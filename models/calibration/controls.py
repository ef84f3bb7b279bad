"""What the control volumes show about M0: how they recover, whether they are suppressed, and M0's scale."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...messages import Message
from ..scan.acquisition import Acquisition
from .hypotheses import AS_STATED, NOTE_CBF_CHANGE, Comparison, Findings, Hypothesis, Prediction, compare
from .recovery import equilibrium_m0, recovery
from .train_recovery import TrainRecovery, fit_train, has_train

LOG_BRIGHTNESS_UNCERTAINTY = 0.03  # of the brain's brightness, as predicted from one assumed T1
_MAX_RECOVERY_MISFIT = 0.12  # SD over the delays of log(observed / predicted brightness)
# The M0 that unsuppressed controls imply, over the measured M0. Errors of tissue T1, magnetisation transfer
# and imperfect pulses move it about this far from 1.
_MIN_RATIO = 0.75
_MAX_RATIO = 1.15
_RATIO_UNCERTAINTY = 0.1
# The controls over the M0 image, both as stored.
_MAX_SUPPRESSED_RATIO = 0.85  # if only the controls are suppressed
_MIN_EQUAL_RATIO = 0.6  # if both are suppressed, or neither
_MAX_CONTRAST_DIFFERENCE = 0.08  # median deviation of the voxels' ratios, if the two have the same contrast
_MAX_TYPICAL_LABEL_FRACTION = 0.012  # control minus label over control, in unsuppressed human tissue
_SAMPLE_VOXELS = 2000  # about this many show how the controls recover

_TR = "repetition-time"
_PRESATURATED = "presaturated"


@dataclass(frozen=True)
class Controls:
    """The brain's control volumes and their timing. Times are in seconds.

    Attributes
    ----------
    signals, labels
        (V, N) voxels by control volumes, and the same for the label volumes.
    repetition_times
        (N,), with 0 where unknown.
    since_labeling
        (V, N) time from the start of labeling, which is when many sequences saturate the imaged slab.
    t1
        The assumed tissue T1.
    in_train, train
        Whether they were read in a Look-Locker train, and the fit of their recovery if it succeeded.
    """

    signals: np.ndarray
    labels: np.ndarray
    repetition_times: np.ndarray
    since_labeling: np.ndarray
    t1: float
    in_train: bool
    train: TrainRecovery | None

    @classmethod
    def of(cls, brain: np.ndarray, mask: np.ndarray, timing: Acquisition, t1: float) -> Controls | None:
        """Take the controls from a series, or return None if it has no labels and controls to subtract.

        Parameters
        ----------
        brain, mask
            The (V, volumes) series, and the 3D mask that selected its voxels.
        timing, t1
            The series' table, and the assumed tissue T1.
        """
        timing = timing.without_later_echoes()
        rows, label_rows = timing.indices("control"), timing.indices("label")
        if not (timing.readout.is_subtracted and len(rows) and len(label_rows)):
            return None
        signals, offsets, train = brain[:, rows], timing.voxel_offsets(mask), None
        since_labeling = (offsets[:, None] + timing.times[rows]).astype(np.float32)
        repetitions = np.take(timing.repetition_times, rows)
        if has_train(timing) and not timing.static_signal_attenuated:
            readouts = timing.readout.excitation_numbers()[rows]
            train = fit_train(signals, readouts, timing, offsets, repetitions.max(), t1)
        return cls(signals, brain[:, label_rows], repetitions, since_labeling, t1, has_train(timing), train)

    @property
    def label_fraction(self) -> float:
        """Control minus label over control, from the brain's medians."""
        control = self.signals.mean(axis=1)
        return float(np.median(control - self.labels.mean(axis=1)) / (np.median(control) or 1.0))

    def implied_m0(self, times: np.ndarray | float) -> float:
        """Return the brain's median M0 if the controls recovered for these times, or as fitted in a train."""
        times = np.full(self.signals.shape[1], times) if isinstance(times, float) else times
        m0 = self.train.m0 if self.train else equilibrium_m0(self.signals, times, self.t1)
        return float(np.median(m0))

    @cached_property
    def recovery(self) -> Comparison:
        """The comparison of what the controls recover from, by how their brightness changes with the delay.

        They recover either for their TR, or from a saturation at the start of labeling. Suppressed tissue
        may do neither.
        """
        if self.in_train:
            fitted = [Hypothesis("look-locker-train", m0=self.implied_m0(np.inf))] if self.train else []
            return compare(fitted, otherwise="no-recovery")
        times = {_TR: self.repetition_times} if self.repetition_times.all() else {}
        times[_PRESATURATED] = self.since_labeling
        hypotheses = [
            Hypothesis(name, [self._predict_brightness(own)], self.implied_m0(own))
            for name, own in times.items()
        ]
        return compare(hypotheses, default=_TR, otherwise="no-recovery")

    @property
    def possible_m0s(self) -> list[float]:
        """The median M0 under each recovery that fits, with the chosen one first. Empty if none fits."""
        return [h.m0 for h in (self.recovery.chosen, *self.recovery.rivals) if h.m0 is not None]

    def _predict_brightness(self, times: np.ndarray) -> Prediction:
        """Return the prediction that the brightness at each delay follows recovery for these times."""
        sample = slice(None, None, max(len(self.signals) // _SAMPLE_VOXELS, 1))
        observed = np.abs(self.signals[sample]).mean(axis=0) + 1e-30
        expected = recovery(np.broadcast_to(times, self.signals.shape)[sample], self.t1).mean(axis=0)
        delays = np.unique(self.since_labeling[0].round(3), return_inverse=True)[1]
        misfit = float(np.std(np.bincount(delays, np.log(observed / expected)) / np.bincount(delays)))
        return Prediction(misfit, 0.0, LOG_BRIGHTNESS_UNCERTAINTY, (0.0, _MAX_RECOVERY_MISFIT))


def looks_suppressed(controls: Controls, max_label_fraction: float, findings: Findings) -> bool:
    """Decide whether controls are suppressed, although the sidecar does not say so.

    Unsuppressed controls follow a recovery curve, and their label is at most ``max_label_fraction`` of them.
    """
    unsuppressed = Hypothesis(
        AS_STATED, [Prediction.between(controls.label_fraction, high=max_label_fraction)]
    )
    comparison = compare([unsuppressed] if controls.possible_m0s else [], otherwise="controls-suppressed")
    return findings.record("ControlSuppression", comparison) != AS_STATED


def control_recovery_times(controls: Controls, findings: Findings) -> np.ndarray:
    """Return the (N,) or (V, N) seconds for which controls that serve as M0 have recovered."""
    comparison = controls.recovery
    if findings.record("ControlRecovery", comparison) == _PRESATURATED:
        text = (
            "The controls, which serve as M0, get brighter with the delay. They were therefore corrected for "
            "recovery from a saturation at the start of labeling, instead of for their TR."
        )
        findings.notes.append(Message("controls-presaturated", text))
        return controls.since_labeling
    for rival in comparison.rivals:
        if (excess := 1 / (1 + comparison.cbf_change(rival)) - 1) > NOTE_CBF_CHANGE:
            text = (
                "The controls serve as M0, and were assumed to recover for their whole TR. Many sequences "
                f"saturate the imaged slab when labeling starts; if this one does, CBF is {excess:.0%} too "
                "high. These images cannot show which is true. Acquire an M0 scan to avoid the assumption."
            )
            findings.add_by_effect(Message("controls-recovery-unknown", text), excess)
    return controls.repetition_times


def check_against_unsuppressed(controls: Controls, m0: float, m0_scale: float, findings: Findings) -> None:
    """Warn if M0 disagrees with the M0 that unsuppressed controls imply. M0 is not changed.

    Parameters
    ----------
    controls
        Of a run whose sidecar states no background suppression.
    m0, m0_scale
        The brain's median M0, and the user's factor for it.
    findings
        Takes the comparison, the ratio and any warning.
    """
    m0 *= m0_scale
    implied = controls.possible_m0s or [controls.implied_m0(controls.since_labeling)]
    ratio = min((level / m0 for level in implied), key=lambda value: abs(value - 1))
    if not controls.repetition_times.all():  # then they may have recovered for any longer time
        lowest = controls.implied_m0(np.inf) / m0
        ratio = float(np.clip(1.0, lowest, ratio))
    findings.facts["ControlRatio"] = round(ratio * m0_scale, 4)
    too_dark, too_bright = Prediction.between(ratio, high=_MIN_RATIO), Prediction.between(ratio, _MAX_RATIO)
    hypotheses = [
        Hypothesis(AS_STATED, [Prediction(ratio, 1.0, _RATIO_UNCERTAINTY, (_MIN_RATIO, _MAX_RATIO))]),
        Hypothesis("controls-suppressed", [too_dark]),
        Hypothesis("m0-higher-gain", [too_dark]),
        Hypothesis("m0-lower-gain", [too_bright]),
        Hypothesis("m0-suppressed", [too_bright]),
    ]
    chosen = findings.record("Scale", compare(hypotheses, otherwise=AS_STATED))
    if chosen == "m0-lower-gain":
        advice = (
            "Pass --m0-scale if you know the factor, or set M0Type to Absent and list no M0 to calibrate "
        )
        findings.warnings.append(_bright_controls_warning(ratio, f"{advice}with the controls."))
    elif chosen == "controls-suppressed":
        text = (
            f"BackgroundSuppression is false, but the controls have only {ratio:.0%} of the brightness that "
            "M0 predicts. If they were suppressed, set BackgroundSuppression to true, so that CBF allows for "
            "the label that the suppression pulses destroy. If not, M0 has a higher receiver gain, and CBF "
            f"is only {ratio:.0%} of its true value: confirm the factor and pass --m0-scale."
        )
        findings.warnings.append(Message("controls-dark", text))


def check_against_attenuated(controls: Controls, m0: float, findings: Findings) -> None:
    """Warn if controls that the labeling darkens by an unknown factor are brighter than the median ``m0``.

    Such controls give only a lower bound on M0, so no ``ControlRatio`` is recorded.
    """
    ratio = controls.implied_m0(np.inf) / m0
    as_stated = Hypothesis(AS_STATED, [Prediction.between(ratio, high=_MAX_RATIO)])
    if findings.record("Scale", compare([as_stated], otherwise="m0-lower-gain")) != AS_STATED:
        advice = (
            "The labeling darkens these controls, so the true factor is larger. Find it in the protocol, "
            "and pass --m0-scale."
        )
        findings.warnings.append(_bright_controls_warning(ratio, advice))


def _bright_controls_warning(ratio: float, advice: str) -> Message:
    text = (
        f"The controls are {ratio:.2g} times as bright as M0 predicts, so CBF is probably too high by that "
        "factor. M0 may have a lower receiver gain, have been background-suppressed, or have recovered for "
        f"less time than its sidecar states. {advice}"
    )
    return Message("controls-bright", text)


def check_against_suppressed(
    controls: Controls, m0_image: np.ndarray, m0_scale: float, findings: Findings
) -> None:
    """Warn if M0 is not clearly brighter than background-suppressed controls. M0 is not changed.

    Parameters
    ----------
    controls
        Of a run whose sidecar states background suppression.
    m0_image, m0_scale
        The (V,) brightest M0 volume as it is stored, and the user's factor for it.
    findings
        Takes the comparison, the ratio and any warning.
    """
    mean = controls.signals.mean(axis=1)
    ratio = float(np.median(mean) / np.median(m0_image))
    # A gain changes only the brightness, but suppression changes the contrast between tissues too.
    tissue = m0_image > 0.5 * np.median(m0_image)
    contrast_difference = float(np.median(np.abs(mean[tissue] / m0_image[tissue] - ratio)))
    same_contrast = Prediction.between(contrast_difference, high=_MAX_CONTRAST_DIFFERENCE * ratio)
    same_brightness = Prediction.between(ratio, _MIN_EQUAL_RATIO, _MAX_RATIO)
    small_label = Prediction.between(abs(controls.label_fraction), high=_MAX_TYPICAL_LABEL_FRACTION)
    m0_suppressed = Hypothesis("m0-suppressed", [same_brightness, same_contrast])
    hypotheses = [
        Hypothesis("controls-unsuppressed", [same_brightness, small_label]),
        m0_suppressed,
        Hypothesis("m0-lower-gain", [Prediction.between(ratio / m0_scale, _MAX_SUPPRESSED_RATIO)]),
    ]
    if not m0_suppressed.fits:  # an M0 that looks like the controls is suspect however it is scaled
        darker = Prediction.between(ratio / m0_scale, high=_MAX_SUPPRESSED_RATIO)
        hypotheses.insert(0, Hypothesis(AS_STATED, [darker]))
    findings.facts.update({"ControlRatio": round(ratio, 4), "SameAsControls": m0_suppressed.fits})
    chosen = findings.record("Scale", compare(hypotheses, otherwise="m0-lower-gain"))
    if chosen == AS_STATED:
        return
    if chosen == "controls-unsuppressed":
        cause = (
            f"Control minus label is under {_MAX_TYPICAL_LABEL_FRACTION:.1%} of the control signal, as in "
            "unsuppressed data. Check BackgroundSuppression: if it should be false, CBF is too high."
        )
    else:
        cause = (
            "Either M0 was suppressed too, or it is stored at a lower gain than the series. CBF is too high "
            "in both cases, so check the protocol. For a suppressed M0, set M0Type to Absent to get relative "
            "CBF; rescaling it would only hide the error."
        )
    finding = (
        f"BackgroundSuppression is true, so the controls should be much darker than M0, but they have "
        f"{ratio:.2g} times its brightness."
    )
    findings.warnings.append(Message("m0-not-brighter", f"{finding} {cause}"))
