"""The single-shot readout of an ASL sequence: fat saturation, an excitation and a spiral for each slice."""

from __future__ import annotations

import math

import numpy as np

from ...models.pulses.gradients import lobe, selection
from ...models.pulses.rf import FAT_SHIFT_PPM, fat_pulse, sinc_pulse
from ...models.pulses.scanner import AslScanner
from ...models.pulses.spiral import SpiralArm
from .parts import SpiralReadout, counters, spoiler, unselective
from .timeline import Block, Timeline, changed

_TIME_BANDWIDTH, _SHORTEST_PULSE = 4, 2000
# The turns are just under 1/FOV apart at the edge of k-space, and this much closer at its centre.
_DENSITY = 1.02
_SPOILING, _RF_SPOILING_DEGREES = 4, 117


class SliceReadout:
    """Each slice takes ``lead`` microseconds before the centre of its excitation, and ``tail`` after it.

    ``kspace`` is each sample's ``kx + i ky`` in cycles per metre, and ``echo_time`` the first one's time.
    """

    def __init__(
        self, timeline: Timeline, scanner: AslScanner, count: int, flip_angle: float, tesla: float
    ) -> None:
        self._timeline, self._positions = timeline, scanner.slice_positions(count)
        thickness = scanner.slice_thickness / 1000
        fat = fat_pulse(tesla)
        if fat.max() > scanner.top_b1:
            scanner.refuse("max_b1", "fat saturation needs more")
        self._fat = unselective(timeline, fat, "saturation", freq_ppm=FAT_SHIFT_PPM).block
        self._fat_spoiler = timeline.gradient("y", lobe(_SPOILING / thickness, scanner))
        self._spoiler = spoiler(timeline, "z", _SPOILING / thickness)

        shortest = max(_SHORTEST_PULSE, 1e6 * _TIME_BANDWIDTH / thickness / scanner.top_gradient)
        signal = sinc_pulse(flip_angle, _TIME_BANDWIDTH, shortest, scanner.top_b1)
        self._amplitude = 1e6 * _TIME_BANDWIDTH / len(signal) / thickness
        plateau, delay, _, dephasing = selection(self._amplitude, len(signal), scanner)
        self._rf = timeline.rf(signal, "excitation", delay)
        self._selection = timeline.gradient("z", plateau.then(lobe(-dephasing, scanner)))
        exciting, centre = timeline.block(self._rf, self._selection).duration, delay + len(signal) // 2

        limits = scanner.max_gradient, scanner.max_slew
        arm = SpiralArm(scanner.image_matrix, scanner.image_fov, 1 / _DENSITY, *limits, thinning=_DENSITY)
        self.dwell = arm.default_dwell()
        samples = arm.samples(self.dwell) * 1000 * scanner.image_matrix / scanner.image_fov
        self.kspace = samples[: len(samples) // 4 * 4]  # some scanners take samples only in fours
        echo = SpiralReadout.earliest_echo(timeline, self.dwell)
        self._spiral = SpiralReadout(timeline, arm, self.dwell, len(self.kspace), echo)
        self._readouts: dict[int, Block] = {}

        self.echo_time = round((exciting - centre + self._spiral.echo) / 1e6, 7)
        self.lead = self._fat.duration + timeline.block(self._fat_spoiler).duration + centre
        self.tail = exciting - centre + self._readout(0).duration + self._spoiler.duration

    def _readout(self, degrees: int) -> Block:
        if degrees not in self._readouts:
            adc = changed(self._spiral.adc, phase_offset=math.radians(degrees))
            self._readouts[degrees] = self._timeline.block(*self._spiral.gradients(np.eye(3)), adc)
        return self._readouts[degrees]

    def play(self, volume: int, index: int, time: float) -> None:
        """Read a slice, with its excitation centred at ``time`` seconds."""
        timeline, frequency = self._timeline, self._amplitude * self._positions[index]
        # A phase that changes from volume to volume keeps echoes of earlier excitations out of short frames.
        degrees = _RF_SPOILING_DEGREES * volume * (volume + 1) // 2 % 360
        phase = (math.radians(degrees) - math.tau * frequency * self._rf.center) % math.tau
        timeline.wait_until(timeline.scanner.nearest(time - self.lead / 1e6))
        timeline.play(
            self._fat,
            timeline.block(self._fat_spoiler, *counters(SLC=index, REP=volume)),
            timeline.block(changed(self._rf, freq_offset=frequency, phase_offset=phase), self._selection),
            self._readout(degrees),
            self._spoiler,
        )
