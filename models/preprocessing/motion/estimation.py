"""Estimating the motion of a series, and the position of a separate M0 scan."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...numerics.compiled import each, map_chunks
from ...scan.acquisition import Acquisition
from ...scan.constants import Constants
from .registration import Match, Template
from .rigid import grid_centre, rigid_matrices, rigid_parameters
from .splines import grid_points, sample_spline, spline_coefficients
from .trajectory import contrast_patterns, true_path

_TEMPLATE_VOLUMES = 12
_LEAST_AGREEMENT = 0.2  # below this a volume is noise, or shows something else
CLEAR_AGREEMENT = 0.5  # two images of pure noise can be brought to 0.3
_LEFT_BY_EXCITATION = 0.3  # of the magnetisation, where the transmit field is a fifth weak
_VISIBLE_MEMORY = 0.1  # of M0


def contrast_groups(acquisition: Acquisition) -> np.ndarray:
    """Give one number to the volumes that would be equal but for noise and motion."""
    if acquisition.fingerprinting:
        return np.arange(len(acquisition))
    kinds = np.unique(acquisition.volume_types, return_inverse=True)[1]
    if acquisition.encoding is not None:
        encoded = acquisition.indices("label", "control")
        kinds[encoded] = -1 - acquisition.cycle_positions()[encoded]
    table = np.column_stack([kinds, acquisition.measurement_groups(), acquisition.flip_angles])
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def never_recurs(acquisition: Acquisition) -> np.ndarray:
    """Labels and controls that have no repeat and still show the full relaxation that a series starts from.

    Nothing can tell the offset that such a contrast adds to a registration from motion.
    """
    recovered = np.cumsum(acquisition.repetition_times) / Constants.t1_tissue
    memory = np.exp(-recovered) * _LEFT_BY_EXCITATION ** np.arange(len(acquisition))
    groups, paired = contrast_groups(acquisition), np.isin(acquisition.volume_types, ("label", "control"))
    known = all(acquisition.repetition_times) and not acquisition.background_suppression
    return known & paired & (np.bincount(groups)[groups] == 1) & (memory > _VISIBLE_MEMORY)


def estimate_motion(
    series: np.ndarray, affine: np.ndarray, acquisition: Acquisition, n_threads: int = 1
) -> np.ndarray:
    """Matrices (volumes, 4, 4) from world points of the first label or control volume to each volume's.

    Volumes without static signal (deltam, cbf, noRF) cannot be registered. Each keeps the position of the
    last volume that could be. Fewer than five slices are registered within their plane. Later echoes
    take the position of the first.
    """
    if acquisition.multi_echo:
        first = estimate_motion(series, affine, acquisition.without_later_echoes(), n_threads)
        return first[acquisition.first_echoes()]
    transforms = np.tile(np.eye(4), (len(acquisition), 1, 1))
    static = acquisition.indices("label", "control", "m0scan")
    if len(static) < 2:
        return transforms
    paired = acquisition.indices("label", "control")
    typical = paired if len(paired) else static
    series, affine = _standard_view(series, affine, acquisition)
    template = _mean_template(series, affine, typical)
    if template is None:
        return transforms

    def match_all(chunk: slice) -> list[Match]:
        return [template.match(series[..., volume]) for volume in static[chunk]]

    matches = [match for chunk in map_chunks(match_all, len(static), 8, n_threads) for match in chunk]
    centre = grid_centre(series.shape, affine)
    failed = np.array([[match.agreement < _LEAST_AGREEMENT] for match in matches])
    measured = np.where(failed, 0, rigid_parameters(np.array([m.transform for m in matches]), centre))
    uncertainty = np.where(failed, np.inf, [match.uncertainty for match in matches])
    appearances = np.array([match.appearance for match in matches], dtype=float)
    uncertainty[never_recurs(acquisition)[static]] = np.inf
    patterns = contrast_patterns(contrast_groups(acquisition)[static], appearances)
    voxel_mm = float(np.cbrt(abs(np.linalg.det(affine))))
    path = rigid_matrices(true_path(measured, uncertainty, patterns, voxel_mm), centre)
    path = path @ np.linalg.inv(path[np.searchsorted(static, typical[0])])
    if not len(paired):
        transforms[static] = path
        return transforms
    return path[np.maximum(np.searchsorted(static, np.arange(len(acquisition)), side="right") - 1, 0)]


def matcher(
    reference: np.ndarray, affine: np.ndarray, acquisition: Acquisition | None = None
) -> Callable[[np.ndarray], Match]:
    """A function that registers a volume on the reference's grid, of any contrast, to the reference."""
    template = Template(*_standard_view(reference, affine, acquisition))
    return lambda volume: template.match(_standard_view(volume, affine, acquisition)[0])


def register_volumes(
    volumes: np.ndarray, reference: np.ndarray, affine: np.ndarray, acquisition: Acquisition | None = None
) -> list[np.ndarray | None]:
    """For each of some 4D volumes on the reference's grid, the matrix from the reference's world points to
    its own; None where no match is found."""
    matches = map(matcher(reference, affine, acquisition), np.moveaxis(volumes, 3, 0))
    return [match.transform if match.agreement >= CLEAR_AGREEMENT else None for match in matches]


def template_volumes(candidates: np.ndarray) -> np.ndarray:
    """A few of these volumes, spread over the series: enough for a mean to register to."""
    return candidates[np.unique(np.linspace(0, len(candidates) - 1, _TEMPLATE_VOLUMES).round().astype(int))]


def _mean_template(series: np.ndarray, affine: np.ndarray, candidates: np.ndarray) -> Template | None:
    """Average some aligned volumes: less noisy than any one, and between them in contrast.

    None if no two of them show the same thing.
    """
    volumes = [series[..., volume] for volume in template_volumes(candidates)]
    flat = np.array([volume.ravel()[::7] for volume in volumes], dtype=float)
    flat /= np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-30)
    # The volume most like the others is neither blank nor far out of place.
    first = Template(volumes[int(np.argmax(np.abs(flat @ flat.T).sum(axis=1)))], affine)
    points, total = grid_points(series.shape), np.zeros(series.shape[:3], np.float32)
    matches = each(first.match, volumes)
    if sum(match.agreement >= CLEAR_AGREEMENT for match in matches) < min(2, len(volumes)):
        return None
    for volume, match in zip(volumes, matches, strict=True):
        if match.agreement >= _LEAST_AGREEMENT:
            matrix = np.linalg.inv(affine) @ match.transform @ affine
            total += sample_spline(spline_coefficients(volume), matrix, points)
    return Template(total, affine)


def _standard_view(
    data: np.ndarray, affine: np.ndarray, acquisition: Acquisition | None
) -> tuple[np.ndarray, np.ndarray]:
    """The same voxels with slices last and axes in a fixed order, so that storage order has no effect."""
    axes = affine[:3, :3]
    nearest = np.abs(axes).argmax(axis=0)
    order = sorted(range(3), key=lambda axis: nearest[axis])
    extents = (np.linalg.norm(axes, axis=0) * data.shape[:3]).round(2)
    if min(data.shape[:3]) == 1:
        across = int(np.argmin(data.shape[:3]))
    elif acquisition is not None and acquisition.slice_offsets:
        across = acquisition.slice_axis
    else:
        across = min(reversed(order), key=lambda axis: extents[axis])
    affine = affine.copy()
    for axis in range(3):
        if axes[nearest[axis], axis] < 0:
            data = np.flip(data, axis)
            affine[:, 3] += affine[:, axis] * (data.shape[axis] - 1)
            affine[:, axis] *= -1
    order = [axis for axis in order if axis != across] + [across]
    return data.transpose(*order, *range(3, data.ndim)), affine[:, [*order, 3]]
