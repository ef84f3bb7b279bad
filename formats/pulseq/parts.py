"""Blocks that the sequences share: unselective pulses, spoilers and spiral readouts."""

from __future__ import annotations

import math

import numpy as np
import pypulseq as pp

from ...models.pulses.gradients import lobe, rewound
from ...models.pulses.scanner import microseconds
from ...models.pulses.spiral import GAMMA_HZ_PER_T, SpiralArm
from .timeline import Block, Event, Pulse, Timeline, changed


def unselective_rf(timeline: Timeline, signal: np.ndarray, use: str, **offsets: float) -> tuple[Event, int]:
    """A pulse that is delayed until its centre lies on the raster, and the time of that centre."""
    half = len(signal) // 2
    centre = timeline.scanner.ceil(microseconds(timeline.scanner.rf_dead_time) + half)
    return timeline.rf(signal, use, centre - half, **offsets), centre


def unselective(timeline: Timeline, signal: np.ndarray, use: str, **offsets: float) -> Pulse:
    """The block of such a pulse."""
    rf, centre = unselective_rf(timeline, signal, use, **offsets)
    return Pulse(timeline.block(rf), centre)


def spoiler(timeline: Timeline, channel: str, area: float) -> Block:
    """A lobe of ``area`` cycles per metre."""
    return timeline.block(timeline.gradient(channel, lobe(area, timeline.scanner)))


def counters(**values: int) -> list[Event]:
    """Labels that a scanner stores with the raw data."""
    return [pp.make_label(name, "SET", value) for name, value in values.items()]


class SpiralReadout:
    """An arm with its rewinder. The first sample comes ``echo`` microseconds into the block."""

    def __init__(self, timeline: Timeline, arm: SpiralArm, dwell: float, samples: int, echo: int) -> None:
        scanner, self._timeline = timeline.scanner, timeline
        # Pulseq samples in the middle of each dwell time, and opens the receiver on a whole microsecond.
        opening = math.ceil(echo - dwell * 5e5 - 1e-6)
        self.adc = pp.make_adc(samples, delay=opening / 1e6, dwell=dwell, system=timeline.system)
        self.echo = opening + dwell * 5e5
        steps, lead = divmod(round(self.echo, 3), scanner.raster)
        self._delay = (steps - 1) * scanner.gradient_raster
        spiral = arm.gradient(dwell, scanner.gradient_raster, lead / 1e6) / 1000 * GAMMA_HZ_PER_T
        self._waveform = rewound(spiral, scanner)
        self._shapes: dict[float, Event] = {}

    @staticmethod
    def earliest_echo(timeline: Timeline, dwell: float) -> int:
        """Leaves the receiver its dead time, and the gradient its opening zero."""
        scanner = timeline.scanner
        return max(microseconds(scanner.adc_dead_time) + math.ceil(dwell * 5e5), scanner.raster + 1)

    def gradients(self, rotation: np.ndarray) -> list[Event]:
        """Turned by a (3, 3) matrix. Each axis plays one of a few projections, which keeps the file small."""
        events = []
        for channel, (along_x, along_y) in zip("xyz", rotation[:, :2].tolist(), strict=True):
            angle = round(math.atan2(along_y, along_x) % math.pi, 8) % round(math.pi, 8)
            size = along_x * math.cos(angle) + along_y * math.sin(angle)
            if abs(size) < 1e-9:
                continue
            if angle not in self._shapes:
                self._shapes[angle] = self._timeline.waveform((self._waveform * np.exp(-1j * angle)).real)
            shape = self._shapes[angle]
            events.append(changed(shape, channel=channel, waveform=shape.waveform * size, delay=self._delay))
        return events
