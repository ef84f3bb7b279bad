"""The cost of a fingerprinting schedule: a weighted sum of relative Cramér-Rao bounds (Lahiri 2020).

Samples of the prior have the shape (samples, 6), in the order of the two-compartment model's parameters.
"""

from __future__ import annotations

import numpy as np
from scipy.special import exprel

from ..kinetics.two_compartment import ATT, FLIP, PARAMETERS, T1, FingerprintModel
from ..kinetics.two_compartment_physics import Transit
from ..scan.acquisition import Acquisition
from . import fisher
from .fingerprint_options import FingerprintOptions

_N_PARAMETERS = len(PARAMETERS)
# Seconds, on each side. The signal jumps where ATT passes the edge of a label, and a finite difference with
# a small step would miss those jumps.
_ATT_STEP = 0.02
_RELATIVE_STEP = 1e-6  # of the other parameters' finite differences
_DISPERSION_STEP = 0.02  # relative; it is large because the arterial signal is stored in single precision
_SLOW_T1_FACTOR = 2.0  # the T1 of a voxel's second tissue, relative to that of its main tissue
_EDGE_FLIP_FACTOR = 0.3  # the flip angle at the edge of a slice, relative to that at its centre
# Of the nuisance parameters: log dispersion, log M0, and the fractions of the second tissue and of the
# slice's edge. All are wide, and serve only to keep the Fisher matrix invertible.
_NUISANCE_PRIOR_SDS = np.array([10.0, 1.0, 0.3, 0.3])
_LATTICE_STEPS = (5**0.5 / 2 - 0.5, 2**0.5 - 1)  # irrational, so that their multiples fill (0, 1) evenly
_BATCH_SAMPLES = 256  # simulated at once, to limit memory


def draw_samples(options: FingerprintOptions, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``count`` samples of the uniform prior, by Latin hypercube sampling."""
    low, high = np.array(options.ranges).T
    cells = rng.permuted(np.tile(np.arange(count)[:, None], _N_PARAMETERS), axis=0)
    return low + (high - low) * (cells + rng.random(cells.shape)) / count


def lattice_samples(options: FingerprintOptions, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``count`` samples that estimate the mean cost with little variance, for use in the search.

    ATT, T1 and the flip angle lie on a randomly shifted lattice. The signal is almost linear in the other
    three parameters, so their relative SDs are inversely proportional to their values. They are therefore
    fixed at their priors' harmonic means.
    """
    low, high = np.array(options.ranges).T
    samples = np.tile(low * exprel(np.log(high / low)), (count, 1))
    lattice = (np.arange(count)[:, None] * (1 / count, *_LATTICE_STEPS) + rng.random(3)) % 1
    nonlinear = [ATT, T1, FLIP]
    samples[:, nonlinear] = low[nonlinear] + (high - low)[nonlinear] * lattice
    return samples


def relative_gradients(scan: Acquisition, samples: np.ndarray, options: FingerprintOptions) -> np.ndarray:
    """Return the signal's derivatives by the logarithm of each parameter, as (samples, unknowns, frames).

    The first six unknowns are the model's parameters. Unless ``options.dispersion`` is 0, as in Lahiri 2020,
    four nuisance parameters follow, which a fit could mistake for flow: dispersion, M0, a second tissue with
    a longer T1, and the weakly excited edge of the slice. Successive samples lie in successive slices.
    """

    def model(dispersion: float) -> FingerprintModel:
        # With one node, only the arterial signal is dispersed. The tissue integrates the label over a frame,
        # so dispersion hardly changes its signal.
        return FingerprintModel(scan, options.constants, transit=Transit(dispersion=dispersion), nodes=1)

    n = _N_PARAMETERS
    steps = _RELATIVE_STEP * samples
    steps[:, ATT] = _ATT_STEP
    # One step up in each parameter, then no step, then a step down in ATT for its central difference.
    directions = np.vstack([np.eye(n), np.zeros(n), -np.eye(n)[ATT]])
    nominal, offsets = model(options.dispersion), np.resize(scan.slice_offsets or 0.0, len(samples))
    stepped = nominal.signals(samples[:, None] + directions * steps[:, None], offsets[:, None])
    signal = stepped[:, n]
    n_nuisance = len(_NUISANCE_PRIOR_SDS) if options.dispersion else 0
    gradients = np.empty((len(samples), n + n_nuisance, len(scan)))
    np.subtract(stepped[:, :n], signal[:, None], out=gradients[:, :n])
    gradients[:, ATT] = (stepped[:, ATT] - stepped[:, -1]) / 2
    gradients[:, :n] *= (samples / steps)[:, :, None]
    if n_nuisance:
        more_dispersed = model(options.dispersion * (1 + _DISPERSION_STEP)).signals(samples, offsets)
        gradients[:, n] = (more_dispersed - signal) / _DISPERSION_STEP
        gradients[:, n + 1] = signal  # the signal is proportional to M0
        static_components = np.repeat(samples[:, None], 2, axis=1)
        static_components[:, 0, T1] *= _SLOW_T1_FACTOR
        static_components[:, 1, FLIP] *= _EDGE_FLIP_FACTOR
        gradients[:, n + 2 :] = nominal.signals(static_components, offsets[:, None], labelled=False)
    return gradients


def prior_information(options: FingerprintOptions) -> np.ndarray:
    """Return the priors' information on the unknowns of ``relative_gradients``, times the noise variance."""
    nuisance = (options.scan_noise / _NUISANCE_PRIOR_SDS) ** 2 if options.dispersion else ()
    return np.diag(np.append(np.zeros(_N_PARAMETERS), nuisance))


def relative_sds(scan: Acquisition, samples: np.ndarray, options: FingerprintOptions) -> np.ndarray:
    """Return the Cramér-Rao bound on each parameter's SD, in per cent of its value, as (samples, 6)."""
    n = _N_PARAMETERS
    batches = np.array_split(samples, len(samples) // _BATCH_SAMPLES + 1)
    parts = [fisher.information(relative_gradients(scan, batch, options), 1.0) for batch in batches]
    total = (np.concatenate(parts) + prior_information(options)) * (100 * options.scan_noise) ** -2.0
    # The Schur complement eliminates the nuisance parameters.
    cross = total[:, n:, :n]
    marginal = total[:, :n, :n] - cross.swapaxes(1, 2) @ np.linalg.solve(total[:, n:, n:], cross)
    return fisher.standard_deviations(fisher.cramer_rao_bound(marginal))


def weighted_cost(sds: np.ndarray, options: FingerprintOptions) -> float:
    """Return the weighted sum of the parameters' relative SDs, averaged over the samples."""
    return float(sds.mean(axis=0) @ options.weights) if np.isfinite(sds).all() else np.inf
