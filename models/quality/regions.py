"""How perfusion is spread over the brain, and how much of the brain was seen. None of it needs an atlas."""

from __future__ import annotations

import numpy as np

from ..numerics.resampling import FWHM_PER_SIGMA
from ..numerics.smoothing import masked_gaussian
from ..preprocessing.masking import head_width

_HEIGHT_PER_WIDTH = 0.8  # of an ellipsoid with a brain's volume and largest cross-section
_FEWEST_VOXELS = 30
_ARTERIAL = 2.5  # times grey matter's level: no tissue has that flow


def coverage(mask: np.ndarray, voxel_size: tuple[float, ...]) -> float:
    """The share of the brain inside the field of view, taking the brain as an ellipsoid.

    How large the cut face is beside the largest cross-section tells how much lies beyond it.
    """
    share = 1.0
    for axis in range(3):
        areas = mask.sum(axis=tuple({0, 1, 2} - {axis}))
        heights = np.sqrt(1 - areas[[0, -1]] / max(areas.max(), 1))
        share *= 1 - float(((1 - heights) ** 2 * (2 + heights) / 4).sum())
    width = head_width(mask, voxel_size)
    by_volume = mask.sum() * np.prod(voxel_size) / (np.pi / 6 * _HEIGHT_PER_WIDTH * width**3 or 1.0)
    # A cut through the widest part hides more than its face shows, and a thin slab has no other part.
    return float(min(share if share > 0.6 else by_volume, 1.0))


def has_two_sides(mask: np.ndarray, affine: np.ndarray) -> bool:
    """Whether a mask is wide enough for its length to hold both hemispheres."""
    extent = np.ptp(np.argwhere(mask) @ affine[:3, :3].T, axis=0)
    return bool(extent[0] > 0.62 * extent[1:].max())


def territories(mask: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Which of the mask's voxels are on the left, and which in each rough arterial territory."""
    points = np.argwhere(mask) @ affine[:3, :3].T
    points -= points.mean(axis=0)
    # The long axis of the brain's outline is its midline, unless the outline is too round to say.
    spreads, axes = np.linalg.eigh(np.cov(points[:, :2].T))
    long = axes[:, 1] * np.sign(axes[1, 1])
    if spreads[1] > 1.15 * spreads[0] and long[1] > 0.8:
        points[:, :2] = points[:, :2] @ np.array([[long[1], long[0]], [-long[0], long[1]]])
    x, y, z = (points / np.maximum(np.percentile(np.abs(points), 99, axis=0), 1e-6)).T
    posterior = (y < -0.45) & (z < 0.35) | (y < -0.1) & (z < -0.5)
    anterior = ~posterior & (np.abs(x) < 0.33) & ((y > 0.35) | (z > 0.35))
    return x < 0, {"anterior": anterior, "middle": ~(anterior | posterior), "posterior": posterior}


def asymmetries(cbf: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> dict[str, float]:
    """Left minus right over their mean, for the whole brain and each territory; and back over front."""
    values = cbf[mask].astype(float)
    if len(values) < 4 * _FEWEST_VOXELS or values.mean() <= 0:
        return {}
    values = np.clip(values, *np.percentile(values, (1, 99)))
    left, parts = territories(mask, affine)
    found = {}
    for name, part in {"": np.ones(len(values), bool), **parts}.items():
        sides = values[part & left], values[part & ~left]
        if min(map(len, sides)) >= _FEWEST_VOXELS:
            means = np.maximum([side.mean() for side in sides], 0)
            found[f"asymmetry_{name}".rstrip("_")] = float(-np.diff(means)[0] / (means.mean() or 1.0))
    back = parts["posterior"]
    if min(back.sum(), (~back).sum()) >= _FEWEST_VOXELS:
        found["posterior_ratio"] = float(
            values[back].mean() / max(values[~back].mean(), 0.05 * values.mean())
        )
    return found


def arterial_share(cbf: np.ndarray, mask: np.ndarray, voxel_size: tuple[float, ...]) -> float | None:
    """The share of the map's sum that lies in spots too bright for tissue, after smoothing away noise."""
    sigmas = head_width(mask, voxel_size) / 30 / FWHM_PER_SIGMA / np.array(voxel_size)
    smooth = masked_gaussian(cbf, mask, sigmas)[mask]
    level = np.percentile(smooth, 75)
    return float(smooth[smooth > _ARTERIAL * level].sum() / smooth.clip(0).sum()) if level > 0 else None
