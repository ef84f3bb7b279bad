"""What a scanner can play, and the choices that an ASL design leaves to its sequence."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...options import Options, option
from .spiral import GAMMA_HZ_PER_T

GROUP = "Pulseq"
# Keeps amplitudes within the limits after a file has rounded them to six digits.
_MARGIN = 0.999
_PAUSE = (0, 1e-3)


def microseconds(seconds: float) -> int:
    """The nearest whole number of them."""
    return round(seconds * 1e6)


@dataclass(frozen=True, kw_only=True)
class Scanner(Options):
    """A scanner's limits. Those of the gradients hold for their vector, and so in any orientation."""

    max_gradient: float = option(40.0, GROUP, float, "Gradient limit", (1, 1000), "mT/m")
    max_slew: float = option(100.0, GROUP, float, "Slew rate limit", (0.1, 10_000), "T/m/s")
    max_b1: float = option(15.0, GROUP, float, "Peak B1 limit", (1, 100), "uT")
    gradient_raster: float = option(1e-5, GROUP, float, "Time between gradient values", (1e-6, 1e-4), "s")
    rf_dead_time: float = option(1e-4, GROUP, float, "Pause before an RF pulse", _PAUSE, "s")
    rf_ringdown_time: float = option(6e-5, GROUP, float, "Pause after an RF pulse", _PAUSE, "s")
    adc_dead_time: float = option(2e-5, GROUP, float, "Pause around a readout", _PAUSE, "s")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("gradient_raster", "rf_dead_time", "rf_ringdown_time", "adc_dead_time"):
            if not math.isclose(getattr(self, name) * 1e6, microseconds(getattr(self, name))):
                self.refuse(name, "a Pulseq file needs a whole number of microseconds")

    @property
    def top_gradient(self) -> float:
        """In Hz/m."""
        return _MARGIN * self.max_gradient / 1000 * GAMMA_HZ_PER_T

    @property
    def top_slew(self) -> float:
        """In Hz/m per microsecond."""
        return _MARGIN * self.max_slew / 1e6 * GAMMA_HZ_PER_T

    @property
    def top_b1(self) -> float:
        """In Hz."""
        return _MARGIN * self.max_b1 / 1e6 * GAMMA_HZ_PER_T

    @property
    def raster(self) -> int:
        """Of gradients and blocks, in microseconds."""
        return microseconds(self.gradient_raster)

    def ceil(self, time: float) -> int:
        """Round a time up to the raster.

        Parameters
        ----------
        time
            Microseconds.

        Returns
        -------
        int
            Microseconds.
        """
        return math.ceil(time / self.raster - 1e-9) * self.raster

    def nearest(self, seconds: float) -> int:
        """Round to the nearest time on the raster.

        Parameters
        ----------
        seconds
            The time.

        Returns
        -------
        int
            Microseconds.
        """
        return round(seconds * 1e6 / self.raster) * self.raster


@dataclass(frozen=True, kw_only=True)
class AslScanner(Scanner):
    """The limits, with the geometry of the slices and of the labeling plane.

    Parameters
    ----------
    max_gradient, max_slew, max_b1
        In mT/m, T/m/s and microtesla.
    gradient_raster, rf_dead_time, rf_ringdown_time, adc_dead_time
        In seconds; each a whole number of microseconds.
    field_strength
        In tesla; by default 3.
    image_matrix, image_fov, slice_thickness, slice_gap
        Voxels across a slice, and lengths in mm.
    label_distance
        In mm from the slices' centre down to the labeling plane; negative if z points to the feet.
    """

    field_strength: float | None = option(None, GROUP, float, "Field strength; by default 3", (1, 12), "T")
    image_matrix: int = option(64, GROUP, int, "Voxels across a slice", (16, 128))
    image_fov: float = option(240.0, GROUP, float, "Field of view", (100, 500), "mm")
    slice_thickness: float = option(5.0, GROUP, float, "Slice thickness", (1, 20), "mm")
    slice_gap: float = option(1.0, GROUP, float, "Gap between slices", (0, 20), "mm")
    label_distance: float = option(
        90.0,
        GROUP,
        float,
        "From the slices' centre down to the labeling plane; negative if z points to the feet",
        (-300, 300),
        "mm",
    )

    def slice_positions(self, count: int) -> list[float]:
        """Place the slices about their centre.

        Parameters
        ----------
        count
            How many there are.

        Returns
        -------
        list of float
            Metres along z, from the slice nearest to the labeling plane.
        """
        step = math.copysign(self.slice_thickness + self.slice_gap, self.label_distance) / 1000
        return [(index - (count - 1) / 2) * step for index in range(count)]

    def slab_thickness(self, count: int) -> float:
        """From the outer face of the first slice to that of the last.

        Parameters
        ----------
        count
            How many slices there are.

        Returns
        -------
        float
            mm.
        """
        return count * (self.slice_thickness + self.slice_gap) - self.slice_gap
