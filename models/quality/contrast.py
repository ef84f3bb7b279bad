"""How much of a lesion's contrast a CBF map keeps, measured on the scan itself.

Spherical lesions are inserted into the real differences, and the estimator is run again. Both fits see the
same noise, so the change between them shows what the estimator does to a lesion at this scan's noise level.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ...messages import Message
from ..anatomy.blur import blurred
from ..estimators.contract import Estimate, FitInput
from ..numerics.smoothing import masked_gaussian
from .catalogue import MEASURES

DIAMETERS_MM = (8, 12, 20)
FLOW_DEFICIT = 0.6  # a lesion's flow is lower by this fraction
# Together the lesions fill 4% of an adult brain. Many more would change the priors that the scan gives.
_LESIONS_OF_EACH_SIZE = 10
_MIN_LESIONS_OF_EACH_SIZE = 3
_SPACING_MM = 28.0  # between centres, which leaves healthy tissue between the largest lesions
# The quantiles of smoothed CBF between which a lesion is centred: neither deep white matter nor an artery. A
# narrower range would select the places that noise has raised.
_CENTRE_QUANTILES = (0.4, 0.95)
_POINTS_IN_VOXEL = np.array(list(product((-3 / 8, -1 / 8, 1 / 8, 3 / 8), repeat=3)))


class ContrastKept(NamedTuple):
    """By diameter in mm, the fraction of a lesion's contrast in the CBF map, and in any unsmoothed map."""

    in_map: dict[str, float]
    unsmoothed: dict[str, float] | None


def measure_contrast_kept(
    data: FitInput, estimate: Estimate, fit: Callable[[FitInput], Estimate], blur: Sequence[float] = ()
) -> ContrastKept | None:
    """Insert lesions into a scan's differences, fit it again, and measure how much of their contrast shows.

    The contrast is that of the voxels which are mostly inside a lesion, relative to their true change.

    Parameters
    ----------
    data, estimate
        The scan, and its fit. The fitted signal stands for the true one, which a lesion reduces.
    fit
        The estimator that gave ``estimate``.
    blur
        The readout's decay factor along each axis, if it is known. The lesions are blurred by it.

    Returns
    -------
    ContrastKept or None
        None if the mask is too small for the lesions, or has no flow.
    """
    assert data.differences is not None
    cbf, mask = estimate.maps["cbf"], data.mask
    fractions = place_lesions(cbf, mask, np.array(data.voxel_size[:3]), np.random.default_rng(data.seed))
    if fractions is None:
        return None
    cores = fractions > fractions.max(axis=1, keepdims=True) / 2
    true_changes = FLOW_DEFICIT * (fractions * cores) @ cbf
    if (true_changes <= 0).any():
        return None
    deficit = np.zeros(mask.shape, np.float32)
    deficit[mask] = FLOW_DEFICIT * fractions.sum(axis=0)
    lost_signal = blurred(deficit, tuple(blur))[mask][:, None] * estimate.predicted
    refit = fit(replace(data, differences=data.differences - lost_signal))

    def kept(before: np.ndarray, after: np.ndarray) -> dict[str, float]:
        ratios = cores @ (before - after) / true_changes
        return {str(size): round(float(ratio), 2) for size, ratio in zip(DIAMETERS_MM, ratios, strict=True)}

    unsmoothed = None
    if "cbf" in estimate.unsmoothed:
        unsmoothed = kept(estimate.unsmoothed["cbf"], refit.unsmoothed["cbf"])
    return ContrastKept(kept(cbf, refit.maps["cbf"]), unsmoothed)


def place_lesions(
    cbf: np.ndarray, mask: np.ndarray, voxel_size: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Scatter spheres over well-perfused tissue, and return the (sizes, V) fraction of each voxel in them.

    Parameters
    ----------
    cbf, mask, voxel_size
        (V,) CBF, the (X, Y, Z) mask, and (3,) mm.
    rng
        Chooses the centres.

    Returns
    -------
    numpy.ndarray or None
        None if too few spheres fit, or if one size is too small to be seen in any voxel.
    """
    volume = np.zeros(mask.shape, np.float32)
    volume[mask] = cbf
    smoothed = masked_gaussian(volume, mask, np.ones(3))[mask]
    low, high = np.quantile(smoothed, _CENTRE_QUANTILES)
    positions = np.argwhere(mask) * voxel_size
    free = rng.permutation(positions[(smoothed >= low) & (smoothed <= high)])
    n_sizes, n_placed = len(DIAMETERS_MM), 0
    fractions = np.zeros((n_sizes, len(cbf)))
    while len(free) and n_placed < _LESIONS_OF_EACH_SIZE * n_sizes:
        size = n_placed % n_sizes
        offsets, radius = positions - free[0] - rng.uniform(-0.5, 0.5, 3) * voxel_size, DIAMETERS_MM[size] / 2
        near = (np.abs(offsets) < radius + voxel_size / 2).all(axis=1)
        distances = np.linalg.norm(offsets[near, None] + _POINTS_IN_VOXEL * voxel_size, axis=2)
        fractions[size, near] += (distances < radius).mean(axis=1)
        free, n_placed = free[np.linalg.norm(free - free[0], axis=1) > _SPACING_MM], n_placed + 1
    is_enough = n_placed >= _MIN_LESIONS_OF_EACH_SIZE * n_sizes and fractions.any(axis=1).all()
    return fractions if is_enough else None


def check_contrast(in_map: dict[str, float], unsmoothed: dict[str, float] | None) -> Message | None:
    """Warn if the CBF map keeps under half of the largest lesion's contrast; see ``ContrastKept``."""
    size = str(DIAMETERS_MM[-1])
    if MEASURES["contrast_kept"].is_usual(in_map[size]):
        return None
    text = (
        f"A lesion of {size} mm would keep only {max(in_map[size], 0):.0%} of its contrast in this CBF map, "
        "because noise calls for strong smoothing or the readout blurs the images. Focal changes will look "
        "milder than they are, or be missed."
    )
    if unsmoothed is not None and unsmoothed[size] > in_map[size]:
        text += f" Measure them in the unsmoothed CBF map, which keeps {unsmoothed[size]:.0%}."
    return Message("contrast-lost", text)
