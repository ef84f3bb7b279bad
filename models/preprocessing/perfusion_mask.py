"""What the perfusion image adds to a brain mask: scalp and muscle have little flow."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..scan.acquisition import Acquisition
from .masking import distance_from, fill_holes, head_width, main_parts, mirrored
from .polarity import find_reversal, may_be_inverted
from .subtraction import mean_difference, pair_volumes

_PERFUSED = 0.3  # of the brightest grey matter
_GAP_RADIUS = 0.25  # of the brain's width: infarcts and late border zones up to this are bridged
_LEAKED_SHARE = (0.1, 0.7)  # of a mask: less is its rim, and more means that the labeling failed
_LEAKED_RING = 0.55  # one side of the brain without flow gives at most a half


def perfusion_image(series: np.ndarray, acquisition: Acquisition, brain: np.ndarray) -> np.ndarray | None:
    """The mean control minus label of a 4D series, with its sign restored within a rough ``brain``."""
    if acquisition.fingerprinting or not acquisition.n_measurements:
        return None if acquisition.fingerprinting else mean_difference(series, acquisition)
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
    region = perfused_region(perfusion, tuple(sizes))
    return mask & (region | mirrored(region, mask, affine))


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
