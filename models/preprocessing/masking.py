"""Brain extraction from an M0 or control image, by thresholding and morphology.

Lengths are fractions of the head's width, so that the same steps suit an adult, an infant and a rat. Voxel
sizes are in mm.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import ndimage

from ...errors import InputError
from ..numerics.compiled import map_in_parallel

_SHADING_WIDTH = 0.12  # fraction of the head's width: the SD of the blur that estimates the coil's profile
_BRIDGE_RADIUS = 0.045  # fraction of the head's width; what joins brain to scalp, eyes and neck is thinner
_SKULL_DEPTH = 0.15  # fraction of the head's width; a dark hole that lies deeper is a ventricle
_HEAD_LEVEL = 0.2  # fraction of the image's bright tissue
_BRAIN_LEVEL = 0.55  # fraction of the tissue nearby
_RIM_LEVEL = 0.4  # the same, for the partly filled voxels at the brain's surface
_HOLE_LEVEL = 0.08  # the same; an enclosed voxel that is darker has no signal to calibrate with
_MIN_RIM_NEIGHBOURS = 0.42  # fraction of a rim voxel's 3 x 3 x 3 neighbourhood that is in the mask
_MIN_PART_SIZE = 0.2  # fraction of the largest connected component


def brain_mask(image: np.ndarray, voxel_size: tuple[float, ...]) -> np.ndarray:
    """Return a mask of the brain, without scalp and eyes, from a 3D image of static signal."""
    sizes = np.array(voxel_size)
    flat, width = remove_shading(image, voxel_size)
    tissue = flat > _BRAIN_LEVEL
    # Dark ventricles are brain; the skull is also a hole in the head, but a shallow one.
    tissue |= distance_from(~fill_holes(tissue), sizes) > _SKULL_DEPTH * width
    # A morphological opening cuts the thin bridges.
    radius = _BRIDGE_RADIUS * width
    depth = distance_from(~tissue, sizes)
    core = largest_components(depth > min(radius, 0.7 * depth.max()))
    reach = distance_from(core, sizes)
    brain = tissue & (reach <= radius + sizes.min())
    # Grow back over thin lobes and the partly filled rim, but not into the brighter scalp.
    rim = ndimage.binary_dilation(brain) & (flat > _RIM_LEVEL) & ~_borders_brighter(flat, brain)
    rim &= ndimage.uniform_filter((brain | rim).astype(float), 3) > _MIN_RIM_NEIGHBOURS
    brain = fill_holes(largest_components(brain | rim))
    return brain & (flat > _HOLE_LEVEL)


def remove_shading(image: np.ndarray, voxel_size: tuple[float, ...]) -> tuple[np.ndarray, float]:
    """Divide a 3D image by the local level of tissue, which removes the receive coil's profile.

    Returns that image, in which tissue is near 1, and the head's width in mm.
    """
    image = np.abs(image).astype(float)
    if not image.any():
        raise InputError(
            "The image has no signal: every voxel is 0, so no brain mask can be drawn. Check the file, and "
            "convert it again if needed."
        )
    image /= _bright_level(image)
    head = image > _HEAD_LEVEL
    width = head_width(head, voxel_size)
    return image / _shading(image, head, _SHADING_WIDTH * width / np.array(voxel_size)), width


def dark_tissue(image: np.ndarray, mask: np.ndarray, voxel_size: tuple[float, ...]) -> np.ndarray:
    """Return the parts of a mask that are far darker than the tissue nearby, and too thick to be its rim."""
    dark = mask & (remove_shading(image * mask, voxel_size)[0] < _BRAIN_LEVEL)
    return dark & ndimage.maximum_filter(ndimage.binary_erosion(dark, border_value=1), 5)


def mirrored(region: np.ndarray, head: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return a region flipped from left to right about the centroid of the mask ``head``."""
    axis = int(np.argmax(np.abs(affine[0, :3]) / np.linalg.norm(affine[:3, :3], axis=0)))
    twice_middle = round(2 * np.nonzero(head)[axis].mean())
    return np.take(region, twice_middle - np.arange(region.shape[axis]), axis=axis, mode="clip")


def head_width(mask: np.ndarray, voxel_size: tuple[float, ...]) -> float:
    """Return the diameter in mm of a disc that has the area of the mask's largest cross-section."""
    areas = [
        mask.sum(axis=tuple({0, 1, 2} - {axis})).max() * np.prod(voxel_size) / voxel_size[axis]
        for axis in range(3)
    ]
    return float(2 * np.sqrt(max(areas) / np.pi))


def fraction_outside(image: np.ndarray, covered: np.ndarray) -> float:
    """Return the fraction of an image's bright voxels that lie outside the mask ``covered``."""
    image = np.abs(image)
    return float(1 - covered[image > 0.3 * _bright_level(image)].mean()) if image.any() else 0.0


def _bright_level(image: np.ndarray) -> float:
    """Return the intensity of bright tissue, robustly to empty background and to a few very bright voxels."""
    rough = np.percentile(image[image > 0], 99.5)
    return float(np.percentile(image[image > 0.2 * rough], 90))


def _shading(image: np.ndarray, head: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Estimate the local level of tissue, by an iterated blur that ignores dark voxels and clips bright ones.

    ``sigmas`` is the width of the blur in voxels. Far from tissue, the level stays at the head's median.
    """
    level = np.full(image.shape, np.median(image[head]))
    lowest = 0.4 * level
    for _ in range(3):
        weights = (image > 0.6 * level).astype(float)
        total, weight = map_in_parallel(
            partial(_box_blur, sigmas=sigmas), [weights * np.minimum(image, 1.5 * level), weights]
        )
        level = np.maximum((total + 1e-3 * level) / (weight + 1e-3), lowest)
    return level


def _box_blur(image: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Approximate a Gaussian blur by two box filters, whose cost does not grow with the width."""
    widths = 2 * np.round(1.22 * sigmas).astype(int) + 1
    return ndimage.uniform_filter(ndimage.uniform_filter(image, widths), widths)


def distance_from(region: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return each voxel's distance to a region in mm; for an empty region, the image's diagonal."""
    if not region.any():
        return np.full(region.shape, np.linalg.norm(sizes * region.shape))
    return ndimage.distance_transform_edt(~region, sampling=sizes)


def largest_components(mask: np.ndarray) -> np.ndarray:
    """Keep the largest connected component and any of similar size: a slice can cut the brain in two."""
    labels = ndimage.label(mask)[0]
    counts = np.bincount(labels.ravel())
    counts[0] = 0
    return mask & (counts >= _MIN_PART_SIZE * counts.max())[labels]


def fill_holes(mask: np.ndarray) -> np.ndarray:
    """Fill the holes of a mask slice by slice, because a thin slab leaves the ventricles open at its ends."""
    axes = [axis for axis in range(3) if mask.shape[axis] == min(mask.shape)]
    structure = ndimage.generate_binary_structure(3, 1)
    if len(axes) == 1:
        np.moveaxis(structure, axes[0], 0)[[0, 2]] = False
    return ndimage.binary_fill_holes(mask, structure)


def _borders_brighter(image: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """Return a mask of the voxels that are over 10% brighter than all their neighbours in the brain."""
    neighbours = ndimage.generate_binary_structure(3, 1)
    return image > 1.1 * ndimage.maximum_filter(np.where(brain, image, 0), footprint=neighbours)
