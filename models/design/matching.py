"""The options under which a design competes fairly with a protocol that the user already has."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError, UsageError
from ..kinetics.two_compartment import why_not_modelled
from ..scan.acquisition import PERFUSION_TYPES, Acquisition
from ..scan.constants import EFFICIENCY_PER_SUPPRESSION_PULSE
from .fingerprint_options import FingerprintOptions
from .kinetic_options import SUPPRESSION_PULSES, KineticOptions, PaslOptions, PcaslOptions
from .options import DesignOptions
from .protocols import acquired_protocol


def matching_values(
    family: type[DesignOptions], given: Acquisition, typed: dict[str, Any], pulses: int = 0
) -> dict[str, Any]:
    """Option values for the same scan time, readout, slices, kind of label and suppression ``pulses``.

    ``typed`` ones still win.
    """
    own = FingerprintOptions if given.fingerprinting else PaslOptions if given.pulsed else PcaslOptions
    if own.family != family.family:
        raise UsageError(
            f"This protocol is not of the {family.family} family. Use: aslflow design {own.family}"
        )
    if not len(rows := given.indices(*PERFUSION_TYPES)):
        raise InputError("It has no label, control or deltam volume to score.")
    if not given.bolus_known:
        raise InputError("BolusCutOffFlag is false, so the bolus length is unknown and it cannot be scored.")
    if "scan_plds" in typed:
        raise UsageError(f"Give a protocol either as a sidecar or with {family.flag('scan_plds')}.")
    if issubclass(family, KineticOptions):
        scan = given.select(rows)
        values = _slices(scan) | ({} if "scan_suppression" in typed else _suppression(scan, pulses, typed))
        return values | _kinetic_values(family, scan, values | typed)
    if reason := why_not_modelled(given):
        raise InputError(f"It cannot be scored: {reason}.")
    playing = np.array(given.durations) > 0
    return _slices(given) | {
        "scan_duration": round(sum(given.repetition_times), 6),
        "scan_frames": len(given),
        "scan_pld": float(np.median(given.delays)),
        "scan_readout": _dead_time(given.select(playing))
        if playing.any()
        else FingerprintOptions.scan_readout,
    }


def _dead_time(scan: Acquisition) -> float:
    """The shortest gap from a readout to the next label, which the sequence can evidently achieve."""
    return max(0.0, round(float(np.min(scan.repetition_times - scan.times)), 6))


def _slices(scan: Acquisition) -> dict[str, Any]:
    if (count := len(offsets := np.unique(np.round(scan.slice_offsets, 4)))) < 2:
        return {}
    return {"scan_nslices": count, "scan_slicedt": round(float(np.ptp(offsets)) / (count - 1), 6)}


def _suppression(scan: Acquisition, pulses: int, typed: dict[str, Any]) -> dict[str, Any]:
    """The scan's pulses if a design can time them, and otherwise only the label that they cost."""
    length = typed.get("scan_suppression_time", KineticOptions.scan_suppression_time)
    after_label = np.min(scan.times - scan.durations) / (pulses + 1)
    before_label = _dead_time(scan) - max(scan.slice_offsets, default=0)
    if pulses in SUPPRESSION_PULSES and min(after_label, before_label) >= length - 1e-9:
        return {"scan_suppression": pulses}
    kept = EFFICIENCY_PER_SUPPRESSION_PULSE**pulses
    return {"labeling_efficiency": typed["labeling_efficiency"] * kept} if pulses else {}


def _kinetic_values(family: type[KineticOptions], scan: Acquisition, typed: dict[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    names = ("scan_readout", "scan_segments", "scan_nslices", "scan_slicedt", "scan_suppression")
    timing = {name: typed[name] for name in (*names, "scan_suppression_time") if name in typed}
    if (scan.repetition_times > scan.times).all():
        gap = max(0.0, round(_dead_time(scan) - family(**timing).saturation_time, 6))
        values["scan_readout"] = min(gap, typed.get("scan_readout", gap))
    protocol = acquired_protocol(scan, family(**values | timing))
    values["scan_duration"] = protocol.scan_duration
    if "protocol" in typed and (typed["protocol"] == "pcasl") != (scan.encoding is None):
        return values  # its labels and number of delays do not carry over to another kind
    durations = protocol.durations
    if scan.encoding is not None:
        blocks = scan.encoding.block_durations
        values |= {"protocol": "hadamardvar", "scan_had_size": len(blocks) + 1}
        values |= {"scan_npld": len(set(protocol.delays)), "ld_max": max(PcaslOptions.ld_max, *blocks)}
        return values
    values["scan_lds"] = (max(durations),)
    if len(set(durations)) > 1:
        values |= {"multi_ld": True, "ld_max": max(PcaslOptions.ld_max, *durations)}
    if protocol.single_delay:
        values["optimize"] = "CBF"
        if typed.get("optimize", "CBF") == "CBF" and not typed.get("fit_t1"):
            values["scan_npld"] = 1
    # Otherwise a protocol with too few delays to measure ATT is compared with one of the usual size.
    if (count := len(set(zip(durations, protocol.delays, strict=True)))) > 2:
        values["scan_npld"] = count
    return values
