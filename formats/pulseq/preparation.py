"""What an ASL sequence plays before its readout: labeling trains and background suppression."""

from __future__ import annotations

import math
from typing import Any

from ...errors import UsageError
from ...models.pulses import labeling
from ...models.pulses.gradients import selection
from ...models.pulses.rf import adiabatic_inversion, sinc_pulse
from ...models.pulses.scanner import AslScanner
from .parts import spoiler, unselective
from .timeline import Block, Timeline, changed

# A sharp edge spares the blood that has yet to be labeled.
_SLAB_TIME_BANDWIDTH, _SHORTEST_PULSE, _SLAB_MARGIN_MM = 16, 4000, 10
_CRUSHING = 1000.0  # cycles per metre


class LabelingTrain:
    """Label and control pulses at the labeling plane."""

    def __init__(self, timeline: Timeline, scanner: AslScanner) -> None:
        self._timeline, self._pulse = timeline, labeling.labeling_pulse(scanner)
        pulse, self._distance = self._pulse, scanner.label_distance
        plane = -scanner.label_distance / 1000
        self._rf = timeline.rf(pulse.rf, "other", pulse.rf_delay, freq_offset=pulse.amplitude * plane)
        self._gradients = {
            kind: timeline.gradient("z", getattr(pulse, kind)) for kind in ("label", "control")
        }
        # The label follows the phase that spins gather at the plane; the control undoes each pulse.
        self._degrees_a_pulse = {"label": 360 * pulse.net_area * plane, "control": 180.0}
        self._degrees = 0.0
        self._blocks: dict[tuple[str, int, int], Block] = {}

    def check(self, duration: float) -> None:
        """Refuse a label of so few seconds that it holds no pulse."""
        if self._timeline.scanner.nearest(duration) < self._pulse.period:
            raise UsageError(
                f"A label of {duration:g} s is shorter than one labeling pulse. Raise the shortest label "
                f"(--ld-min) to {self._pulse.period / 1e6:g}."
            )

    def play(self, kind: str, start: float, end: float) -> None:
        """Fill the time between these seconds with ``label`` or ``control`` pulses."""
        timeline, scanner = self._timeline, self._timeline.scanner
        timeline.wait_until(scanner.nearest(start))
        self.check(end - timeline.now / 1e6)
        lengths = labeling.pulse_lengths(
            scanner.nearest(end) - timeline.now, self._pulse.period, scanner.raster
        )
        blocks = []
        for length in lengths.tolist():
            # Whole degrees keep the file's pulses few. The rounding does not add up.
            blocks.append(self._block(kind, round(self._degrees) % 360, length))
            self._degrees += self._degrees_a_pulse[kind]
        timeline.play(*blocks)

    def _block(self, kind: str, degrees: int, length: int) -> Block:
        if (key := (kind, degrees, length)) not in self._blocks:
            if length == self._pulse.period:
                rf = changed(self._rf, phase_offset=math.radians(degrees))
                block = self._timeline.block(rf, self._gradients[kind])
            else:
                block = self._block(kind, degrees, self._pulse.period)
            self._blocks[key] = block._replace(duration=length)
        return self._blocks[key]

    def sidecar_fields(self) -> dict[str, Any]:
        """As BIDS describes the train, in its milliseconds, mT/m, microtesla and mm."""
        return {
            "PCASLType": "unbalanced",
            "LabelingDistance": -abs(self._distance),  # negative is inferior
            "LabelingPulseDuration": labeling.PULSE_DURATION / 1000,
            "LabelingPulseInterval": self._pulse.period / 1000,
            "LabelingPulseFlipAngle": round(self._pulse.flip_angle, 2),
            "LabelingPulseAverageB1": labeling.MEAN_B1,
            "LabelingPulseAverageGradient": round(self._pulse.mean_gradient, 3),
            "LabelingPulseMaximumGradient": labeling.SELECTING_GRADIENT,
        }


class CrushedPulses:
    """Pulses, each with a crusher, that take ``lead`` microseconds before their centre and ``tail`` after."""

    def __init__(self, timeline: Timeline, pulse: Block, channels: str, centre: int | None = None) -> None:
        self._timeline = timeline
        self._blocks = [block for axis in channels for block in (pulse, spoiler(timeline, axis, _CRUSHING))]
        duration = sum(block.duration for block in self._blocks)
        self.lead = duration // 2 if centre is None else centre
        self.tail = duration - self.lead

    def play(self, centre: float) -> None:
        """Centred at this time in seconds."""
        self._timeline.wait_until(self._timeline.scanner.nearest(centre - self.lead / 1e6))
        self._timeline.play(*self._blocks)


def slab_saturation(timeline: Timeline, scanner: AslScanner, slices: int) -> CrushedPulses:
    """90 degrees over all slices, three times, since one pulse leaves much where B1 is off."""
    thickness = (scanner.slab_thickness(slices) + _SLAB_MARGIN_MM) / 1000
    shortest = max(_SHORTEST_PULSE, 1e6 * _SLAB_TIME_BANDWIDTH / thickness / scanner.top_gradient)
    signal = sinc_pulse(90, _SLAB_TIME_BANDWIDTH, shortest, scanner.top_b1)
    plateau, delay, *_ = selection(1e6 * _SLAB_TIME_BANDWIDTH / len(signal) / thickness, len(signal), scanner)
    block = timeline.block(timeline.rf(signal, "saturation", delay), timeline.gradient("z", plateau))
    return CrushedPulses(timeline, block, "xyz")


def inversions(timeline: Timeline) -> list[CrushedPulses]:
    """Unselective. Played in turn, so that no crusher undoes the one before it."""
    block, centre = unselective(timeline, adiabatic_inversion(timeline.scanner.top_b1), "inversion")
    return [CrushedPulses(timeline, block, channel, centre) for channel in "xyz"]
