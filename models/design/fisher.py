"""Fisher information and the Cramér-Rao bound, for any signal model with independent Gaussian noise.

Arrays hold one matrix for each sample of the prior, and P is the number of unknown parameters.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

# A matrix with a unit diagonal counts as singular if its determinant is below this. Rounding errors leave
# the determinant of a truly singular one far lower.
_SINGULAR_DETERMINANT = 1e-12


def information(gradients: np.ndarray, precision: ArrayLike) -> np.ndarray:
    """Return the Fisher information (samples, P, P), from the signal's gradients (samples, P, measurements).

    ``precision`` is each measurement's inverse noise variance, multiplied by its number of repeats.
    """
    return (gradients * np.asarray(precision)) @ gradients.swapaxes(-1, -2)


def cramer_rao_bound(fisher: np.ndarray) -> np.ndarray:
    """Invert the Fisher information, to give the lowest covariance (samples, P, P) of unbiased estimates.

    The bound is infinite where the matrix is singular. Each matrix is first scaled to a unit diagonal, so
    that this decision does not depend on the parameters' units.
    """
    scale = np.sqrt(np.einsum("...ii->...i", fisher))
    scale = np.where(scale > 0, scale, 1.0)
    outer = scale[..., :, None] * scale[..., None, :]
    scaled = fisher / outer
    invertible = np.linalg.det(scaled) > _SINGULAR_DETERMINANT
    bound = np.full_like(fisher, np.inf)
    bound[invertible] = np.linalg.inv(scaled[invertible]) / outer[invertible]
    return bound


def standard_deviations(covariance: np.ndarray) -> np.ndarray:
    """Return each parameter's SD (samples, P), which is the square root of the covariance's diagonal."""
    return np.sqrt(np.einsum("...ii->...i", covariance))


def generalised_variance(covariance: np.ndarray, indices: tuple[int, ...]) -> np.ndarray:
    """Return the determinant (samples,) of the covariance of the parameters with these indices.

    This is the D-optimality criterion. For a single parameter it is that parameter's variance.
    """
    block = covariance[:, indices][:, :, indices]
    finite = np.isfinite(block[:, 0, 0])
    determinants = np.full(len(block), np.inf)
    determinants[finite] = np.linalg.det(block[finite])
    return determinants
