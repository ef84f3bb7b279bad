"""The cost of a fingerprinting schedule: weighted relative SDs, averaged over a prior (Lahiri 2020)."""

from __future__ import annotations

import numpy as np
from scipy.special import exprel

from ..acquisition import Acquisition
from ..kinetics.two_compartment import ATT, FLIP, PARAMETERS, T1, FingerprintModel
from . import fisher
from .fingerprint_options import FingerprintOptions

# The signal steps as ATT passes the edge of a label. A small difference would miss the steps.
_ATT_STEP = 0.02
_RELATIVE_STEP = 1e-6
_IRRATIONALS = (5**0.5 / 2 - 0.5, 2**0.5 - 1)


def draw_samples(options: FingerprintOptions, count: int, rng: np.random.Generator) -> np.ndarray:
    """A Latin hypercube (count, parameters) of the uniform prior."""
    low, high = np.array(options.ranges).T
    cells = rng.permuted(np.tile(np.arange(count)[:, None], len(PARAMETERS)), axis=0)
    return low + (high - low) * (cells + rng.random(cells.shape)) / count


def search_samples(options: FingerprintOptions, count: int, rng: np.random.Generator) -> np.ndarray:
    """A few samples that stand for the prior with little noise.

    ATT, T1 and the flip angle lie on a shifted lattice. The signal is almost linear in the other three,
    which therefore enter the cost through their inverses, and take their harmonic means.
    """
    low, high = np.array(options.ranges).T
    samples = np.tile(low * exprel(np.log(high / low)), (count, 1))
    lattice = (np.arange(count)[:, None] * (1 / count, *_IRRATIONALS) + rng.random(3)) % 1
    curved = [ATT, T1, FLIP]
    samples[:, curved] = low[curved] + (high - low)[curved] * lattice
    return samples


def relative_gradients(
    acquisition: Acquisition, samples: np.ndarray, options: FingerprintOptions
) -> np.ndarray:
    """Each frame's derivative by the logarithm of each parameter: (samples, parameters, frames)."""
    count = len(PARAMETERS)
    steps = _RELATIVE_STEP * samples
    steps[:, ATT] = _ATT_STEP
    # One step up in each parameter, then no step, then a step down in ATT.
    directions = np.vstack([np.eye(count), np.zeros(count), -np.eye(count)[ATT]])
    model = FingerprintModel(acquisition, options.constants)
    signals = model.signals(samples[:, None] + directions * steps[:, None])
    gradients = signals[:, :count] - signals[:, count, None]
    gradients[:, ATT] = (signals[:, ATT] - signals[:, -1]) / 2
    gradients *= (samples / steps)[:, :, None]
    return gradients


def relative_sds(acquisition: Acquisition, samples: np.ndarray, options: FingerprintOptions) -> np.ndarray:
    """The bound on each parameter's SD, in per cent of its value: (samples, parameters)."""
    precision = (100 * options.scan_noise) ** -2.0
    information = [
        fisher.information(relative_gradients(acquisition, batch, options), precision)
        for batch in np.array_split(samples, len(samples) // 256 + 1)
    ]
    return fisher.standard_deviations(fisher.covariance(np.concatenate(information)))


def weighted_cost(sds: np.ndarray, options: FingerprintOptions) -> float:
    """The mean over samples of the weighted sum of relative SDs."""
    return float(sds.mean(axis=0) @ options.weights) if np.isfinite(sds).all() else np.inf
