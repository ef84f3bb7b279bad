"""What to do about a CBF that is far from physiological.

``--m0-scale`` makes any map look right, so a factor is named only where the vendor and sequence are known
for it, and nothing else is amiss.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from ..scan.acquisition import Acquisition
from ..scan.physiology import Physiology
from ..scan.vendors import vendor_of

_GE_GAIN, _SIEMENS_GAIN = 32, 10
# Warnings of faults that scale CBF, and that a factor would hide.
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
    """What is known of a run's scale.

    Attributes
    ----------
    control_ratio
        The controls over M0 as stored, after allowing for recovery if they are not suppressed.
    same_as_controls
        Whether M0 is just another suppressed image.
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


def scaling_advice(cbf: float, physiology: Physiology, run: ScaleEvidence) -> str:
    """What might explain ``cbf``, in mL/100 g/min, that lies outside the ``plausible`` range."""
    plausible, typical = physiology.plausible_cbf, physiology.typical_cbf
    unscaled, ratio = cbf * run.m0_scale, run.control_ratio
    if plausible[0] <= unscaled <= plausible[1]:
        return f"Without --m0-scale {run.m0_scale:g} it would be {unscaled:.3g}."
    if _OTHER_CAUSES.intersection(run.warnings) or run.same_as_controls:
        return "Mend what the other warnings name first: rescaling M0 would only hide it."
    for factor, cause in _known_factors(run):
        if typical[0] <= unscaled / factor <= typical[1]:
            return (
                f"A factor of {factor:g} would explain it: {cause}. If the protocol confirms that, pass "
                f"--m0-scale {factor:g}, which gives about {unscaled / factor:.0f}."
            )
    checks = "the delays and label duration in the sidecar, and the order in aslcontext.tsv"
    if unscaled < plausible[0]:
        checks = f"that the labeling worked, {checks}"
    if run.m0_kind == "estimate":
        return f"Check that M0Estimate is the M0 of blood in the image's units; then {checks}."
    unsuppressed = ratio is not None and not run.acquisition.static_signal_attenuated
    if run.m0_kind == "controls" or (unsuppressed and "controls-bright" not in run.warnings):
        return f"The controls show that M0's scale is not the cause. Check {checks}."
    if _is_ge_product(run) and not run.excitations and unscaled > plausible[1]:
        return (
            f"GE stores difference images at {_GE_GAIN} times the number of excitations, and "
            "NumberOfExcitations is missing. Add it from the protocol, and this warning will name the factor."
        )
    return f"No factor that is known of this sequence explains it. Check {checks}, and how M0 was acquired."


def _is_ge_product(run: ScaleEvidence) -> bool:
    timing = run.acquisition
    subtracted = not len(timing.indices("label", "control"))
    return vendor_of(run.manufacturer) == "GE" and subtracted and not timing.slice_offsets


def _known_factors(run: ScaleEvidence) -> list[tuple[float, str]]:
    timing, ratio = run.acquisition, run.control_ratio
    if run.m0_kind not in ("separate", "included"):
        return []
    if _is_ge_product(run):
        if timing.n_measurements > 1 and len(set(timing.durations) - {0}) > 1:
            return [(_GE_GAIN, f"GE stores decoded eASL at {_GE_GAIN} times the scale of M0")]
        cause = f"GE stores difference images at {_GE_GAIN} times the number of excitations"
        return [(_GE_GAIN * run.excitations, f"{cause} ({run.excitations:g})")] if run.excitations else []
    if vendor_of(run.manufacturer) != "Siemens" or ratio is None:
        return []
    cause = f"some Siemens sequences store the series at {_SIEMENS_GAIN} times the scale of M0"
    if not timing.static_signal_attenuated:
        return [(_SIEMENS_GAIN, f"{cause}, and the controls are that much brighter")] * (8 < ratio < 12)
    # Suppression leaves about a tenth of the tissue, which the gain makes as bright as M0.
    is_known = (
        not timing.slice_offsets
        and not (timing.scheme.inverts_static_tissue or timing.scheme.attenuates_static_tissue)
        and ratio > 0.6
    )
    return [(_SIEMENS_GAIN, f"{cause}, and these suppressed controls are bright enough for that")] * is_known
