"""Rigid registration of an ASL run to its subject's anatomy.

The static image and the perfusion-weighted image are both modelled as weighted sums of the tissue maps,
blurred to the ASL resolution. Only acquired voxels enter the cost, so thin slabs and any contrast work.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import InputError
from ..numerics.compiled import map_in_parallel
from ..numerics.polynomials import polynomial_basis
from ..numerics.resampling import transform_points
from .alignment import align, converge, rigid_transform
from .volume import BRAIN_RADIUS_MM, Volume, correlation, dice

# These settings are empirical. benchmarks/anatomy.py measures the accuracy of the registration.
_CHANNEL_SPACING_MM = 2.0  # the voxel size to which the tissue maps are resampled
_CROP_MARGIN_MM = 24.0  # kept around the brain
# From coarse to fine: the SD of smoothing in mm, the most sample points, and the number of poses to keep.
_LEVELS = ((6.0, 2500, 3), (3.0, 8000, 1))
_FINAL_POINTS = 40000  # the most sample points of the last fit, which is to the unsmoothed images
_RIM_MM = 8.0  # ASL voxels this far outside the brain mask are included, so that the brain's edge is fitted
_BLUR_SD_VOXELS = 0.33  # 0.29 for the width of an ASL voxel, and a little more for the readout's blur
_START_HEIGHTS_MM = (0, 20, -20, 40)  # of the ASL mask's centre above the brain's centre
_START_PITCHES_DEGREES = (0, 20, -20)
_MIN_VOXELS = 100  # fewer can be neither registered nor scored
# A registration that scores below either of these is rejected.
_MIN_DICE = 0.6
_MIN_TISSUE_CORRELATION = 0.2


@dataclass(frozen=True, eq=False)
class Coregistration:
    """The registration of an ASL run to its T1w, with two quality scores.

    Attributes
    ----------
    matrix
        4x4, from world points of the ASL run to those of the T1w.
    tissues
        (X, Y, Z, 3) fractions of grey matter, white matter and CSF on the ASL grid.
    overlap
        The Dice coefficient of the two brain masks, within the ASL field of view.
    agreement
        The correlation between the tissue maps and the static or the perfusion image, whichever is higher.
    given
        True if the user supplied the matrix. It is then not rejected for a low ``agreement``.
    """

    matrix: np.ndarray
    tissues: np.ndarray
    overlap: float
    agreement: float
    given: bool = False

    @property
    def problem(self) -> str | None:
        """The reason for rejecting the registration, as a clause for a message; None if it is usable."""
        if self.overlap < _MIN_DICE:
            return (
                f"the ASL and T1w brain masks have a Dice overlap of only {self.overlap:.2f} "
                f"(at least {_MIN_DICE} is needed)"
            )
        if self.agreement < _MIN_TISSUE_CORRELATION and not self.given:
            return (
                "the correlation of the ASL images with the T1w's tissue pattern is only "
                f"{self.agreement:.2f} (at least {_MIN_TISSUE_CORRELATION} is needed)"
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
    """Register an ASL run rigidly to the tissue maps of a T1w, and score the result.

    Parameters
    ----------
    reference
        A static (not subtracted) image of the run, of any contrast.
    mask
        The brain mask on the reference's grid.
    perfusion
        The mean of control minus label on that grid, or None.
    t1w
        The bias-corrected T1w.
    tissues
        (X, Y, Z, 3) fractions of grey matter, white matter and CSF on the T1w's grid.
    matrix
        A known 4x4 transform from ASL to T1w world points. If given, it is only applied and scored.

    Returns
    -------
    Coregistration
        Check its ``problem`` before using it.
    """
    if np.count_nonzero(mask) < _MIN_VOXELS:
        raise InputError(f"the ASL brain mask has fewer than {_MIN_VOXELS} voxels")
    box = reference.box(mask, _CROP_MARGIN_MM)
    images = [reference.data] if perfusion is None else [reference.data, perfusion]
    fixed = reference.with_data(np.stack([clip_extremes(image, mask) for image in images], axis=-1)).cropped(
        box
    )
    brain = tissues.total() > 0.5
    given = matrix is not None
    if matrix is None:
        centre = t1w.points(brain)[::50].mean(axis=0)
        matrix = _register(fixed, mask[box], _anatomical_channels(t1w, tissues, brain, reference), centre)

    fractions = np.zeros((*reference.shape, 3), np.float32)
    fractions[box] = tissues.cropped(t1w.box(brain, 2.0)).resampled_to(fixed, matrix, average=True).data
    return Coregistration(matrix, fractions, *score_registration(fixed, fractions, mask, box), given)


def score_registration(
    images: Volume, fractions: np.ndarray, mask: np.ndarray, box: tuple[slice, ...]
) -> tuple[float, float]:
    """Return the Dice overlap of the two brain masks, and the images' correlation with the tissue maps.

    Parameters
    ----------
    images, box
        The ASL images as channels, and the slices of the ASL grid to which they were cropped.
    fractions, mask
        The registered (X, Y, Z, 3) tissue fractions and the run's brain mask, on the whole ASL grid.
    """
    covered = fractions.sum(axis=-1)
    interior = (mask & (covered > 0.95))[box]
    return dice(mask, covered > 0.5), _tissue_correlation(images, fractions[box], interior)


def _register(fixed: Volume, inside: np.ndarray, channels: Volume, brain_centre: np.ndarray) -> np.ndarray:
    """Search from several starting poses, coarse to fine, and return the best ASL-to-T1w matrix.

    Parameters
    ----------
    fixed
        (X, Y, Z, C): the static image and, if there is one, the perfusion image.
    inside
        The brain mask on that grid.
    channels
        From ``_anatomical_channels``.
    brain_centre
        (3,) centroid of the brain in the T1w, in mm.
    """
    region = fixed.with_data(inside).dilated(_RIM_MM)
    poses = starting_poses(fixed.points(inside).mean(axis=0), brain_centre)
    for sigma, max_points, n_kept in _LEVELS:
        poses = refine_poses(fixed, region, channels, poses, sigma, max_points)[:n_kept]

    # Leave out the scalp and eyes, which the tissue maps do not model. Which voxels those are depends on the
    # pose, so they are chosen again once it has converged.
    brain_nearby, matrix = channels.with_data(channels.data[..., :3].sum(axis=-1)).smoothed(3.0), poses[0]
    for _ in range(2):
        modelled = region & (brain_nearby.resampled_to(fixed, matrix).data > 0.1)
        used = modelled if np.count_nonzero(modelled) > _MIN_VOXELS else region
        matrix = converge(*_sample(fixed, used, _FINAL_POINTS), channels, matrix)
    return matrix


def clip_extremes(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Clip an image near the 1st and 98th percentiles of the brain, so that arteries do not dominate."""
    low, high = np.percentile(image[mask], [1, 98])
    return np.clip(image, min(low, 0), high)


def _anatomical_channels(t1w: Volume, tissues: Volume, brain: np.ndarray, reference: Volume) -> Volume:
    """Build the moving image: the three tissue fractions, and the T1w outside the brain as a fourth channel.

    Parameters
    ----------
    t1w, tissues, brain
        The T1w, its (X, Y, Z, 3) tissue fractions and its brain mask, on one grid.
    reference
        The ASL image. The result has its axes and is blurred to its resolution.
    """
    box = t1w.box(brain, _CROP_MARGIN_MM)
    non_brain = np.clip(t1w.data[box] / np.percentile(t1w.data[brain], 90), 0, 1.5) * ~brain[box]
    stacked = tissues.cropped(box)
    stacked = stacked.with_data(np.concatenate([stacked.data, non_brain[..., None]], axis=-1))
    axes = reference.affine[:3, :3] / reference.spacing * _CHANNEL_SPACING_MM
    corners = (
        transform_points(stacked.affine, np.indices((2, 2, 2)).reshape(3, -1).T * stacked.shape)
        @ np.linalg.inv(axes).T
    )
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes, axes @ corners.min(axis=0)
    grid = Volume(np.zeros(np.ceil(np.ptp(corners, axis=0)).astype(int), bool), affine)
    # Smoothing against aliasing, and interpolation, have already blurred by about 1.25 mm.
    blur = np.sqrt(np.maximum((_BLUR_SD_VOXELS * reference.spacing) ** 2 - 1.25**2, 0))
    return stacked.smoothed(0.7).resampled_to(grid).smoothed(blur)


def starting_poses(centre: np.ndarray, brain_centre: np.ndarray) -> list[np.ndarray]:
    """Return the identity, followed by poses that align the two centres at several heights and pitches.

    The identity is right if the head stayed still between the scans. The heights are needed because a slab
    may cover any part of the brain.
    """
    guesses = [
        rigid_transform(np.radians([pitch, 0, 0]), brain_centre - centre + np.array([0, 0, height]), centre)
        for height in _START_HEIGHTS_MM
        for pitch in _START_PITCHES_DEGREES
    ]
    return [np.eye(4), *guesses]


def refine_poses(
    fixed: Volume,
    region: np.ndarray,
    channels: Volume,
    poses: list[np.ndarray],
    sigma: float,
    max_points: int,
) -> list[np.ndarray]:
    """Refine each candidate pose by a rigid step at one level of smoothing, and return them, best first.

    Parameters
    ----------
    fixed, region
        The ASL images as channels, and the mask of their voxels to fit.
    channels
        The anatomical maps whose weighted sum models each image.
    poses
        4x4 starting matrices, from world points of ``fixed`` to those of ``channels``.
    sigma, max_points
        The SD in mm by which both are smoothed, and the most voxels to sample from ``region``.
    """
    # A thin slab can hardly be smoothed across its slices, so limit the smoothing of both images alike.
    widths = np.minimum(sigma, (np.array(fixed.shape) - 1) * fixed.spacing / 8)
    refine = partial(align, *_sample(fixed.smoothed(widths), region, max_points), channels.smoothed(widths))
    fits = sorted(map_in_parallel(partial(refine, iterations=25), poses), key=lambda fit: fit.cost)
    return [fit.matrix for fit in fits]


def _sample(fixed: Volume, region: np.ndarray, max_points: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose at most ``max_points`` voxels of a region; return their positions (N, 3) and values (C, N)."""
    # A golden-ratio sequence spreads the sample evenly, with no random numbers and no aliasing with the grid.
    # It ranks the voxels of the whole image, so a small change of the region leaves the rest of the sample.
    voxels = np.flatnonzero(region)
    chosen = np.zeros(region.shape, bool)
    chosen.flat[voxels[np.argsort(voxels * 0.5 * (np.sqrt(5) - 1) % 1)[:max_points]]] = True
    return fixed.points(chosen), fixed.data[chosen].T.astype(float)


def _tissue_correlation(fixed: Volume, fractions: np.ndarray, interior: np.ndarray) -> float:
    """Return the highest correlation of any ASL image with its best mix of grey and white matter.

    The outlines of any two heads match. So only ``interior`` voxels are compared, after removing smooth
    trends.
    """
    if np.count_nonzero(interior) < _MIN_VOXELS:
        return 0.0
    points = fixed.points(interior)
    trend = polynomial_basis((points - points.mean(axis=0)) / BRAIN_RADIUS_MM, 4)

    def detrend(values: np.ndarray) -> np.ndarray:
        return values - trend @ np.linalg.lstsq(trend, values, rcond=None)[0]

    pattern = detrend(fractions[interior][:, :2].astype(float))
    images = detrend(fixed.data[interior].astype(float)).T
    return max(
        correlation(image, pattern @ np.linalg.lstsq(pattern, image, rcond=None)[0]) for image in images
    )
