"""Selecting voxels: reading and writing their time series, and grouping those that are alike.

NIfTI stores a series volume after volume (Fortran order). Plain indexing then jumps through all volumes for
each voxel, which takes three times as long as reading one volume at a time, as is done here.
"""

from __future__ import annotations

import numpy as np

Voxels = np.ndarray | tuple[np.ndarray, ...]  # a 3D mask, or the indices along each axis


def voxel_rows(series: np.ndarray, voxels: Voxels) -> np.ndarray:
    """Return ``series[voxels]``: the time series of V voxels in N volumes, with shape (V, N)."""
    if series.ndim != 4 or not series.flags.f_contiguous:
        return series[voxels]
    volumes, flat_indices = _flatten_volumes(series, voxels)
    return np.ascontiguousarray(volumes.take(flat_indices, axis=1).T)


def put_rows(series: np.ndarray, voxels: Voxels, rows: np.ndarray) -> None:
    """Write (V, N) time series into a 4D series in place, like ``series[voxels] = rows``."""
    if series.ndim != 4 or not series.flags.f_contiguous:
        series[voxels] = rows
        return
    volumes, flat_indices = _flatten_volumes(series, voxels)
    for volume, values in zip(volumes, np.ascontiguousarray(rows.T, series.dtype), strict=True):
        volume[flat_indices] = values


def image_from_rows(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Turn (V,) or (V, N) values into an image that is 0 outside the mask: boolean, or else float32."""
    image = np.zeros(mask.shape + rows.shape[1:], bool if rows.dtype == bool else np.float32, order="F")
    put_rows(image, mask, rows)
    return image


def mean_volume(series: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Return the 3D mean of the volumes with these indices, without copying them first."""
    total = np.zeros_like(series[..., 0], np.result_type(series, np.float32))
    for volume in volumes:
        total += series[..., volume]
    return total / len(volumes)


def _flatten_volumes(series: np.ndarray, voxels: Voxels) -> tuple[np.ndarray, np.ndarray]:
    """Return a view of the series with one row for each volume, and the voxels' indices within a row."""
    if isinstance(voxels, np.ndarray):
        if voxels.shape != series.shape[:3]:
            raise IndexError(
                f"The mask has the shape {voxels.shape} and the series {series.shape}. The mask must match "
                "the first three axes of the series."
            )
        voxels = np.nonzero(voxels)
    return series.T.reshape(series.shape[3], -1), np.ravel_multi_index(voxels, series.shape[:3], order="F")


def group_voxels(*keys: np.ndarray, most: int | None = None) -> list[np.ndarray]:
    """Group the voxels that agree in every key, so that each group can share one table of model signals.

    Parameters
    ----------
    *keys
        (V,) arrays with one value for each voxel, such as slice time and T1.
    most
        The largest size of a group; larger ones are split evenly. None for no limit.

    Returns
    -------
    list of numpy.ndarray
        The voxel indices of each group.
    """
    varying = [key for key in keys if np.ptp(key) > 0]
    order = np.lexsort(varying) if varying else np.arange(len(keys[0]))
    changes = np.any([np.diff(key[order]) != 0 for key in varying], axis=0)
    groups = np.split(order, np.flatnonzero(changes) + 1)
    return [
        part for group in groups for part in np.array_split(group, -(-len(group) // (most or len(group))))
    ]
