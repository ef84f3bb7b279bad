"""Colour scales for maps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# Evenly spaced stops that rise in lightness, so that they read in grey and with any colour vision.
GREY = ("#000000", "#ffffff")
HEAT = ("#0b0724", "#4a106b", "#8f2569", "#d04545", "#f4801a", "#f8c830", "#fdfdb0")
OCEAN = ("#3c1361", "#414a8c", "#2b788e", "#21a385", "#74cf56", "#fbe723")
BELOW_ZERO = "#1f5f96"
UNKNOWN = "#8a8f98"
_LEVELS = 253  # a palette's other entries are for negative values, unknown ones and the background


@dataclass(frozen=True)
class ColourScale:
    """Colours from 0 to ``top``. A colour bar is drawn if there are ``units``."""

    top: float
    stops: tuple[str, ...] = GREY
    units: str = ""

    def indices(
        self, values: np.ndarray, shown: np.ndarray, unknown: np.ndarray | bool = False
    ) -> np.ndarray:
        """Positions in the palette; black where not ``shown``, and grey where ``unknown``."""
        levels = np.round(np.clip(values / self.top, 0, 1) * (_LEVELS - 1))
        if self.units:
            levels = np.where(values < 0, _LEVELS, levels)
        return np.where(shown, np.where(unknown, _LEVELS + 1, levels), _LEVELS + 2).astype(np.uint8)

    def palette(self) -> bytes:
        """256 RGB triples."""
        stops = np.array([list(bytes.fromhex(stop[1:])) for stop in self.stops])
        positions = np.linspace(0, len(stops) - 1, _LEVELS)
        ramp = np.column_stack([np.interp(positions, np.arange(len(stops)), channel) for channel in stops.T])
        return (
            ramp.round().astype(np.uint8).tobytes() + bytes.fromhex(BELOW_ZERO[1:] + UNKNOWN[1:]) + bytes(3)
        )


def high_value(values: np.ndarray) -> float:
    """A positive number above nearly all of the values that are not 0."""
    return float(np.percentile(np.abs(values[values != 0]), 98)) if values.any() else 1.0


def _round_up(high: float) -> float:
    """To a number that divides neatly into quarters."""
    decade = 10 ** np.floor(np.log10(high))
    return float(
        next(step for step in (1, 1.2, 1.6, 2, 2.4, 3, 4, 6, 8, 10) if step * decade >= high * 0.999) * decade
    )


def map_scale(suffix: str, values: np.ndarray, units: str) -> ColourScale:
    """The scale for a map with this BIDS suffix, given its values in the brain."""
    return ColourScale(_round_up(high_value(values)), HEAT if suffix in ("cbf", "abv") else OCEAN, units)
