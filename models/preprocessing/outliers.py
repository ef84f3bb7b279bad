"""Finding difference images that would do the average more harm than good."""

from __future__ import annotations

import numpy as np

from ..scan.acquisition import Acquisition
from .flow_changes import lasting_changes

SD_PER_MAD = 1.4826
_ROBUST_SDS = 4.0
# An image with more than twice the others' variance adds to the variance of their mean. Its distance
# from a median of few images overstates its variance, hence the margin.
_VARIANCE_RATIO = 2.5
_LEVEL_SHIFT = 0.5  # of the brain's mean signal: labeling has failed, or the static signal has jumped
_HARMLESS = 0.2  # of the signal: however quiet the scan, images may differ by this much
_NEAR = 0.25  # seconds within which measurements that lack repeats stand in for each other
_FEWEST_VOXELS = 30


def find_outliers(
    differences: np.ndarray, timing: Acquisition, cycles: np.ndarray | None = None
) -> np.ndarray:
    """Which columns of the brain's (V, M) differences to reject.

    Each image is judged among the repeats of its own measurement, or failing those, among nearly the same
    ones: by its variance about their median (motion, spikes), and by its mean over the brain (failed
    labeling). A lasting change of flow is kept, and so is at least half of each set.
    Columns with the same number in ``cycles`` go together.
    """
    rejected, score = np.zeros(len(timing), bool), np.zeros(len(timing))
    if len(differences) < _FEWEST_VOXELS:
        return rejected
    groups = timing.measurement_groups()
    sets = _comparable_sets(timing, groups)
    members = [np.flatnonzero(sets == number) for number in np.unique(sets)]
    harmless = _HARMLESS**2 * np.mean(np.median(differences, axis=1).astype(float) ** 2) + 1e-100
    if many := [columns for columns in members if len(columns) >= 3]:
        pattern, level = _scores(differences, many, harmless)
        score = np.maximum(pattern, level)
        if (score > 1).any():
            score[lasting_changes(differences, sets, score > 1, pattern <= 1)] = 0
        for columns in many:
            score[columns] /= 1 + (np.ptp(groups[columns]) > 0)  # some of their difference is the curve's
    if len(twins := [columns for columns in members if len(columns) == 2]) >= 3:
        score[_worse_twins(differences, np.array(twins), harmless)] = np.inf
    cycles = np.arange(len(timing)) if cycles is None else cycles
    for column in np.argsort(-score)[: np.count_nonzero(score > 1)]:
        trial = rejected | (cycles == cycles[column])
        if (2 * np.bincount(sets, trial) <= np.bincount(sets)).all():
            rejected = trial
    return rejected


def _comparable_sets(timing: Acquisition, groups: np.ndarray) -> np.ndarray:
    """The measurement groups, with those of fewer than three images joined to near neighbours."""
    sets, scarce = groups.copy(), np.bincount(groups)[groups] < 3
    points = np.column_stack([timing.times, np.minimum(timing.durations, 1e3)])
    for column in np.argsort(groups, kind="stable"):
        near = scarce & (np.abs(points - points[column]).max(axis=1) < _NEAR)
        if scarce[column] and near.sum() >= 3:
            sets[near], scarce[near] = groups[column], False
    return sets


def _scores(
    differences: np.ndarray, sets: list[np.ndarray], harmless: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of each image's pattern and its level: above 1 if that is both unusual and harmful."""
    excess, shift, signal = np.zeros((3, differences.shape[1]))
    for columns in sets:
        images = differences[:, columns].astype(float)
        typical = np.median(images, axis=1, keepdims=True)
        # The signal's overall strength wanders in any scan, and is judged apart from its pattern.
        residuals = images - typical * (typical.T @ images) / ((typical**2).sum() + 1e-100)
        variance = (residuals**2).mean(axis=0) + max(harmless, _HARMLESS**2 * np.mean(typical**2))
        excess[columns] = np.log(variance / np.median(variance))
        levels = images.mean(axis=0)
        shift[columns], signal[columns] = levels - np.median(levels), abs(np.median(levels))
    signal = np.maximum(signal, signal[np.concatenate(sets)].mean())
    excess_limit = max(np.log(_VARIANCE_RATIO), _ROBUST_SDS * _spread(excess, sets))
    shift_limit = np.maximum(_LEVEL_SHIFT * signal, _ROBUST_SDS * _spread(shift, sets))
    return excess / excess_limit, np.abs(shift) / (shift_limit + 1e-100)


def _spread(deviations: np.ndarray, sets: list[np.ndarray]) -> float:
    """Robust SD of deviations from each set's median, less the one that is small by construction."""
    sizes = np.concatenate([np.sort(np.abs(deviations[columns]))[1:] for columns in sets])
    return SD_PER_MAD * float(np.quantile(sizes, 0.5, method="lower"))


def _worse_twins(differences: np.ndarray, twins: np.ndarray, harmless: float) -> list[int]:
    """Where two repeats disagree far more than those of other measurements, the one least like the rest."""
    images = differences[:, twins].astype(float)
    discord = (np.diff(images, axis=2)[..., 0] ** 2).mean(axis=0) + 2 * harmless
    suspect = discord > 2 * _VARIANCE_RATIO * np.median(discord)
    usual = images[:, ~suspect].mean(axis=(1, 2))[:, None]
    return [
        int(columns[np.argmax(((differences[:, columns] - usual) ** 2).sum(axis=0))])
        for columns in twins[suspect]
    ]
