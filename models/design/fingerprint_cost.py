"""The cost of a fingerprinting schedule: weighted relative SDs, averaged over a prior (Lahiri 2020)."""

from __future__ import annotations

import numpy as np
from scipy.special import exprel

from ..kinetics.two_compartment import ATT, FLIP, PARAMETERS, T1, FingerprintModel
from ..kinetics.two_compartment_physics import Transit
from ..scan.acquisition import Acquisition
from . import fisher
from .fingerprint_options import FingerprintOptions

# The signal steps as ATT passes the edge of a label. A small difference would miss the steps.
_ATT_STEP = 0.02
_RELATIVE_STEP = 1e-6
_DISPERSION_STEP = 0.02  # relative; the arterial label is held in single precision
_SLOWER, _EDGE_FLIP = 2.0, 0.3  # factors on T1 and flip angle
# Of the further unknowns, in their order. All are wide; they only keep the information invertible.
_PRIOR_SDS = np.array([10.0, 1.0, 0.3, 0.3])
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
    """Each frame's derivative by the logarithm of each parameter: (samples, parameters, frames).

    The samples take the slices in turn.

    Unless dispersion is 0, as in the paper, the things that a schedule must tell from flow follow as further
    unknowns: dispersion, M0, a mixture of T1s, and the weakly excited edge of a slice.
    """
    count = len(PARAMETERS)
    steps = _RELATIVE_STEP * samples
    steps[:, ATT] = _ATT_STEP
    # One step up in each parameter, then no step, then a step down in ATT.
    directions = np.vstack([np.eye(count), np.zeros(count), -np.eye(count)[ATT]])

    def model(dispersion: float) -> FingerprintModel:
        # Only the arteries' share is dispersed: the tissue, which sums label over a frame, hardly shows it.
        return FingerprintModel(
            acquisition, options.constants, transit=Transit(dispersion=dispersion), nodes=1
        )

    usual, offsets = model(options.dispersion), np.resize(acquisition.slice_offsets or 0.0, len(samples))
    stepped = usual.signals(samples[:, None] + directions * steps[:, None], offsets[:, None])
    gradients = np.empty((len(samples), count + len(_PRIOR_SDS) * bool(options.dispersion), len(acquisition)))
    signal = stepped[:, count]
    np.subtract(stepped[:, :count], signal[:, None], out=gradients[:, :count])
    gradients[:, ATT] = (stepped[:, ATT] - stepped[:, -1]) / 2
    gradients[:, :count] *= (samples / steps)[:, :, None]
    if options.dispersion:
        wider = model(options.dispersion * (1 + _DISPERSION_STEP)).signals(samples, offsets)
        gradients[:, count], gradients[:, count + 1] = (wider - signal) / _DISPERSION_STEP, signal
        others = np.repeat(samples[:, None], 2, axis=1)
        others[:, 0, T1] *= _SLOWER
        others[:, 1, FLIP] *= _EDGE_FLIP
        gradients[:, count + 2 :] = usual.signals(others, offsets[:, None], labelled=False)
    return gradients


def prior_information(options: FingerprintOptions) -> np.ndarray:
    """What is known beforehand of the rows of ``relative_gradients``, in the units of their products."""
    further = (options.scan_noise / _PRIOR_SDS) ** 2 if options.dispersion else ()
    return np.diag(np.append(np.zeros(len(PARAMETERS)), further))


def relative_sds(acquisition: Acquisition, samples: np.ndarray, options: FingerprintOptions) -> np.ndarray:
    """The bound on each parameter's SD, in per cent of its value: (samples, parameters)."""
    batches, count = np.array_split(samples, len(samples) // 256 + 1), len(PARAMETERS)
    parts = [fisher.information(relative_gradients(acquisition, batch, options), 1.0) for batch in batches]
    total = (np.concatenate(parts) + prior_information(options)) * (100 * options.scan_noise) ** -2.0
    cross = total[:, count:, :count]
    own = total[:, :count, :count] - cross.swapaxes(1, 2) @ np.linalg.solve(total[:, count:, count:], cross)
    return fisher.standard_deviations(fisher.covariance(own))


def weighted_cost(sds: np.ndarray, options: FingerprintOptions) -> float:
    """The mean over samples of the weighted sum of relative SDs."""
    return float(sds.mean(axis=0) @ options.weights) if np.isfinite(sds).all() else np.inf
