"""Estimating the motion of a series, and the position of a separate M0 scan."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...numerics.compiled import map_chunks, map_in_parallel
from ...scan.acquisition import Acquisition
from ...scan.physiology import GREY_MATTER_T1
from .registration import Match, Template
from .rigid import grid_centre, rigid_matrices, rigid_parameters
from .splines import sample_spline, spline_coefficients, storage_points
from .trajectory import contrast_patterns, estimate_path

_TEMPLATE_VOLUMES = 12  # the most volumes that are averaged into a registration target
# Limits on ``Match.agreement``, the fraction of local variance that the template explains.
_MIN_AGREEMENT = 0.2  # below this, a volume is noise or shows another object
CLEAR_AGREEMENT = 0.5  # a certain match: registering two images of pure noise can reach 0.3
# The fraction of longitudinal magnetization left by a 90-degree pulse where B1 is 20% low: cos(72 degrees).
_RESIDUAL_MAGNETIZATION = 0.3
_MIN_VISIBLE_TRANSIENT = 0.1  # as a fraction of M0


def unrepeated_transients(acquisition: Acquisition) -> np.ndarray:
    """Flag the early label and control volumes that are not yet in steady state and are never repeated.

    Their unique contrast biases the registration, and without a repeat that bias cannot be separated from
    motion. The first frames of a fingerprinting series are an example.

    Returns
    -------
    numpy.ndarray
        One boolean for each volume. All are False with background suppression, or if a TR is unknown.
    """
    elapsed_t1s = np.cumsum(acquisition.repetition_times) / GREY_MATTER_T1
    transient = np.exp(-elapsed_t1s) * _RESIDUAL_MAGNETIZATION ** np.arange(len(acquisition))
    groups, paired = (
        acquisition.readout.contrast_groups(),
        np.isin(acquisition.volume_types, ("label", "control")),
    )
    predictable = all(acquisition.repetition_times) and not acquisition.background_suppression
    return predictable & paired & (np.bincount(groups)[groups] == 1) & (transient > _MIN_VISIBLE_TRANSIENT)


def estimate_motion(
    series: np.ndarray, affine: np.ndarray, acquisition: Acquisition, n_threads: int = 1
) -> np.ndarray:
    """Estimate the rigid head motion of every volume of a series.

    Each volume is registered to a mean of several volumes. The bias that contrast adds to those positions is
    then removed (see ``trajectory``). A series of fewer than five slices is registered only within their
    plane.

    Volumes without static signal (deltam, cbf, noRF) cannot be registered, and take the position of the last
    volume that can. Later echoes take the position of their first echo.

    Parameters
    ----------
    series, affine
        The (X, Y, Z, N) series and its voxel-to-world matrix.
    acquisition
        Its timing table.
    n_threads
        The number of threads.

    Returns
    -------
    transforms
        (N, 4, 4), from world points of the first label or control volume to those of each volume. All are the
        identity if the volumes show no common structure.
    """
    if acquisition.readout.n_echoes > 1:
        first = estimate_motion(series, affine, acquisition.without_later_echoes(), n_threads)
        return first[acquisition.first_echoes()]
    transforms = np.tile(np.eye(4), (len(acquisition), 1, 1))
    static = acquisition.indices("label", "control", "m0scan")
    if len(static) < 2:
        return transforms
    paired = acquisition.indices("label", "control")
    reference_volumes = paired if len(paired) else static
    series, affine = _canonical_orientation(series, affine, acquisition)
    template = _mean_template(series, affine, reference_volumes)
    if template is None:
        return transforms

    def match_all(chunk: slice) -> list[Match]:
        return [template.match(series[..., volume]) for volume in static[chunk]]

    matches = [match for chunk in map_chunks(match_all, len(static), 8, n_threads) for match in chunk]
    centre = grid_centre(series.shape, affine)
    failed = np.array([[match.agreement < _MIN_AGREEMENT] for match in matches])
    measured = np.where(failed, 0, rigid_parameters(np.array([m.transform for m in matches]), centre))
    uncertainty = np.where(failed, np.inf, [match.uncertainty for match in matches])
    appearances = np.array([match.appearance for match in matches], dtype=float)
    uncertainty[unrepeated_transients(acquisition)[static]] = np.inf
    patterns = contrast_patterns(acquisition.readout.contrast_groups()[static], appearances)
    voxel_mm = float(np.cbrt(abs(np.linalg.det(affine))))
    path = rigid_matrices(estimate_path(measured, uncertainty, patterns, voxel_mm), centre)
    path = path @ np.linalg.inv(path[np.searchsorted(static, reference_volumes[0])])
    if not len(paired):
        transforms[static] = path
        return transforms
    return path[np.maximum(np.searchsorted(static, np.arange(len(acquisition)), side="right") - 1, 0)]


def make_matcher(
    reference: np.ndarray, affine: np.ndarray, acquisition: Acquisition | None = None
) -> Callable[[np.ndarray], Match]:
    """Return a function that rigidly registers a 3D volume of any contrast to the reference.

    The volume must be on the reference's grid. ``acquisition``, if given, identifies the slice axis.
    """
    template = Template(*_canonical_orientation(reference, affine, acquisition))
    return lambda volume: template.match(_canonical_orientation(volume, affine, acquisition)[0])


def register_volumes(
    volumes: np.ndarray, reference: np.ndarray, affine: np.ndarray, acquisition: Acquisition | None = None
) -> list[np.ndarray | None]:
    """Register several volumes rigidly to a reference on the same grid.

    Parameters
    ----------
    volumes
        (X, Y, Z, N), of any contrast.
    reference, affine
        The (X, Y, Z) target, and the voxel-to-world matrix of both.
    acquisition
        If given, it identifies the slice axis.

    Returns
    -------
    transforms
        For each volume, the 4x4 matrix from the reference's world points to its own, or None if it does not
        clearly match.
    """
    matches = map(make_matcher(reference, affine, acquisition), np.moveaxis(volumes, 3, 0))
    return [match.transform if match.agreement >= CLEAR_AGREEMENT else None for match in matches]


def template_volumes(candidates: np.ndarray) -> np.ndarray:
    """Choose up to 12 of these volume indices, evenly spaced, to average into a registration target."""
    return candidates[np.unique(np.linspace(0, len(candidates) - 1, _TEMPLATE_VOLUMES).round().astype(int))]


def _mean_template(series: np.ndarray, affine: np.ndarray, candidates: np.ndarray) -> Template | None:
    """Build the registration target by aligning and averaging some of the volumes ``candidates``.

    The mean is less noisy than any one volume, and intermediate in contrast. Returns None if no two of the
    volumes match.
    """
    volumes = [series[..., volume] for volume in template_volumes(candidates)]
    flat = np.array([volume.ravel()[::7] for volume in volumes], dtype=float)
    flat /= np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-30)
    # Start from the volume that is most similar to the others: it is neither blank nor far out of position.
    first = Template(volumes[int(np.argmax(np.abs(flat @ flat.T).sum(axis=1)))], affine)
    points, total = storage_points(series.shape), np.zeros(series.shape[:3], np.float32, order="F")
    matches = map_in_parallel(first.match, volumes)
    if sum(match.agreement >= CLEAR_AGREEMENT for match in matches) < min(2, len(volumes)):
        return None
    for volume, match in zip(volumes, matches, strict=True):
        if match.agreement >= _MIN_AGREEMENT:
            matrix = np.linalg.inv(affine) @ match.transform @ affine
            total += sample_spline(spline_coefficients(volume), matrix, points).T
    return Template(total, affine)


def _canonical_orientation(
    data: np.ndarray, affine: np.ndarray, acquisition: Acquisition | None
) -> tuple[np.ndarray, np.ndarray]:
    """Flip and transpose an image to near RAS+ with the slice axis last, and return it with its new affine.

    Registration then does not depend on the order in which the file stores its axes. The slice axis is an
    axis of length 1, else that of the slice timing, else the one with the shortest field of view.
    """
    axes = affine[:3, :3]
    nearest = np.abs(axes).argmax(axis=0)
    order = sorted(range(3), key=lambda axis: nearest[axis])
    extents = (np.linalg.norm(axes, axis=0) * data.shape[:3]).round(2)
    if min(data.shape[:3]) == 1:
        slice_axis = int(np.argmin(data.shape[:3]))
    elif acquisition is not None and acquisition.slice_offsets:
        slice_axis = acquisition.slice_axis
    else:
        slice_axis = min(reversed(order), key=lambda axis: extents[axis])
    affine = affine.copy()
    for axis in range(3):
        if axes[nearest[axis], axis] < 0:
            data = np.flip(data, axis)
            affine[:, 3] += affine[:, axis] * (data.shape[axis] - 1)
            affine[:, axis] *= -1
    order = [axis for axis in order if axis != slice_axis] + [slice_axis]
    return data.transpose(*order, *range(3, data.ndim)), affine[:, [*order, 3]]
