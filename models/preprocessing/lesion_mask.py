"""Lesions that are too dark for a brain mask, and bite a piece out of its outline."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from .masking import distance_from, fill_holes, flattened, mirrored

_DARK = (0.12, 0.6)  # of the tissue nearby
_FLOW = 0.2  # of the brain's median; muscle has about a tenth
_RADIUS = 0.03  # of the head's width: the thin rim of any brain is dark too
_BULGE = 0.04  # of the head's width, by which the brain's surface may rise over the hull of its rest
_EMBEDDED = 0.55  # of a lesion's border is brain; eyes, muscle and the skull base have under a half
_ONE_SIDED = 0.7  # of a lesion's mirror image is brain; the skull's own recesses come in pairs
_LARGE = 0.08  # of the head's width: a one-sided core of this size, about 2 mL, needs no flow to count
_FEWEST_VOXELS = 3


def perfused_lesions(
    static: np.ndarray, perfusion: np.ndarray, mask: np.ndarray, affine: np.ndarray
) -> np.ndarray:
    """Dark tissue that is thick and lies where brain should be, by its flow or its twin."""
    sizes, found = np.linalg.norm(affine[:3, :3], axis=0), np.zeros(mask.shape, bool)
    flat, width = flattened(static, tuple(sizes))
    bright = mask & (flat >= _DARK[1])  # the mask may hold the deep part of a lesion
    dark = (flat > _DARK[0]) & (flat < _DARK[1])
    usual = np.median(perfusion[bright] / static[bright]) if bright.any() else 0.0
    if usual <= 0 or not dark.any():
        return found
    beyond, radius = _beyond_hull(bright, dark, sizes), max(_RADIUS * width, 1.01 * sizes.min())
    dark &= beyond < _BULGE * width
    cores = dark & (beyond < -radius) & (ndimage.uniform_filter(dark.astype(np.float32), 3) > 0.45)
    if not cores.any():
        return found
    labels = ndimage.label(cores, np.ones((3, 3, 3)))[0]
    twin, reach = mirrored(bright, fill_holes(mask), affine), radius + 1.5 * sizes.max()
    margins = (reach / sizes).astype(int) + 2
    for label, tight in enumerate(ndimage.find_objects(labels), 1):
        box = tuple(slice(max(s.start - m, 0), s.stop + m) for s, m in zip(tight, margins, strict=True))
        core = labels[box] == label
        if core.sum() < _FEWEST_VOXELS:
            continue
        part = dark[box] & (distance_from(core, sizes) <= reach)
        part &= (beyond[box] < 0) | (
            flat[box] > 0.7 * np.median(flat[box][core])
        )  # the skull is darker still
        body = part & (beyond[box] < 0)
        ratios, border = perfusion[box][body] / static[box][body], ndimage.binary_dilation(part) & ~part
        clear = np.median(ratios) > max(_FLOW * usual, 4 * ratios.std() / np.sqrt(len(ratios)))
        embedded = bright[box][border].mean() > _EMBEDDED and np.median(beyond[box][part]) < -radius / 2
        if (clear and embedded) or (
            twin[box][core].mean() > _ONE_SIDED
            and (clear or core.sum() * sizes.prod() > (_LARGE * width) ** 3)
        ):
            found[box] |= part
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
