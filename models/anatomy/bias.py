"""Correction of a T1w's intensity bias, by fitting a smooth field and tissue classes in turn.

After Van Leemput 1999. The template tells dim cortex from shading, which a histogram alone
cannot.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..numerics.polynomials import polynomial
from .head_search import flatten
from .volume import Volume

_SPACING_MM = 3.0
_DEGREES = (2,) * 4 + (3,) * 4 + (4,) * 12
_LESION_VOXELS = 6  # 18 mm, wider than any sulcus
_LEAST_PRIOR = 0.03
# Grey matter is thinner and less uniform than white; CSF says nothing of the field.
_TRUST = np.array([0.3, 1.0])
# The density, in log intensity, of what is no tissue: vessels, dura and lesions.
_OUTLIER_DENSITY = 0.03


def correct_bias(image: Volume, priors: Volume, lesion: Volume | None = None) -> Volume:
    """Divide by the bias field. ``priors`` holds the template's grey matter, white matter and CSF.

    The voxels of a ``lesion`` are not fitted.
    """
    grid = image.grid(_SPACING_MM)
    coarse, prior = image.on(grid).data, priors.on(grid).data
    mask = (prior.sum(axis=-1) > 0.5) & (coarse > 0)
    # The field would bend to make tissue of a large cavity or tumour.
    mask &= ~ndimage.grey_opening(mask & (flatten(grid.holding(coarse)).data < 0.5), _LESION_VOXELS)
    if lesion is not None:
        mask &= lesion.on(grid).data < 0.5
    points = grid.points(mask)
    log_field = np.zeros(grid.shape, np.float32)
    log_field[mask] = _fit((points - points.mean(axis=0)) / 70, np.log(coarse[mask]), prior[mask])
    # A polynomial runs wild beyond its data, so there the nearest value stands in.
    nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
    extended = np.pad(ndimage.gaussian_filter(log_field[tuple(nearest)], 1.0), (0, 1), mode="edge")
    return image.holding(image.data / grid.holding(np.exp(extended)).on(image).data)


def _fit(offsets: np.ndarray, values: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """The log field, with a mean of 0, by expectation maximisation."""
    bases = {degree: polynomial(offsets, degree)[:, 1:] for degree in set(_DEGREES)}
    trust = _TRUST * priors[:, :2] ** 2 * (priors.sum(axis=1, keepdims=True) > 0.9)
    # Partial volume darkens the brain's rim too. Fitting it for each tissue keeps it out of the field.
    mixing = np.column_stack([np.ones(len(values)), priors])
    field, posterior = np.zeros(len(values)), priors.astype(float) ** 4
    for degree in _DEGREES:
        mass = posterior.sum(axis=0) + 1e-9
        errors = (values - field)[:, None] - (values - field) @ posterior / mass
        variances = (posterior * errors**2).sum(axis=0) / mass + 1e-4
        density = np.exp(-0.5 * errors**2 / variances) / np.sqrt(2 * np.pi * variances)
        posterior = (priors + _LEAST_PRIOR) * density
        posterior /= posterior.sum(axis=1, keepdims=True) + _OUTLIER_DENSITY
        basis = bases[degree]
        terms = basis.shape[1] + 2 * mixing.shape[1]
        normal, pull = np.eye(terms), np.zeros(terms)
        for k, weights in enumerate((trust * posterior[:, :2] / variances[:2]).T):
            used = weights > 1
            design = np.column_stack([basis[used], mixing[used] * (k == 0), mixing[used] * (k == 1)])
            normal += design.T @ (design * weights[used, None])
            pull += design.T @ (weights * errors[:, k])[used]
        field += basis @ np.linalg.solve(normal, pull)[: basis.shape[1]]
        field -= field.mean()
    return field
