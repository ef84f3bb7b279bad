"""Rejecting outliers among difference images, without rejecting real changes of flow."""

from __future__ import annotations

import numpy as np

from ...messages import Message
from ..scan.acquisition import Acquisition

SD_PER_MAD = 1.4826  # of a normal distribution
_OUTLIER_SDS = 4.0  # robust SDs from the median of an image's repeats
# Averaging in an image with over twice the others' variance makes the mean noisier. Its distance from the
# median of a few images overstates its variance, so the limit has a margin.
_MAX_VARIANCE_RATIO = 2.5
_MAX_LEVEL_SHIFT = (
    0.5  # fraction of the brain's mean signal; beyond it, labeling failed or the baseline jumped
)
_TOLERATED_DEVIATION = 0.2  # fraction of the signal by which images may differ, however low the noise is
_NEAR_TIMING = 0.25  # seconds; measurements that lack repeats are compared with those this close in timing
_MIN_VOXELS = 30

# The signal over its typical value. Vasodilators can double flow and hyperventilation can halve it, whereas
# failed labeling gives 0.
_POSSIBLE_FLOW_RATIO = (0.35, 2.6)
_MIN_SHARED_LEVEL = 0.4  # fraction of an image's change of level that its neighbour must also show
_MIN_SHARED_CORRELATION = 0.5  # between two images' deviations from their repeats
# Mean over RMS of a deviation. A change in 6% of the brain gives this; the edge artefacts of motion give 0.
_MIN_MEAN_OVER_RMS = 0.25
_MIN_FLOW_CHANGE = 0.2  # fraction; a smaller change during the scan draws no warning
_MIN_FLOW_CHANGE_Z = 6.0  # standard errors, which is strict because every interval is tried
_MIN_INTERVAL = 3  # differences
_MEDIAN_STEP_PER_SD = 0.954  # the median absolute difference between two samples of normal noise


def find_outliers(
    differences: np.ndarray, timing: Acquisition, cycles: np.ndarray | None = None
) -> np.ndarray:
    """Find the difference images that would make the average worse.

    Each image is compared with the repeats of its measurement or, if there are too few, with measurements of
    nearly the same timing. It is scored by its variance about their median (motion, spikes) and by its mean
    over the brain (failed labeling). A lasting change of flow is kept, and so is at least half of each set.

    Parameters
    ----------
    differences, timing
        The brain's (V, M) differences, and their table.
    cycles
        (M,) numbers. Differences with the same number are rejected together.

    Returns
    -------
    numpy.ndarray
        (M,) booleans, true for the outliers.
    """
    rejected, score = np.zeros(len(timing), bool), np.zeros(len(timing))
    if len(differences) < _MIN_VOXELS:
        return rejected
    groups = timing.measurement_groups()
    sets = _comparable_sets(timing, groups)
    members = [np.flatnonzero(sets == number) for number in np.unique(sets)]
    variance_floor = (
        _TOLERATED_DEVIATION**2 * np.mean(np.median(differences, axis=1).astype(float) ** 2) + 1e-100
    )
    if large_sets := [columns for columns in members if len(columns) >= 3]:
        pattern, level = _scores(differences, large_sets, variance_floor)
        score = np.maximum(pattern, level)
        if (score > 1).any():
            score[_flow_changes(differences, sets, score > 1, pattern <= 1)] = 0
        for columns in large_sets:
            score[columns] /= 1 + (np.ptp(groups[columns]) > 0)  # unequal timings differ for real too
    if len(sets_of_two := [columns for columns in members if len(columns) == 2]) >= 3:
        score[_worse_of_two(differences, np.array(sets_of_two), variance_floor)] = np.inf
    cycles = np.arange(len(timing)) if cycles is None else cycles
    for column in np.argsort(-score)[: np.count_nonzero(score > 1)]:
        trial = rejected | (cycles == cycles[column])
        if (2 * np.bincount(sets, trial) <= np.bincount(sets)).all():
            rejected = trial
    return rejected


def _comparable_sets(timing: Acquisition, groups: np.ndarray) -> np.ndarray:
    """Return the (M,) measurement groups, joining those of under three images to others nearby in time."""
    sets, too_few = groups.copy(), np.bincount(groups)[groups] < 3
    points = np.column_stack([timing.times, np.minimum(timing.durations, 1e3)])
    for column in np.argsort(groups, kind="stable"):
        near = too_few & (np.abs(points - points[column]).max(axis=1) < _NEAR_TIMING)
        if too_few[column] and near.sum() >= 3:
            sets[near], too_few[near] = groups[column], False
    return sets


def _scores(
    differences: np.ndarray, sets: list[np.ndarray], variance_floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Score the spatial pattern and the mean level of each of (V, M) differences within its set.

    ``sets`` lists the columns of each set. ``variance_floor`` is added to every variance, so that small
    deviations in a quiet scan do not count.

    Returns
    -------
    pattern, level
        Each (M,). A score is above 1 if the deviation is both statistically unusual and large enough to
        matter.
    """
    excess, shift, signal = np.zeros((3, differences.shape[1]))
    for columns in sets:
        images = differences[:, columns].astype(float)
        typical = np.median(images, axis=1, keepdims=True)
        # The overall strength of the signal varies in any scan, so it is scored separately from the pattern.
        residuals = images - typical * (typical.T @ images) / ((typical**2).sum() + 1e-100)
        variance = (residuals**2).mean(axis=0) + max(
            variance_floor, _TOLERATED_DEVIATION**2 * np.mean(typical**2)
        )
        excess[columns] = np.log(variance / np.median(variance))
        levels = images.mean(axis=0)
        shift[columns], signal[columns] = levels - np.median(levels), abs(np.median(levels))
    signal = np.maximum(signal, signal[np.concatenate(sets)].mean())
    excess_limit = max(np.log(_MAX_VARIANCE_RATIO), _OUTLIER_SDS * _robust_sd(excess, sets))
    shift_limit = np.maximum(_MAX_LEVEL_SHIFT * signal, _OUTLIER_SDS * _robust_sd(shift, sets))
    return excess / excess_limit, np.abs(shift) / (shift_limit + 1e-100)


def _robust_sd(deviations: np.ndarray, sets: list[np.ndarray]) -> float:
    """Return the robust SD of deviations from each set's median, omitting its smallest, which is near 0."""
    sizes = np.concatenate([np.sort(np.abs(deviations[columns]))[1:] for columns in sets])
    return SD_PER_MAD * float(np.quantile(sizes, 0.5, method="lower"))


def _worse_of_two(differences: np.ndarray, sets_of_two: np.ndarray, variance_floor: float) -> list[int]:
    """Find outliers among measurements that have only two repeats, given as (K, 2) columns.

    Where the two disagree far more than is typical, return the one that is less like the other measurements.
    """
    images = differences[:, sets_of_two].astype(float)
    disagreement = (np.diff(images, axis=2)[..., 0] ** 2).mean(axis=0) + 2 * variance_floor
    suspect = disagreement > 2 * _MAX_VARIANCE_RATIO * np.median(disagreement)
    typical = images[:, ~suspect].mean(axis=(1, 2))[:, None]
    return [
        int(columns[np.argmax(((differences[:, columns] - typical) ** 2).sum(axis=0))])
        for columns in sets_of_two[suspect]
    ]


def _flow_changes(
    differences: np.ndarray, groups: np.ndarray, suspects: np.ndarray, pattern_normal: np.ndarray
) -> np.ndarray:
    """Decide which suspected outliers are real changes of flow.

    A change of flow is shared with a neighbour in time, has mostly one sign, and is of a physiological size.

    Parameters
    ----------
    differences, groups
        (V, M) differences, and (M,) numbers that are equal for repeats.
    suspects, pattern_normal
        (M,) booleans: the images to examine, and those in which only the mean level is unusual.

    Returns
    -------
    numpy.ndarray
        (M,) booleans, true for the suspects that should be kept.
    """
    typical = {g: np.median(differences[:, groups == g], axis=1).astype(float) for g in np.unique(groups)}

    def deviation(column: int) -> tuple[np.ndarray, float]:
        """Return an image minus the median of its repeats, and the ratio of their means."""
        median = typical[groups[column]]
        return differences[:, column] - median, differences[:, column].mean() / (median.mean() or np.inf)

    def is_shared(column: int, other: int) -> bool:
        """Decide whether two images deviate in the same, physiologically possible, way."""
        (own, level), (theirs, their_level) = deviation(column), deviation(other)
        if not all(
            _POSSIBLE_FLOW_RATIO[0] < value < _POSSIBLE_FLOW_RATIO[1] for value in (level, their_level)
        ):
            return False
        if pattern_normal[column]:
            return (their_level - 1) / (level - 1 or np.inf) > _MIN_SHARED_LEVEL
        covariance = float(np.mean(own * theirs))
        correlated = covariance > _MIN_SHARED_CORRELATION * np.sqrt(np.mean(own**2) * np.mean(theirs**2)) > 0
        return bool(correlated and own.mean() * theirs.mean() > _MIN_MEAN_OVER_RMS**2 * covariance)

    lasting = np.zeros(len(groups), bool)
    for column in np.flatnonzero(suspects).tolist():
        repeats = np.flatnonzero(groups == groups[column])
        near = {column - 1, column + 1, *repeats[repeats < column][-1:], *repeats[repeats > column][:1]}
        lasting[column] = any(is_shared(column, other) for other in near if 0 <= other < len(groups))
    return lasting


def flow_change_warnings(levels: np.ndarray, groups: np.ndarray) -> tuple[Message, ...]:
    """Return a warning if the perfusion signal is clearly higher or lower during some interval of the scan.

    ``levels`` holds the brain's (M,) mean differences in the order acquired, and ``groups`` is equal for
    repeats.
    """
    counts = np.bincount(groups)
    typical = (np.bincount(groups, levels) / np.maximum(counts, 1))[groups]
    informative = (counts[groups] > 1) & (typical > 0.4 * typical.max())
    relative = levels[informative] / typical[informative]
    if (count := len(relative)) < 3 * _MIN_INTERVAL:
        return ()
    # Steps between neighbours measure the noise, whatever the slower changes are.
    noise = max(np.median(np.abs(np.diff(relative))) / _MEDIAN_STEP_PER_SD, 0.01)
    totals = np.r_[0, np.cumsum(relative - 1)]
    start, end = np.triu_indices(count + 1, _MIN_INTERVAL)
    start, end = start[end - start <= count - _MIN_INTERVAL], end[end - start <= count - _MIN_INTERVAL]
    spread = np.sqrt((end - start) * (count - end + start) / count)
    best = np.argmax(scores := np.abs(totals[end] - totals[start]) / spread / noise)
    inside = (np.arange(count) >= start[best]) & (np.arange(count) < end[best])
    low, high = sorted((relative[inside].mean(), relative[~inside].mean()))
    if scores[best] < _MIN_FLOW_CHANGE_Z or high < (1 + _MIN_FLOW_CHANGE) * low:
        return ()
    return (
        Message(
            "flow-changed",
            f"The perfusion signal changes between {low:.0%} and {high:.0%} of its mean during the scan, as "
            "it does with a task, a gas or drug challenge, or a change of labeling efficiency. The maps "
            "show the mean over the whole scan, so they may not represent resting flow. If a task or "
            "challenge was intended, describe it in the run's _events.tsv.",
        ),
    )
