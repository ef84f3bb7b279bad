"""Where the delays end before the label has arrived, so that low CBF may be late blood."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ....messages import Message
from ..contract import Diagnostic, FitInput
from ..curves import Curves
from ..spatial.predictors import Normal

LATE_ARRIVAL = "desc-latearrival_mask"
_DESCRIPTION = (
    "Voxels whose ATT is within one SD of the longest delay, or beyond it: label may still have been "
    "arriving at the last readout, so low CBF there may be late blood."
)
# The smallest territory that is warned of, as a share of the brain: some 15 mL. White matter is late in any
# head, but not over a block of this size.
_SMALLEST_TERRITORY = 0.01


def late_arrival(
    data: FitInput, curves: Curves, att: Normal, bolus: np.ndarray | None, *, assumed: bool = False
) -> tuple[dict[str, Diagnostic], tuple[Message, ...]]:
    """The mask, and a warning if the label is probably late in a whole territory.

    An ``assumed`` ATT is the same everywhere, and says nothing of this head: the warning must not claim to.
    """
    times = curves.timing.times
    longest = curves.offsets + (
        max(times - curves.timing.durations) if bolus is None else times.max() - bolus
    )
    late, clear = att.mean + np.sqrt(att.variance) > longest, np.zeros(data.mask.shape, bool)
    clear[data.mask] = att.mean + np.sqrt(att.variance) / 2 > longest
    solid = ndimage.binary_erosion(clear | ~data.mask, border_value=1) & data.mask
    sizes = np.bincount(ndimage.label(ndimage.binary_dilation(solid) & clear)[0].ravel())[1:]
    warnings = []
    if sizes.max(initial=0) >= _SMALLEST_TERRITORY * len(late):
        finding = (
            "The delay is too close to the assumed ATT to be sure that the label has arrived"
            if assumed
            else "The delays end before the label has arrived"
        )
        warnings.append(
            Message(
                "late-arrival",
                f"{finding} in {late.mean():.0%} of the brain "
                f"({LATE_ARRIVAL}). Low CBF there may be late blood and no deficit: see the SD maps, and "
                "scan with longer delays.",
            )
        )
    return {LATE_ARRIVAL: Diagnostic(late, _DESCRIPTION)}, tuple(warnings)
