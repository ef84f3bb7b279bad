"""Sorting a run's volumes into the conditions of a task or challenge, and the change of flow between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

BASELINE = "baseline"
_MIN_FLOW_SDS = 3.0  # a voxel's flow must be this many SDs above 0 for a percent change to be meaningful


@dataclass(frozen=True)
class Event:
    """A period of one condition. Times are in seconds, from the start of the first volume."""

    onset: float
    duration: float
    label: str


def condition_ending(label: str, relative: bool) -> str:
    """Return the BIDS ending of the file that holds a condition's absolute or relative CBF map."""
    return f"desc-relative{label}_cbf" if relative else f"desc-{label}_cbf"


def volumes_by_condition(events: Sequence[Event], times: np.ndarray) -> dict[str, np.ndarray]:
    """Assign volumes to conditions, given the (N,) times in seconds of the volumes' midpoints.

    The baseline consists of the events labeled "baseline" or, if there are none, of all time outside events.
    A volume that falls in two conditions belongs to neither.

    Returns
    -------
    dict
        (N,) booleans for each condition, with the baseline first.
    """
    inside = {BASELINE: np.zeros(len(times), bool)}
    for event in events:
        during = (times >= event.onset) & (times < event.onset + event.duration)
        inside[event.label] = inside.get(event.label, False) | during
    n_conditions = np.sum(list(inside.values()), axis=0)
    chosen = {label: volumes & (n_conditions == 1) for label, volumes in inside.items()}
    if all(event.label != BASELINE for event in events):
        chosen[BASELINE] = n_conditions == 0
    return chosen


def percent_change(
    during: np.ndarray, during_sd: np.ndarray, before: np.ndarray, before_sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute the percent change of flow from two independent estimates.

    Parameters
    ----------
    during, during_sd
        (V,) flow in the condition, and its SD.
    before, before_sd
        (V,) flow at baseline, and its SD, in the same units.

    Returns
    -------
    change, sd, defined
        Each (V,). Where flow is too near 0 to divide by, ``defined`` is false and the other two are 0.
    """
    # The sum is tested, because selecting on the baseline alone would favour voxels that noise has raised.
    defined = (during + before > _MIN_FLOW_SDS * np.sqrt(2) * np.hypot(during_sd, before_sd)) & (
        before > before_sd
    )
    divisor = np.where(defined, before, np.inf)
    ratio = during / divisor
    return 100 * (ratio - 1) * defined, 100 * np.hypot(during_sd, ratio * before_sd) / divisor, defined


def relative_error(levels: np.ndarray, groups: np.ndarray) -> float:
    """Return the relative standard error of the sum of (M,) brain means, from the scatter among repeats.

    ``groups`` gives repeats the same number. Noise that the whole brain shares does not average out over
    voxels, so the voxels' own SDs would miss it. Returns NaN if there are no repeats or no signal.
    """
    counts = np.bincount(groups)
    residuals = levels - (np.bincount(groups, levels) / np.maximum(counts, 1))[groups]
    if (dof := len(levels) - np.count_nonzero(counts)) < 1 or levels.sum() <= 0:
        return float("nan")
    return float(np.sqrt(len(levels) * np.sum(residuals**2) / dof) / levels.sum())
