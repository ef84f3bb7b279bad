"""Each voxel's tissue T1, from a T1 map or from tissue fractions."""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from ...messages import Message
from ..numerics.resampling import resample

_USABLE = (0.1, 6.0)  # seconds; outside this a voxel is a failed fit or background
_USUAL_MEDIAN = (0.3, 4.0)
_LEAST_COVERAGE = 0.5
_GREY_TO_WHITE_CBF = 2.5


def t1_from_map(
    t1: np.ndarray, affine: np.ndarray, mask: np.ndarray, mask_affine: np.ndarray, fallback: float
) -> tuple[np.ndarray, tuple[Message, ...]]:
    """(V,) seconds from a map on any grid, and warnings. Where it has no value, ``fallback`` is used."""
    warnings = []
    if not (t1 > 0).any():
        raise InputError("It has no value above 0. Give a map of T1 in seconds.")

    def on_grid(values: np.ndarray) -> np.ndarray:
        return resample(values.astype(np.float32), affine, mask.shape, mask_affine, average=True)[mask]

    present = on_grid(t1 > 0)
    _require_coverage(present > 0.5)
    median = np.median(on_grid(np.maximum(t1, 0))[present > 0.5] / present[present > 0.5])
    if _USUAL_MEDIAN[0] <= median / 1000 <= _USUAL_MEDIAN[1]:
        warnings.append(
            Message(
                "t1-map-milliseconds",
                f"Its median in the brain is {median:.0f}, so it was read as milliseconds.",
            )
        )
        t1 = t1 / 1000
    elif not _USUAL_MEDIAN[0] <= median <= _USUAL_MEDIAN[1]:
        raise InputError(
            f"Its median in the brain is {median:.3g}, which is no tissue's T1. Give a map of T1 in seconds, "
            "not a T1-weighted image."
        )
    usable = (t1 >= _USABLE[0]) & (t1 <= _USABLE[1])
    # Averaging only usable values keeps holes and the background from shortening their neighbours' T1.
    weight, total = on_grid(usable), on_grid(np.where(usable, t1, 0))
    known = weight > 0.1
    _require_coverage(known)
    if (missing := 1 - known.mean()) > 0.01:
        warnings.append(
            Message(
                "t1-map-gaps",
                f"It has no usable value in {missing:.0%} of the brain, where {fallback:g} s is used.",
            )
        )
    return np.where(known, total / np.maximum(weight, 0.1), fallback).astype(float), tuple(warnings)


def _require_coverage(known: np.ndarray) -> None:
    if known.mean() < _LEAST_COVERAGE:
        raise InputError(
            f"It covers only {known.mean():.0%} of the brain in the ASL scan. Give a map that is aligned "
            "with the scan in world coordinates; its grid may differ."
        )


def t1_from_tissues(fractions: np.ndarray, grey: float, white: float) -> np.ndarray:
    """(V,) seconds from (V, 3) fractions: each tissue counts by its share of the perfusion signal."""
    return grey + (white - grey) * white_signal_share(fractions)


def white_signal_share(fractions: np.ndarray) -> np.ndarray:
    """How much of each voxel's perfusion signal comes from white matter."""
    grey, white = np.maximum(fractions[:, :2], 0).T.astype(float)
    return white / (_GREY_TO_WHITE_CBF * grey + white + 1e-6)
