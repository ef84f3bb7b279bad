"""Readouts that change the perfusion signal from volume to volume: Look-Locker, echoes and crushing."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...models.scan.acquisition import PERFUSION_TYPES, Acquisition
from ...models.scan.readout.plain import SMALL_FLIP_ANGLE
from ..io.text import shown
from .columns import per_volume
from .fields import Fields

_LOOK_LOCKER_FLIP = 60.0  # degrees; at or below it, closely spaced delays are all but certain to be a train
_LONGEST_LOOK_LOCKER_STEP = 0.8  # seconds
_SEQUENCE_KEYS = ("PulseSequenceType", "SequenceName", "PulseSequenceDetails")
_READOUTS = {
    "spiral": (("2D", "3D", ""), "SPIRAL"),
    "GRASE": (("3D",), "GRASE|TGSE"),
    "EPI": (("2D",), "EPI|EP2D|EPFID"),
}


def readout_name(fields: Fields, sliced: bool) -> str:
    """Return a name such as ``3D GRASE``, or only ``2D`` or ``3D``. ``sliced`` means it has slice times."""
    names = " ".join(fields.word(key) or "" for key in _SEQUENCE_KEYS)
    shape = "2D" if sliced else fields.word("MRAcquisitionType") or ""
    # dcm2niix names GE's spiral only in these fields.
    if "NumberOfArms" in fields or "SPIRAL" in str(fields.raw("ScanOptions")).upper():
        names += " SPIRAL"
    kinds = (
        kind for kind, (shapes, marks) in _READOUTS.items() if shape in shapes and re.search(marks, names)
    )
    return f"{shape} {next(kinds, '')}".strip()


def flip_angles(fields: Fields, types: Sequence[str]) -> np.ndarray:
    """Return each volume's flip angle in degrees; 90 where none is given."""
    angles = per_volume(fields, "FlipAngle", fields.numbers("FlipAngle"), types)
    if angles is None:
        return np.full(len(types), 90.0)
    if angles.min() < 0 or angles.max() > 360:
        fields.refuse("FlipAngle", f"is {shown(fields.raw('FlipAngle'))}; give degrees, from 0 to 360.")
    return np.where(angles > 0, angles, 90.0)


def echo_times(fields: Fields) -> np.ndarray:
    """Return the listed echo times in seconds, or a single 0. Values above 1 can only be milliseconds."""
    times = np.array(fields.numbers("EchoTime") or [0.0])
    return times / 1000 if times.max() > 1 else times


def with_look_locker(fields: Fields, acquisition: Acquisition) -> Acquisition:
    """Return the acquisition with its Look-Locker excitations, if it has any.

    Converters do not write ``LookLocker``, so without that field the readout is inferred from the timing.
    """
    single = acquisition.without_later_echoes()
    labeled = single.select(single.indices(*PERFUSION_TYPES))
    angles, flagged = np.array(labeled.flip_angles), fields.flag("LookLocker")
    if flagged or ("LookLocker" not in fields and _shows_look_locker(fields, labeled)):
        try:
            return replace(acquisition, look_locker=_look_locker_excitations(fields, labeled))
        except InputError as error:
            fields.refuse(
                "LookLocker",
                f"is true or was inferred from the timing, but the readout cannot be modelled. {error}",
            )
    elif np.ptp(angles) > 0.05 * angles.max():
        fields.warn(
            "flip-angles-vary",
            "FlipAngle",
            f"runs from {angles.min():g} to {angles.max():g} degrees among the labeled volumes. Their "
            "signals were not corrected for this, so CBF and ATT are biased. Keep only the volumes of one "
            "flip angle.",
        )
    return acquisition


def _look_locker_excitations(fields: Fields, labeled: Acquisition) -> tuple[tuple[float, float], ...]:
    """Return the time (s from the start of labeling) and flip angle (degrees) of each Look-Locker excitation.

    Raises ``InputError`` if the label, control and deltam volumes in ``labeled`` do not form one such train.
    """
    times, angles = labeled.times.round(6), np.array(labeled.flip_angles)
    if not any(fields.numbers("FlipAngle") or ()):
        raise InputError(
            "The flip angle is needed to compute how much labeled signal each excitation removes. Add "
            "FlipAngle, in degrees."
        )
    train = sorted(set(zip(times.tolist(), angles.tolist(), strict=True)))
    if len(train) > len(set(times)):
        raise InputError("FlipAngle differs between volumes of one delay. Store each angle as its own run.")
    if len(train) < 2 and labeled.readout.has_pairs:
        raise InputError(
            "PostLabelingDelay has one value, but a Look-Locker readout samples several delays. List the "
            "delay of each volume."
        )
    # Where the delay falls, a new train of excitations starts.
    for kind in set(labeled.volume_types):
        own = times[labeled.indices(kind)]
        trains = {tuple(part) for part in np.split(own, np.flatnonzero(np.diff(own) < 0) + 1)}
        if len({part[0] for part in trains}) > 1 and all((np.diff(part) > 0).all() for part in trains):
            raise InputError(
                "The labeling periods are followed by different sets of delays, but only one set can be "
                "modelled. Store each set of delays as its own run."
            )
    return tuple(train)


def _shows_look_locker(fields: Fields, labeled: Acquisition) -> bool:
    """Infer a Look-Locker readout from the flip angle and the order of delays. Warn or refuse if unsure."""
    steps, angle = np.diff(np.unique(labeled.times.round(3))), min(labeled.flip_angles)
    if not len(steps) or np.median(steps) > _LONGEST_LOOK_LOCKER_STEP:
        return False
    types = np.array(labeled.volume_types)
    delay_increases = (types[1:] == types[:-1]) & (types[1:] != "deltam") & (np.diff(labeled.times) > 0)
    in_trains = delay_increases.mean() >= 0.5 and labeled.readout.has_pairs
    finding = (
        f"is {fields.text('FlipAngle') or 'missing'} and the delays are {np.median(steps):.2g} s apart, "
        "which suggests a Look-Locker readout"
    )
    cure = "Add LookLocker: true if several readouts follow each labeling period, or false if only one does."
    if angle <= _LOOK_LOCKER_FLIP and in_trains:
        text = (
            f"{finding}. The order of the volumes agrees, so a Look-Locker readout was assumed; if that is "
            f"wrong, CBF is too high. {cure}"
        )
        fields.warn("look-locker-assumed", "FlipAngle", text)
        return True
    if angle <= _LOOK_LOCKER_FLIP:
        fields.refuse("FlipAngle", f"{finding}. CBF differs about twofold with and without one. {cure}")
    elif angle < SMALL_FLIP_ANGLE or ("FlipAngle" not in fields and in_trains):
        text = (
            f"{finding}. One readout per labeling period was assumed; if that is wrong, CBF is far too low. "
            f"{cure}"
        )
        fields.warn("look-locker-suspected", "FlipAngle", text)
    return False


def without_crushed(fields: Fields, acquisition: Acquisition) -> Acquisition:
    """Mark all but the least crushed volumes as ``n/a``, as the kinetic model includes arterial label."""
    key, types = "VascularCrushingVENC", acquisition.volume_types
    if not isinstance(fields.raw(key), list) or len(set(fields.numbers(key) or ())) < 2:
        return acquisition
    limits = per_volume(fields, key, fields.numbers(key), types)
    if limits is None:
        return acquisition
    groups = acquisition.measurement_groups()
    limits = np.where(limits > 0, limits, np.inf)  # blood faster than this is crushed; 0 means none is
    crushed = (groups >= 0) & (limits < limits[groups >= 0].max())
    if not crushed.any():
        return acquisition
    every = set(zip(groups[crushed], np.array(types)[crushed], strict=True))
    if not every <= set(zip(groups[~crushed], np.array(types)[~crushed], strict=True)):
        fields.warn(
            "crushing-mixed",
            key,
            "differs between delays or within pairs, so crushed and uncrushed volumes were pooled. "
            "Crushing removes label that is still in arteries, so ATT and CBF are biased. Check the list "
            "against the protocol, or keep only the volumes of one VENC.",
        )
        return acquisition
    fields.note(
        "crushed-left-out",
        key,
        f"differs between volumes, so the {crushed.sum()} volumes with more vascular crushing were left out.",
    )
    return replace(acquisition, volume_types=tuple(np.where(crushed, "n/a", types)))
