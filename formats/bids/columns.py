"""Sidecar fields that hold either one number, or one number for each volume."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .fields import Fields

# The range, in seconds, of a field's largest value, unless that is 0.
_PLAUSIBLE_SECONDS = {
    "PostLabelingDelay": (0.005, 10.0),
    "LabelingDuration": (0.01, 15.0),
    "BolusCutOffDelayTime": (0.01, 10.0),
    "RepetitionTimePreparation": (0.0, 90.0),
    "InversionTime": (0.0, 30.0),
    "SliceTiming": (0.0, 10.0),
}
_ANY_TIME = (0.0, 30.0)  # seconds, for the fields that a labeling scheme adds
# A largest value between the plausible range and this (50 by default) fits neither unit, and is refused.
_MIN_IF_MILLISECONDS = {"RepetitionTimePreparation": 100.0, "SliceTiming": 20.0}


def seconds(fields: Fields, key: str) -> np.ndarray | None:
    """Return a field's times in seconds, converting with a warning those that can only be milliseconds."""
    numbers = fields.numbers(key)
    if numbers is None:
        return None
    values, (low, high) = np.array(numbers), _PLAUSIBLE_SECONDS.get(key, _ANY_TIME)
    largest = values.max()
    if values.min() < 0:
        fields.refuse(key, f"holds {values.min():g}; a time cannot be negative.")
    elif largest == 0 or low <= largest <= high:
        return values
    elif not _MIN_IF_MILLISECONDS.get(key, 50.0) <= largest <= 1000 * high:
        fields.refuse(key, f"holds {largest:g}, which is not a plausible time. Give it in seconds.")
    elif (smallest := values[values > 0].min()) < 10:
        fields.refuse(
            key, f"mixes units: it holds {smallest:g} and {largest:g}. Give every value in seconds."
        )
    else:
        fields.warn(
            "milliseconds-assumed",
            key,
            f"holds {largest:g}, which is too long for seconds, so it was read as milliseconds. BIDS times "
            "are in seconds: correct the sidecar.",
        )
        return values / 1000
    return None


def per_volume(
    fields: Fields, key: str, values: np.ndarray | Sequence[float] | None, types: Sequence[str]
) -> np.ndarray | None:
    """Expand a field to one value per volume. Return None if it is absent or has the wrong length.

    Parameters
    ----------
    fields, key
        The sidecar and the field's name, for recording a warning or a problem.
    values
        One value, one per volume, or one per label-control pair.
    types
        The type of each volume, as in ``aslcontext.tsv``.
    """
    if values is None:
        return None
    if len(values) in (1, len(types)):
        return np.broadcast_to(values, len(types)).astype(float)
    labels, controls = (np.flatnonzero(np.array(types) == kind) for kind in ("label", "control"))
    if len(values) == len(labels) == len(controls) and "deltam" not in types:
        column = np.zeros(len(types))
        column[labels] = column[controls] = values
        fields.warn(
            "one-value-a-pair",
            key,
            f"has {len(values)} values for {len(types)} volumes, so it was read as one value per "
            "label-control pair. BIDS expects one per volume.",
        )
        return column
    fields.refuse(
        key,
        f"has {len(values)} values for {len(types)} volumes. Give one number, or one value per volume in "
        "the order acquired, including M0 volumes.",
    )
    return None


def repetition_times(
    fields: Fields, types: Sequence[str], shortest: np.ndarray, *, fall_back: bool = True
) -> np.ndarray:
    """Return each volume's TR in seconds, or 0 where no plausible value is given.

    Parameters
    ----------
    fields
        The sidecar, whose ``RepetitionTimePreparation`` is read.
    types
        The type of each volume, as in ``aslcontext.tsv``.
    shortest
        Each volume's shortest possible TR in seconds (pre-saturation, label and delay); 0 if unlabeled.
    fall_back
        Whether ``RepetitionTime`` may replace a missing or impossible value.
    """
    key = "RepetitionTimePreparation"
    given = per_volume(fields, key, seconds(fields, key), types)
    times = np.zeros(len(types)) if given is None else given
    shortest = np.where(shortest > 0, shortest - 1e-3, 0.05)
    wrong = times < shortest
    # An M0 volume that shares an impossible value did not have it either.
    wrong |= np.isin(times, times[wrong]) & np.isin(types, "m0scan")
    times[wrong] = 0
    wrong &= ~np.isin(types, ("noRF", "n/a", "cbf"))
    if not wrong.any() or (given is None and key in fields) or fields.flag("RepetitionTimeNotGiven"):
        return times
    fault = "is missing" if given is None else _describe_impossible_tr(fields, wrong, shortest)
    other = _volume_repetition_time(fields) if fall_back else 0.0
    if other >= shortest[wrong].max():
        times[wrong] = other
        fields.warn(
            "tr-substituted",
            key,
            f"{fault}, so RepetitionTime ({other:g} s) was used. Check that this is the time from one "
            "labeling to the next.",
        )
    else:
        fields.warn(
            "tr-unknown",
            key,
            f"{fault}, and RepetitionTime cannot replace it, so the TR is unknown. Give "
            "RepetitionTimePreparation in seconds.",
        )
    return times


def _describe_impossible_tr(fields: Fields, wrong: np.ndarray, shortest: np.ndarray) -> str:
    values = fields.numbers("RepetitionTimePreparation") or [0.0]
    volume = int(np.flatnonzero(wrong)[np.argmax(shortest[wrong])])
    value = values[volume] if len(values) == len(wrong) else min(values)
    fault = f"is {value:g} for volume {volume} (counting from 0)"
    if value > 0 and shortest[volume] > 0.05:
        needed = shortest[volume] + 1e-3
        return f"{fault}, less than the {needed:g} s that any pre-saturation, the label and the delay take"
    return fault


def _volume_repetition_time(fields: Fields) -> float:
    """Return ``RepetitionTime`` in seconds if it can be the time between labelings, and otherwise 0.

    A very long one spans all the shots of a segmented readout, and a very short one a single excitation.
    """
    values = fields.numbers("RepetitionTime") or [0.0]
    value = values[0] / 1000 if values[0] >= 500 else values[0]
    return value if len(set(values)) == 1 and 0.5 <= value <= 20 else 0.0
