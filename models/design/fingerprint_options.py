"""Options for fingerprinting schedules."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar

from ...options import option
from .options import PRIOR, SCAN, SEARCH, DesignOptions, DutyLimits

SEARCHES = ("free", "knots", "random", "decreasing")
# In the order of the simulator's parameters.
PARAMETER_NAMES = ("CBF", "ATT", "aBV", "MT rate", "T1", "flip angle")
_RANGES = ("cbf_range", "att_range", "abv_range", "mt_range", "t1_range", "flip_range")


def _range(default: tuple[float, float], name: str, limits: tuple[float, float], unit: str = "") -> Any:
    return option(default, PRIOR, tuple, f"LOW,HIGH of the uniform prior on {name}", limits, unit)


@dataclass(frozen=True, kw_only=True)
class FingerprintOptions(DutyLimits, DesignOptions):
    """ASL fingerprinting. The timing, the prior and the weights default to Lahiri 2020.

    ``scan_frames`` is ``--scan-frames`` of ``aslflow design mrf-asl``, and so on; ``specification()``
    gives each one's meaning, unit and limits. Times are in seconds, and a range is ``(low, high)``.
    """

    family: ClassVar[str] = "mrf-asl"
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = MappingProxyType(
        {"lahiri2020": {"search": "knots", "dispersion": 0.0}}
    )

    scan_duration: float = option(600.0, SCAN, float, "Scan time", (1, 36000), "s")
    scan_frames: int = option(700, SCAN, int, "Number of frames", (30, 5000))
    scan_pld: float = option(0.055, SCAN, float, "From the end of a label to its excitation", (0, 3), "s")
    scan_readout: float = option(
        0.0824, SCAN, float, "From the first excitation to the next label", (0, 5), "s"
    )
    scan_noise: float = option(0.01, SCAN, float, "Noise SD of one frame, over M0", (1e-6, 1))
    search: str = option(
        "free",
        SEARCH,
        str,
        "Free every frame; interpolate knots and shuffle; or write a reference schedule",
        choices=SEARCHES,
    )
    optimize_repeats: int = option(2, SEARCH, int, "Independent searches", (1, 1000))
    effort: float = option(1.0, SEARCH, float, "Length of each search, relative to the default", (0.001, 100))
    ld_min: float = option(0.05, SEARCH, float, "Shortest label duration", (0.001, 6), "s")
    ld_max: float = option(3.5, SEARCH, float, "Longest label duration", (0.01, 10), "s")
    weights: tuple[float, ...] = option(
        (2, 1, 1, 1, 1, 1), SEARCH, tuple, f"Weights of {', '.join(PARAMETER_NAMES)}", (0, 1000)
    )
    cbf_range: tuple[float, ...] = _range((12, 90), "CBF", (1, 500), "mL/100 g/min")
    att_range: tuple[float, ...] = _range((0.36, 1.7), "ATT", (0.05, 6), "s")
    abv_range: tuple[float, ...] = _range((0.002, 0.03), "arterial blood volume", (1e-4, 0.5))
    mt_range: tuple[float, ...] = _range((0.01, 0.03), "the MT rate", (1e-4, 5), "1/s")
    t1_range: tuple[float, ...] = _range((0.3, 3.3), "tissue T1", (0.1, 6), "s")
    flip_range: tuple[float, ...] = _range((54, 112), "the flip angle", (5, 150), "degrees")
    dispersion: float = option(
        0.15,
        PRIOR,
        float,
        "Usual SD of the transit time over its mean, taken as unknown; 0 is a bolus known to be sharp",
        (0, 0.5),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, values in zip(_RANGES, self.ranges, strict=True):
            if len(values) != 2 or values[0] > values[1]:
                self.refuse(name, "give LOW,HIGH")
        if len(self.weights) != len(PARAMETER_NAMES) or not any(self.weights):
            self.refuse("weights", f"give one for each of {', '.join(PARAMETER_NAMES)}, not all 0")
        if self.ld_max <= self.ld_min:
            self.refuse("ld_max", f"it must be above --ld-min, {self.ld_min:g}")
        low, high = (self.scan_frames * (limit + self.overhead) for limit in (self.ld_min, self.ld_max))
        if not low < self.scan_duration < high:
            reason = f"{self.scan_frames} frames take between {low:.4g} and {high:.4g} s"
            self.refuse("scan_duration", f"{reason}. Change it, or --scan-frames")

    @property
    def ranges(self) -> tuple[tuple[float, ...], ...]:
        """The lowest and highest value of each parameter."""
        return tuple(getattr(self, name) for name in _RANGES)

    @property
    def overhead(self) -> float:
        """The part of a frame that is not labeling."""
        return self.scan_pld + self.readout_length

    @property
    def labeling_time(self) -> float:
        """The sum of all label, control and silent periods."""
        return self.scan_duration - self.scan_frames * self.overhead
