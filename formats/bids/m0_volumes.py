"""How each M0 volume was acquired beside the series. Included and separate ones are treated alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...models.calibration.recovery import SAME_ECHO, excitation_gain, recovery
from ...models.scan.acquisition import PERFUSION_TYPES, Acquisition
from ...models.scan.constants import Constants
from .columns import per_volume, seconds
from .fields import Fields
from .readout import echo_times
from .run import M0Source
from .scanner import vendor

_T2_RANGE = (0.1, 0.045)  # seconds: about tissue's T2 at a spin echo, and its T2* at a gradient echo
_HARMLESS = 0.03  # of CBF


@dataclass(frozen=True)
class M0Volume:
    """Times in seconds and the flip angle in degrees, each 0 where ``fields`` do not give it."""

    fields: Fields
    repetition: float
    inversion: float
    echo: float
    flip: float


def m0_volumes(fields: Fields, types: Sequence[str], repetitions: Sequence[float]) -> list[M0Volume]:
    """The ``m0scan`` volumes of an image with these volume types and TRs."""
    rows = np.flatnonzero(np.array(types) == "m0scan")

    def column(key: str, values: np.ndarray | Sequence[float] | None) -> np.ndarray:
        if values is not None and len(values) == len(rows):
            return np.asarray(values)
        if key == "EchoTime" and values is not None and np.ptp(values) == 0:
            values = values[:1]
        found = per_volume(fields, key, values, types)
        return np.zeros(len(rows)) if found is None else found[rows]

    columns = (
        np.take(repetitions, rows),
        column("InversionTime", seconds(fields, "InversionTime")),
        column("EchoTime", echo_times(fields)),
        column("FlipAngle", fields.numbers("FlipAngle")),
    )
    return [M0Volume(fields, *map(float, values)) for values in zip(*columns, strict=True)]


def m0_source(
    volumes: Sequence[M0Volume], series: Fields, acquisition: Acquisition, files: Sequence[Path] = ()
) -> M0Source:
    """What is known of these volumes' signal. What is not known is warned of."""
    judge = _Judge(volumes, series, acquisition)
    times, inverted = judge.recovery()
    source = M0Source("separate" if files else "included", tuple(files), times, inverted)
    if acquisition.fingerprinting:
        return source
    source = replace(
        source, echo_offsets=judge.echo_offsets(), gains=judge.gains(times), in_trains=judge.in_trains
    )
    return replace(source, scale_to_controls=judge.unknown_scale and judge.has_controls)


class _Judge:
    """Compares M0 volumes with their series, and remembers whether that left their scale unknown."""

    def __init__(self, volumes: Sequence[M0Volume], series: Fields, acquisition: Acquisition) -> None:
        self.volumes, self.series, self.acquisition = volumes, series, acquisition
        self.own, self.labeled = volumes[0].fields, acquisition.indices(*PERFUSION_TYPES)
        self.has_controls = (
            not acquisition.background_suppression
            and acquisition.encoding is None
            and len(acquisition.indices("control")) > 0
        )
        self.unknown_scale = False
        readouts = len(acquisition.look_locker)
        self.in_trains = bool(
            readouts
            and self.own.flag("LookLocker") is not False
            and len(volumes) % readouts == 0
            and np.allclose(
                [volume.flip for volume in volumes[:readouts]], np.array(acquisition.look_locker)[:, 1]
            )
        )

    def _outcome(self, otherwise: str) -> str:
        self.unknown_scale = True
        if self.has_controls:
            return "Unless --m0-scale is given, M0 is scaled to the unsuppressed controls to allow for it."
        return otherwise

    def recovery(self) -> tuple[tuple[float, ...], bool]:
        """Each volume's time to recover, and whether those form a series of inversion times."""
        trs = tuple(volume.repetition for volume in self.volumes)
        given = [volume.inversion for volume in self.volumes]
        if min(given) > 0 and len(set(given)) > 1:
            return tuple(given), True
        times = tuple(time or tr for time, tr in zip(given, trs, strict=True))
        time, tr = max(given), trs[int(np.argmax(given))]
        excess = float(np.divide(*recovery([tr or np.inf, time or np.inf], Constants.t1_tissue))) - 1
        if excess < _HARMLESS or self._describes_the_label(time):
            return trs, False
        # Converters copy one stale value into every sidecar of a protocol.
        theirs = np.array(self.series.numbers("InversionTime") or ())
        copied = time in (theirs[self.labeled] if len(theirs) == len(self.acquisition) else theirs)
        if copied:
            choice = "as for the series, so it was taken as a leftover and M0 as recovering for its TR"
            risk = f"If M0 was saturated that long before its readout, CBF reads {excess:.0%} high."
        else:
            choice = "for M0, which was taken to be saturated that long before its readout"
            risk = f"If it was not, remove the field: CBF then reads {excess:.0%} higher."
        risk += " If M0 was inverted, CBF reads far too high."
        self.own.warn("m0-inversion-time", "InversionTime", f"is {time:g} {choice}. {self._outcome(risk)}")
        return trs if copied else times, False

    def _describes_the_label(self, time: float) -> bool:
        """Whether this InversionTime is only the series' delay, or an unused field of Siemens's PASL."""
        delays = np.r_[self.acquisition.times, self.acquisition.delays]
        is_delay = bool(np.abs(delays - time).min() < 0.02)
        if self.own is not self.series:
            return is_delay and vendor(self.series) == "GE"  # which keeps the delay in this field
        listed = len(set(self.series.numbers("InversionTime") or ())) > 1
        return not listed and (is_delay or "BolusDuration" in self.series)

    def echo_offsets(self) -> tuple[float, ...]:
        """How much later than the series' each volume's echo is."""
        listed = echo_times(self.series)
        theirs = float(listed[self.labeled].min() if len(listed) == len(self.acquisition) else listed.max())
        ours = np.array([volume.echo for volume in self.volumes])
        offsets = np.where(ours > 0, ours - (theirs or ours[ours > 0].min(initial=np.inf)), 0.0).round(6)
        if np.ptp(offsets) <= SAME_ECHO < abs(offsets[0]):
            low, high = np.abs(np.expm1(offsets[0] / np.array(_T2_RANGE)))
            risk = (
                f"By how fast the signal decays, CBF reads {low:.0%} to {high:.0%} too "
                f"{'high' if offsets[0] > 0 else 'low'}. Use an M0 of the same echo time, or of two."
            )
            self.own.warn(
                "m0-settings-differ",
                "EchoTime",
                f"is {ours[0]:g} for M0 and {theirs:g} for the series. {self._outcome(risk)}",
            )
        return tuple(offsets.tolist()) if offsets.any() else ()

    def gains(self, times: Sequence[float]) -> tuple[float, ...]:
        """Each volume's signal over what the series' flip angle would have given."""
        train = self.acquisition.look_locker
        theirs = train[0][1] if train else self.acquisition.flip_angles[self.labeled[0]]
        ours = np.array([volume.flip or theirs for volume in self.volumes])
        odd = ours[np.argmax(np.abs(ours - theirs))]
        if train and not all(volume.flip for volume in self.volumes):
            risk = f"If it was 90, CBF reads {1 - np.sin(np.radians(theirs)):.0%} low. Add it."
            text = f"is missing for M0, and was taken as the series' {theirs:g}. {self._outcome(risk)}"
            self.own.warn("m0-settings-differ", "FlipAngle", text)
        if train and abs(odd - theirs) <= 0.02 * theirs:
            # A gentle pulse does not saturate.
            return tuple(excitation_gain(ours, theirs, np.maximum(times, 1e-3)).tolist())
        if abs(odd - theirs) <= 0.02 * theirs or ("FlipAngle" not in self.series and odd >= 80):
            return ()
        stated = f"is {odd:g} for M0 and {theirs:g} for the series"
        if "FlipAngle" not in self.series:
            stated, risk = f"is {odd:g} for M0 and missing for the series", "Add the series' angle."
        elif max(ours.max(), theirs) > 90:
            risk = "An angle above 90 is of refocusing pulses, whose effect on CBF cannot be computed."
        else:
            self.own.note("m0-flip-corrected", "FlipAngle", f"{stated}, and M0 was corrected for that.")
            return tuple(excitation_gain(ours, theirs, times).tolist())
        self.own.warn("m0-settings-differ", "FlipAngle", f"{stated}. {self._outcome(risk)}")
        return ()
