"""Tissue fractions from a T1w, by a mixture of pure and two-tissue voxels (after Tohka 2004)."""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from .volume import Volume

# Each class lies between two tissues: grey matter is 0, white matter 1 and CSF 2.
_CLASSES = np.array([(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)])
_SHARES = (np.arange(12) + 0.5) / 12
_BINS = 256
_LEAST_PRIOR = 0.02
# Grey over white matter is 0.6 to 0.8 in an MPRAGE, near 1 in a spin echo or after contrast agent, and
# 1.2 or more in a FLAIR.
_FAINT_RATIO, _REVERSED_RATIO = 0.92, 1.06


def tissue_levels(values: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Rough intensities of the three tissues, from where the template is surest of each."""
    sure = priors >= np.minimum(0.8, 0.9 * priors.max(axis=0))
    # Voxels that should be CSF and are not can only be brighter.
    levels = np.array([np.percentile(values[sure[:, k]], rank) for k, rank in enumerate((50, 50, 25))])
    grey, white, csf = levels
    if not (csf < 0.92 * min(grey, white) and grey < _REVERSED_RATIO * white):
        raise InputError(
            f"its contrast is not T1-weighted: CSF, grey and white matter read {csf:.3g}, {grey:.3g} "
            f"and {white:.3g}"
        )
    return levels


def is_faint(levels: np.ndarray) -> bool:
    """Whether grey and white matter are too alike to be told apart by these intensities."""
    return bool(levels[0] > _FAINT_RATIO * levels[1])


def segment_faint(image: Volume, mask: np.ndarray, priors: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Like ``segment``, but the image gives only the CSF: the template divides the rest."""
    tissue = levels[:2].mean()
    # The first quarter of the way from tissue to CSF is within the tissue's own variation.
    csf = np.clip(((tissue - image.smoothed(0.7).data[mask]) / (tissue - levels[2]) - 0.25) / 0.75, 0, 1)
    # Where the template has neither, as in its sulci, tissue is cortex.
    white = priors[:, 1] / (priors[:, 0] + priors[:, 1] + _LEAST_PRIOR)
    fractions = np.zeros((*image.shape, 3), np.float32)
    fractions[mask] = np.column_stack([(1 - csf) * (1 - white), (1 - csf) * white, csf])
    return fractions


def segment(image: Volume, mask: np.ndarray, priors: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Fractions (X, Y, Z, 3) of grey matter, white matter and CSF.

    ``priors`` (N, 3) are the template's, and ``levels`` are from ``tissue_levels``.
    """
    values = image.data[mask]
    edges = np.linspace(0, levels[1] + 1.5 * (levels[1] - levels[0]), _BINS + 1)
    bins = np.clip((values / edges[1]).astype(np.intp), 0, _BINS - 1)
    centres = (edges[1:] + edges[:-1]) / 2
    levels, noise, weights = _fit_mixture(centres, np.bincount(bins, minlength=_BINS), levels)
    density, _ = _densities(np.clip(centres, levels[2], levels[1]), levels, noise)
    # By class and then voxel, so that every sum runs along memory.
    likelihood = (density.mean(axis=2) * weights).T.astype(np.float32).take(bins, axis=1)
    second_share = (
        ((density * _SHARES).sum(axis=2) / density.sum(axis=2)).T.astype(np.float32).take(bins, axis=1)
    )
    first, second = np.eye(3, dtype=np.float32)[_CLASSES.T]
    fractions, voxels = np.zeros((*image.shape, 3), np.float32), np.flatnonzero(mask)
    belief = atlas = np.ascontiguousarray(priors.T) + np.float32(_LEAST_PRIOR)
    for refine in (True, True, False):
        # Intensity cannot tell grey matter from a mix of the other two; the template and neighbours can.
        root = np.sqrt(belief)
        posterior = likelihood * root[_CLASSES[:, 0]] * root[_CLASSES[:, 1]]
        posterior /= posterior.sum(axis=0)
        fractions.reshape(-1, 3)[voxels] = posterior.T @ first + (posterior * second_share).T @ (
            second - first
        )
        if refine:
            around = image.holding(fractions).smoothed(1.0).data.reshape(-1, 3).take(voxels, axis=0)
            belief = np.sqrt(atlas) * (around.T + np.float32(_LEAST_PRIOR))
    return fractions


def _densities(centres: np.ndarray, levels: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The density (bins, classes, shares) of each intensity, and the fractions (classes, shares, 3)."""
    first, second = np.eye(3)[_CLASSES.T][:, :, None]
    fractions = first + _SHARES[:, None] * (second - first)
    return np.exp(-0.5 * ((centres[:, None, None] - fractions @ levels) / noise) ** 2) + 1e-12, fractions


def _fit_mixture(
    centres: np.ndarray, counts: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """Pure intensities, noise and class weights, by expectation maximisation on the histogram."""
    # The end bins collect vessels, fat and air.
    centres, counts = centres[1:-1], counts[1:-1]
    contrast = levels[1] - levels[0]
    noise, weights = contrast / 5, np.array([0.3, 0.25, 0.05, 0.2, 0.19, 0.01])
    for _ in range(60):
        density, fractions = _densities(centres, levels, noise)
        share = density * weights[:, None]
        share *= (counts / share.sum(axis=(1, 2)))[:, None, None]
        mass, mixes = share.sum(axis=0).ravel(), fractions.reshape(-1, 3)
        moment = np.tensordot(centres, share, 1).ravel()
        levels = np.linalg.solve(mixes.T @ (mixes * mass[:, None]), mixes.T @ moment)
        spread = np.sum(share * (centres[:, None, None] - fractions @ levels) ** 2) / mass.sum()
        noise = max(np.sqrt(spread), contrast / 15)
        weights[:-1] = np.maximum(share.sum(axis=(0, 2)) / mass.sum(), 0.01)[:-1]
    return levels, noise, weights
