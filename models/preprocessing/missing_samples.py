"""Filling the samples that the scanner or a converter left as NaN."""

from __future__ import annotations

import numpy as np


def fill_missing(series: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, int]:
    """Replace each NaN of a 4D series, in place, by the voxel's mean over the volumes of the same group.

    A 0 instead would give a difference as large as the tissue signal. A voxel that has no value in a whole
    group cannot be filled, and is set to 0 throughout.

    Returns
    -------
    usable, count
        The 3D mask of the voxels that are now complete, and the number of samples that were filled.
    """
    complete = np.isfinite(series).all(axis=3)
    rows = series[~complete]
    known = np.isfinite(rows)
    for group in np.unique(groups):
        members = groups == group
        with np.errstate(invalid="ignore"):
            mean = np.where(known[:, members], rows[:, members], 0).sum(axis=1) / known[:, members].sum(
                axis=1
            )
        rows[:, members] = np.where(known[:, members], rows[:, members], mean[:, None])
    filled = np.isfinite(rows).all(axis=1)
    series[~complete] = np.where(filled[:, None], rows, 0)
    usable = complete.copy()
    usable[~complete] = filled
    return usable, int((~known[filled]).sum())
