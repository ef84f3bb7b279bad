"""The order of a visit's series in time, and which of them are aborted starts or copies of another."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import takewhile

import numpy as np

from ...models.preprocessing.brightness import is_brighter_than_rest
from . import roles
from .series import Series

_DAY_S = 86_400
_SAME_START_S = 2  # reconstructions of one acquisition differ by less, and no scan is as short
_SETTINGS = (
    "SequenceName", "PulseSequenceDetails", "EchoTime", "FlipAngle", "PhaseEncodingDirection",
    "PostLabelingDelay", "InversionTime", "LabelingDuration",
)  # fmt: skip
_FEWEST_USEFUL_VOLUMES = 4
# A bare number is no such mark: pcasl_1 and pcasl_2 are usually both meant.
_REPEAT_MARK = re.compile(r"(?i)[\W_]+(rr|rpt|rep(eat(ed)?)?|redo|re-?run|again|wdh)\W*$")


def seconds_between(first: Series, second: Series) -> float | None:
    """Return the time from one series' start to another's, also across midnight; None if it is unknown."""
    if first.start is None or second.start is None:
        return None
    return (second.start - first.start + _DAY_S / 2) % _DAY_S - _DAY_S / 2


def in_order(series: Iterable[Series]) -> list[Series]:
    """Sort series as they were acquired: by time if all have one, and otherwise by number."""
    ordered = sorted(series, key=lambda one: one.number or 0)
    if all(one.start is not None for one in ordered):
        return sorted(ordered, key=lambda one: round(seconds_between(ordered[0], one) or 0))
    return ordered


def are_copies(first: Series, second: Series) -> bool:
    """Return whether two series are one acquisition, saved with and without the coil's shading."""
    if {first.normalized, second.normalized} != {True, False} or not _same_protocol(first, second):
        return False
    if first.description != second.description:
        return False
    time = seconds_between(first, second)
    adjacent = abs((first.number or 0) - (second.number or 0)) == 1
    return len(first) == len(second) and (adjacent if time is None else abs(time) < _SAME_START_S)


def find_aborted(series: Sequence[Series]) -> dict[Series, Series]:
    """Return each ASL or M0 series that was stopped early, with the series that is its full version."""
    own = in_order(one for one in series if roles.is_asl_sequence(one) and "DERIVED" not in one.image_type)
    aborted = {}
    for position, short in enumerate(own):
        # A short scan after the full one may be meant to be short, unless it is of no use.
        earlier = own[:position] if len(short) < _FEWEST_USEFUL_VOLUMES else []
        later = own[position + 1 :]
        if roles.M0_NAME.search(short.description):  # after a further run, an M0 belongs to another block
            later, earlier = _leading_m0s(later), _leading_m0s(earlier[::-1])
        if full := next((one for one in later + earlier if _is_start_of(short, one)), None):
            aborted[short] = full
    return aborted


def _leading_m0s(series: Sequence[Series]) -> list[Series]:
    return list(takewhile(lambda one: roles.M0_NAME.search(one.description), series))


def _is_start_of(short: Series, full: Series) -> bool:
    """Decide whether a series has the protocol of a longer one, and looks like its first volumes."""
    if len(short) >= len(full) or not _same_protocol(short, full) or short.normalized != full.normalized:
        return False
    if short.description != full.description and not _is_renamed_repeat(short, full):
        return False
    if full.lost[:1] == [1]:  # the scanner stored its first volume, an M0, as a series of its own
        return False
    times = [np.ravel(one.repetition_time or 0)[0] for one in (short, full)]
    if not np.isclose(times[0], times[1], rtol=0.01):
        return False
    if "lRepetitions" in full.protocol:
        if short.protocol.get("lRepetitions") != full.protocol["lRepetitions"]:
            return False
    elif 2 * len(short) > len(full) and len(short) % 2 == len(full) % 2:
        return False
    levels = np.array([one.image.data[..., 0].mean() for one in (short, full)])
    return not is_brighter_than_rest(levels, [0])


def _is_renamed_repeat(short: Series, full: Series) -> bool:
    """Return whether two names differ only by the mark of a repeat, as in ``pcasl`` and ``pcasl_RR``."""
    return len({_REPEAT_MARK.sub("", one.description) for one in (short, full)}) == 1


def _same_protocol(first: Series, second: Series) -> bool:
    same = (first.visit, first.grid) == (second.visit, second.grid)
    return same and all(first.fields.get(key) == second.fields.get(key) for key in _SETTINGS)


def number_repeats(series: Sequence[Series], aborted: Iterable[Series]) -> None:
    """Set each series' ``repeat``. The echoes and copies of one acquisition share a number."""
    counts: Counter[str] = Counter()
    done: list[Series] = []
    for one in (skipped := set(aborted)):
        one.repeat = 0
    for one in in_order(one for one in series if one not in skipped):
        twins = [
            other
            for other in done
            if (other.number, other.name, other.visit) == (one.number, one.name, one.visit)
            or are_copies(one, other)
        ]
        counts[one.name.lower()] += not twins
        one.repeat = twins[0].repeat if twins else counts[one.name.lower()]
        done.append(one)
