"""The field from a gradient-echo phase difference, or from a map that is already in hertz."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from ....errors import InputError
from ...anatomy.volume import Volume
from ...numerics.smoothing import masked_gaussian
from .field import Field, head_mask

_MIN_COHERENCE = 0.7  # see ``_coherence``; pure noise gives about 0.3
_SMOOTHING_SD_VOXELS = 0.5
_MIN_VOXELS = 50  # in the largest connected region of usable voxels
# The scanner adjusts its centre frequency to the head before each scan. A larger median comes from how the
# map was made or stored, as with a phase from 0 to 2 pi, and would displace the whole run.
_MAX_MEDIAN_HZ = 40.0
# A map wraps if this many steps between neighbours span this fraction of its range. A noisy voxel has 6.
_MIN_JUMPS = 10
_MIN_JUMP = 0.7


def field_from_phase(phase: Volume, magnitude: np.ndarray | None, seconds: float) -> Field:
    """Convert a phase difference to a field in Hz: unwrap it where it is reliable, and extrapolate the rest.

    Parameters
    ----------
    phase
        (X, Y, Z) in radians: the phase of the later echo minus that of the earlier one.
    magnitude
        The magnitude image on the same grid, or None.
    seconds
        The difference between the echo times.
    """
    quality = _coherence(phase.data)
    # Coherence already excludes air, so this threshold can be low enough for the dark centre of an array
    # coil.
    measured = _not_masked_out(phase.data) if magnitude is None else head_mask(magnitude, 0.12)
    # Erode the mask, because the chemical shift of scalp fat contaminates the outermost voxels of the brain.
    reliable = _largest_component(
        ndimage.binary_erosion(measured & (quality > _MIN_COHERENCE), border_value=1)
    )
    hertz = unwrap(phase.data, reliable, quality) / (2 * np.pi * seconds)
    weight = reliable * (
        1.0 if magnitude is None else np.minimum(magnitude / np.median(magnitude[reliable]), 1)
    )
    smooth = phase.with_data(masked_gaussian(hertz, weight, _SMOOTHING_SD_VOXELS))
    return Field(_centre_and_extrapolate(smooth, reliable), phase.affine, magnitude)


def field_from_map(hertz: Volume, magnitude: np.ndarray | None, period: float | None = None) -> Field:
    """Return the field from a map in Hz, extrapolated beyond the head, where the map holds noise or zeros.

    A map that wraps is first unwrapped, given its ``period`` in Hz from ``wrap_period``.
    """
    measured = _measured_part(hertz.data, magnitude)
    if period:
        phase = 2 * np.pi * hertz.data / period
        hertz = hertz.with_data(unwrap(phase, measured, _coherence(phase)) * period / (2 * np.pi))
    return Field(_centre_and_extrapolate(hertz, measured), hertz.affine, magnitude)


def wrap_period(hertz: np.ndarray, magnitude: np.ndarray | None) -> float | None:
    """Return the period in Hz at which a field map wraps, or None if it does not wrap.

    A map that was scaled from a phase difference without unwrapping jumps from one end of its range to the
    other. Such jumps form surfaces where the map is otherwise smooth, which tells them from noise.
    """
    measured = _measured_part(hertz, magnitude)
    if not (period := float(np.ptp(hertz[measured]))):
        return None
    smooth = measured & (_coherence(2 * np.pi * hertz / period) > _MIN_COHERENCE)
    values = np.where(smooth, hertz, np.nan)
    jumps = sum(
        np.count_nonzero(np.abs(np.diff(values, axis=axis)) > _MIN_JUMP * period) for axis in range(3)
    )
    return period if jumps >= _MIN_JUMPS else None


def blank_fraction(data: np.ndarray, magnitude: np.ndarray) -> float:
    """Return the fraction of the head's core in which a map or phase image has only zeros.

    The core is the deeper half of the head, so that a map that was masked to the brain counts as complete.
    """
    depth = ndimage.distance_transform_edt(np.pad(ndimage.binary_fill_holes(head_mask(magnitude)), 1))
    core = (depth > depth.max() / 2)[1:-1, 1:-1, 1:-1]
    return float(np.mean(~_not_masked_out(data)[core]))


def _measured_part(hertz: np.ndarray, magnitude: np.ndarray | None) -> np.ndarray:
    """Return the connected part of the head in which a map has values."""
    return _largest_component(_not_masked_out(hertz) & (True if magnitude is None else head_mask(magnitude)))


def unwrap(phase: np.ndarray, mask: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Unwrap a 3D phase image within a connected mask, along a minimum spanning tree.

    The tree prefers small phase steps between voxels of high ``quality`` (0 to 1), so noisy voxels are
    reached last and their errors do not spread.

    Returns
    -------
    unwrapped
        In radians, with the multiple of 2 pi that brings the median closest to 0; 0 outside the mask.
    """
    values, reliability = phase[mask].astype(float), quality[mask]
    numbers = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
    lines = [np.moveaxis(numbers, axis, 0) for axis in range(3)]
    pairs = np.concatenate([np.stack([line[:-1].ravel(), line[1:].ravel()]) for line in lines], axis=1)
    here, there = pairs[:, (pairs >= 0).all(axis=0)]
    costs = (
        np.abs(_wrap(values[here] - values[there])) / np.pi + 2.01 - reliability[here] - reliability[there]
    )
    tree = csgraph.minimum_spanning_tree(sparse.csr_matrix((costs, (here, there)), (len(values),) * 2))
    parents = np.maximum(csgraph.breadth_first_order(tree, 0, directed=False)[1], 0)
    turns = np.round((values[parents] - values) / (2 * np.pi))
    while parents.any():  # Each pass doubles the length of path that has been summed.
        turns, parents = turns + turns[parents], parents[parents]
    values += 2 * np.pi * turns
    result = np.zeros(phase.shape)
    result[mask] = values - 2 * np.pi * np.round(np.median(values) / (2 * np.pi))
    return result


def _wrap(radians: np.ndarray) -> np.ndarray:
    """Wrap angles into the range from -pi to pi."""
    return (radians + np.pi) % (2 * np.pi) - np.pi


def _coherence(phase: np.ndarray) -> np.ndarray:
    """Return the local consistency of the phase gradient, from 0 to 1.

    It is the length of the mean unit phasor of the phase steps in a 3 x 3 x 3 window, averaged over the axes.
    A smooth phase gives nearly 1, however steep it is.
    """
    axes = [axis for axis in range(3) if phase.shape[axis] > 1]
    total = np.zeros(phase.shape)
    for axis in axes:
        steps = np.pad(np.diff(phase, axis=axis), [(0, int(a == axis)) for a in range(3)], mode="edge")
        total += np.abs(ndimage.uniform_filter(np.exp(1j * steps), 3))
    return total / max(len(axes), 1)


def _not_masked_out(data: np.ndarray) -> np.ndarray:
    """Return a mask that excludes solid regions of zeros, which masking leaves, but keeps isolated zeros."""
    blank = data == 0
    return ~ndimage.binary_propagation(ndimage.minimum_filter(blank, 3), mask=blank)


def _largest_component(mask: np.ndarray) -> np.ndarray:
    """Return the largest connected component of a mask, or raise ``InputError`` if it is too small."""
    pieces, _ = ndimage.label(mask)
    sizes = np.bincount(pieces.ravel(), minlength=2)[1:]
    if sizes.max() < _MIN_VOXELS:
        raise InputError("the field map is empty or contains only noise")
    return pieces == 1 + sizes.argmax()


def _centre_and_extrapolate(hertz: Volume, known: np.ndarray) -> np.ndarray:
    """Subtract an implausibly large median from a field in Hz, and return it extended beyond ``known``.

    Outside that mask, each voxel takes the nearest known value and is then smoothed.
    """
    if abs(median := np.median(hertz.data[known])) > _MAX_MEDIAN_HZ:
        hertz = hertz.with_data(hertz.data - median)
    nearest = ndimage.distance_transform_edt(~known, hertz.spacing, False, return_indices=True)
    filled = hertz.data[tuple(nearest)].astype(np.float32)
    for _ in range(4):
        filled = np.where(known, filled, ndimage.gaussian_filter(filled, 1.0, mode="nearest"))
    return filled
