"""Building a Pulseq sequence: its timeline, and the pulses, spoilers and spirals that sequences share.

Times are whole microseconds unless stated otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pypulseq as pp

from ...models.pulses.gradients import Corners, SpiralArm, lobe, with_rewinder
from ...models.pulses.scanner import GAMMA_HZ_PER_T, Scanner, microseconds
from ..io.atomic import atomic_path
from .files import CAUTION

Event = SimpleNamespace  # pypulseq's type for an RF pulse, gradient, readout or label


class Block(NamedTuple):
    """A Pulseq block: the IDs of its events in the sequence's libraries, and its duration."""

    events: tuple[int, ...]
    duration: int


class Pulse(NamedTuple):
    """A block with RF, and the time from its start to the pulse's centre."""

    block: Block
    centre: int


_WAIT = Block((0,) * 7, 0)  # a block with no events


class Timeline:
    """A sequence under construction, which ends at the time ``now``.

    pypulseq builds and checks each distinct block once. Playing it again only repeats its IDs, which is fast
    enough for the many thousand pulses of a labeling train.
    """

    def __init__(self, scanner: Scanner) -> None:
        self.scanner, self.now = scanner, 0
        self.system = pp.Opts(
            max_grad=scanner.max_gradient,
            grad_unit="mT/m",
            max_slew=scanner.max_slew,
            slew_unit="T/m/s",
            gamma=GAMMA_HZ_PER_T,
            grad_raster_time=scanner.gradient_raster,
            block_duration_raster=scanner.gradient_raster,
            rf_dead_time=scanner.rf_dead_time,
            rf_ringdown_time=scanner.rf_ringdown_time,
            adc_dead_time=scanner.adc_dead_time,
        )
        self._sequence = pp.Sequence(self.system, use_block_cache=False)
        self._played: list[Block] = []

    def rf(self, signal: np.ndarray, use: str, delay: int, **offsets: float) -> Event:
        """Return an RF event whose shape is registered, so that scaled or phase-shifted copies share it."""
        details = {"delay": delay / 1e6, "center": len(signal) / 2e6, "use": use, **offsets}
        event = pp.make_arbitrary_rf(signal, 0, no_signal_scaling=True, system=self.system, **details)
        event.shape_IDs = self._sequence.register_rf_event(event)[1]
        return event

    def waveform(self, values: np.ndarray) -> Event:
        """Return a gradient event from values in Hz/m on the raster, with its shape registered."""
        event = pp.make_arbitrary_grad("x", values, first=0, last=0, system=self.system)
        event.shape_IDs = self._sequence.register_grad_event(event)[1]
        return event

    def gradient(self, channel: str, corners: Corners) -> Event:
        """Return a piecewise-linear gradient event on the axis ``channel``."""
        times = corners.times / 1e6
        return pp.make_extended_trapezoid(channel, corners.amplitudes, times=times, system=self.system)

    def block(self, *events: Event) -> Block:
        """Return the shortest block in which these events start together. It is not played yet."""
        duration = self.scanner.ceil(round(pp.calc_duration(*events) * 1e6, 3))
        self._sequence.add_block(*events, pp.make_delay(duration / 1e6))
        return Block(tuple(next(reversed(self._sequence.block_events.values())).tolist()), duration)

    def play(self, *blocks: Block) -> None:
        """Append blocks, one after another."""
        self._played += blocks
        self.now += sum(block.duration for block in blocks)

    def wait_until(self, time: int) -> None:
        """Append a pause that ends at ``time``."""
        if time < self.now:
            raise RuntimeError(f"An event at {time} us overlaps one that ends at {self.now} us.")
        if time > self.now:
            self.play(_WAIT._replace(duration=time - self.now))

    def write(self, path: Path, definitions: Mapping[str, Any]) -> Path:
        """Write the file. The timeline cannot be used afterwards."""
        sequence = self._sequence
        passed, faults = sequence.check_timing()
        if not passed:
            raise RuntimeError(f"The sequence fails pypulseq's timing check: {faults[0]}")
        sequence.block_events = {n: block.events for n, block in enumerate(self._played, 1)}
        sequence.block_durations = {n: block.duration / 1e6 for n, block in enumerate(self._played, 1)}
        for key, value in {"Caution": CAUTION, **definitions}.items():
            sequence.set_definition(key, value)
        with atomic_path(path) as partial:
            sequence.write(str(partial), remove_duplicates=False, check_timing=False)
        return path


def copy_event(event: Event, **attributes: Any) -> Event:
    """Return a copy of an event with some attributes replaced."""
    return Event(**(vars(event) | attributes))


def unselective_rf(timeline: Timeline, signal: np.ndarray, use: str, **offsets: float) -> tuple[Event, int]:
    """Return an RF event, delayed so that its centre lies on the raster, and the time of that centre."""
    half = len(signal) // 2
    centre = timeline.scanner.ceil(microseconds(timeline.scanner.rf_dead_time) + half)
    return timeline.rf(signal, use, centre - half, **offsets), centre


def unselective(timeline: Timeline, signal: np.ndarray, use: str, **offsets: float) -> Pulse:
    """Return the block of a non-selective pulse, with the time of its centre."""
    rf, centre = unselective_rf(timeline, signal, use, **offsets)
    return Pulse(timeline.block(rf), centre)


def spoiler(timeline: Timeline, channel: str, area: float) -> Block:
    """Return a block with one gradient lobe of ``area`` cycles per metre."""
    return timeline.block(timeline.gradient(channel, lobe(area, timeline.scanner)))


def counters(**values: int) -> list[Event]:
    """Return events that set counters, which a scanner stores with the raw data."""
    return [pp.make_label(name, "SET", value) for name, value in values.items()]


class SpiralReadout:
    """A spiral's ADC event and its gradients, which end with a rewinder.

    Parameters
    ----------
    timeline, arm
        The sequence, and the spiral's shape.
    dwell, samples
        Seconds between samples, and their number.
    echo
        Microseconds from the start of the block to the first sample.
    """

    def __init__(self, timeline: Timeline, arm: SpiralArm, dwell: float, samples: int, echo: int) -> None:
        scanner, self._timeline = timeline.scanner, timeline
        # Pulseq samples in the middle of each dwell time, and opens the receiver on a whole microsecond.
        opening = math.ceil(echo - dwell * 5e5 - 1e-6)
        self.adc = pp.make_adc(samples, delay=opening / 1e6, dwell=dwell, system=timeline.system)
        self.echo = opening + dwell * 5e5
        steps, lead = divmod(round(self.echo, 3), scanner.raster)
        self._delay = (steps - 1) * scanner.gradient_raster
        spiral = arm.gradient(dwell, scanner.gradient_raster, lead / 1e6) / 1000 * GAMMA_HZ_PER_T
        self._waveform = with_rewinder(spiral, scanner)
        self._shapes: dict[float, Event] = {}

    @staticmethod
    def earliest_echo(timeline: Timeline, dwell: float) -> int:
        """Return the smallest ``echo`` that allows for the ADC dead time and the gradient's leading zero."""
        scanner = timeline.scanner
        return max(microseconds(scanner.adc_dead_time) + math.ceil(dwell * 5e5), scanner.raster + 1)

    def gradients(self, rotation: np.ndarray) -> list[Event]:
        """Return the gradient events of the spiral rotated by a (3, 3) matrix.

        Each axis plays a scaled projection of the spiral. Equal projections share one shape, which keeps the
        file small.
        """
        events = []
        for channel, (along_x, along_y) in zip("xyz", rotation[:, :2].tolist(), strict=True):
            angle = round(math.atan2(along_y, along_x) % math.pi, 8) % round(math.pi, 8)
            size = along_x * math.cos(angle) + along_y * math.sin(angle)
            if abs(size) < 1e-9:
                continue
            if angle not in self._shapes:
                self._shapes[angle] = self._timeline.waveform((self._waveform * np.exp(-1j * angle)).real)
            shape = self._shapes[angle]
            events.append(
                copy_event(shape, channel=channel, waveform=shape.waveform * size, delay=self._delay)
            )
        return events
