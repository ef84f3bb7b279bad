"""Where a kinetic fit cannot tell ATT."""

from __future__ import annotations

import numpy as np

from ...messages import Message
from .contract import Diagnostic
from .curves import Curves

UNRESOLVED_ATT = "desc-attunresolved_mask"
_ONE_SIDED_95 = 1.645
_USELESS_SD = 0.5  # seconds: as wide as ATT's own spread across a brain


def unresolved_att(
    curves: Curves, att: np.ndarray, sd: np.ndarray, bolus: np.ndarray | None = None
) -> dict[str, Diagnostic]:
    """Flag voxels whose ATT may lie where the readouts do not respond to it, or is lost in noise."""
    times = curves.timing.times
    earliest = curves.offsets + (min(times - curves.timing.durations) if bolus is None else times[0] - bolus)
    too_early = (earliest > 0) & (att - _ONE_SIDED_95 * sd <= earliest)
    too_late = att + _ONE_SIDED_95 * sd >= curves.longest_att(curves.offsets)
    description = (
        "Voxels whose ATT the protocol cannot tell: the whole bolus may have arrived before the first "
        f"readout, or fewer than two readouts may have seen label, or the SD is above {_USELESS_SD} s."
    )
    return {UNRESOLVED_ATT: Diagnostic(too_early | too_late | (sd > _USELESS_SD), description)}


def unresolved_warnings(diagnostics: dict[str, Diagnostic]) -> tuple[Message, ...]:
    """A warning if most of the ATT map is flagged."""
    share = diagnostics[UNRESOLVED_ATT].values.mean()
    if share <= 0.7:
        return ()
    return (
        Message(
            "att-unresolved",
            f"ATT cannot be told in {share:.0%} of the brain ({UNRESOLVED_ATT}): the delays do not span the "
            "label's arrival, or the signal is too weak. CBF there is less certain too.",
        ),
    )
