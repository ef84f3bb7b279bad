"""The options of ASL fingerprinting designs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar

from ...options import option
from .options import PRIOR, SCAN, SEARCH, DesignOptions, DutyLimits

SEARCHES = ("free", "knots", "random", "decreasing")
# Both are in the order of the two-compartment model's parameters.
PARAMETER_NAMES = ("CBF", "ATT", "aBV", "MT rate", "T1", "flip angle")
_RANGES = ("cbf_range", "att_range", "abv_range", "mt_range", "t1_range", "flip_range")


def _range(default: tuple[float, float], name: str, limits: tuple[float, float], unit: str = "") -> Any:
    """Declare the option for the uniform prior on one parameter.

    Parameters
    ----------
    default, limits
        The default (low, high), and the range that is accepted for either.
    name, unit
        As the help text shows them.
    """
    return option(default, PRIOR, tuple, f"Range of {name}; LOW,HIGH of its uniform prior", limits, unit)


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
    scan_pld: float = option(
        0.055, SCAN, float, "PLD; from the end of labeling to the excitation", (0, 3), "s"
    )
    scan_readout: float = option(
        0.0824, SCAN, float, "Readout time; from the first excitation to the next label", (0, 5), "s"
    )
    scan_noise: float = option(0.01, SCAN, float, "Noise SD; of one frame, as a fraction of M0", (1e-6, 1))
    search: str = option(
        "free",
        SEARCH,
        str,
        "Search method; free optimises every frame, knots interpolates the durations as in Lahiri 2020, and "
        "random and decreasing give that paper's reference schedules without a search",
        choices=SEARCHES,
    )
    optimize_repeats: int = option(2, SEARCH, int, "Number of independent searches", (1, 1000))
    effort: float = option(
        1.0, SEARCH, float, "Search effort; the length of each search, relative to the default", (0.001, 100)
    )
    ld_min: float = option(0.05, SEARCH, float, "Shortest label duration", (0.001, 6), "s")
    ld_max: float = option(3.5, SEARCH, float, "Longest label duration", (0.01, 10), "s")
    weights: tuple[float, ...] = option(
        (2, 1, 1, 1, 1, 1), SEARCH, tuple, f"Weights in the cost; for {', '.join(PARAMETER_NAMES)}", (0, 1000)
    )
    cbf_range: tuple[float, ...] = _range((12, 90), "CBF", (1, 500), "mL/100 g/min")
    att_range: tuple[float, ...] = _range((0.36, 1.7), "ATT", (0.05, 6), "s")
    abv_range: tuple[float, ...] = _range((0.002, 0.03), "the arterial blood volume fraction", (1e-4, 0.5))
    mt_range: tuple[float, ...] = _range(
        (0.01, 0.03), "the magnetisation transfer (MT) rate", (1e-4, 5), "1/s"
    )
    t1_range: tuple[float, ...] = _range((0.3, 3.3), "tissue T1", (0.1, 6), "s")
    flip_range: tuple[float, ...] = _range((54, 112), "the flip angle", (5, 150), "degrees")
    dispersion: float = option(
        0.15,
        PRIOR,
        float,
        "Typical bolus dispersion; the SD of the transit time divided by its mean. It is treated as an "
        "unknown, except that 0 means a bolus known to be sharp",
        (0, 0.5),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, values in zip(_RANGES, self.ranges, strict=True):
            if len(values) != 2 or values[0] > values[1]:
                self.refuse(name, "give two numbers, LOW,HIGH, with the lower one first")
        if len(self.weights) != len(PARAMETER_NAMES) or not any(self.weights):
            self.refuse(
                "weights",
                f"give a weight for each of {', '.join(PARAMETER_NAMES)}, with at least one above 0",
            )
        if self.ld_max <= self.ld_min:
            self.refuse("ld_max", f"it must be above --ld-min, {self.ld_min:g}")
        low, high = (self.scan_frames * (limit + self.overhead) for limit in (self.ld_min, self.ld_max))
        if not low < self.scan_duration < high:
            self.refuse(
                "scan_duration",
                f"{self.scan_frames} frames take between {low:.4g} and {high:.4g} s with the allowed label "
                "durations. Choose a time in that range, or change --scan-frames",
            )

    @property
    def ranges(self) -> tuple[tuple[float, ...], ...]:
        """The (low, high) of each parameter's uniform prior, in the order of ``PARAMETER_NAMES``."""
        return tuple(getattr(self, name) for name in _RANGES)

    @property
    def overhead(self) -> float:
        """The seconds of each frame that its delay and readout take."""
        return self.scan_pld + self.readout_length

    @property
    def labeling_time(self) -> float:
        """The total duration of all label, control and silent periods, in seconds."""
        return self.scan_duration - self.scan_frames * self.overhead
