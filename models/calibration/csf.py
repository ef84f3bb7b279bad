"""From the M0 of CSF to that of blood. The constants are for 3 T, and those of BASIL's reference region."""

from __future__ import annotations

import math

T1_CSF = 4.3  # seconds; it hardly changes with the field
T2_CSF, T2_STAR_CSF, T2_STAR_BLOOD = 0.75, 0.4, 0.05
_BLOOD_WATER = 0.87  # of CSF's, by volume
_BRAIN_DENSITY = 1.05  # g/mL; the partition coefficient holds it too, so both calibrations are per gram


def blood_m0(csf_m0: float, echo_time: float, t2_label: float, t2_csf: float) -> float:
    """What a difference is divided by, from the equilibrium signal of pure CSF at the same echo time."""
    return csf_m0 * _BLOOD_WATER * _BRAIN_DENSITY * math.exp(echo_time / t2_csf - echo_time / t2_label)
