"""Gaussian smoothing within a mask."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

_MIN_BLURRED_WEIGHT = 1e-12  # avoids 0 / 0 where the kernel reaches no weighted voxel


def masked_gaussian(image: np.ndarray, weights: np.ndarray, sigmas: float | np.ndarray) -> np.ndarray:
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

    Returns
    -------
    smoothed
        (X, Y, Z): the weighted mean around each voxel. It extends up to 4 standard deviations
        outside the mask, and is 0 beyond that.
    """
    if weights.dtype.kind != "f":
        weights = weights.astype(float)
    total = ndimage.gaussian_filter(np.where(weights > 0, image, 0.0) * weights, sigmas)
    return total / np.maximum(ndimage.gaussian_filter(weights, sigmas), _MIN_BLURRED_WEIGHT)
