"""A Pulseq sequence whose blocks are made once, and played at stated times in microseconds."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pypulseq as pp

from ...models.pulses.gradients import Corners
from ...models.pulses.scanner import Scanner
from ...models.pulses.spiral import GAMMA_HZ_PER_T
from ..io.atomic import atomic_path
from .extra import CAUTION

Event = SimpleNamespace


class Block(NamedTuple):
    """The numbers of a block's events in the sequence's libraries, and the time that they need."""

    events: tuple[int, ...]
    duration: int


class Pulse(NamedTuple):
    """A block with RF, and the time from its start to the pulse's centre."""

    block: Block
    centre: int


_WAIT = Block((0,) * 7, 0)


class Timeline:
    """pypulseq builds and checks each distinct block. A labeling train only repeats them, which is fast."""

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
        """A pulse with its shape registered, so that copies which differ in size or phase share it."""
        details = {"delay": delay / 1e6, "center": len(signal) / 2e6, "use": use, **offsets}
        event = pp.make_arbitrary_rf(signal, 0, no_signal_scaling=True, system=self.system, **details)
        event.shape_IDs = self._sequence.register_rf_event(event)[1]
        return event

    def waveform(self, values: np.ndarray) -> Event:
        """A gradient on the raster, with its shape registered likewise."""
        event = pp.make_arbitrary_grad("x", values, first=0, last=0, system=self.system)
        event.shape_IDs = self._sequence.register_grad_event(event)[1]
        return event

    def gradient(self, channel: str, corners: Corners) -> Event:
        """A gradient from its corners."""
        times = corners.times / 1e6
        return pp.make_extended_trapezoid(channel, corners.amplitudes, times=times, system=self.system)

    def block(self, *events: Event) -> Block:
        """Events that start together, in the fewest raster steps."""
        duration = self.scanner.ceil(round(pp.calc_duration(*events) * 1e6, 3))
        self._sequence.add_block(*events, pp.make_delay(duration / 1e6))
        return Block(tuple(next(reversed(self._sequence.block_events.values())).tolist()), duration)

    def play(self, *blocks: Block) -> None:
        """Append blocks, one after another."""
        self._played += blocks
        self.now += sum(block.duration for block in blocks)

    def wait_until(self, time: int) -> None:
        """Append a pause."""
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


def changed(event: Event, **attributes: Any) -> Event:
    """A copy of an event."""
    return Event(**(vars(event) | attributes))
