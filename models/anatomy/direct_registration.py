"""Registration of an ASL run straight to the template, for a subject who has no anatomical image.

The static and the perfusion-weighted image are modelled as weighted sums of the template's tissue maps. A
search over pose and size comes first, and a smooth warp follows. Each hemisphere has its own weights, so that
a hypoperfused one does not pull the registration towards the other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.resampling import EXTEND, interpolate, transform_points
from ..preprocessing.masking import head_width
from .coregistration import clip_extremes, refine_poses, score_registration, starting_poses
from .normalisation import Normalisation, Template
from .smooth_warp import fit_smooth_warp
from .volume import Volume

_GRID_MM = 4.0  # of the template, while it is fitted
_MARGIN_MM = 20.0  # kept around the brain
_RIM_MM = 4.0  # voxels this far outside the brain are fitted too, so that its edge counts
# The template shows only the brain, so these layers are added at distances in mm from its surface.
_SUBARACHNOID_MM, _SCALP_MM = (0.0, 5.0), (9.0, 18.0)
_PERFUSED_CHANNELS = 4  # grey and white matter on each side, which come first
_READOUT_BLUR_SD_MM = 1.5
# Factors on the size that the mask suggests. A mask that takes in the scalp makes the brain seem too large.
_SIZES = (0.93, 1.0, 1.07, 1.15)
_WARP_LEVELS = ((4.0, 3), (2.0, 10))  # the SD of smoothing in mm, and the number of steps
# A registration that scores below either of these is rejected. benchmarks/no_anatomy.py lists the scores of
# real heads, of phantoms, and of heads whose header was turned or mirrored.
_MIN_DICE = 0.7
_MIN_TISSUE_CORRELATION = 0.27


@dataclass(frozen=True, eq=False)
class DirectRegistration:
    """The registration of an ASL run to the template, with two quality scores.

    Attributes
    ----------
    normalisation
        From the template's world points to those of the run.
    warped, tissues
        (X, Y, Z, 3) the template's fractions of grey matter, white matter and CSF in the run's world
        coordinates: at the template's resolution, and on the ASL grid.
    overlap
        The Dice coefficient of the two brain masks, within the ASL field of view.
    agreement
        The correlation between those fractions and the static or the perfusion image, whichever is higher.
    """

    normalisation: Normalisation
    warped: Volume
    tissues: np.ndarray
    overlap: float
    agreement: float

    @property
    def problem(self) -> str | None:
        """The reason for rejecting the registration, as a clause for a message; None if it is usable."""
        if self.overlap < _MIN_DICE:
            return (
                f"the brain mask has a Dice overlap with the template's of only {self.overlap:.2f} "
                f"(at least {_MIN_DICE} is needed)"
            )
        if self.agreement < _MIN_TISSUE_CORRELATION:
            return (
                "the correlation of the images with the template's pattern of grey and white matter is only "
                f"{self.agreement:.2f} (at least {_MIN_TISSUE_CORRELATION} is needed)"
            )
        return None


def register_to_template(
    reference: Volume, mask: np.ndarray, perfusion: np.ndarray | None, template: Template
) -> DirectRegistration:
    """Register an ASL run to the template, and score the result.

    Parameters
    ----------
    reference
        A static (not subtracted) image of the run, of any contrast.
    mask
        The brain mask on the reference's grid.
    perfusion
        The mean of control minus label on that grid, or None.
    template
        The target.

    Returns
    -------
    DirectRegistration
        Check its ``problem`` before using it.
    """
    box = reference.box(mask, _MARGIN_MM)
    clipped = [clip_extremes(image, mask) for image in (reference.data, perfusion) if image is not None]
    stack = np.stack([image / (image[mask].std() or 1) for image in clipped], axis=-1)
    images, inside = reference.with_data(stack).cropped(box), mask[box]
    channels, region = _template_channels(template)
    matrix = np.linalg.inv(_find_pose_and_size(images, inside, channels, template))

    field = None
    for sigma, steps in _WARP_LEVELS:
        static = channels.smoothed(np.hypot(sigma, _READOUT_BLUR_SD_MM))
        perfused = static.with_data(static.data[..., :_PERFUSED_CHANNELS])
        models = [static, perfused][: len(clipped)]
        field = fit_smooth_warp(models, region, images.smoothed(sigma), matrix, steps=steps, start=field)
    assert field is not None
    normalisation = Normalisation(matrix, field)

    warped, fractions = _warp_tissues(normalisation, template), np.zeros((*reference.shape, 3), np.float32)
    fractions[box] = warped.resampled_to(images, average=True).data
    return DirectRegistration(
        normalisation, warped, fractions, *score_registration(images, fractions, mask, box)
    )


def _warp_tissues(normalisation: Normalisation, template: Template) -> Volume:
    """Warp the template's tissue maps into the run's world coordinates, at the template's resolution."""
    cropped, inverse = template.around_brain, normalisation.inverse_field
    points = cropped.t1w.points()
    points += interpolate(inverse.data, np.linalg.inv(inverse.affine), points, EXTEND)
    warped = cropped.t1w.with_data(cropped.tissues).sample(points)
    return Volume(warped, normalisation.matrix @ cropped.t1w.affine)


def _template_channels(template: Template) -> tuple[Volume, np.ndarray]:
    """Return the maps whose weighted sum models an ASL image, and the mask of the voxels to fit.

    The maps are grey and white matter on each side, CSF, the subarachnoid space and the scalp.
    """
    brain = template.t1w.with_data(template.tissues).cropped(template.t1w.box(template.brain))
    padding = np.ceil(_MARGIN_MM / brain.spacing).astype(int)
    affine = brain.affine.copy()
    affine[:3, 3] = transform_points(affine, -padding)
    tissues = Volume(np.pad(brain.data, [*zip(padding, padding, strict=True), (0, 0)]), affine)
    tissues = tissues.coarsened(_GRID_MM)
    distance = tissues.with_data(tissues.total() > 0.5).distance(2 * _MARGIN_MM)
    layers = np.stack([(distance > a) & (distance < b) for a, b in (_SUBARACHNOID_MM, _SCALP_MM)], axis=-1)
    midline = template.centre[0]
    right = np.clip(0.5 + (tissues.points()[..., :1] - midline) / (2 * _GRID_MM), 0, 1)
    maps = [
        tissues.data[..., :2] * right,
        tissues.data[..., :2] * (1 - right),
        tissues.data[..., 2:],
        tissues.with_data(layers.astype(np.float32)).smoothed(_GRID_MM / 2).data,
    ]
    return tissues.with_data(np.concatenate(maps, axis=-1, dtype=np.float32)), distance <= _RIM_MM


def _find_pose_and_size(
    images: Volume, inside: np.ndarray, channels: Volume, template: Template
) -> np.ndarray:
    """Return the rotation, translation and scaling (4x4) from the run's world points to the template's.

    Parameters
    ----------
    images, inside
        The run's images as channels, and its brain mask.
    channels, template
        The result of ``_template_channels``, and the template itself.
    """
    region, centre = images.with_data(inside).dilated(2 * _RIM_MM), images.points(inside).mean(axis=0)

    def scaled(pose: np.ndarray, factor: float) -> np.ndarray:
        scaling = np.diag([factor, factor, factor, 1.0])
        scaling[:3, 3] = (1 - factor) * centre
        return pose @ scaling

    size = head_width(template.brain, tuple(template.t1w.spacing)) / head_width(inside, tuple(images.spacing))
    # The first starting pose trusts the scanner's coordinates, which have no meaning for a template.
    poses = [scaled(pose, size) for pose in starting_poses(centre, template.centre)[1:]]
    best = refine_poses(images, region, channels, poses, 6.0, 1500)[0]
    poses = [scaled(best, factor) for factor in _SIZES]
    return refine_poses(images, region, channels, poses, 4.0, 4000)[0]
