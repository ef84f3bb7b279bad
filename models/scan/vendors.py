"""Scanner makers, however their names are spelled, and the constants of their product sequences."""

from __future__ import annotations

import re

# GE's 3D spiral ASL, as ExploreASL quantifies it (Mutsaerts 2020).
GE_DIFFERENCE_GAIN = 32  # of a difference image relative to M0, for each average
GE_SUPPRESSION_EFFICIENCY = 0.75  # for all its suppression pulses together, however they are counted
_GE_HADAMARD_SIZES = (4, 8)
_SPELLINGS = {
    "GE": r"^G ?E(MS|HC)?\b|^GE ?(MED|HEALTH)|\bGE(MS|HC)?\b|GENERAL ?ELECTRIC|\b(SIGNA|DISCOVERY ?MR)\b",
    "Siemens": r"SIEMENS|HEALTHINEERS|MAGNETOM",
    "Philips": r"PHILL?IPS|INGENIA|ACHIEVA",
}


def ge_averages(excitations: float | None, is_decoded: bool) -> float | None:
    """Return how many averages GE summed into a difference image, from its header's number of excitations.

    For decoded multi-delay eASL, that number may count the Hadamard encodings, which are not averages.
    """
    return 1 if is_decoded and (not excitations or excitations in _GE_HADAMARD_SIZES) else excitations


def vendor_of(name: str) -> str:
    """Return ``GE``, ``Siemens`` or ``Philips`` for a manufacturer or model; else an empty string."""
    words = re.sub(r"[\W_]+", " ", name).strip().upper()
    return next((vendor for vendor, pattern in _SPELLINGS.items() if re.search(pattern, words)), "")
