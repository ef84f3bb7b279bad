"""Correcting motion and distortion: one cubic resampling, then removal of its interpolation error.

Unsuppressed tissue is a hundred times brighter than the perfusion signal, so even a small interpolation error
matters. That error is periodic in a voxel's displacement d, measured in voxels. It is fitted by sin(2 pi d)
and cos(2 pi d) along each axis, together with a separate mean for every contrast.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, ndimage

from ...numerics.compiled import map_chunks
from ...numerics.resampling import resample as resample_volume
from ...numerics.voxel_rows import mean_volume, put_rows, voxel_rows
from ...scan.acquisition import Acquisition
from .estimation import template_volumes
from .splines import sample_spline, spline_coefficients, storage_points

# Takes a volume's 4x4 motion transform. Returns the grid's indices (X, Y, Z, 3) displaced by the distortion,
# and the Jacobian (X, Y, Z) that corrects the intensity. See ``Warp.undo``.
Distortion = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_NEGLIGIBLE_SHIFT_VOXELS = 1e-4  # a volume that moved less is copied without interpolation
_AVERAGING_SIZE_RATIO = 1.5  # target over source voxel size, from which voxels are averaged
_N_ERROR_TERMS = 6  # a sine and a cosine for each axis
_MIN_DEGREES_OF_FREEDOM = _N_ERROR_TERMS + 2  # volumes less contrasts, so that the noise can be estimated too
_MIN_FOR_TRENDS = 30  # degrees of freedom; a shorter series has too few to spare, and little time to drift


def aligned_series(
    series: np.ndarray,
    affine: np.ndarray,
    transforms: np.ndarray,
    acquisition: Acquisition,
    n_threads: int = 1,
    distortion: Distortion | None = None,
) -> tuple[np.ndarray, bool]:
    """Correct a series for motion and distortion, and remove the interpolation error where possible.

    Parameters
    ----------
    series, affine
        The (X, Y, Z, N) series and its voxel-to-world matrix.
    transforms
        (N, 4, 4), from world points of the reference to those of each volume.
    acquisition
        The series' timing table.
    n_threads
        The number of threads.
    distortion
        The susceptibility distortion to correct in the same interpolation, if any.

    Returns
    -------
    aligned
        (X, Y, Z, N), float32.
    error_removed
        Whether the interpolation error was fitted and subtracted.
    """
    aligned = apply_transforms(series, affine, transforms, n_threads, distortion)
    if distortion:
        # A scanner's CBF is a ratio of two images, in which the Jacobian has already cancelled.
        for volume in acquisition.indices("cbf"):
            aligned[..., volume] /= distortion(transforms[volume])[1]
    if np.allclose(transforms, np.eye(4)):
        return aligned, False
    return aligned, remove_interpolation_error(aligned, affine, transforms, acquisition, n_threads)


def aligned_mean(
    series: np.ndarray, affine: np.ndarray, transforms: np.ndarray, volumes: np.ndarray
) -> np.ndarray:
    """Return the motion-corrected 3D mean of up to 12 of the given volumes, as a target for registration.

    Parameters
    ----------
    series, affine, transforms
        As for ``aligned_series``, for the whole series.
    volumes
        The indices of the volumes to choose from.
    """
    chosen = template_volumes(volumes)
    return apply_transforms(series[..., chosen], affine, transforms[chosen]).mean(axis=3)


def volumes_on_grid(
    volumes: np.ndarray,
    affine: np.ndarray,
    shape: tuple[int, ...],
    grid_affine: np.ndarray,
    transforms: np.ndarray,
    distortion: Distortion | None = None,
) -> np.ndarray:
    """Resample volumes, such as a separate M0, onto another grid in one interpolation.

    The interpolation is cubic, unless the source's voxels are much smaller; then they are averaged.

    Parameters
    ----------
    volumes, affine
        The (X, Y, Z, N) source and its voxel-to-world matrix.
    shape, grid_affine
        The target grid.
    transforms
        (N, 4, 4), from world points of the target to those of each volume.
    distortion
        The source's distortion, defined on the target grid, if any.

    Returns
    -------
    resampled
        The N volumes on the target grid.
    """
    sizes, grid_sizes = (np.sort(np.linalg.norm(matrix[:3, :3], axis=0)) for matrix in (affine, grid_affine))
    finer = bool(max(grid_sizes / sizes) >= _AVERAGING_SIZE_RATIO)
    moved = []
    for volume, matrix in zip(np.moveaxis(volumes, 3, 0), transforms, strict=True):
        points, jacobian = distortion(matrix) if distortion else (None, np.float32(1))
        options: dict = {"transform": matrix, "order": 1 if finer else 3, "average": finer, "points": points}
        moved.append(jacobian * resample_volume(volume, affine, shape, grid_affine, **options))
    return np.stack(moved, axis=3)


def apply_transforms(
    series: np.ndarray,
    affine: np.ndarray,
    transforms: np.ndarray,
    n_threads: int = 1,
    distortion: Distortion | None = None,
) -> np.ndarray:
    """Resample every volume of a series to the reference position with cubic splines.

    Parameters
    ----------
    series, affine, transforms, n_threads, distortion
        As for ``aligned_series``.

    Returns
    -------
    resampled
        (X, Y, Z, N), float32.
    """
    points = storage_points(series.shape)
    matrices = np.linalg.inv(affine) @ transforms @ affine
    largest_shifts = (np.abs(matrices - np.eye(4)) @ (*series.shape[:3], 1)).max(axis=1)
    result = np.empty(series.shape, np.float32, order="F")

    def resample(chunk: slice) -> None:
        for volume in range(chunk.start, chunk.stop):
            image, matrix = series[..., volume], matrices[volume]
            if distortion:
                where, jacobian = distortion(transforms[volume])
                image = jacobian * sample_spline(spline_coefficients(image), matrix, where)
            elif largest_shifts[volume] > _NEGLIGIBLE_SHIFT_VOXELS:
                image = sample_spline(spline_coefficients(image), matrix, points).T
            result[..., volume] = image

    map_chunks(resample, len(matrices), 8, n_threads)
    return result


def remove_interpolation_error(
    series: np.ndarray,
    affine: np.ndarray,
    transforms: np.ndarray,
    acquisition: Acquisition,
    n_threads: int = 1,
) -> bool:
    """Fit the interpolation error of the label and control volumes, and subtract it in place.

    Parameters
    ----------
    series
        (X, Y, Z, N), already resampled by ``apply_transforms``.
    affine, transforms, acquisition, n_threads
        As for ``aligned_series``.

    Returns
    -------
    bool
        False if nothing was done, because the series is empty or its contrasts have too few repeats.
    """
    volumes = acquisition.indices("label", "control")
    groups = np.unique(acquisition.readout.contrast_groups()[volumes], return_inverse=True)[1]
    if len(volumes) - len(set(groups)) < _MIN_DEGREES_OF_FREEDOM:
        return False
    mean = mean_volume(series, volumes)
    scale = float(np.abs(mean).max())
    if scale == 0:
        return False
    # The interpolation error cannot exceed the image's local curvature, which therefore bounds the fit.
    curvature = ndimage.maximum_filter(np.abs(mean - ndimage.uniform_filter(mean, 3)), 3) / scale
    head = ndimage.maximum_filter(np.abs(mean), 3) > 0.1 * np.percentile(np.abs(mean), 98)
    voxels = np.argwhere(head.T)[:, ::-1]  # in storage order, for fast access
    shifts = (np.linalg.inv(affine) @ transforms[volumes] @ affine - np.eye(4))[:, :3]
    to_phase = (2 * np.pi * shifts).transpose(2, 1, 0).reshape(4, -1).astype(np.float32)

    in_head = np.flatnonzero(head.T)
    levels = np.array([series[..., volume].T.take(in_head).mean(dtype=float) for volume in volumes])
    trends = _global_trends(levels, groups)

    def correct(chunk: slice) -> None:
        where = tuple(voxels[chunk].T)
        rows = voxel_rows(series, where)
        phase = np.column_stack([*where, np.ones(len(where[0]))]).astype(np.float32) @ to_phase
        values = rows.take(volumes, axis=1)
        error = _fit_interpolation_error(
            values / scale, phase.reshape(len(values), 3, -1), groups, curvature[where], trends
        )
        rows[:, volumes] = values - scale * error
        put_rows(series, where, rows)

    map_chunks(correct, len(voxels), max(100_000 // len(volumes), 16), n_threads)
    return True


def _global_trends(levels: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return an orthonormal (N, K) basis of linear drift and of the changes in the head's (N,) mean signal.

    Drift and a BOLD response are slow, as most motion is. If they were fitted as interpolation error, each
    sudden movement would put a false jump into the series.
    """
    counts = np.bincount(groups)
    if len(groups) - len(counts) < _MIN_FOR_TRENDS:
        return np.zeros((len(groups), 0), np.float32)
    typical = (np.bincount(groups, levels) / counts)[groups]
    trends = np.column_stack([levels, typical * np.linspace(-1, 1, len(groups))])
    trends -= np.column_stack([(np.bincount(groups, trend) / counts)[groups] for trend in trends.T])
    return linalg.orth(trends, 1e-6).astype(np.float32)


def _fit_interpolation_error(
    values: np.ndarray, phase: np.ndarray, groups: np.ndarray, bound: np.ndarray, trends: np.ndarray
) -> np.ndarray:
    """Fit the periodic interpolation error of V voxels in N volumes, by ridge regression in each voxel.

    The fit shrinks to 0 where a voxel's repeats vary no more than noise explains.

    Parameters
    ----------
    values
        (V, N) resampled intensities.
    phase
        (V, 3, N): 2 pi times the displacement in voxels along each axis.
    groups
        (N,) contrast group of each volume, numbered from 0.
    bound
        (V,) upper limit on the prior SD of the coefficients, in the units of ``values``.
    trends
        (N, K) from ``_global_trends``. They are fitted too, but are not part of the error.

    Returns
    -------
    error
        (V, N), to be subtracted from ``values``.
    """
    membership = np.eye(groups.max() + 1, dtype=np.float32)[groups]
    averaging = membership / membership.sum(axis=0)
    static = (values @ averaging)[:, groups]
    relative_signal = static / np.maximum(np.sqrt(np.mean(static**2, axis=1, keepdims=True)), 1e-12)
    terms = np.concatenate([np.sin(phase), np.cos(phase) - 1], axis=1) * relative_signal[:, None]
    flat = terms.reshape(-1, len(groups))
    centred = (flat - flat @ averaging @ membership.T - flat @ trends @ trends.T).reshape(terms.shape)
    deviations = values - static
    deviations -= deviations @ trends @ trends.T

    gram = (centred @ centred.transpose(0, 2, 1)).astype(float)
    projection = (centred @ deviations[:, :, None]).astype(float)
    gram_trace = np.trace(gram, axis1=1, axis2=2) + 1e-20
    total = np.einsum("vn,vn->v", deviations, deviations)

    def ridge(penalty: np.ndarray) -> np.ndarray:
        return np.linalg.solve(
            gram + (penalty + 1e-5 * gram_trace)[:, None, None] * np.eye(_N_ERROR_TERMS), projection
        )

    # Empirical Bayes: a nearly unpenalized fit gives the noise variance, and the variance in excess of the
    # noise gives the prior variance of the coefficients.
    degrees_of_freedom = len(groups) - membership.shape[1] - trends.shape[1]
    explained = (ridge(0 * gram_trace) * projection).sum(axis=(1, 2))
    noise_variance = np.maximum(total - explained, 0) / (degrees_of_freedom - _N_ERROR_TERMS)
    prior_variance = np.clip((total - degrees_of_freedom * noise_variance) / gram_trace, 0, bound**2)
    weights = ridge(noise_variance / (prior_variance + 1e-30)) * (prior_variance > 0)[:, None, None]
    return (weights.transpose(0, 2, 1).astype(np.float32) @ terms)[:, 0]
