"""What the perfusion image adds to a brain mask: scalp and muscle have little flow, and a lesion may have."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from ..acquisition import Acquisition
from .masking import distance_from, fill_holes, flattened, head_width, main_parts
from .polarity import find_reversal, may_be_inverted
from .subtraction import mean_difference, pair_volumes

_PERFUSED = 0.3  # of the brightest grey matter
_GAP_RADIUS = 0.25  # of the brain's width: infarcts and late border zones up to this are bridged
_LEAKED_SHARE = (0.1, 0.7)  # of a mask: less is its rim, and more means that the labeling failed
_LEAKED_RING = 0.55  # one side of the brain without flow gives at most a half
_DARK = (0.12, 0.6)  # of the tissue nearby
_LESION_FLOW = 0.2  # of the brain's median; muscle has about a tenth
_EMBEDDED = 0.4  # of a lesion's border is brain; an eye or a muscle only touches it
_LESION_RADIUS = 0.03  # of the head's width: the thin rim of any brain is dark too
_BULGE = 0.04  # of the head's width, by which the brain's surface may rise over the hull of its rest


def perfusion_image(series: np.ndarray, acquisition: Acquisition, brain: np.ndarray) -> np.ndarray | None:
    """The mean control minus label of a 4D series, with its sign restored within a rough ``brain``."""
    if acquisition.fingerprinting or not acquisition.n_measurements:
        return None if acquisition.fingerprinting else mean_difference(series, acquisition)
    pairing = pair_volumes(acquisition)
    differences = pairing.subtract(series)
    image = differences.mean(axis=3)
    if may_be_inverted(acquisition) and brain.any():
        inside = differences[brain]
        reversal = find_reversal(inside, brain, pairing.timing, pairing.contrasts(acquisition))
        image[brain] = (inside * reversal.signs).mean(axis=1)
    return image


def _perfused(perfusion: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    smooth = ndimage.gaussian_filter(perfusion.astype(float), 0.8 * sizes.min() / sizes, mode="nearest")
    level = np.percentile(smooth, 97)
    return (smooth > _PERFUSED * level) & (level > 2 * max(-np.percentile(smooth, 3), 0))


def perfused_region(perfusion: np.ndarray, voxel_size: tuple[float, ...]) -> np.ndarray:
    """What perfused tissue encloses; empty if nothing is perfused.

    Gaps are bridged, so that white matter and infarcts stay inside.
    """
    sizes = np.array(voxel_size)
    perfused = _perfused(perfusion, sizes)
    if not perfused.any():
        return perfused
    depth = distance_from(~perfused, sizes)
    core = main_parts(depth > min(1.5 * sizes.min(), 0.7 * depth.max()))
    perfused &= distance_from(core, sizes) <= 3 * sizes.min()
    return fill_holes(_closed(perfused, sizes, _GAP_RADIUS * head_width(perfused, voxel_size)))


def perfused_part(mask: np.ndarray, perfusion: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """What perfused tissue encloses of a mask, and the mirror image of that.

    An infarct or an unlabeled territory is brain if its twin on the other side is perfused.
    """
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    region, across = perfused_region(perfusion, tuple(sizes)), int(np.argmax(np.abs(affine[0, :3]) / sizes))
    twice_middle = round(2 * np.nonzero(mask)[across].mean())
    mirrored = np.take(region, twice_middle - np.arange(region.shape[across]), axis=across, mode="clip")
    return mask & (region | mirrored)


def _closed(mask: np.ndarray, sizes: np.ndarray, radius: float) -> np.ndarray:
    """What a ball of this radius cannot reach from outside."""
    margin = [
        int(radius / size) + 1 if length > 1 else 0 for size, length in zip(sizes, mask.shape, strict=True)
    ]
    box = ndimage.find_objects(mask.astype(np.int8))[0]
    reached = distance_from(np.pad(mask[box], [(m, m) for m in margin]), sizes) > radius
    closed = distance_from(reached, sizes) > radius
    result = mask.copy()
    result[box] |= closed[tuple(slice(m, -m or None) for m in margin)]
    return result


def without_scalp(mask: np.ndarray, perfusion: np.ndarray, affine: np.ndarray) -> np.ndarray | None:
    """The perfused part of a mask that has leaked into the scalp; None if it has not.

    It has if tissue without flow rings its widest slices. Disease and late arrival spare some of them.
    """
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    upward = int(np.argmax(np.abs(affine[2, :3]) / sizes))
    areas = mask.sum(axis=tuple({0, 1, 2} - {upward}), keepdims=True)
    in_plane = [1 if axis == upward else 3 for axis in range(3)]
    inner = ndimage.minimum_filter(mask, in_plane)
    ring = inner & ~ndimage.minimum_filter(inner, in_plane) & (areas > 0.8 * areas.max())
    if not ring.any() or np.mean(~_perfused(perfusion, sizes)[ring]) < _LEAKED_RING:
        return None
    brain = perfused_part(mask, perfusion, affine)
    return main_parts(brain) if _LEAKED_SHARE[0] < 1 - brain.sum() / mask.sum() < _LEAKED_SHARE[1] else None


def perfused_lesions(
    static: np.ndarray, perfusion: np.ndarray, mask: np.ndarray, voxel_size: tuple[float, ...]
) -> np.ndarray:
    """Tissue beside the mask that was too dark for it, but is thick, has flow and lies in the brain."""
    sizes, found = np.array(voxel_size), np.zeros(mask.shape, bool)
    flat, width = flattened(static, voxel_size)
    dark = ~mask & (flat > _DARK[0]) & (flat < _DARK[1])
    usual = np.median(perfusion[mask] / np.abs(static[mask]).clip(1e-30)) if mask.any() else 0.0
    if usual <= 0 or not dark.any():
        return found
    # A lesion is a bite out of the brain's outline. Scalp, blur and ghosts lie outside that.
    beyond = _beyond_hull(mask, dark, sizes)
    dark &= beyond < _BULGE * width
    local_flow, local_m0 = (ndimage.uniform_filter(image * dark, 3) for image in (perfusion, static))
    flowing = dark & (local_flow > _LESION_FLOW * usual * local_m0)
    radius = max(_LESION_RADIUS * width, 1.01 * sizes.min())
    if not (flowing & (beyond < 0)).any():
        return found
    cores = (distance_from(~flowing, sizes) > radius) & (beyond < 0)
    if not cores.any():
        return found
    labels, count = ndimage.label(dark & (distance_from(cores, sizes) <= radius + 1.5 * sizes.max()))
    for part in (labels == label for label in range(1, count + 1)):
        ratios, border = perfusion[part] / static[part], ndimage.binary_dilation(part) & ~part
        clear = np.median(ratios) > max(_LESION_FLOW * usual, 4 * ratios.std() / np.sqrt(len(ratios)))
        found |= part & (clear and mask[border].mean() > _EMBEDDED and np.median(beyond[part]) < -radius / 2)
    return (
        found | (fill_holes(mask | found) & ~fill_holes(mask) & (flat > _DARK[0])) if found.any() else found
    )


def _beyond_hull(mask: np.ndarray, wanted: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """How far the wanted voxels lie outside a mask's convex hull, in mm; negative inside. Others get inf."""
    solid, distances = np.array(mask.shape) > 1, np.full(mask.shape, np.inf)
    try:
        planes = ConvexHull((np.argwhere(mask & ~ndimage.binary_erosion(mask)) * sizes)[:, solid]).equations
    except (QhullError, ValueError):
        return distances
    points, planes = (np.argwhere(wanted) * sizes)[:, solid], np.unique(planes.round(6), axis=0)
    chunks = np.array_split(points, len(points) // 4096 + 1)
    distances[wanted] = np.concatenate([(c @ planes[:, :-1].T + planes[:, -1]).max(axis=1) for c in chunks])
    return distances
