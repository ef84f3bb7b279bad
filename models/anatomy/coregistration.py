"""Rigid registration of an ASL run to its subject's anatomy.

The static image and the perfusion-weighted one are both explained by the tissue maps, blurred to the ASL's
resolution. Only acquired voxels count, so slabs need no special care, and any contrast will do.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import InputError
from ..numerics.compiled import each
from ..numerics.polynomials import polynomial
from ..numerics.resampling import move
from .alignment import Alignment, align, rigid
from .volume import Volume, correlation, dice

_SPACING_MM = 2.0
_MARGIN_MM = 24.0
# Smoothing of both sides in mm, most points, and how many of the best poses go on.
_LEVELS = ((6.0, 2500, 3), (3.0, 8000, 1), (0.0, 40000, 1))
_RIM_MM = 8.0
# A voxel's own width, and a little for the readout's blur.
_BLUR_PER_VOXEL = 0.33
_HEIGHTS_MM = (0, 20, -20, 40)
_PITCHES = (0, 20, -20)
_LEAST_OVERLAP, _LEAST_AGREEMENT = 0.6, 0.2


@dataclass(frozen=True, eq=False)
class Coregistration:
    """The place of an ASL run in its T1w.

    Attributes
    ----------
    matrix
        From the ASL's world points to the T1w's.
    tissues
        Fractions of grey matter, white matter and CSF on the ASL grid.
    overlap
        Dice of the two brain masks, within the ASL's field of view.
    agreement
        How well the tissue pattern inside the brain correlates with the better of the two ASL images.
    given
        The matrix is the user's, who may know better than images that show little of the tissue pattern.
    """

    matrix: np.ndarray
    tissues: np.ndarray
    overlap: float
    agreement: float
    given: bool = False

    @property
    def problem(self) -> str | None:
        """Why the result must not be used, if it must not."""
        if self.overlap < _LEAST_OVERLAP:
            return f"their brain masks overlap by {self.overlap:.2f} (Dice), where {_LEAST_OVERLAP} is needed"
        if self.agreement < _LEAST_AGREEMENT and not self.given:
            return (
                f"the ASL images follow the tissue pattern with a correlation of {self.agreement:.2f}, "
                f"where {_LEAST_AGREEMENT} is needed"
            )
        return None


def coregister(
    reference: Volume,
    mask: np.ndarray,
    perfusion: np.ndarray | None,
    t1w: Volume,
    tissues: Volume,
    matrix: np.ndarray | None = None,
) -> Coregistration:
    """Register a static image, with its brain mask and perfusion-weighted twin, to a T1w's tissue maps.

    A given ``matrix`` is only applied and scored.
    """
    if np.count_nonzero(mask) < 100:
        raise InputError("the ASL's brain mask has fewer than 100 voxels")
    box = reference.box(mask, _MARGIN_MM)
    images = [reference.data] if perfusion is None else [reference.data, perfusion]
    fixed = reference.holding(np.stack([_tamed(image, mask) for image in images], axis=-1)).cropped(box)
    inside = mask[box]
    brain = tissues.total() > 0.5
    given = matrix is not None
    if matrix is None:
        centre = t1w.points(brain)[::50].mean(axis=0)
        matrix = _register(fixed, inside, _channels(t1w, tissues, brain, reference), centre)

    fractions = np.zeros((*reference.shape, 3), np.float32)
    fractions[box] = tissues.cropped(t1w.box(brain, 2.0)).on(fixed, matrix, average=True).data
    covered = fractions.sum(axis=-1)
    agreement = _agreement(fixed, fractions[box], inside & (covered[box] > 0.95))
    return Coregistration(matrix, fractions, dice(mask, covered > 0.5), agreement, given)


def _register(fixed: Volume, inside: np.ndarray, channels: Volume, brain_centre: np.ndarray) -> np.ndarray:
    region = fixed.holding(inside).within(_RIM_MM)
    poses = _starts(fixed.points(inside).mean(axis=0), brain_centre)
    for sigma, most, kept in _LEVELS:
        if not sigma:
            # Once the brain is found, scalp and eyes, which the tissue maps do not describe, are left out.
            near = channels.holding(channels.data[..., :3].sum(axis=-1)).smoothed(3.0).on(fixed, poses[0])
            if np.count_nonzero(described := region & (near.data > 0.1)) > 100:
                region = described
        poses = [fit.matrix for fit in _refine(fixed, region, channels, poses, sigma, most)[:kept]]
    return poses[0]


def _tamed(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Without the extremes of arteries and spikes."""
    low, high = np.percentile(image[mask], [1, 98])
    return np.clip(image, min(low, 0), high)


def _channels(t1w: Volume, tissues: Volume, brain: np.ndarray, reference: Volume) -> Volume:
    """The three tissues and the rest of the head, on a grid along the ASL's axes, at the ASL's sharpness."""
    box = t1w.box(brain, _MARGIN_MM)
    rest = np.clip(t1w.data[box] / np.percentile(t1w.data[brain], 90), 0, 1.5) * ~brain[box]
    stacked = tissues.cropped(box)
    stacked = stacked.holding(np.concatenate([stacked.data, rest[..., None]], axis=-1))
    axes = reference.affine[:3, :3] / reference.spacing * _SPACING_MM
    corners = (
        move(stacked.affine, np.indices((2, 2, 2)).reshape(3, -1).T * stacked.shape) @ np.linalg.inv(axes).T
    )
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes, axes @ corners.min(axis=0)
    grid = Volume(np.zeros(np.ceil(np.ptp(corners, axis=0)).astype(int), bool), affine)
    # Smoothing against aliasing, and interpolation, have already blurred by about 1.1 mm.
    blur = np.sqrt(np.maximum((_BLUR_PER_VOXEL * reference.spacing) ** 2 - 1.1**2, 0))
    return stacked.smoothed(0.7).on(grid).smoothed(blur)


def _starts(centre: np.ndarray, brain_centre: np.ndarray) -> list[np.ndarray]:
    """The scanner's own coordinates, then guesses for when they mislead; a slab may lie at any height."""
    guesses = [
        rigid(np.radians([pitch, 0, 0]), brain_centre - centre + np.array([0, 0, height]), centre)
        for height in _HEIGHTS_MM
        for pitch in _PITCHES
    ]
    return [np.eye(4), *guesses]


def _refine(
    fixed: Volume, region: np.ndarray, channels: Volume, poses: list[np.ndarray], sigma: float, most: int
) -> list[Alignment]:
    # A thin slab cannot be smoothed through its thickness, so neither is the anatomy.
    widths = np.minimum(sigma, (np.array(fixed.shape) - 1) * fixed.spacing / 8)
    points, values = fixed.points(region), fixed.smoothed(widths).data[region].astype(float)
    chosen = np.unique((np.arange(most) * 0.5 * (np.sqrt(5) - 1) % 1 * len(points)).astype(int))
    chosen = chosen if most < len(points) else np.arange(len(points))
    moving = channels.smoothed(widths)
    fits = each(partial(align, points[chosen], values[chosen].T, moving, iterations=25), poses)
    return sorted(fits, key=lambda fit: fit.cost)


def _agreement(fixed: Volume, fractions: np.ndarray, interior: np.ndarray) -> float:
    """Outlines match for any two heads, so only detail within the brain is compared."""
    if np.count_nonzero(interior) < 100:
        return 0.0
    points = fixed.points(interior)
    trend = polynomial((points - points.mean(axis=0)) / 70, 4)

    def detail(values: np.ndarray) -> np.ndarray:
        return values - trend @ np.linalg.lstsq(trend, values, rcond=None)[0]

    pattern = detail(fractions[interior][:, :2].astype(float))
    images = detail(fixed.data[interior].astype(float)).T
    return max(
        correlation(image, pattern @ np.linalg.lstsq(pattern, image, rcond=None)[0]) for image in images
    )
