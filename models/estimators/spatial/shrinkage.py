"""Empirical Bayes shrinkage of a noisy flow map towards predictions from each voxel's neighbours.

A voxel's prior is a mixture of normal distributions. Their centres are the leave-one-out predictions of
``predictors``, and their SDs run from zero to several times the SD of the whole map. The mixture weights
maximise the marginal likelihood of the map itself. They are estimated separately for classes of
neighbourhood, so uniform tissue is smoothed strongly, and edges and lesions only a little. The local mean of
what the shrinkage removed is then added back, which restores most of the contrast of a lesion.

This is the last step in the ``bayes`` estimate of CBF. The prior on ATT reuses the classes and the estimation
of the weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .predictors import MIDDLE, NEAR, WIDE, NeighbourPredictor, Normal, Prediction, Windows

# A centre, and the SD of each mixture component that has this centre, as a multiple of the map's SD.
ComponentFamily = tuple[Prediction, tuple[float, ...]]

_MIN_FLOW_SD = 0.2  # floor on the map's SD, as a fraction of typical flow: a uniform brain may hold a lesion
_FLOW_CLASSES = 8  # the most classes of neighbourhood by their level of flow
_VOXELS_PER_CLASS = 300  # about fifteen for each weight that has to be estimated
_EM_ITERATIONS = 24
_EM_MOMENTUM = 0.8
_EM_STEP_SIZE = 1.5  # relative to a plain expectation-maximisation (EM) step in the log weights
_PSEUDO_COUNT = 0.1  # voxels added to every component, so that no weight falls to zero


@dataclass(frozen=True)
class _Components:
    """The C normal components of every voxel's prior. All arrays are (C, V).

    Attributes
    ----------
    centres, variances
        The variance includes the noise of the prediction that gives the centre.
    noise_covariances
        Between the noise of that prediction and the noise of the voxel.
    likelihood
        The marginal likelihood of the voxel's value under each component, up to a factor for each voxel.
    """

    centres: np.ndarray
    variances: np.ndarray
    noise_covariances: np.ndarray
    likelihood: np.ndarray


def shrink_flow(observed: Normal, windows: Windows, covariates: np.ndarray | None) -> Normal:
    """Estimate a spatial mixture prior from a flow map, and return each voxel's flow under it.

    Parameters
    ----------
    observed
        (V,) voxelwise estimates and their noise variances, in units of the brain's typical flow.
    windows
        Of the map's mask.
    covariates
        (V, n) measures of tissue, such as tissue fractions. They count only as far as they predict the map.

    Returns
    -------
    Normal
        (V,) non-negative estimates and their expected squared errors, in the same units.
    """
    map_mean, map_variance = _map_moments(observed)
    predictor = NeighbourPredictor(windows, observed, map_mean, map_variance)
    means = [predictor.window_mean(size) for size in (NEAR, MIDDLE, WIDE)]
    regression = predictor.regression(means)
    further = [predictor.low_side_mean(regression.mean)]
    if covariates is not None:
        further += predictor.tissue_scaled_means(covariates, {size: means[size] for size in (MIDDLE, WIDE)})
    no_flow = Prediction(*np.zeros((2, len(observed.mean))))  # an infarct, or CSF
    # The data set the weights, so these SDs only have to span what can occur.
    families: list[ComponentFamily] = [
        (regression, (0, 0.2, 0.45, 1, 4)),
        (no_flow, (0,)),
        *((prediction, (0, 0.15)) for prediction in further),
    ]
    components = _build_components(observed, map_variance, families)
    classes = neighbourhood_classes(
        predictor.heterogeneity(means[MIDDLE]), np.sqrt(np.maximum(regression.mean, 0)), _FLOW_CLASSES
    )
    posterior = _posterior(observed, components, mixture_weights(components.likelihood, classes))
    flow = posterior.mean
    if covariates is not None:  # restore each tissue's mean, which the shrinkage draws towards the others'
        flow = flow + predictor.tissue_pattern(covariates, observed.mean - flow)
    flow = _restore_local_means(flow, observed, windows, map_variance)
    # The expected squared error of any estimate is the variance plus its squared distance from the mean.
    return Normal(flow, posterior.variance + (flow - posterior.mean) ** 2)


def _restore_local_means(
    shrunk: np.ndarray, observed: Normal, windows: Windows, map_variance: float
) -> np.ndarray:
    """Add the smoothed residuals back to a (V,) shrunk map (twicing), and keep it non-negative.

    Each voxel of a lesion is too noisy to resist its prior, but together they leave residuals of one sign.
    Their local mean has little noise, so adding it returns much of the lesion's contrast at a small cost. It
    also offsets the rise that clipping at zero causes in weakly perfused tissue. ``map_variance`` is from
    ``_map_moments``.
    """
    flow, weight = np.maximum(shrunk, 0), 1 / observed.variance
    # The last term is a prior on the local mean, so that nothing is added where even that mean is mere noise.
    total_weight = weight + windows.neighbour_sum(weight, MIDDLE) + 1 / map_variance
    residual = weight * (observed.mean - flow)
    return np.maximum(flow + (residual + windows.neighbour_sum(residual, MIDDLE)) / total_weight, 0)


def _map_moments(observed: Normal) -> tuple[float, float]:
    """Return the map's mean, and the variance across voxels that it would have without noise."""
    value, noise = observed.mean, observed.variance
    weight = 1 / (noise + np.median(noise) + _MIN_FLOW_SD**2)
    mean = float(np.average(value, weights=weight))
    return mean, max(float(np.average((value - mean) ** 2 - noise, weights=weight**2)), _MIN_FLOW_SD**2)


def _build_components(
    observed: Normal, map_variance: float, families: Sequence[ComponentFamily]
) -> _Components:
    """Make one component for each centre and SD, and compute how well it explains each voxel."""
    pairs = [(centre, sd) for centre, sds in families for sd in sds]
    value, noise = observed.mean.astype(np.float32), observed.variance.astype(np.float32)
    centres = np.array([centre.mean for centre, _ in pairs], np.float32)
    variances = np.array([centre.variance + map_variance * sd**2 for centre, sd in pairs], np.float32)
    covariances = np.array(
        [centre.correlation * np.sqrt(centre.variance * noise) for centre, _ in pairs], np.float32
    )
    residual_variance = variances + noise - 2 * covariances
    exponent = (value - centres) ** 2 / (2 * residual_variance)
    normalisation = np.sqrt(residual_variance[0] / residual_variance)
    likelihood = np.exp(np.maximum(exponent.min(axis=0) - exponent, -30)) * normalisation
    return _Components(centres, variances, covariances, likelihood)


def _posterior(observed: Normal, components: _Components, prior_weights: np.ndarray) -> Normal:
    """Return the mean and variance of each voxel's posterior, given (C, V) weights of the components."""
    value, noise = observed.mean.astype(np.float32), observed.variance.astype(np.float32)
    weights = prior_weights * components.likelihood
    weights /= weights.sum(axis=0)
    # Noise that the neighbours share is in the prediction too, so shrinkage cannot remove it.
    removable_noise = noise - components.noise_covariances
    shrinkage = removable_noise / (components.variances + removable_noise - components.noise_covariances)
    shifts = shrinkage * (components.centres - value)
    mean_shift = (weights * shifts).sum(axis=0)
    variances = np.maximum(noise - shrinkage * removable_noise, 1e-4 * noise) + (shifts - mean_shift) ** 2
    return Normal(observed.mean + mean_shift, (weights * variances).sum(axis=0, dtype=float))


def neighbourhood_classes(
    heterogeneity: np.ndarray, level: np.ndarray, level_bins: int, heterogeneity_bins: int = 2
) -> np.ndarray:
    """Assign voxels softly to classes, for each of which separate mixture weights are estimated.

    Parameters
    ----------
    heterogeneity, level
        (V,) measures of how much each voxel's neighbourhood varies, and of its flow or signal.
    level_bins, heterogeneity_bins
        The most bins of each measure. A small mask gets fewer, so that each class has enough voxels.

    Returns
    -------
    numpy.ndarray
        (classes, V) memberships, which sum to 1 in each voxel. There is a class for each pair of bins.
    """
    max_classes = len(level) // _VOXELS_PER_CLASS
    by_heterogeneity = soft_bins(heterogeneity, min(max_classes, heterogeneity_bins))
    by_level = soft_bins(level, min(max_classes // heterogeneity_bins, level_bins), lowest=0)
    return (by_heterogeneity[:, None] * by_level).reshape(-1, len(level))


def soft_bins(values: np.ndarray, n_bins: int, lowest: float = np.inf) -> np.ndarray:
    """Assign (V,) values to bins by linear interpolation, and return (bins, V) memberships.

    The bins' centres are evenly spaced from the 2nd percentile, or from ``lowest`` if that is lower, to the
    98th. Hard bins would leave contour lines in a map. Constant values get a single bin.
    """
    low, high = np.quantile(values, (0.02, 0.98))
    low = min(low, lowest)
    if n_bins < 2 or high - low < 1e-9:
        return np.ones((1, len(values)), np.float32)
    position = (np.clip((values - low) / (high - low), 0, 1) * (n_bins - 1)).astype(np.float32)
    return np.maximum(1 - np.abs(position - np.arange(n_bins, dtype=np.float32)[:, None]), 0)


def mixture_weights(likelihood: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Estimate the weights of a mixture prior by maximum marginal likelihood (empirical Bayes).

    The method is expectation-maximisation, with momentum because the plain iteration converges slowly.

    Parameters
    ----------
    likelihood
        (C, V) marginal likelihood of each voxel under each component.
    classes
        (classes, V) memberships. Each class has its own weights.

    Returns
    -------
    numpy.ndarray
        (C, V) prior weights: for each voxel, the mean of its classes' weights.
    """
    weights = np.full((len(classes), len(likelihood)), 1 / len(likelihood), np.float32)
    class_sizes, velocity = classes.sum(axis=1, keepdims=True) + 1, np.zeros_like(weights)
    for _ in range(_EM_ITERATIONS):
        marginal = np.einsum("cv,cv->v", classes, weights @ likelihood)
        gradient = (classes / marginal) @ likelihood.T + _PSEUDO_COUNT / weights
        # A plain EM step would multiply the weights by gradient / class_sizes.
        velocity = _EM_MOMENTUM * velocity + _EM_STEP_SIZE * np.log(np.clip(gradient / class_sizes, 0.5, 2))
        weights *= np.exp(velocity)
        weights /= weights.sum(axis=1, keepdims=True)
    return weights.T @ classes
