"""Scanner makers, however their names are spelled."""

from __future__ import annotations

import re

_SPELLINGS = {
    "GE": r"^G ?E(MS|HC)?\b|^GE ?(MED|HEALTH)|\bGE(MS|HC)?\b|GENERAL ?ELECTRIC|\b(SIGNA|DISCOVERY ?MR)\b",
    "Siemens": r"SIEMENS|HEALTHINEERS|MAGNETOM",
    "Philips": r"PHILL?IPS|INGENIA|ACHIEVA",
}


def vendor_of(name: str) -> str:
    """Return ``GE``, ``Siemens`` or ``Philips`` for a manufacturer or model; else an empty string."""
    words = re.sub(r"[\W_]+", " ", name).strip().upper()
    return next((vendor for vendor, pattern in _SPELLINGS.items() if re.search(pattern, words)), "")
