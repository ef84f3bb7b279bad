"""Quality measures of a CBF map and of the series behind it. None stands for "cannot be measured"."""

from __future__ import annotations

import numpy as np

from ..numerics.resampling import FWHM_PER_SIGMA
from ..numerics.smoothing import masked_gaussian
from ..scan.acquisition import Acquisition
from ..scan.physiology import ADULT

TISSUE_THRESHOLD = 0.7
_FEWEST_TISSUE_VOXELS = 10
_LEAST_LEVEL = 0.25  # of the strongest measurement
_QEI_SIGMA_MM = 5.0 / FWHM_PER_SIGMA


def map_measures(
    cbf: np.ndarray,
    mask: np.ndarray,
    voxel_size: tuple[float, ...],
    tissues: np.ndarray | None = None,
    relative: bool = False,
) -> dict[str, float | None]:
    """The measures of a 3D map. ``tissues`` is 4D: fractions of grey matter, white matter and CSF.

    Relative CBF gets only those that do not depend on its scale.
    """
    brain = cbf[mask].astype(float)
    found = {
        "cbf_brain": float(np.median(brain)),
        "spatial_cov_brain": _ratio(brain.std(), brain.mean()),
        "negative_brain": float(np.mean(brain < 0)),
        "mask_volume": float(brain.size * np.prod(voxel_size) / 1000),
    }
    if tissues is not None:
        grey, white, _ = (cbf[inside].astype(float) for inside in _tissue_masks(tissues, mask))
        if white.size:
            found["cbf_wm"] = float(white.mean())
        if grey.size:
            found["cbf_gm"] = float(grey.mean())
            found["spatial_cov_gm"] = _ratio(grey.std(), grey.mean())
            found["negative_gm"] = float(np.mean(grey < 0))
        if grey.size and white.size:
            found["gm_wm_ratio"] = _ratio(grey.mean(), white.mean())
            found["qei"] = quality_index(cbf, mask, voxel_size, tissues)
    scaled = ("cbf_brain", "cbf_gm", "cbf_wm", "qei") if relative else ()
    return {name: value for name, value in found.items() if name not in scaled}


def quality_index(
    cbf: np.ndarray, mask: np.ndarray, voxel_size: tuple[float, ...], tissues: np.ndarray
) -> float:
    """Dolui's QEI, from 0 (unusable) to 1, for CBF in mL/100 g/min."""
    sigma = _QEI_SIGMA_MM / np.array(voxel_size)
    smooth = masked_gaussian(cbf, mask, sigma)
    parts = [smooth[inside] for inside in _tissue_masks(tissues, mask)]
    grey = parts[0]
    expected = (ADULT.grey_to_white_cbf * tissues[..., 0] + tissues[..., 1])[mask]
    if not (grey.size and grey.mean() > 0 and smooth[mask].std() > 0 and expected.std() > 0):
        return 0.0
    similarity = max(np.corrcoef(smooth[mask], expected)[0, 1], 0.0)
    parts = [part for part in parts if part.size]
    pooled = sum(part.var() * part.size for part in parts) / sum(part.size - 1 for part in parts)
    dispersion, negative = pooled / grey.mean(), np.mean(grey < 0)
    structure = 1 - np.exp(-3.0126 * similarity**2.4419)
    return float(np.cbrt(structure * np.exp(-0.054 * dispersion**0.9272 - 2.8478 * negative**0.5196)))


def repeat_variance(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, int]:
    """Variance along the last axis among columns of the same group, pooled, and its degrees of freedom."""
    labels = np.unique(groups)
    freedom = len(groups) - len(labels)
    squares = sum(values[..., groups == label].var(axis=-1) * np.sum(groups == label) for label in labels)
    return np.asarray(squares) / max(freedom, 1), freedom


def temporal_snr(differences: np.ndarray, groups: np.ndarray) -> float | None:
    """The median over voxels of the mean difference over its SD among repeats of one measurement.

    ``differences`` is (voxels, pairs), and ``groups`` numbers each pair's measurement.
    """
    variance, _ = repeat_variance(differences, groups)
    noisy = variance > 0
    if not noisy.any():
        return None
    return float(np.median(differences.mean(axis=1)[noisy] / np.sqrt(variance[noisy])))


def signal_measures(differences: np.ndarray, groups: np.ndarray) -> dict[str, float | None]:
    """The median SNR and the negative share of the mean of (voxels, pairs), whatever the estimator.

    Measurements at which the brain has little signal are left out, as they count for little in a fit.
    """
    counts = np.bincount(groups)
    levels = np.bincount(groups, differences.mean(axis=0)) / counts
    weights = ((levels >= _LEAST_LEVEL * levels.max()) | (levels.max() <= 0))[groups].astype(float)
    weights /= weights.sum()
    mean, (variance, freedom) = differences @ weights, repeat_variance(differences, groups)
    snr = None
    if freedom >= 2 and (noisy := variance > 0).any():
        snr = float(np.median(mean[noisy] / np.sqrt(variance[noisy] * (weights**2).sum())))
    return {"snr": snr, "negative_signal": float(np.mean(mean < 0))}


def dvars(series: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """The RMS change of (voxels, volumes) since the volume before, at a median intensity of 1000.

    Contrast changes with the delay, so where every delay is repeated its mean image is taken off first.
    """
    level, groups = np.median(np.abs(series).mean(axis=1)), acquisition.measurement_groups()
    if acquisition.readout.is_subtracted and np.all(np.bincount(groups[groups >= 0]) > 1):
        series = series.copy()
        for group in np.unique(groups):
            series[:, groups == group] -= series[:, groups == group].mean(axis=1, keepdims=True)
    change = np.sqrt(np.mean(np.square(np.diff(series, axis=1)), axis=0, dtype=float))
    return np.concatenate([[np.nan], change * (1000 / level if level > 0 else np.nan)])


def _tissue_masks(tissues: np.ndarray, mask: np.ndarray) -> list[np.ndarray]:
    """Nearly pure voxels of each tissue, or none where there are too few to measure."""
    masks = [mask & (tissues[..., tissue] > TISSUE_THRESHOLD) for tissue in range(3)]
    return [inside & (inside.sum() >= _FEWEST_TISSUE_VOXELS) for inside in masks]


def _ratio(above: float, below: float) -> float | None:
    return float(above / below) if below > 0 else None
