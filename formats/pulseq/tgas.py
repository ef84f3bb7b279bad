"""3D spiral-projection fingerprinting (tiny golden angle shuffling, TGAS) as a Pulseq sequence."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import UsageError
from ...models.mrf3d.protocol import Protocol
from ...models.pulses.rf import adiabatic_inversion, hard_pulse
from ...models.pulses.scanner import Scanner, microseconds
from .timeline import SpiralReadout, Timeline, copy_event, counters, spoiler, unselective, unselective_rf

_SPOILER_CYCLES = 2  # across a voxel, after each readout
_CRUSHER_CYCLES = 4  # across a voxel, after each inversion
# The dictionary assumes one spoiler throughout a group, and no echoes of the group before. Those outlast the
# rest, and would reach a tenth of the signal if the next group spoiled along the same axis.
_SPOILER_AXES = "zxy"
_CRUSHER_AXES = "xyz"


def with_samples_in_fours(protocol: Protocol) -> Protocol:
    """Slow the spiral by up to three samples, because some scanners need a multiple of four."""
    while missing := -len(protocol.spiral) % 4:
        # Lower limits, rather than a new setting, let any reader of the design make the same spiral again.
        pace = 1 / (1 + missing / (len(protocol.spiral) - 1))
        gradient, slew = protocol.max_gradient * pace, protocol.max_slew * pace**2
        protocol = replace(protocol, max_gradient=gradient, max_slew=slew)
    return protocol


class TgasSequence:
    """A protocol as a Pulseq sequence. Creating one raises ``UsageError`` if the scanner cannot play it."""

    def __init__(self, protocol: Protocol, scanner: Scanner) -> None:
        self._protocol, self._timeline = protocol, Timeline(scanner)
        timeline, train, per_voxel = self._timeline, protocol.train, 1000 * protocol.matrix / protocol.fov
        if not math.isclose(protocol.dwell * 1e7, round(protocol.dwell * 1e7)):
            raise UsageError(f"--dwell is {protocol.dwell:g}; a Pulseq file needs a multiple of 1e-7 s.")
        self._inversion = unselective(timeline, adiabatic_inversion(scanner.top_b1), "inversion")
        self._crushers = [spoiler(timeline, axis, _CRUSHER_CYCLES * per_voxel) for axis in _CRUSHER_AXES]
        self._spoilers = [spoiler(timeline, axis, _SPOILER_CYCLES * per_voxel) for axis in _SPOILER_AXES]
        strongest = max(train.flip_angles)
        rf, self._centre = unselective_rf(timeline, hard_pulse(strongest, scanner.top_b1), "excitation")
        self._pulses = [
            timeline.block(copy_event(rf, signal=rf.signal * angle / strongest))
            for angle in train.flip_angles
        ]
        tail = self._pulses[0].duration - self._centre
        shortest_te = tail + SpiralReadout.earliest_echo(timeline, protocol.dwell)
        _require("--te", microseconds(train.te), shortest_te, f"a pulse of {strongest:g} degrees", "--max-b1")
        self._readout = SpiralReadout(
            timeline, protocol.arm, protocol.dwell, len(protocol.spiral), microseconds(train.te) - tail
        )
        self._check_periods()

    def _check_periods(self) -> None:
        """Refuse a TR, TI or rest that is too short for the events within it."""
        train, nearest = self._protocol.train, self._timeline.scanner.nearest
        readout = self._timeline.block(*self._readout.gradients(np.eye(3)), self._readout.adc)
        busy = self._pulses[0].duration + readout.duration + self._spoilers[0].duration
        what, alternatives = (
            "the spiral with its rewinder and spoiler",
            "--interleaves, --max-slew or --max-gradient",
        )
        _require("--tr", nearest(min(train.tr)), busy, what, alternatives)
        inverting = self._inversion.block.duration - self._inversion.centre + self._crushers[0].duration
        _require("--ti", nearest(train.ti), inverting + self._centre, "the inversion", "--max-b1")
        spare = nearest(train.tr[-1]) + self._centre - busy
        _require("--rest", nearest(train.rest), self._inversion.centre - spare, "the inversion", "--max-b1")

    def write(self, path: Path) -> Path:
        """Play every group, and write the file."""
        protocol, timeline = self._protocol, self._timeline
        train, nearest = protocol.train, timeline.scanner.nearest
        # Each TR is rounded by itself, so that equal ones stay equal.
        *centres, end = np.cumsum([nearest(time) for time in (train.ti, *train.tr)]).tolist()
        period = end + nearest(train.rest)
        for group, rotations in enumerate(protocol.rotations()):
            timeline.wait_until(group * period)
            timeline.play(self._inversion.block, self._crushers[group % 3])
            origin = group * period + self._inversion.centre - self._centre
            for index, (centre, rotation) in enumerate(zip(centres, rotations, strict=True)):
                events = *self._readout.gradients(rotation), self._readout.adc
                readout = timeline.block(*events, *counters(LIN=index, REP=group))
                timeline.wait_until(origin + centre)
                timeline.play(self._pulses[index], readout, self._spoilers[group % 3])
        timeline.wait_until(max(protocol.n_groups * period, timeline.now))
        return timeline.write(path, {"Name": "aslflow_mrf3d", "FOV": [protocol.fov / 1000] * 3})


def _require(flag: str, given: int, needed: int, what: str, alternatives: str) -> None:
    """Raise ``UsageError`` if the time of the option ``flag`` is too short.

    Parameters
    ----------
    flag, given, needed
        The option, its value and its minimum, in microseconds.
    what, alternatives
        The event that needs the time, and the other options that shorten it when raised.
    """
    if given < needed:
        raise UsageError(
            f"{flag} is {given / 1e6:g} s, but {what} needs {needed / 1e6:g} s. "
            f"Raise {flag} to that, or raise {alternatives}."
        )
