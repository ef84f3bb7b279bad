"""A spatial prior that is learnt from the map that it is applied to.

A voxel's prior is a mixture of normal distributions. Their centres are predictions from its neighbours, and
their widths run from none to more than the whole map's spread. The mixture's weights depend on the level and
the unevenness of the neighbourhood, and are those that best predict the scan's own voxels (empirical Bayes).
So even tissue is smoothed much, and edges and lesions little.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .predictors import MIDDLE, NEAR, WIDE, Neighbourhoods, Normal, Prediction, Windows

Option = tuple[Prediction, tuple[float, ...]]  # a centre, and its widths as shares of the map's spread
# Widths and centres are only offered: the scan sets their weights, so they need to span what may occur.
_BRAIN_WIDTHS = (0.4, 1.2)
_LEAST_FLOW_SPREAD = 0.2  # of typical flow: even a uniform brain may hold a lesion
_VOXELS_A_CLASS = 300  # some fifteen for each weight that a class learns
_ROUNDS, _MOMENTUM, _STRIDE = 24, 0.8, 1.5  # of the search for the weights
_PSEUDO_COUNT = 0.1  # keeps every component possible


@dataclass(frozen=True)
class Mixture:
    """Every voxel's prior as (components, V) arrays, and how well each component explains the voxel."""

    observed: Normal
    weights: np.ndarray
    centres: np.ndarray
    variances: np.ndarray
    noise_shared: np.ndarray
    likelihood: np.ndarray

    def posterior(self) -> Normal:
        """Each voxel after its own observation."""
        value, noise = (x.astype(np.float32) for x in (self.observed.mean, self.observed.variance))
        weights = self.weights * self.likelihood
        weights /= weights.sum(axis=0)
        own_noise = noise - self.noise_shared
        pull = own_noise / (self.variances + own_noise - self.noise_shared)
        shifts = pull * (self.centres - value)
        shift = (weights * shifts).sum(axis=0)
        variances = np.maximum(noise - pull * own_noise, 1e-4 * noise) + (shifts - shift) ** 2
        return Normal(self.observed.mean + shift, (weights * variances).sum(axis=0, dtype=float))


def flow_prior(observed: Normal, windows: Windows, guide: np.ndarray | None) -> Mixture:
    """The prior of flow, in units of its typical value. (V, n) measures of tissue may guide it."""
    whole, spread = _population(observed, _LEAST_FLOW_SPREAD)
    around = Neighbourhoods(windows, observed, whole.mean[0], spread)
    means = [around.mean(size) for size in (NEAR, MIDDLE, WIDE)]
    sharp = around.sharpened(means)
    options = [(whole, _BRAIN_WIDTHS), (sharp, (0, 0.2, 0.45, 1, 4)), (means[MIDDLE], (0, 0.25))]
    others = [means[WIDE], around.one_side(sharp.mean, -1, WIDE), around.one_side(sharp.mean, 1, MIDDLE)]
    if guide is not None:
        others += around.guided(guide, {size: means[size] for size in (MIDDLE, WIDE)})
    none = Prediction(0 * whole.mean, whole.variance)  # an infarct, or fluid
    options += [(none, (0,))] + [(prediction, (0, 0.15)) for prediction in others]
    return _learn(
        observed,
        spread,
        options,
        neighbourhood_classes(around.unevenness(means[MIDDLE]), np.sqrt(np.maximum(sharp.mean, 0)), 8),
    )


def _learn(observed: Normal, spread: float, options: Sequence[Option], classes: np.ndarray) -> Mixture:
    parts = [(centre, width) for centre, widths in options for width in widths]
    value, noise = observed.mean.astype(np.float32), observed.variance.astype(np.float32)
    centres = np.array([centre.mean for centre, _ in parts], np.float32)
    variances = np.array([centre.variance + spread * width**2 for centre, width in parts], np.float32)
    shared = np.array([c.correlation * np.sqrt(c.variance * noise) for c, _ in parts], np.float32)
    total = variances + noise - 2 * shared
    surprise = (value - centres) ** 2 / (2 * total)
    likelihood = np.exp(np.maximum(surprise.min(axis=0) - surprise, -30)) * np.sqrt(total[0] / total)
    return Mixture(observed, mixture_weights(likelihood, classes), centres, variances, shared, likelihood)


def _population(observed: Normal, least_spread: float) -> tuple[Prediction, float]:
    """The map's mean, and its variance without noise."""
    value, noise = observed.mean, observed.variance
    trust = 1 / (noise + np.median(noise) + least_spread**2)
    level = np.average(value, weights=trust)
    spread = max(float(np.average((value - level) ** 2 - noise, weights=trust**2)), least_spread**2)
    return Prediction(np.full(len(value), level), np.full(len(value), 1 / trust.sum())), spread


def neighbourhood_classes(
    unevenness: np.ndarray, flow: np.ndarray, levels: int, kinds: int = 2
) -> np.ndarray:
    """(classes, V) shares of kinds of neighbourhood, as many as there are voxels to learn from."""
    most = len(flow) // _VOXELS_A_CLASS
    shares = graded(unevenness, min(most, kinds))[:, None] * graded(
        flow, min(most // kinds, levels), lowest=0
    )
    return shares.reshape(-1, len(flow))


def graded(measure: np.ndarray, count: int, lowest: float = np.inf) -> np.ndarray:
    """Shares that pass smoothly from one class to the next, so that the map gets no contour lines."""
    low, high = np.quantile(measure, (0.02, 0.98))
    low = min(low, lowest)
    if count < 2 or high - low < 1e-9:
        return np.ones((1, len(measure)), np.float32)
    position = (np.clip((measure - low) / (high - low), 0, 1) * (count - 1)).astype(np.float32)
    return np.maximum(1 - np.abs(position - np.arange(count, dtype=np.float32)[:, None]), 0)


def mixture_weights(likelihood: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """(components, V) weights by expectation-maximisation, with momentum because that alone is slow."""
    weights = np.full((len(classes), len(likelihood)), 1 / len(likelihood), np.float32)
    sizes, velocity = classes.sum(axis=1, keepdims=True) + 1, np.zeros_like(weights)
    for _ in range(_ROUNDS):
        evidence = np.einsum("cv,cv->v", classes, weights @ likelihood)
        support = (classes / evidence) @ likelihood.T + _PSEUDO_COUNT / weights
        velocity = _MOMENTUM * velocity + _STRIDE * np.log(np.clip(support / sizes, 0.5, 2))
        weights *= np.exp(velocity)
        weights /= weights.sum(axis=1, keepdims=True)
    return weights.T @ classes
