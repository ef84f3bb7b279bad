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
_BRAIN_WIDTHS = (0.4, 1, 2.5)
_LEAST_ATT_SPREAD = 0.2  # seconds
_LEAST_FLOW_SPREAD = 0.2
_VOXELS_A_CLASS = 300
_ROUNDS = 24
_MOMENTUM = 0.8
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

    def prior(self) -> Normal:
        """The location and squared scale of one heavy-tailed distribution that stands for the mixture."""
        mean = (self.weights * self.centres).sum(axis=0)
        spread = np.log(self.variances + (self.centres - mean) ** 2)
        return Normal(mean, np.exp((self.weights * spread).sum(axis=0)))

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


def att_centre(observed: Normal, flow: np.ndarray, windows: Windows | None) -> np.ndarray:
    """A quick centre for ATT's prior: from neighbours of like flow, or else the brain's mean."""
    whole, spread = _population(observed, _LEAST_ATT_SPREAD)
    if windows is None:
        return whole.mean
    around = Neighbourhoods(windows, observed, whole.mean[0], spread)
    return around.regressed(_weakness(flow), MIDDLE, around.mean(MIDDLE)).mean


def att_prior(observed: Normal, flow: np.ndarray, windows: Windows | None) -> Mixture:
    """The prior of ATT; without ``windows``, the same for every voxel.

    Weakly perfused voxels say little about ATT and are reached later. A plain mean would give them the ATT of
    their well-perfused neighbours, so each window's mean is moved along its trend with ``flow``.
    """
    whole, spread = _population(observed, _LEAST_ATT_SPREAD)
    options: list[Option] = [(whole, _BRAIN_WIDTHS)]
    classes = _graded(flow, 1)
    if windows is not None:
        around = Neighbourhoods(windows, observed, whole.mean[0], spread)
        near, middle, wide = (around.mean(size) for size in (NEAR, MIDDLE, WIDE))
        options += [
            (near, (0, 0.3, 1)),
            (around.regressed(_weakness(flow), MIDDLE, middle), (0, 0.25, 0.5, 1)),
            (around.regressed(_weakness(flow), WIDE, wide), (0, 0.25, 0.5)),
        ]
        classes = _classes(around.unevenness(middle), flow, 3)
    return _learn(observed, spread, options, classes)


def flow_prior(observed: Normal, windows: Windows, fractions: np.ndarray | None) -> Mixture:
    """The prior of flow, in units of its typical value. (V, 3) tissue ``fractions`` may guide it."""
    whole, spread = _population(observed, _LEAST_FLOW_SPREAD)
    around = Neighbourhoods(windows, observed, whole.mean[0], spread)
    means = [around.mean(size) for size in (NEAR, MIDDLE, WIDE)]
    sharp = around.sharpened(means)
    options = [(whole, _BRAIN_WIDTHS), (sharp, (0, 0.2, 0.45, 1)), (means[MIDDLE], (0, 0.25))]
    others = [means[WIDE], around.low_side(sharp.mean)]
    if fractions is not None:
        others += around.guided(fractions[:, :2], {size: means[size] for size in (MIDDLE, WIDE)})
    options += [(prediction, (0, 0.15)) for prediction in others]
    return _learn(observed, spread, options, _classes(around.unevenness(means[MIDDLE]), sharp.mean, 6))


def _weakness(flow: np.ndarray) -> np.ndarray:
    return 1 / (np.clip(flow, 0, 1.5) + 0.5)


def _learn(observed: Normal, spread: float, options: Sequence[Option], classes: np.ndarray) -> Mixture:
    parts = [(centre, width) for centre, widths in options for width in widths]
    value, noise = observed.mean.astype(np.float32), observed.variance.astype(np.float32)
    centres = np.array([centre.mean for centre, _ in parts], np.float32)
    variances = np.array([centre.variance + spread * width**2 for centre, width in parts], np.float32)
    shared = np.array([c.correlation * np.sqrt(c.variance * noise) for c, _ in parts], np.float32)
    total = variances + noise - 2 * shared
    surprise = (value - centres) ** 2 / (2 * total)
    likelihood = np.exp(np.maximum(surprise.min(axis=0) - surprise, -30)) * np.sqrt(total[0] / total)
    return Mixture(observed, _mixture_weights(likelihood, classes), centres, variances, shared, likelihood)


def _population(observed: Normal, least_spread: float) -> tuple[Prediction, float]:
    """The map's mean, and its variance without noise."""
    value, noise = observed.mean, observed.variance
    trust = 1 / (noise + np.median(noise) + least_spread**2)
    level = np.average(value, weights=trust)
    spread = max(float(np.average((value - level) ** 2 - noise, weights=trust**2)), least_spread**2)
    return Prediction(np.full(len(value), level), np.full(len(value), 1 / trust.sum())), spread


def _classes(unevenness: np.ndarray, flow: np.ndarray, levels: int) -> np.ndarray:
    """(classes, V) shares of kinds of neighbourhood, as many as there are voxels to learn from."""
    most = len(flow) // _VOXELS_A_CLASS
    shares = _graded(unevenness, min(most, 2))[:, None] * _graded(flow, min(most // 2, levels))
    return shares.reshape(-1, len(flow))


def _graded(measure: np.ndarray, count: int) -> np.ndarray:
    """Shares that pass smoothly from one class to the next, so that the map gets no contour lines."""
    low, high = np.quantile(measure, (0.02, 0.98))
    if count < 2 or high - low < 1e-9:
        return np.ones((1, len(measure)), np.float32)
    position = (np.clip((measure - low) / (high - low), 0, 1) * (count - 1)).astype(np.float32)
    return np.maximum(1 - np.abs(position - np.arange(count, dtype=np.float32)[:, None]), 0)


def _mixture_weights(likelihood: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """(components, V) weights by expectation-maximisation, with momentum because that alone is slow."""
    weights = np.full((len(classes), len(likelihood)), 1 / len(likelihood), np.float32)
    sizes, velocity = classes.sum(axis=1, keepdims=True) + 1, np.zeros_like(weights)
    for _ in range(_ROUNDS):
        evidence = np.einsum("cv,cv->v", classes, weights @ likelihood)
        support = (classes / evidence) @ likelihood.T + _PSEUDO_COUNT / weights
        velocity = _MOMENTUM * velocity + 1.5 * np.log(np.clip(support / sizes, 0.5, 2))
        weights *= np.exp(velocity)
        weights /= weights.sum(axis=1, keepdims=True)
    return weights.T @ classes
