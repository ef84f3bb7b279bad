"""What the sidecars imply about M0's signal: its recovery time, echo time and flip angle beside the series'.

Included and separate M0 volumes are treated alike. No voxel is needed, so ``aslflow check`` reports all of
this. Times are in seconds, and angles in degrees.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...messages import Message
from ..scan.acquisition import Acquisition
from ..scan.physiology import GREY_MATTER_T1
from ..scan.readout.plain import SMALL_FLIP_ANGLE
from .hypotheses import NOTE_CBF_CHANGE
from .recovery import excitation_gain, recovery
from .train_recovery import has_train

SAME_ECHO_TIME = 0.001  # seconds; echoes this close differ by at most 2% in signal
_SAME_DELAY = 0.02  # seconds
_SAME_FLIP_ANGLE = 0.02  # fraction of the series' angle
_DECAY_TIMES = (0.1, 0.045)  # seconds: about tissue's T2 for a spin echo, and its T2* for a gradient echo
_GE_RECOVERY_TIME = 2.0  # seconds; GE's product sequence saturates M0 this long before its readout
_SHORT_RECOVERY_TIME = 1.5  # seconds; below this, the correction of M0 depends strongly on T1


class M0Volume(NamedTuple):
    """The stated settings of one M0 volume, each 0 if it is not stated."""

    repetition_time: float
    inversion_time: float
    echo_time: float
    flip_angle: float


@dataclass(frozen=True, kw_only=True)
class SeriesSettings:
    """What the sidecar of the ASL series states, beyond its timing table.

    Attributes
    ----------
    timing
        The timing table.
    echo_times, inversion_times
        The values of ``EchoTime`` (0 if absent) and ``InversionTime`` (empty if absent), as listed.
    states_flip_angle, states_bolus_duration
        Whether it has ``FlipAngle``, and Siemens's ``BolusDuration``.
    is_ge
        Whether GE made the scanner.
    """

    timing: Acquisition
    echo_times: np.ndarray
    inversion_times: np.ndarray
    states_flip_angle: bool
    states_bolus_duration: bool
    is_ge: bool


class FieldFinding(NamedTuple):
    """A warning or a note about a sidecar field. Its text continues a sentence that starts with the field."""

    field: str
    message: Message
    is_warning: bool = True


def controls_show_m0(timing: Acquisition) -> bool:
    """Decide whether a series has controls in which static tissue is at its full brightness."""
    has_controls = timing.readout.is_subtracted and len(timing.indices("control")) > 0
    return has_controls and not timing.static_signal_attenuated


class M0Protocol:
    """The comparison of a run's M0 volumes with its series, which is made on construction.

    Parameters
    ----------
    volumes, series
        The settings to compare.
    included
        Whether the M0 volumes are part of the series, and so share its sidecar.
    may_be_train
        False if M0's sidecar rules out a Look-Locker readout.

    Attributes
    ----------
    recovery_times, inverted, echo_offsets, gains, scale_to_controls, in_trains
        As in ``M0Source``.
    findings
        What was corrected, and what could not be.
    """

    def __init__(
        self, volumes: Sequence[M0Volume], series: SeriesSettings, *, included: bool, may_be_train: bool
    ) -> None:
        self._volumes, self._series, self._timing, self._included = volumes, series, series.timing, included
        self.findings: list[FieldFinding] = []
        self.scale_to_controls = self.in_trains = False
        self.echo_offsets: tuple[float, ...] = ()
        self.gains: tuple[float, ...] = ()
        self.recovery_times, self.inverted = self._recovery()
        if self._timing.readout.is_subtracted:  # otherwise M0 is fitted with the series, whatever its scale
            self.echo_offsets, self.gains = self._echo_offsets(), self._flip_angle_gains()
            self.in_trains = may_be_train and self._matches_train()

    def _warn_of_scale(self, field: str, message: Message, risk: str) -> None:
        """Report a difference whose effect on M0 cannot be computed, and have it measured if possible.

        ``risk`` ends the message if there are no controls to measure it on.
        """
        if controls_show_m0(self._timing) and self._timing.readout.has_pairs:
            self.scale_to_controls = True
            risk = "To allow for this, M0 is scaled to the unsuppressed controls, unless you pass --m0-scale."
        self.findings.append(FieldFinding(field, Message(message.code, f"{message} {risk}")))

    def _matches_train(self) -> bool:
        """Decide whether the volumes have the count and the flip angles of whole Look-Locker trains."""
        if not has_train(self._timing):
            return False
        angles, own = self._timing.readout.excitations[1], [volume.flip_angle for volume in self._volumes]
        return len(own) % len(angles) == 0 and np.allclose(own[: len(angles)], angles)

    def _recovery(self) -> tuple[tuple[float, ...], bool]:
        """Return each volume's recovery time, and whether those form a series of inversion times."""
        trs = tuple(volume.repetition_time for volume in self._volumes)
        tis = tuple(volume.inversion_time for volume in self._volumes)
        if min(tis) > 0 and len(set(tis)) > 1:
            return tis, True
        ti, tr = max(tis), trs[int(np.argmax(tis))]
        excess = float(np.divide(*recovery([tr or np.inf, ti or np.inf], GREY_MATTER_T1))) - 1
        if excess < NOTE_CBF_CHANGE or self._describes_the_label(ti):
            return trs, False
        # Converters copy one stale value into every sidecar of a protocol.
        series_tis = self._series.inversion_times
        if len(series_tis) == len(self._timing):
            series_tis = series_tis[self._timing.labeled_volumes()]
        if ti in series_tis:
            times = trs
            choice = "for both M0 and the series, so it was ignored and M0 was assumed to recover for its TR."
            risk = f"If M0 was saturated that long before its readout, CBF is {excess:.0%} too high."
        else:
            times = tuple(own_ti or own_tr for own_ti, own_tr in zip(tis, trs, strict=True))
            choice = "for M0, so M0 was assumed to be saturated that long before its readout."
            risk = f"If it was not, remove the field, and CBF will be {excess:.0%} higher."
        risk += " If M0 was inverted, CBF is far too high."
        self._warn_of_scale("InversionTime", Message("m0-inversion-time", f"is {ti:g} s {choice}"), risk)
        return times, False

    def _describes_the_label(self, inversion_time: float) -> bool:
        """Decide whether an InversionTime is only the series' delay, or an unused field of Siemens's PASL."""
        delays = np.r_[self._timing.times, self._timing.delays]
        is_delay = bool(np.abs(delays - inversion_time).min() < _SAME_DELAY)
        if not self._included:
            return is_delay and self._series.is_ge  # GE stores the delay in this field
        varies = len(set(self._series.inversion_times)) > 1
        return not varies and (is_delay or self._series.states_bolus_duration)

    def _echo_offsets(self) -> tuple[float, ...]:
        """Return how much later each volume's echo is than the series'; empty if none differs."""
        listed = self._series.echo_times
        per_volume = len(listed) == len(self._timing)
        series_echo = float(listed[self._timing.labeled_volumes()].min() if per_volume else listed.max())
        echoes = np.array([volume.echo_time for volume in self._volumes])
        reference = series_echo or echoes[echoes > 0].min(initial=np.inf)
        offsets = np.where(echoes > 0, echoes - reference, 0.0).round(6)
        if np.ptp(offsets) <= SAME_ECHO_TIME < abs(offsets[0]):  # one echo, so its decay cannot be measured
            low, high = np.abs(np.expm1(offsets[0] / np.array(_DECAY_TIMES)))
            risk = (
                f"Depending on how fast the signal decays, CBF is {low:.0%} to {high:.0%} too "
                f"{'high' if offsets[0] > 0 else 'low'}. Use an M0 with the same echo time, or with two "
                "echoes."
            )
            text = f"is {echoes[0]:g} s for M0 and {series_echo:g} s for the series."
            self._warn_of_scale("EchoTime", Message("m0-settings-differ", text), risk)
        return tuple(offsets.tolist()) if offsets.any() else ()

    def _flip_angle_gains(self) -> tuple[float, ...]:
        """Return each volume's signal over what the series' flip angle would give; empty if all are 1."""
        in_train, times = has_train(self._timing), self.recovery_times
        series_angle = float(self._timing.readout.excitations[1][0])
        angles = np.array([volume.flip_angle or series_angle for volume in self._volumes])
        farthest = angles[np.argmax(np.abs(angles - series_angle))]
        if in_train and not all(volume.flip_angle for volume in self._volumes):
            text = f"is missing for M0, and was assumed to be {series_angle:g} degrees, as for the series."
            bias = 1 - np.sin(np.radians(series_angle))
            risk = f"If it was 90 degrees, CBF is {bias:.0%} too low. Add the field to M0's sidecar."
            self._warn_of_scale("FlipAngle", Message("m0-settings-differ", text), risk)
        if abs(farthest - series_angle) <= _SAME_FLIP_ANGLE * series_angle:
            # The small angle of a train does not saturate the tissue, so its steady state still differs.
            return tuple(
                excitation_gain(angles, series_angle, np.maximum(times, 1e-3)).tolist() if in_train else ()
            )
        text = f"is {farthest:g} for M0 and {series_angle:g} for the series."
        if not self._series.states_flip_angle:
            if farthest >= SMALL_FLIP_ANGLE:
                return ()
            text = f"is {farthest:g} for M0 and missing for the series."
            risk = "If the two differ, CBF is wrongly scaled. Add the field to the sidecar of the series."
        elif max(angles.max(), series_angle) > 90:
            risk = (
                "An angle above 90 degrees is that of the refocusing pulses, whose effect on the signal "
                "cannot be computed. CBF may be wrongly scaled; use an M0 with the same readout."
            )
        else:
            note = Message("m0-flip-corrected", f"{text} M0 was corrected for the difference.")
            self.findings.append(FieldFinding("FlipAngle", note, is_warning=False))
            return tuple(excitation_gain(angles, series_angle, times).tolist())
        self._warn_of_scale("FlipAngle", Message("m0-settings-differ", text), risk)
        return ()


def ge_recovery_times(
    times: tuple[float, ...], timing: Acquisition
) -> tuple[tuple[float, ...], list[FieldFinding]]:
    """Return the recovery times of M0 volumes from a GE scanner, given their TRs, and any finding.

    GE's product sequence is 3D, has one TR and stores only differences. Its M0 recovers for a fixed time.
    """
    if timing.slice_offsets or len(set(times)) > 1:
        return times, []
    if not len(timing.indices("label", "control")):
        text = (
            f"is GE, whose ASL sequence saturates M0 {_GE_RECOVERY_TIME:g} s before the readout. M0 was "
            "corrected for that recovery time instead of its TR."
        )
        note = FieldFinding("Manufacturer", Message("m0-ge-recovery", text), is_warning=False)
        return (_GE_RECOVERY_TIME,) * len(times), [note]
    text = (
        "is GE, but the series holds labels and controls, unlike GE's product sequence. M0 was therefore "
        f"assumed to recover for its TR. If it is saturated {_GE_RECOVERY_TIME:g} s before the readout, as "
        "in the product sequence, CBF is about 25% too high. Check the protocol."
    )
    return times, [FieldFinding("Manufacturer", Message("m0-ge-recovery-unknown", text))]


def short_recovery_warnings(times: Sequence[float]) -> list[Message]:
    """Return a warning if even the longest recovery time of M0 is short."""
    if max(times) >= _SHORT_RECOVERY_TIME:
        return []
    text = (
        f"M0 recovered for only {max(times):g} s (RepetitionTimePreparation), so its correction, and CBF "
        "with it, depends strongly on the assumed tissue T1. Check that field, and pass --t1-tissue if you "
        "know T1."
    )
    return [Message("m0-short-recovery", text)]
