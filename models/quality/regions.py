"""How CBF is distributed over the brain, and how much of the brain was imaged.

The geometry is approximate. Its numbers are aslflow's own, and have no published source.
"""

from __future__ import annotations

import numpy as np

from ..numerics.resampling import FWHM_PER_SIGMA
from ..numerics.smoothing import masked_gaussian
from ..preprocessing.masking import head_width

_HEIGHT_PER_WIDTH = 0.8  # of an ellipsoid with a brain's volume and largest cross-section
_MIN_COVERAGE_FROM_FACES = 0.6  # below this, the cut may pass through the widest part of the brain
_MIN_WIDTH_PER_LENGTH = 0.62  # a narrower mask is taken to hold only one hemisphere
_MIN_ELONGATION = 1.15  # ratio of the axial outline's principal variances; a rounder one has no long axis
_MIN_MIDLINE_COSINE = 0.8  # a long axis that is further from front-to-back is not the midline
_MIN_REGION_VOXELS = 30  # a smaller region is not measured
_ARTERIAL_RATIO = 2.5  # times the upper quartile of CBF, which stands for grey matter; no tissue reaches it
_ARTERIAL_FWHM_PER_WIDTH = 1 / 30  # of the brain, so that noise is not counted as bright spots


def coverage(mask: np.ndarray, voxel_size: tuple[float, ...]) -> float:
    """Estimate the fraction of the brain that is inside the field of view, from a 3D brain mask.

    The brain is modelled as an ellipsoid. Where the mask touches a side of the image, the area of that cut
    face, relative to the largest cross-section, gives the volume of the cap that is missing.
    """
    from_faces = 1.0
    for axis in range(3):
        areas = mask.sum(axis=tuple({0, 1, 2} - {axis}))
        # The distances of the two faces from the centre, in radii, and the caps' fractions of a sphere.
        distances = np.sqrt(1 - areas[[0, -1]] / max(areas.max(), 1))
        from_faces *= 1 - float(((1 - distances) ** 2 * (2 + distances) / 4).sum())
    if from_faces > _MIN_COVERAGE_FROM_FACES:
        return min(from_faces, 1.0)
    # For half a brain or a thin slab, compare the mask's volume with that of a whole brain of its width.
    whole_volume = np.pi / 6 * _HEIGHT_PER_WIDTH * head_width(mask, voxel_size) ** 3
    return float(min(mask.sum() * np.prod(voxel_size) / (whole_volume or 1.0), 1.0))


def has_both_hemispheres(mask: np.ndarray, affine: np.ndarray) -> bool:
    """Decide whether a mask is wide enough from left to right, for its length, to hold both hemispheres."""
    extent = np.ptp(np.argwhere(mask) @ affine[:3, :3].T, axis=0)
    return bool(extent[0] > _MIN_WIDTH_PER_LENGTH * extent[1:].max())


def territories(mask: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Divide a brain mask geometrically into hemispheres and approximate arterial territories.

    Returns
    -------
    tuple
        Booleans with one entry for each voxel of the mask: whether it is on the subject's left, and whether
        it is in the ``anterior``, ``middle`` and ``posterior`` cerebral artery's territory.
    """
    points = np.argwhere(mask) @ affine[:3, :3].T
    points -= points.mean(axis=0)
    # The head may be turned in the scanner. Rotate the long axis of its axial outline onto the y axis.
    variances, axes = np.linalg.eigh(np.cov(points[:, :2].T))
    sine, cosine = axes[:, 1] * np.sign(axes[1, 1])
    if variances[1] > _MIN_ELONGATION * variances[0] and cosine > _MIN_MIDLINE_COSINE:
        points[:, :2] = points[:, :2] @ np.array([[cosine, sine], [-sine, cosine]])
    # Each coordinate runs from about -1 to 1: x to the right, y to the front, and z upwards.
    x, y, z = (points / np.maximum(np.percentile(np.abs(points), 99, axis=0), 1e-6)).T
    posterior = (y < -0.45) & (z < 0.35) | (y < -0.1) & (z < -0.5)
    anterior = ~posterior & (np.abs(x) < 0.33) & ((y > 0.35) | (z > 0.35))
    return x < 0, {"anterior": anterior, "middle": ~(anterior | posterior), "posterior": posterior}


def asymmetries(
    cbf: np.ndarray, is_left: np.ndarray, by_territory: dict[str, np.ndarray]
) -> dict[str, float]:
    """Compare mean CBF between the hemispheres, and between the back and the rest.

    ``cbf`` has one value for each brain voxel. The other arguments are as ``territories`` returns them.

    Returns
    -------
    dict
        ``asymmetry``, which is left minus right divided by their mean; the same for each territory, as
        ``asymmetry_anterior``; and ``posterior_ratio``. Regions that are too small are left out.
    """
    values = cbf.astype(float)
    if len(values) < 4 * _MIN_REGION_VOXELS or values.mean() <= 0:
        return {}
    values = np.clip(values, *np.percentile(values, (1, 99)))  # so that a few extreme voxels cannot decide
    regions = {f"asymmetry_{name}": inside for name, inside in by_territory.items()}
    measures = {}
    for name, inside in {"asymmetry": np.ones(len(values), bool), **regions}.items():
        sides = values[inside & is_left], values[inside & ~is_left]
        if min(map(len, sides)) >= _MIN_REGION_VOXELS:
            left, right = (max(side.mean(), 0.0) for side in sides)
            measures[name] = float((left - right) / ((left + right) / 2 or 1.0))
    posterior = by_territory["posterior"]
    if min(posterior.sum(), (~posterior).sum()) >= _MIN_REGION_VOXELS:
        rest = max(values[~posterior].mean(), 0.05 * values.mean())  # keeps the ratio finite
        measures["posterior_ratio"] = float(values[posterior].mean() / rest)
    return measures


def arterial_fraction(cbf: np.ndarray, mask: np.ndarray, voxel_size: tuple[float, ...]) -> float | None:
    """Return the fraction of a CBF map's sum that lies in spots too bright to be tissue.

    Such spots are typically label that is still in arteries. The result is None if most CBF is not positive.
    """
    fwhm = _ARTERIAL_FWHM_PER_WIDTH * head_width(mask, voxel_size)
    smoothed = masked_gaussian(cbf, mask, fwhm / FWHM_PER_SIGMA / np.array(voxel_size))[mask]
    grey_level = np.percentile(smoothed, 75)
    if not grey_level > 0:
        return None
    return float(smoothed[smoothed > _ARTERIAL_RATIO * grey_level].sum() / smoothed.clip(0).sum())
