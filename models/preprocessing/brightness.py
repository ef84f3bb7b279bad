"""Recognising the type of a volume (M0, label, control or difference) from its brightness.

The importers use these tests where the headers are silent. A volume's ``level`` is its mean signal in the
head.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special

from .volume_order import head_voxels

# Control minus label as a fraction of the static signal. Perfusion gives 0.001 or more; drift within a pair,
# or an imbalance between label and control, gives less.
MIN_PERFUSION_FRACTION = 0.0006
_CLEAR_PERFUSION_FRACTION = 0.002  # the same, where there are too few pairs for a t test
# Drift and motion change the mean signal by a few percent; M0 is 20% or more above the labeled volumes.
_MIN_M0_RATIO = 1.12
_MAX_M0_VOLUMES = 10
_HEAD_THRESHOLD = 0.4  # fraction of the mean image's 98th percentile
_LONGEST_TISSUE_T1 = 1.6  # seconds; gives the darkest that unsuppressed controls can be
_MIN_ROUGHNESS_RATIO = 1.5  # of the smoothest difference image over M0
_MAX_PAIR_DIFFERENCE = 0.08  # norm of label minus control, as a fraction of either


def slice_levels(series: np.ndarray) -> np.ndarray:
    """Return the (volumes, slices) contributions to the head's mean signal. Each row sums to that mean."""
    head = head_voxels(series, _HEAD_THRESHOLD)
    return np.einsum("xyzt,xyz->tz", series, head / head.sum())


def count_bright_ends(levels: np.ndarray, cycle: int) -> tuple[int, int]:
    """Count the volumes at the start, or at the end, that are brighter than all the others, as M0 is.

    The first delay of a series can also be its brightest. So a count is preferred if it leaves complete
    cycles of ``cycle`` volumes, and no other count is accepted if the series already consists of complete
    cycles.

    Returns
    -------
    leading, trailing
        At most one of the two is above 0.
    """
    counts = range(1, min(_MAX_M0_VOLUMES, len(levels) - 2) + 1)
    ratios = {(k, 0): levels[:k].min() / levels[k:].max() for k in counts}
    ratios |= {(0, k): levels[-k:].min() / levels[:-k].max() for k in counts}
    found = [ends for ends, ratio in ratios.items() if ratio > _MIN_M0_RATIO]
    complete = [ends for ends in found if (len(levels) - sum(ends)) % cycle == 0]
    if cycle > 2 and (complete or len(levels) % cycle == 0):
        found = complete
    return max(found, key=lambda ends: ratios[ends], default=(0, 0))


def is_brighter_than_rest(levels: np.ndarray, volumes: Sequence[int]) -> bool:
    """Decide whether these volumes are all clearly brighter than the others, as M0 is."""
    others = np.delete(levels, volumes)
    return bool(others.size and levels[list(volumes)].min() > _MIN_M0_RATIO * others.max())


def perfusion_sign(labels: np.ndarray, controls: np.ndarray) -> int:
    """Return 1 if the controls are significantly brighter than the labels, -1 if darker, and else 0.

    The arguments are (pairs,) mean intensities of the label and the control volume of each pair.
    """
    fractions = (controls - labels) / max(np.abs(controls).mean(), 1e-30)
    mean = fractions.mean()
    if len(fractions) < 3:
        significant = abs(mean) > _CLEAR_PERFUSION_FRACTION and (fractions * mean > 0).all()
    else:
        error = fractions.std(ddof=1) / np.sqrt(len(fractions))
        significant = abs(mean) > max(
            MIN_PERFUSION_FRACTION, special.stdtrit(len(fractions) - 1, 0.975) * error
        )
    return int(np.sign(mean)) if significant else 0


def shows_suppression(fraction_of_m0: float, time: float) -> bool | None:
    """Decide whether controls are background-suppressed, from their brightness as a fraction of M0.

    They are compared with tissue that was saturated at the start of labeling, ``time`` seconds earlier.
    Returns None if the brightness could mean either.
    """
    recovered = 1 - np.exp(-time / _LONGEST_TISSUE_T1)
    if fraction_of_m0 < 0.75 * recovered:
        return True
    return False if fraction_of_m0 > max(0.95 * recovered, 0.7) else None


def smoothest_volume(series: np.ndarray) -> int | None:
    """Return the index of a volume that is far less noisy than the rest (M0 among differences), or None."""
    head = ndimage.binary_erosion(head_voxels(series, _HEAD_THRESHOLD), np.ones((3, 3, 1), bool))
    if series.shape[3] < 2 or not head.any():
        return None
    roughness = [
        np.median(np.abs(volume - ndimage.uniform_filter(volume, (3, 3, 1)))[head])
        / max(np.abs(volume[head]).mean(), 1e-30)
        for volume in np.moveaxis(series, 3, 0)
    ]
    first, second = np.argsort(roughness)[:2]
    return int(first) if _MIN_ROUGHNESS_RATIO * roughness[first] < roughness[second] else None


def looks_unsubtracted(series: np.ndarray) -> bool:
    """Decide whether the first two volumes agree to a few percent, as a label and its control do."""
    if series.shape[3] < 2:
        return False
    first, second = series[..., 0], series[..., 1]
    return bool(np.linalg.norm(first - second) < _MAX_PAIR_DIFFERENCE * np.linalg.norm(first))
