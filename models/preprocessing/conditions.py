"""A run's volumes sorted into the conditions of a task or challenge, and the change of flow between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

BASELINE = "baseline"
_CLEAR = 3.0  # SDs above 0, below which a voxel's flow cannot be divided by


@dataclass(frozen=True)
class Event:
    """Seconds from the start of the first volume."""

    onset: float
    duration: float
    label: str


def condition_ending(label: str, relative: bool) -> str:
    """Of the CBF map that has this label."""
    return f"desc-{'relative' * relative}{label}_cbf"


def volumes_by_condition(events: Sequence[Event], times: np.ndarray) -> dict[str, np.ndarray]:
    """Boolean (N,) arrays for volumes whose middles are at ``times``, with the baseline first.

    The baseline is the events of that label, or without any, all other time. Where conditions overlap, a
    volume belongs to none.
    """
    inside = {BASELINE: np.zeros(len(times), bool)}
    for event in events:
        during = (times >= event.onset) & (times < event.onset + event.duration)
        inside[event.label] = inside.get(event.label, False) | during
    claims = np.sum(list(inside.values()), axis=0)
    chosen = {label: volumes & (claims == 1) for label, volumes in inside.items()}
    if all(event.label != BASELINE for event in events):
        chosen[BASELINE] = claims == 0
    return chosen


def percent_change(
    during: np.ndarray, during_sd: np.ndarray, before: np.ndarray, before_sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (V,) change from independent estimates, its SD, and where it is defined; elsewhere both are 0."""
    # The sum decides, since choosing voxels by the baseline alone would keep those that noise has raised.
    defined = (during + before > _CLEAR * np.sqrt(2) * np.hypot(during_sd, before_sd)) & (before > before_sd)
    divisor = np.where(defined, before, np.inf)
    ratio = during / divisor
    return 100 * (ratio - 1) * defined, 100 * np.hypot(during_sd, ratio * before_sd) / divisor, defined


def relative_error(levels: np.ndarray, groups: np.ndarray) -> float:
    """The SD of the sum of (M,) brain means over that sum, from the scatter among repeats; NaN without any.

    Noise that the whole brain shares does not average away over voxels, so their SDs cannot tell this.
    """
    counts = np.bincount(groups)
    residuals = levels - (np.bincount(groups, levels) / np.maximum(counts, 1))[groups]
    if (spare := len(levels) - np.count_nonzero(counts)) < 1 or levels.sum() <= 0:
        return float("nan")
    return float(np.sqrt(len(levels) * np.sum(residuals**2) / spare) / levels.sum())
