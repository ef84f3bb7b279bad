"""Samples that the scanner or a converter left as NaN."""

from __future__ import annotations

import numpy as np


def fill_missing(series: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, int]:
    """Replace each NaN of a 4D series, in place, by the voxel's mean over volumes of the same group.

    A 0 in its place would be a difference as large as the tissue. Returns the voxels that could be kept,
    and how many samples were filled. The others, which lack a whole group, are set to 0.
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
    mended = np.isfinite(rows).all(axis=1)
    series[~complete] = np.where(mended[:, None], rows, 0)
    usable = complete.copy()
    usable[~complete] = mended
    return usable, int((~known[mended]).sum())
