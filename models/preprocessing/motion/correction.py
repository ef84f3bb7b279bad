"""Undoing motion and distortion: one cubic resampling, then removal of the error that resampling leaves.

Unsuppressed tissue is a hundred times the perfusion signal, so even a small interpolation error swamps it.
That error is periodic in a voxel's displacement d, and is fitted as sin(2 pi d) and cos(2 pi d) along each
axis, beside a free mean for every contrast.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ...numerics.compiled import map_chunks
from ...numerics.resampling import resample as resample_volume
from ...numerics.voxel_rows import mean_volume, put_rows, voxel_rows
from ...scan.acquisition import Acquisition
from .estimation import contrast_groups, template_volumes
from .splines import grid_points, sample_spline, spline_coefficients

# For a volume's transform: the grid's indices, moved by the distortion, and the Jacobian there.
Distortion = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_NEGLIGIBLE_VOXELS = 1e-4
_TERMS = 6
_FEWEST_SPARE_VOLUMES = _TERMS + 2


def aligned_series(
    series: np.ndarray,
    affine: np.ndarray,
    transforms: np.ndarray,
    acquisition: Acquisition,
    n_threads: int = 1,
    distortion: Distortion | None = None,
) -> tuple[np.ndarray, bool]:
    """A 4D series without its motion, and whether the error of interpolation could be removed too."""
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
    """A template of some volumes, in the reference's position, at a cost that does not grow with them."""
    picks = template_volumes(volumes)
    return apply_transforms(series[..., picks], affine, transforms[picks]).mean(axis=3)


def volumes_on_grid(
    volumes: np.ndarray,
    affine: np.ndarray,
    shape: tuple[int, ...],
    grid_affine: np.ndarray,
    transforms: np.ndarray,
    distortion: Distortion | None = None,
) -> np.ndarray:
    """4D volumes from their own grid straight to their place on another. Much finer ones are averaged."""
    sizes, grid_sizes = (np.sort(np.linalg.norm(matrix[:3, :3], axis=0)) for matrix in (affine, grid_affine))
    finer = bool(max(grid_sizes / sizes) >= 1.5)
    moved = []
    for volume, matrix in zip(np.moveaxis(volumes, 3, 0), transforms, strict=True):
        points, jacobian = distortion(matrix) if distortion else (None, np.float32(1))
        how: dict = {"transform": matrix, "order": 1 if finer else 3, "average": finer, "points": points}
        moved.append(jacobian * resample_volume(volume, affine, shape, grid_affine, **how))
    return np.stack(moved, axis=3)


def apply_transforms(
    series: np.ndarray,
    affine: np.ndarray,
    transforms: np.ndarray,
    n_threads: int = 1,
    distortion: Distortion | None = None,
) -> np.ndarray:
    """Resample each volume of a 4D series at its transform of the grid's world points."""
    points = grid_points(series.shape)
    matrices = np.linalg.inv(affine) @ transforms @ affine
    largest_shifts = (np.abs(matrices - np.eye(4)) @ (*series.shape[:3], 1)).max(axis=1)
    result = np.empty(series.shape, np.float32, order="F")

    def resample(chunk: slice) -> None:
        for volume in range(chunk.start, chunk.stop):
            if distortion or largest_shifts[volume] > _NEGLIGIBLE_VOXELS:
                where, jacobian = distortion(transforms[volume]) if distortion else (points, np.float32(1))
                spline = spline_coefficients(series[..., volume])
                result[..., volume] = jacobian * sample_spline(spline, matrices[volume], where)
            else:
                result[..., volume] = series[..., volume]

    map_chunks(resample, len(matrices), 8, n_threads)
    return result


def remove_interpolation_error(
    series: np.ndarray,
    affine: np.ndarray,
    transforms: np.ndarray,
    acquisition: Acquisition,
    n_threads: int = 1,
) -> bool:
    """Subtract the fitted error from a resampled series, in place. False if there are too few repeats."""
    volumes = acquisition.indices("label", "control")
    groups = np.unique(contrast_groups(acquisition)[volumes], return_inverse=True)[1]
    if len(volumes) - len(set(groups)) < _FEWEST_SPARE_VOLUMES:
        return False
    mean = mean_volume(series, volumes)
    scale = float(np.abs(mean).max())
    if scale == 0:
        return False
    # No interpolation can err by more than the image bends.
    bend = ndimage.maximum_filter(np.abs(mean - ndimage.uniform_filter(mean, 3)), 3) / scale
    head = ndimage.maximum_filter(np.abs(mean), 3) > 0.1 * np.percentile(np.abs(mean), 98)
    voxels = np.argwhere(head.T)[:, ::-1]  # in the order of their storage
    shifts = (np.linalg.inv(affine) @ transforms[volumes] @ affine - np.eye(4))[:, :3]
    to_phase = (2 * np.pi * shifts).transpose(2, 1, 0).reshape(4, -1).astype(np.float32)

    def correct(chunk: slice) -> None:
        where = tuple(voxels[chunk].T)
        rows = voxel_rows(series, where)
        phase = np.column_stack([*where, np.ones(len(where[0]))]).astype(np.float32) @ to_phase
        values = rows.take(volumes, axis=1)
        error = _fitted_error(values / scale, phase.reshape(len(values), 3, -1), groups, bend[where])
        rows[:, volumes] = values - scale * error
        put_rows(series, where, rows)

    map_chunks(correct, len(voxels), max(100_000 // len(volumes), 16), n_threads)
    return True


def _fitted_error(values: np.ndarray, phase: np.ndarray, groups: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Ridge regression for each voxel, shrunk to nothing where its repeats scatter only as noise does."""
    members = np.eye(groups.max() + 1, dtype=np.float32)[groups]
    averaging = members / members.sum(axis=0)
    static = (values @ averaging)[:, groups]
    strength = static / np.maximum(np.sqrt(np.mean(static**2, axis=1, keepdims=True)), 1e-12)
    terms = np.concatenate([np.sin(phase), np.cos(phase) - 1], axis=1) * strength[:, None]
    flat = terms.reshape(-1, len(groups))
    centred = (flat - flat @ averaging @ members.T).reshape(terms.shape)
    scatter = values - static

    gram = (centred @ centred.transpose(0, 2, 1)).astype(float)
    projection = (centred @ scatter[:, :, None]).astype(float)
    size = np.trace(gram, axis1=1, axis2=2) + 1e-20
    total = np.einsum("vn,vn->v", scatter, scatter)

    def ridge(penalty: np.ndarray) -> np.ndarray:
        return np.linalg.solve(gram + (penalty + 1e-5 * size)[:, None, None] * np.eye(_TERMS), projection)

    spare = len(groups) - members.shape[1]
    explained = (ridge(0 * size) * projection).sum(axis=(1, 2))
    noise = np.maximum(total - explained, 0) / (spare - _TERMS)
    prior = np.clip((total - spare * noise) / size, 0, bound**2)
    weights = ridge(noise / (prior + 1e-30)) * (prior > 0)[:, None, None]
    return (weights.transpose(0, 2, 1).astype(np.float32) @ terms)[:, 0]
