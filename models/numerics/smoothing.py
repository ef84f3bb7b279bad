"""Gaussian smoothing of images, and dilation of masks."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, sparse

from .compiled import fill_in_parallel

_TRUNCATE_SDS = 3.0  # the kernel of ``gaussian`` ends here
_MAX_FLOAT32_BALL_VOXELS = 10_000  # with more, the rounding error of a float32 FFT could approach one count
_MIN_BLURRED_WEIGHT = 1e-12  # avoids 0 / 0 where the kernel reaches no weighted voxel


def gaussian(data: np.ndarray, sigmas: float | np.ndarray) -> np.ndarray:
    """Smooth an (X, Y, Z) or (X, Y, Z, C) image along its three spatial axes, and return it as float32.

    ``sigmas`` is the standard deviation in voxels: one number, or one for each axis. The result equals
    ``ndimage.gaussian_filter(mode="nearest", truncate=3)``. That function is slow along axes that are not
    contiguous in memory, so the first two are filtered by sparse matrix products instead.
    """
    source = np.ascontiguousarray(data, np.float32)
    sigma_x, sigma_y, sigma_z = np.broadcast_to(sigmas, 3).tolist()
    along_x, along_y = _gaussian_matrix(data.shape[0], sigma_x), _gaussian_matrix(data.shape[1], sigma_y)
    result = np.empty_like(source)

    def smooth_planes(part: slice) -> None:
        planes = (along_x[part] @ source.reshape(len(source), -1)).reshape(result[part].shape)
        for plane in planes.reshape(*planes.shape[:2], -1):
            plane[:] = along_y @ plane
        ndimage.gaussian_filter(planes, sigma_z, 0, result[part], "nearest", truncate=_TRUNCATE_SDS, axes=[2])

    fill_in_parallel(smooth_planes, result)
    return result


@lru_cache(maxsize=64)
def _gaussian_matrix(length: int, sigma: float) -> sparse.csr_array:
    """Return the banded matrix that smooths a column of ``length`` values."""
    identity = np.eye(length, dtype=np.float32)
    return sparse.csr_array(
        ndimage.gaussian_filter(identity, (sigma, 0), mode="nearest", truncate=_TRUNCATE_SDS)
    )


def masked_gaussian(
    image: np.ndarray, weights: np.ndarray, sigmas: float | np.ndarray, mode: str = "reflect"
) -> np.ndarray:
    """Smooth an image with a Gaussian, using only the voxels that have weight (normalized convolution).

    An ordinary blur darkens the edge of a mask, because it mixes in the zeros outside. Dividing by the
    blurred weights removes that bias.

    Parameters
    ----------
    image
        (X, Y, Z). Values where the weight is 0 are ignored, and may be NaN.
    weights
        (X, Y, Z): a boolean mask, or non-negative weights of order 1.
    sigmas
        Standard deviation of the Gaussian in voxels: one number, or one for each axis.
    mode
        How the grid continues beyond its edge, as in ``scipy.ndimage``.

    Returns
    -------
    smoothed
        (X, Y, Z): the weighted mean around each voxel. It extends up to 4 standard deviations
        outside the mask, and is 0 beyond that.
    """
    if weights.dtype.kind != "f":
        weights = weights.astype(float)
    total = ndimage.gaussian_filter(np.where(weights > 0, image, 0.0) * weights, sigmas, mode=mode)
    return total / np.maximum(ndimage.gaussian_filter(weights, sigmas, mode=mode), _MIN_BLURRED_WEIGHT)


def dilate(mask: np.ndarray, spacing: np.ndarray, radius: float) -> np.ndarray:
    """Return the voxels within ``radius`` mm of a 3D mask whose voxels measure ``spacing`` mm.

    The mask is convolved with a ball by FFT: on a T1w, four times faster than a distance transform.
    """
    reach = np.minimum(radius // spacing, np.array(mask.shape) - 1).astype(int)
    offsets = (step * np.arange(-n, n + 1) for step, n in zip(spacing, reach, strict=True))
    # In float32, a voxel at exactly the radius is not lost to the rounding of a header's voxel size.
    x, y, z = np.ix_(*(np.square(offset).astype(np.float32) for offset in offsets))
    ball = x + y + z <= radius**2
    dtype = np.float32 if ball.sum() < _MAX_FLOAT32_BALL_VOXELS else np.float64
    padded_shape = [fft.next_fast_len(int(n), real=True) for n in mask.shape + reach]
    spectrum = fft.rfftn((mask != 0).astype(dtype), padded_shape)
    spectrum *= fft.rfftn(ball.astype(dtype), padded_shape)
    counts = fft.irfftn(spectrum, padded_shape, overwrite_x=True)
    return counts[tuple(slice(n, n + length) for n, length in zip(reach, mask.shape, strict=True))] > 0.5
