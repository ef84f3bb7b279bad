"""A user's map of times, on the ASL grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...messages import Message
from ..numerics.resampling import resample

_LEAST_COVERAGE = 0.5


@dataclass(frozen=True)
class MapKind:
    """In seconds. Outside ``usable`` a voxel is a failed fit; a brain's median lies in ``usual``."""

    name: str
    flag: str
    usable: tuple[float, float]
    usual: tuple[float, float]
    mistake: str


T1_MAP = MapKind("T1", "--t1-tissue", (0.1, 6.0), (0.3, 4.0), "a T1-weighted image")
ATT_MAP = MapKind("ATT", "--att-map", (0.05, 6.0), (0.1, 4.0), "CBF")


def seconds_from_map(
    kind: MapKind, values: np.ndarray, affine: np.ndarray, mask: np.ndarray, mask_affine: np.ndarray
) -> tuple[np.ndarray, list[Message]]:
    """(V,) seconds from a map on any grid, NaN where it has no value; and warnings."""
    warnings, cure = [], f"Give a map of {kind.name} in seconds"
    if not (values > 0).any():
        raise InputError(f"It has no value above 0. {cure}.")

    def on_grid(image: np.ndarray) -> np.ndarray:
        return resample(image.astype(np.float32), affine, mask.shape, mask_affine, average=True)[mask]

    present = on_grid(values > 0)
    _require_coverage(present > 0.5)
    median = np.median(on_grid(np.maximum(values, 0))[present > 0.5] / present[present > 0.5])
    if kind.usual[0] <= median / 1000 <= kind.usual[1]:
        warnings.append(
            Message(
                "map-milliseconds",
                f"Its median in the brain is {median:.0f}, so it was read as milliseconds.",
            )
        )
        values = values / 1000
    elif not kind.usual[0] <= median <= kind.usual[1]:
        raise InputError(
            f"Its median in the brain is {median:.3g}, which is no tissue's {kind.name}. {cure}, not "
            f"{kind.mistake}."
        )
    usable = (values >= kind.usable[0]) & (values <= kind.usable[1])
    # Averaging only usable values keeps holes and the background from shortening their neighbours' times.
    weight, total = on_grid(usable), on_grid(np.where(usable, values, 0))
    known = weight > 0.1
    _require_coverage(known)
    if (missing := 1 - known.mean()) > 0.01:
        warnings.append(
            Message(
                "map-gaps",
                f"It has no usable value in {missing:.0%} of the brain, where the default is used.",
            )
        )
    return np.where(known, total / np.maximum(weight, 0.1), np.nan).astype(float), warnings


def _require_coverage(known: np.ndarray) -> None:
    if known.mean() < _LEAST_COVERAGE:
        raise InputError(
            f"It covers only {known.mean():.0%} of the brain in the ASL scan. Give a map that is aligned "
            "with the scan in world coordinates; its grid may differ."
        )
