"""Correcting a brain mask with the perfusion image.

Scalp and muscle can be as bright as brain but have little flow, and a lesion can be dark but perfused. Voxel
sizes are in mm.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from ..scan.acquisition import Acquisition
from .masking import distance_from, fill_holes, head_width, largest_components, mirrored, remove_shading
from .polarity import find_reversal, may_be_inverted
from .subtraction import mean_difference, pair_volumes

_PERFUSED_LEVEL = 0.3  # fraction of the brightest grey matter's perfusion signal
_GAP_RADIUS = 0.25  # fraction of the brain's width; infarcts and late border zones up to this are bridged
# The fraction of a mask that may be cut away as scalp. Less is only its rim, and more means failed labeling.
_SCALP_FRACTION = (0.1, 0.7)
_MIN_UNPERFUSED_RING = (
    0.55  # fraction of the mask's outer ring; one hemisphere without flow gives at most 0.5
)

_LESION_BRIGHTNESS = (0.12, 0.6)  # fraction of the tissue nearby
_MIN_LESION_FLOW = 0.2  # fraction of the brain's median; muscle has about 0.1
_MIN_LESION_DEPTH = 0.03  # fraction of the head's width, because the thin rim of any brain is dark too
_MAX_BULGE = 0.04  # fraction of the head's width by which a lesion may extend beyond the brain's convex hull
_MIN_BRAIN_BORDER = 0.55  # fraction of a lesion's border; eyes, muscle and the skull base have under 0.5
_MIN_MIRRORED_BRAIN = 0.7  # fraction of a lesion's mirror image; the skull's own recesses are symmetric
_LARGE_LESION = 0.08  # fraction of the head's width; a one-sided cube of this side (2 mL) counts without flow
_MIN_LESION_VOXELS = 3


def perfusion_image(series: np.ndarray, acquisition: Acquisition, brain: np.ndarray) -> np.ndarray | None:
    """Return the mean control minus label of a 4D series, or None if the series has no differences.

    Within the rough mask ``brain``, the sign is restored where static tissue was inverted.
    """
    if not acquisition.readout.is_subtracted:
        return None
    if not acquisition.n_measurements:
        return mean_difference(series, acquisition)
    pairing = pair_volumes(acquisition := acquisition.without_later_echoes())
    contrasts = pairing.contrasts(acquisition)
    weights = np.zeros((len(acquisition), contrasts.max() + 1), np.float32)
    for difference, contrast in zip(pairing.differences, contrasts, strict=True):
        weights[list(difference.volumes), contrast] += np.divide(difference.weights, len(contrasts))
    parts = (series.reshape(-1, len(acquisition), order="F") @ weights).reshape((*brain.shape, -1), order="F")
    image = parts.sum(axis=3)
    if may_be_inverted(acquisition) and brain.any():
        inside = parts[brain]
        reversal = find_reversal(inside, brain, pairing.timing, np.arange(inside.shape[1]))
        image[brain] = (inside * reversal.signs).sum(axis=1)
    return image


def _threshold_perfusion(perfusion: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return a mask of the clearly perfused voxels; empty if the image is as negative as noise would be."""
    smooth = ndimage.gaussian_filter(perfusion.astype(float), 0.8 * sizes.min() / sizes, mode="nearest")
    level = np.percentile(smooth, 97)
    return (smooth > _PERFUSED_LEVEL * level) & (level > 2 * max(-np.percentile(smooth, 3), 0))


def perfused_region(perfusion: np.ndarray, voxel_size: tuple[float, ...]) -> np.ndarray:
    """Return a mask of everything that perfused tissue encloses; empty if nothing is perfused.

    Gaps are bridged, so that white matter and infarcts stay inside.
    """
    sizes = np.array(voxel_size)
    perfused = _threshold_perfusion(perfusion, sizes)
    if not perfused.any():
        return perfused
    depth = distance_from(~perfused, sizes)
    core = largest_components(depth > min(1.5 * sizes.min(), 0.7 * depth.max()))
    perfused &= distance_from(core, sizes) <= 3 * sizes.min()
    return fill_holes(_close(perfused, sizes, _GAP_RADIUS * head_width(perfused, voxel_size)))


def perfused_part(mask: np.ndarray, perfusion: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return the part of a mask that perfused tissue encloses, together with its left-right mirror image.

    The mirror image keeps an infarct or an unlabeled territory, if the other hemisphere is perfused there.

    ``mask``, the mean difference image ``perfusion`` and the result are 3D, on the grid of ``affine``.
    """
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    region = perfused_region(perfusion, tuple(sizes))
    return mask & (region | mirrored(region, mask, affine))


def _close(mask: np.ndarray, sizes: np.ndarray, radius: float) -> np.ndarray:
    """Return the morphological closing of a mask with a ball of this radius in mm."""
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
    """Return the perfused part of a mask that includes scalp, or None if the mask seems right.

    A mask includes scalp if its widest slices are ringed by tissue without flow. Disease and late arrival
    leave only a part of that ring without flow.

    The arguments are those of ``perfused_part``.
    """
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    vertical = int(np.argmax(np.abs(affine[2, :3]) / sizes))
    areas = mask.sum(axis=tuple({0, 1, 2} - {vertical}), keepdims=True)
    in_plane = [1 if axis == vertical else 3 for axis in range(3)]
    inner = ndimage.minimum_filter(mask, in_plane)
    ring = inner & ~ndimage.minimum_filter(inner, in_plane) & (areas > 0.8 * areas.max())
    if not ring.any() or np.mean(~_threshold_perfusion(perfusion, sizes)[ring]) < _MIN_UNPERFUSED_RING:
        return None
    brain = perfused_part(mask, perfusion, affine)
    return (
        largest_components(brain)
        if _SCALP_FRACTION[0] < 1 - brain.sum() / mask.sum() < _SCALP_FRACTION[1]
        else None
    )


def find_dark_lesions(
    static: np.ndarray, perfusion: np.ndarray, mask: np.ndarray, affine: np.ndarray
) -> np.ndarray:
    """Find lesions at the brain's surface that were too dark to be included in the mask.

    A candidate is a thick, dark region inside the brain's convex hull. It is accepted if it has flow and is
    mostly bordered by brain, or if its mirror image is brain and it either has flow or is large.

    Parameters
    ----------
    static, perfusion
        (X, Y, Z) M0 or mean image, and mean control minus label.
    mask, affine
        The brain mask that was drawn from ``static``, and the (4, 4) matrix from voxels to mm.

    Returns
    -------
    numpy.ndarray
        (X, Y, Z) booleans to add to the mask.
    """
    sizes, found = np.linalg.norm(affine[:3, :3], axis=0), np.zeros(mask.shape, bool)
    flat, width = remove_shading(static, tuple(sizes))
    bright = mask & (flat >= _LESION_BRIGHTNESS[1])  # the mask may hold the deep part of a lesion
    dark = (flat > _LESION_BRIGHTNESS[0]) & (flat < _LESION_BRIGHTNESS[1])
    typical_flow = np.median(perfusion[bright] / static[bright]) if bright.any() else 0.0
    if typical_flow <= 0 or not dark.any():
        return found
    beyond, radius = (
        _distance_beyond_hull(bright, dark, sizes),
        max(_MIN_LESION_DEPTH * width, 1.01 * sizes.min()),
    )
    dark &= beyond < _MAX_BULGE * width
    cores = dark & (beyond < -radius) & (ndimage.uniform_filter(dark.astype(np.float32), 3) > 0.45)
    if not cores.any():
        return found
    labels = ndimage.label(cores, np.ones((3, 3, 3)))[0]
    mirrored_brain, reach = mirrored(bright, fill_holes(mask), affine), radius + 1.5 * sizes.max()
    margins = (reach / sizes).astype(int) + 2
    for label, tight in enumerate(ndimage.find_objects(labels), 1):
        box = tuple(slice(max(s.start - m, 0), s.stop + m) for s, m in zip(tight, margins, strict=True))
        core = labels[box] == label
        if core.sum() < _MIN_LESION_VOXELS:
            continue
        part = dark[box] & (distance_from(core, sizes) <= reach)
        # Outside the hull, leave out the skull, which is darker than the lesion.
        part &= (beyond[box] < 0) | (flat[box] > 0.7 * np.median(flat[box][core]))
        body = part & (beyond[box] < 0)
        ratios, border = perfusion[box][body] / static[box][body], ndimage.binary_dilation(part) & ~part
        has_flow = np.median(ratios) > max(
            _MIN_LESION_FLOW * typical_flow, 4 * ratios.std() / np.sqrt(len(ratios))
        )
        embedded = (
            bright[box][border].mean() > _MIN_BRAIN_BORDER and np.median(beyond[box][part]) < -radius / 2
        )
        one_sided = mirrored_brain[box][core].mean() > _MIN_MIRRORED_BRAIN
        large = core.sum() * sizes.prod() > (_LARGE_LESION * width) ** 3
        if (has_flow and embedded) or (one_sided and (has_flow or large)):
            found[box] |= part
    if found.any():  # add the holes that the lesions have closed
        found |= fill_holes(mask | found) & ~fill_holes(mask) & (flat > _LESION_BRIGHTNESS[0])
    return found


def _distance_beyond_hull(mask: np.ndarray, wanted: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the signed distance in mm of ``wanted`` voxels outside a mask's convex hull; inf for others."""
    axes, distances = np.array(mask.shape) > 1, np.full(mask.shape, np.inf)
    try:
        planes = ConvexHull((np.argwhere(mask & ~ndimage.binary_erosion(mask)) * sizes)[:, axes]).equations
    except (QhullError, ValueError):
        return distances
    points, planes = (np.argwhere(wanted) * sizes)[:, axes], np.unique(planes.round(6), axis=0)
    chunks = np.array_split(points, len(points) // 4096 + 1)
    distances[wanted] = np.concatenate([(c @ planes[:, :-1].T + planes[:, -1]).max(axis=1) for c in chunks])
    return distances
