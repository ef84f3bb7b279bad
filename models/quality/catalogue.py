"""Every quality measure: how it is shown, its usual range, and where that range comes from."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

_OURS = "aslflow's limit"
_TRIED = "aslflow's limit, from healthy scans and simulations"


@dataclass(frozen=True)
class Measure:
    """How a measure is shown and judged.

    ``bad`` is the side that means trouble: low, high or both. ``usual`` is for adult humans.
    """

    label: str
    units: str = ""
    bad: str = "both"
    digits: int = 2
    least_spread: float = 0.0  # so that a uniform group does not make outliers of trivial differences
    usual: tuple[float, float] = (-inf, inf)
    source: str = ""

    def is_usual(self, value: float) -> bool:
        """Whether a value lies in the usual range."""
        return self.usual[0] <= value <= self.usual[1]

    @property
    def usual_text(self) -> str:
        """The usual range in words."""
        low, high = self.usual
        return (
            f"at most {high:g}"
            if low == -inf
            else f"at least {low:g}"
            if high == inf
            else f"{low:g} to {high:g}"
        )


def _flow(label: str, spread: float, usual: tuple[float, float], source: str) -> Measure:
    return Measure(label, "mL/100 g/min", "both", 1, spread, usual, source)


def _at_most(label: str, limit: float, spread: float, source: str = _TRIED, units: str = "") -> Measure:
    return Measure(label, units, "high", 2 + (spread <= 0.01), spread, (-inf, limit), source)


def _at_least(label: str, limit: float, spread: float, source: str = _TRIED) -> Measure:
    return Measure(label, "", "low", 2, spread, (limit, inf), source)


def _asymmetry(where: str, limit: float) -> Measure:
    return Measure(f"Left minus right, {where}", least_spread=0.04, usual=(-limit, limit), source=_TRIED)


MEASURES = {
    "qei": _at_least("QEI", 0.5, 0.03),
    "cbf_gm": _flow("GM CBF", 3.0, (40, 100), "Alsop 2015"),
    "cbf_wm": _flow("WM CBF", 2.0, (10, 50), "Alsop 2015's range for grey matter, over 2 to 4"),
    "gm_wm_ratio": _at_least("GM/WM ratio", 1.2, 0.1),
    "spatial_cov_gm": _at_most("Spatial CoV, GM", 0.67, 0.03, "ExploreASL's limit for vascular contrast"),
    "negative_gm": _at_most("Share negative, GM", 0.05, 0.01),
    "cbf_brain": _flow("Median CBF", 3.0, (25, 75), _TRIED),
    "att_brain": Measure(
        "Median ATT, where resolved", "s", least_spread=0.05, usual=(0.5, 1.8), source=_TRIED
    ),
    "spatial_cov_brain": _at_most("Spatial CoV, brain", 0.8, 0.03),
    "negative_brain": _at_most("Share negative, brain", 0.1, 0.01),
    "tsnr": _at_least("Temporal SNR", 0.5, 0.1),
    "fd_mean": _at_most("Mean FD", 1.0, 0.05, _OURS, "mm"),
    "fd_max": _at_most("Largest FD", 5.0, 0.2, _OURS, "mm"),
    "outlier_share": _at_most("Share of volumes left out", 0.25, 0.04, _OURS),
    "mask_volume": Measure("Mask volume", "mL", digits=1, usual=(900, 2100), source=_TRIED),
    "snr": _at_least("SNR of the mean difference", 2.0, 0.5),
    "negative_signal": _at_most("Share negative, mean difference", 0.1, 0.01),
    "asymmetry": _asymmetry("brain", 0.15),
    "asymmetry_anterior": _asymmetry("anterior territory", 0.3),
    "asymmetry_middle": _asymmetry("middle territory", 0.2),
    "asymmetry_posterior": _asymmetry("posterior territory", 0.3),
    "posterior_ratio": Measure("Posterior over the rest", least_spread=0.06, usual=(0.6, 1.6), source=_TRIED),
    "att_unresolved": _at_most("Share with unresolved ATT", 0.7, 0.05, _OURS),
    "late_share": _at_most("Share with late arrival", 0.4, 0.03),
    "arterial_share": _at_most("Share of signal in bright spots", 0.1, 0.02),
    "coverage": _at_least("Share of the brain in view", 0.7, 0.03, _OURS),
}
