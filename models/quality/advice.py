"""The warning about a CBF that is far from physiological, and its advice on the likely cause.

``--m0-scale`` can make any map look right. So a factor is suggested only if the vendor's sequence is known to
need it, and no other warning could explain the value.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from ...messages import Message
from ..scan.acquisition import Acquisition
from ..scan.physiology import Physiology
from ..scan.vendors import GE_DIFFERENCE_GAIN, ge_averages, vendor_of

_SIEMENS_GAIN = 10  # of the series relative to M0, in some Siemens sequences
_SIEMENS_UNSUPPRESSED_RATIO = (8, 12)  # controls over M0 that show this gain
_SIEMENS_MIN_SUPPRESSED_RATIO = 0.6  # suppression leaves about 0.1 of M0, which this gain raises to about 1
# The codes of warnings about faults that also scale CBF, and that a factor would hide.
_OTHER_CAUSES = frozenset(
    {
        *("delay-doubtful", "delay-holds-label", "delays-reordered", "timing-contradicted"),
        *("milliseconds-assumed", "tr-substituted", "tr-unknown", "slice-timing-beyond-tr"),
        *("look-locker-suspected", "look-locker-assumed", "train-recovery-doubtful"),
        *("flip-angles-vary", "encoding-matrix-assumed", "cutoff-flag-missing"),
        *("m0-settings-differ", "m0-inversion-time", "m0-short-recovery", "m0-repeats-differ", "m0-blank"),
        *("m0-of-another-run", "m0-display-scale", "m0-type-contradicted", "m0-coverage", "m0-clipped"),
        *("suppression-contradicted", "suppression-missing", "controls-dark", "difference-partly-negative"),
    }
)


@dataclass(frozen=True, kw_only=True)
class ScaleEvidence:
    """What is known about the scale of a run's images relative to its M0.

    Attributes
    ----------
    acquisition
        The series' timing table.
    m0_kind
        Where M0 came from: ``separate``, ``included``, ``controls``, ``estimate`` or ``absent``.
    manufacturer, excitations
        The sidecar's ``Manufacturer`` and ``NumberOfExcitations``.
    m0_scale
        The value of ``--m0-scale`` with which CBF was computed.
    control_ratio
        The controls divided by M0 as stored. Unsuppressed controls are first corrected for T1 recovery.
    same_as_controls
        Whether the M0 image looks like one more background-suppressed control.
    warnings
        The codes of the run's other warnings.
    """

    acquisition: Acquisition
    m0_kind: str = "separate"
    manufacturer: str = ""
    excitations: float | None = None
    m0_scale: float = 1.0
    control_ratio: float | None = None
    same_as_controls: bool = False
    warnings: Collection[str] = ()


def check_cbf_level(cbf: float, name: str, physiology: Physiology, evidence: ScaleEvidence) -> Message | None:
    """Warn if CBF is outside the range that is plausible for the population.

    Parameters
    ----------
    cbf
        A summary of the map, in mL/100 g/min.
    name
        Of that summary, to start the message with, as ``Grey-matter CBF``.
    physiology
        Gives the range.
    evidence
        From which the advice is chosen.
    """
    low, high = physiology.plausible_cbf
    if low <= cbf <= high:
        return None
    if not evidence.acquisition.readout.is_subtracted:
        advice = "Check that the labeling worked, and that the sidecar lists the schedule that was acquired."
    elif not len(evidence.acquisition.labeled_volumes()):
        advice = "Check the units of the scanner's CBF map."
    else:
        advice = scaling_advice(cbf, physiology, evidence)
    return Message(
        "cbf-implausible",
        f"{name} is {cbf:.4g} mL/100 g/min, which is far from physiological (expected {low:g} to {high:g}). "
        f"{advice}",
    )


def scaling_advice(cbf: float, physiology: Physiology, evidence: ScaleEvidence) -> str:
    """Return sentences on the most likely cause of an implausible ``cbf``, which is in mL/100 g/min."""
    low, high = physiology.plausible_cbf
    unscaled = cbf * evidence.m0_scale
    if low <= unscaled <= high:
        return f"Without --m0-scale {evidence.m0_scale:g} it would be {unscaled:.3g}, so check that option."
    if _OTHER_CAUSES.intersection(evidence.warnings) or evidence.same_as_controls:
        return "Fix the other warnings first: they may be the cause, and rescaling M0 would only hide it."
    # A factor must give a typical CBF, and not merely one within the far wider plausible range.
    factor, cause = _vendor_factor(evidence) or (None, "")
    if factor and physiology.typical_cbf[0] <= unscaled / factor <= physiology.typical_cbf[1]:
        return (
            f"A scale factor of {factor:g} would explain it: {cause}. If your protocol confirms this, pass "
            f"--m0-scale {factor:g}, which gives a CBF of about {unscaled / factor:.0f}."
        )
    checks = "the delays and label duration in the sidecar, and the order of volumes in aslcontext.tsv"
    if unscaled < low:
        checks = f"that the labeling worked, {checks}"
    if evidence.m0_kind == "estimate":
        return f"Check that M0Estimate is the M0 of blood, in the units of the images. Then check {checks}."
    controls_confirm_m0 = (
        evidence.control_ratio is not None
        and not evidence.acquisition.static_signal_attenuated
        and "controls-bright" not in evidence.warnings
    )
    if evidence.m0_kind == "controls" or controls_confirm_m0:
        return f"M0 agrees with the control images, so its scale is not the cause. Check {checks}."
    if _is_ge_product_sequence(evidence) and not evidence.excitations and unscaled > high:
        return (
            f"GE multiplies difference images by {GE_DIFFERENCE_GAIN} times the number of excitations, but "
            "NumberOfExcitations is missing from the sidecar. Add it from the protocol and run again; this "
            "warning will then give the factor."
        )
    return f"No known scale factor of this sequence explains it. Check {checks}. Check how M0 was acquired."


def _is_ge_product_sequence(evidence: ScaleEvidence) -> bool:
    """Recognise GE's own ASL sequences, which have a 3D readout and store difference images only."""
    timing = evidence.acquisition
    is_subtracted = not len(timing.indices("label", "control"))
    return vendor_of(evidence.manufacturer) == "GE" and is_subtracted and not timing.slice_offsets


def _vendor_factor(evidence: ScaleEvidence) -> tuple[float, str] | None:
    """Return the factor by which this sequence is known to scale its images, and a clause that says so."""
    timing, ratio = evidence.acquisition, evidence.control_ratio
    if evidence.m0_kind not in ("separate", "included"):
        return None
    if _is_ge_product_sequence(evidence):
        is_decoded = timing.n_measurements > 1 and len(set(timing.durations) - {0}) > 1
        if not (averages := ge_averages(evidence.excitations, is_decoded)):
            return None
        cause = f"GE multiplies difference images by {GE_DIFFERENCE_GAIN} times the number of averages"
        return GE_DIFFERENCE_GAIN * averages, f"{cause} ({averages:g})"
    if vendor_of(evidence.manufacturer) != "Siemens" or ratio is None:
        return None
    cause = f"some Siemens sequences store the series at {_SIEMENS_GAIN} times the scale of M0"
    if not timing.static_signal_attenuated:
        low, high = _SIEMENS_UNSUPPRESSED_RATIO
        return (
            (_SIEMENS_GAIN, f"{cause}, and the controls are that much brighter")
            if low < ratio < high
            else None
        )
    # The expected brightness of suppressed controls is known only for 3D readouts, and only if the labeling
    # itself leaves the imaged tissue alone.
    labeling_alters_tissue = timing.scheme.inverts_static_tissue or timing.scheme.attenuates_static_tissue
    if not timing.slice_offsets and not labeling_alters_tissue and ratio > _SIEMENS_MIN_SUPPRESSED_RATIO:
        return _SIEMENS_GAIN, f"{cause}, and the background-suppressed controls are bright enough for that"
    return None
