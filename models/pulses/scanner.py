"""A scanner's hardware limits, and the slice and labeling geometry of an ASL sequence."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...options import Options, option

GAMMA_HZ_PER_T = 42.577478e6  # the proton's gyromagnetic ratio over 2 pi
GROUP = "Pulseq"  # the heading of these options in --help
# The fraction of each limit that is used, so that amplitudes stay within it when a file rounds them.
_LIMIT_MARGIN = 0.999
_PAUSE_RANGE = (0, 1e-3)  # s


def microseconds(seconds: float) -> int:
    """Convert seconds to the nearest whole number of microseconds."""
    return round(seconds * 1e6)


@dataclass(frozen=True, kw_only=True)
class Scanner(Options):
    """A scanner's hardware limits. Gradient limits apply to the vector, so they hold in any orientation."""

    max_gradient: float = option(40.0, GROUP, float, "Gradient limit", (1, 1000), "mT/m")
    max_slew: float = option(100.0, GROUP, float, "Slew rate limit", (0.1, 10_000), "T/m/s")
    max_b1: float = option(15.0, GROUP, float, "Peak B1 limit", (1, 100), "uT")
    gradient_raster: float = option(1e-5, GROUP, float, "Gradient raster time", (1e-6, 1e-4), "s")
    rf_dead_time: float = option(1e-4, GROUP, float, "Dead time before an RF pulse", _PAUSE_RANGE, "s")
    rf_ringdown_time: float = option(6e-5, GROUP, float, "Ringdown time after an RF pulse", _PAUSE_RANGE, "s")
    adc_dead_time: float = option(
        2e-5, GROUP, float, "Dead time before and after a readout", _PAUSE_RANGE, "s"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("gradient_raster", "rf_dead_time", "rf_ringdown_time", "adc_dead_time"):
            if not math.isclose(getattr(self, name) * 1e6, microseconds(getattr(self, name))):
                self.refuse(name, "a Pulseq file needs a whole number of microseconds")

    @property
    def top_gradient(self) -> float:
        """The largest usable gradient, in Hz/m."""
        return _LIMIT_MARGIN * self.max_gradient / 1000 * GAMMA_HZ_PER_T

    @property
    def top_slew(self) -> float:
        """The largest usable slew rate, in Hz/m per microsecond."""
        return _LIMIT_MARGIN * self.max_slew / 1e6 * GAMMA_HZ_PER_T

    @property
    def top_b1(self) -> float:
        """The largest usable B1, in Hz."""
        return _LIMIT_MARGIN * self.max_b1 / 1e6 * GAMMA_HZ_PER_T

    @property
    def raster(self) -> int:
        """The time step of gradients and of block durations, in microseconds."""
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
    """A scanner's hardware limits, with the geometry of the slices and of the labeling plane.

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
        "Distance from the slab's centre down to the labeling plane; negative if z points to the feet",
        (-300, 300),
        "mm",
    )

    def slice_positions(self, count: int) -> list[float]:
        """Return the slices' positions relative to the centre of the slab.

        Parameters
        ----------
        count
            The number of slices.

        Returns
        -------
        list of float
            Metres along z, from the slice nearest to the labeling plane.
        """
        step = math.copysign(self.slice_thickness + self.slice_gap, self.label_distance) / 1000
        return [(index - (count - 1) / 2) * step for index in range(count)]

    def slab_thickness(self, count: int) -> float:
        """Return the distance from the outer face of the first slice to that of the last.

        Parameters
        ----------
        count
            The number of slices.

        Returns
        -------
        float
            mm.
        """
        return count * (self.slice_thickness + self.slice_gap) - self.slice_gap
