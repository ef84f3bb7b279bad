"""Changes of flow during a scan, which are signal and not artefact."""

from __future__ import annotations

import numpy as np

from ...messages import Message

# Of the usual signal. Vasodilators can double flow and hyperventilation halve it; failed labeling gives 0.
_POSSIBLE = (0.35, 2.6)
_ALIKE = 0.5  # correlation of two images' departures from their repeats
_ONE_SIGNED = 0.25  # mean over RMS of a departure: 6% of the brain changing; the rims of motion give 0
_NOTABLE, _STANDARD_ERRORS, _SHORTEST = 0.2, 6.0, 3


def lasting_changes(
    differences: np.ndarray, groups: np.ndarray, suspects: np.ndarray, in_pattern: np.ndarray
) -> np.ndarray:
    """Which suspects among (V, M) differences depart from their repeats as a change of flow does.

    Such a change is shared with a neighbour in time, has one sign, and is no larger than perfusion can be.
    ``in_pattern`` marks those whose pattern is usual, so that only their level is in question.
    """
    typical = {g: np.median(differences[:, groups == g], axis=1).astype(float) for g in np.unique(groups)}

    def departure(column: int) -> tuple[np.ndarray, float]:
        usual = typical[groups[column]]
        return differences[:, column] - usual, differences[:, column].mean() / (usual.mean() or np.inf)

    def shared(column: int, other: int) -> bool:
        (own, level), (theirs, their_level) = departure(column), departure(other)
        if not all(_POSSIBLE[0] < value < _POSSIBLE[1] for value in (level, their_level)):
            return False
        if in_pattern[column]:
            return (their_level - 1) / (level - 1 or np.inf) > 0.4
        common = float(np.mean(own * theirs))
        alike = common > _ALIKE * np.sqrt(np.mean(own**2) * np.mean(theirs**2)) > 0
        return bool(alike and own.mean() * theirs.mean() > _ONE_SIGNED**2 * common)

    lasting = np.zeros(len(groups), bool)
    for column in np.flatnonzero(suspects).tolist():
        repeats = np.flatnonzero(groups == groups[column])
        near = {column - 1, column + 1, *repeats[repeats < column][-1:], *repeats[repeats > column][:1]}
        lasting[column] = any(shared(column, other) for other in near if 0 <= other < len(groups))
    return lasting


def flow_change_warnings(levels: np.ndarray, groups: np.ndarray) -> tuple[Message, ...]:
    """A warning if the brain's mean differences, in their order, are higher or lower for a stretch."""
    counts = np.bincount(groups)
    usual = (np.bincount(groups, levels) / np.maximum(counts, 1))[groups]
    telling = (counts[groups] > 1) & (usual > 0.4 * usual.max())
    course = levels[telling] / usual[telling]
    if (count := len(course)) < 3 * _SHORTEST:
        return ()
    # Steps between neighbours measure the noise, whatever the slower changes are.
    noise = max(np.median(np.abs(np.diff(course))) / 0.954, 0.01)
    totals = np.r_[0, np.cumsum(course - 1)]
    start, end = np.triu_indices(count + 1, _SHORTEST)
    start, end = start[end - start <= count - _SHORTEST], end[end - start <= count - _SHORTEST]
    spread = np.sqrt((end - start) * (count - end + start) / count)
    best = np.argmax(scores := np.abs(totals[end] - totals[start]) / spread / noise)
    inside = (np.arange(count) >= start[best]) & (np.arange(count) < end[best])
    low, high = sorted((course[inside].mean(), course[~inside].mean()))
    if scores[best] < _STANDARD_ERRORS or high < (1 + _NOTABLE) * low:
        return ()
    return (
        Message(
            "flow-changed",
            f"The perfusion signal moves between {low:.0%} and {high:.0%} of its mean during the scan, as "
            "with a task, a gas or drug challenge, or a change of labeling. The maps are the mean over the "
            "scan.",
        ),
    )
