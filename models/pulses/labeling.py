"""One period of an unbalanced PCASL train, whose control has no mean gradient."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import UsageError
from .gradients import Corners, lobe, selection
from .rf import hann_pulse
from .scanner import Scanner, microseconds
from .spiral import GAMMA_HZ_PER_T

PULSE_DURATION = 500
# In mT/m and microtesla.
SELECTING_GRADIENT, MEAN_B1 = 6.0, 1.5
# The train also labels at aliased planes. With a whole ratio of the gradient's area under a pulse to its net
# area, these lie in the nulls of the pulse's profile, and leave the tissue in the slices alone.
_AREA_RATIO = 6
# With longer periods, off-resonance and fast blood soon spoil the inversion.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 1000, 1500


@dataclass(frozen=True)
class LabelingPulse:
    """``net_area`` is that of the label's gradient over one period, and ``amplitude`` its plateau."""

    rf: np.ndarray
    rf_delay: int
    period: int
    amplitude: float
    net_area: float
    label: Corners
    control: Corners

    @property
    def mean_gradient(self) -> float:
        """Of the label, in mT/m."""
        return self.net_area / self.period * 1e9 / GAMMA_HZ_PER_T

    @property
    def flip_angle(self) -> float:
        """In degrees."""
        return float(self.rf.sum() * 360e-6)


def labeling_pulse(scanner: Scanner) -> LabelingPulse:
    """The pulse with the shortest period that the scanner allows."""
    if scanner.max_gradient <= SELECTING_GRADIENT:
        scanner.refuse("max_gradient", f"labeling needs more than {SELECTING_GRADIENT:g} mT/m")
    amplitude = SELECTING_GRADIENT / 1000 * GAMMA_HZ_PER_T
    plateau, rf_delay, *areas = selection(amplitude, PULSE_DURATION, scanner)
    control = plateau.then(lobe(-sum(areas), scanner))
    ringing = scanner.ceil(rf_delay + PULSE_DURATION + microseconds(scanner.rf_ringdown_time))
    period = max(control.duration, ringing, scanner.ceil(_SHORTEST_PERIOD))
    if period > _LONGEST_PERIOD:
        raise UsageError(
            f"Labeling pulses would be {period / 1000:g} ms apart, and need to be within "
            f"{_LONGEST_PERIOD / 1000:g} ms. Raise --max-slew or --max-gradient, or lower --rf-dead-time or "
            "--rf-ringdown-time."
        )
    rf = hann_pulse(360 * MEAN_B1 * GAMMA_HZ_PER_T * period / 1e12, PULSE_DURATION)
    if rf.max() > scanner.top_b1:
        scanner.refuse("max_b1", f"labeling needs {rf.max() / GAMMA_HZ_PER_T * 1e6 + 0.06:.1f} uT")
    net_area = amplitude * PULSE_DURATION / 1e6 / _AREA_RATIO
    label = plateau.then(lobe(net_area - sum(areas), scanner, control.duration - plateau.duration))
    return LabelingPulse(rf, rf_delay, period, amplitude, net_area, label, control)


def pulse_lengths(duration: int, period: int, raster: int) -> np.ndarray:
    """As many periods as fit, stretched evenly on the raster so that they fill ``duration`` exactly."""
    count = duration // period
    return np.diff(np.arange(count + 1) * (duration // raster) // count) * raster
