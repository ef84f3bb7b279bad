"""The field from a gradient-echo phase difference, or from a map that is already in hertz."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from ....errors import InputError
from ...anatomy.volume import Volume
from .field import Field, head_mask

# Of unit phasors among neighbours, after their common slope is taken out. Noise gives about 0.3.
_LEAST_COHERENCE = 0.7
_SMOOTHING_VOXELS = 0.5
_FEWEST_VOXELS = 50
# A scanner tunes itself to the head before each scan. A larger median comes from how the map was made or
# stored, as with radians from 0 to 2 pi, and would displace the whole run.
_LARGEST_MEDIAN_HZ = 40.0


def field_from_phase(phase: Volume, magnitude: np.ndarray | None, seconds: float) -> Field:
    """Unwrap a phase difference, and keep what can be trusted.

    Parameters
    ----------
    phase
        (X, Y, Z) radians: the later echo's phase less the earlier one's.
    magnitude
        On the same grid, if there is one.
    seconds
        Between the echoes.
    """
    quality = _coherence(phase.data)
    # Coherence rules out air, so the threshold can be low enough for the dim middle of an array coil.
    measured = _not_blank(phase.data) if magnitude is None else head_mask(magnitude, 0.12)
    # The scalp's fat has a frequency of its own, and it leaks into the outermost voxels of the brain.
    trusted = _largest_piece(ndimage.binary_erosion(measured & (quality > _LEAST_COHERENCE), border_value=1))
    hertz = unwrap(phase.data, trusted, quality) / (2 * np.pi * seconds)
    weight = trusted * (
        1.0 if magnitude is None else np.minimum(magnitude / np.median(magnitude[trusted]), 1)
    )
    blurred, share = (ndimage.gaussian_filter(x, _SMOOTHING_VOXELS) for x in (hertz * weight, weight))
    smooth = phase.holding(blurred / np.maximum(share, 1e-9))
    return Field(_continued(smooth, trusted), phase.affine, magnitude)


def field_from_map(hertz: Volume, magnitude: np.ndarray | None) -> Field:
    """A ready map in Hz, continued beyond the head, where it is noise or was set to 0."""
    if not hertz.data.any():
        return Field(hertz.data, hertz.affine, magnitude)
    measured = _not_blank(hertz.data) & (True if magnitude is None else head_mask(magnitude))
    return Field(_continued(hertz, _largest_piece(measured)), hertz.affine, magnitude)


def unwrap(phase: np.ndarray, mask: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Radians without jumps within a connected mask, with their median nearest to 0; 0 outside.

    The path from voxel to voxel is the spanning tree of the surest steps, so noise is crossed last.
    """
    values, sure = phase[mask].astype(float), quality[mask]
    numbers = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
    lines = [np.moveaxis(numbers, axis, 0) for axis in range(3)]
    pairs = np.concatenate([np.stack([line[:-1].ravel(), line[1:].ravel()]) for line in lines], axis=1)
    here, there = pairs[:, (pairs >= 0).all(axis=0)]
    costs = np.abs(_wrapped(values[here] - values[there])) / np.pi + 2.01 - sure[here] - sure[there]
    tree = csgraph.minimum_spanning_tree(sparse.csr_matrix((costs, (here, there)), (len(values),) * 2))
    parents = np.maximum(csgraph.breadth_first_order(tree, 0, directed=False)[1], 0)
    turns = np.round((values[parents] - values) / (2 * np.pi))
    while parents.any():  # Each pass doubles the length of path that has been summed.
        turns, parents = turns + turns[parents], parents[parents]
    values += 2 * np.pi * turns
    result = np.zeros(phase.shape)
    result[mask] = values - 2 * np.pi * np.round(np.median(values) / (2 * np.pi))
    return result


def _wrapped(radians: np.ndarray) -> np.ndarray:
    return (radians + np.pi) % (2 * np.pi) - np.pi


def _coherence(phase: np.ndarray) -> np.ndarray:
    """From 0 to 1: how alike the steps between neighbours are, which a steep but smooth phase keeps."""
    axes = [axis for axis in range(3) if phase.shape[axis] > 1]
    total = np.zeros(phase.shape)
    for axis in axes:
        steps = np.pad(np.diff(phase, axis=axis), [(0, int(a == axis)) for a in range(3)], mode="edge")
        total += np.abs(ndimage.uniform_filter(np.exp(1j * steps), 3))
    return total / max(len(axes), 1)


def _not_blank(data: np.ndarray) -> np.ndarray:
    """All but the stretches of one value that masking leaves."""
    blank = data == 0
    return ~ndimage.binary_propagation(ndimage.minimum_filter(blank, 3), mask=blank)


def _largest_piece(mask: np.ndarray) -> np.ndarray:
    pieces, _ = ndimage.label(mask)
    sizes = np.bincount(pieces.ravel(), minlength=2)[1:]
    if sizes.max() < _FEWEST_VOXELS:
        raise InputError("it is empty, or holds only noise")
    return pieces == 1 + sizes.argmax()


def _continued(hertz: Volume, known: np.ndarray) -> np.ndarray:
    """Without a false offset; outside ``known``, the nearest value in it, blurred to leave no seam."""
    if abs(median := np.median(hertz.data[known])) > _LARGEST_MEDIAN_HZ:
        hertz = hertz.holding(hertz.data - median)
    nearest = ndimage.distance_transform_edt(~known, hertz.spacing, False, return_indices=True)
    filled = hertz.data[tuple(nearest)].astype(np.float32)
    for _ in range(4):
        filled = np.where(known, filled, ndimage.gaussian_filter(filled, 1.0, mode="nearest"))
    return filled
