"""What one delay leaves uncertain: the label's decay in tissue, and its transit time.

The consensus formula lets label decay with the T1 of blood throughout, and assumes that all of it has
arrived. The kinetic model of ``bayes`` shows how much each assumption costs in a given protocol.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...messages import Message
from ..kinetics.model import Readouts, apparent_t1
from ..scan.physiology import ADULT, REFERENCE_CBF
from .catalogue import ESTIMATORS
from .contract import Estimate, FitInput

# Seconds by which blood arrives after the delay, in an adult: as in old age, and as in collateral flow.
_LATENESS = (0.25, 0.75)


def has_one_modelled_delay(data: FitInput) -> bool:
    """Decide whether a scan has a single delay and a plain readout, and a kinetic model describes it."""
    timing = data.difference_timing
    if timing is None or timing.n_measurements > 1 or timing.readout.effects:
        return False
    return timing.bolus_known and not timing.scheme.why_no_kinetic_model(timing)


def fit_model_beside_formula(data: FitInput, formula: Estimate) -> tuple[Estimate, Message]:
    """Fit ``bayes`` to a scan with one delay; return it with a note on why it differs from the formula."""
    model = ESTIMATORS["bayes"].fit(data)
    by_model, by_formula = np.median(model.unsmoothed["cbf"]), np.median(formula.maps["cbf"])
    constants = data.constants
    text = (
        f"Median CBF is {by_formula:.1f} mL/100 g/min by the consensus formula and {by_model:.1f} by the "
        "kinetic model (desc-model_cbf). They differ because the formula lets the label decay with the T1 of "
        f"blood ({constants.t1_blood:.3g} s) throughout, whereas in the model it arrives after "
        f"{model.details['ATTPrior']['Mean']:g} s and then decays with the T1 of tissue "
        f"({constants.t1_tissue:.3g} s in grey matter). Compare the first with other studies that use the "
        "formula, and the second with multi-delay results."
    )
    return model, Message("model-cbf", text)


def late_arrival_shortfall(data: FitInput, assumed_att: float) -> dict[str, float]:
    """Compute by what fraction CBF from one delay is too low in grey matter that blood reaches late.

    Parameters
    ----------
    data
        A scan with one delay.
    assumed_att
        The ATT in seconds with which late arrival is compared.

    Returns
    -------
    dict
        For two ATTs beyond both the delay and ``assumed_att``, in seconds, the fraction of the signal lost.
    """
    from .bayes.dispersion import TYPICAL_DISPERSION, dispersed_model  # slow to import

    assert data.difference_timing is not None
    timing, constants = data.difference_timing.select([0]), data.constants
    offset = float(np.median(timing.voxel_offsets(data.mask)))
    latest_on_time = max(timing.times[0] - timing.durations[0] + offset, assumed_att)
    late = latest_on_time + np.array(_LATENESS) * data.physiology.typical_att / ADULT.typical_att
    late = np.round(late, 1)
    t1 = apparent_t1(REFERENCE_CBF, constants.t1_tissue, constants.partition_coefficient)
    at = Readouts.of(timing, constants.t1_blood, offset)
    signals = dispersed_model(TYPICAL_DISPERSION).tissue(at, np.r_[assumed_att, late][:, None], t1)[:, 0]
    lost = 1 - signals[1:] / max(signals[0], 1e-30)
    return {f"{att:g}": round(float(fraction), 2) for att, fraction in zip(late, lost, strict=True)}


def late_arrival_message(shortfall: Mapping[str, float], *, suspected: bool) -> Message:
    """Say how low CBF may be, from ``late_arrival_shortfall``. It is a warning if the images suggest that."""
    sizes = " and ".join(f"by {fraction:.0%} at an ATT of {att} s" for att, fraction in shortfall.items())
    if suspected:
        return Message(
            "late-arrival-suspected",
            "The CBF map is patchy or differs between territories, as it does when blood arrives late, which "
            f"one delay cannot distinguish from low flow. Late arrival would lower CBF {sizes}. Read low "
            "values with care, and confirm them with several delays.",
        )
    return Message(
        "late-arrival-unseen",
        "One delay cannot show whether blood arrived in time, and uniformly late arrival leaves little trace "
        f"in the images. It is common in old age and vascular disease, and would lower CBF {sizes}.",
    )
