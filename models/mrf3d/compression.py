"""Noise whitening and SVD coil compression, a group at a time so that raw data need not fit in memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import InputError

# The covariance is well known from a part of the readouts.
_TR_STRIDE = 5
# Time grows with the coils, and those beyond this share of the energy hardly change the maps.
_ENOUGH_ENERGY = 0.998


@dataclass(frozen=True)
class CompressedCoils:
    """K-space of the virtual coils divided by ``scale``, and the fraction of the energy that they hold."""

    kspace: np.ndarray
    scale: float
    energy_kept: float


def compress_coils(
    read_group: Callable[[int], np.ndarray], n_groups: int, n_virtual: int, noise: np.ndarray | None = None
) -> CompressedCoils:
    """``read_group`` gives (coils, TRs, samples). ``noise`` (coils, samples) is a scan without signal."""
    covariance = np.mean([_covariance(read_group(g)[:, ::_TR_STRIDE]) for g in range(n_groups)], axis=0)
    if not covariance.any():
        raise InputError("k-space holds only zeros. Export the raw data again.")
    whitening = np.eye(len(covariance)) if noise is None else _whitening(noise)
    energies, vectors = np.linalg.eigh(whitening @ covariance @ whitening.conj().T)
    enough = int(np.searchsorted(np.cumsum(energies[::-1]), _ENOUGH_ENERGY * energies.sum())) + 1
    kept = energies[::-1][: min(n_virtual, enough)]
    # Unit scale keeps squares within single precision, whatever the scanner's units.
    scale = float(np.sqrt(kept.sum()))
    mixing = (vectors[:, ::-1][:, : len(kept)].conj().T @ whitening / scale).astype(np.complex64)
    kspace = np.empty((len(mixing), n_groups, *read_group(0).shape[1:]), np.complex64)
    for group in range(n_groups):
        kspace[:, group] = np.tensordot(mixing, read_group(group), 1)
    return CompressedCoils(kspace, scale, float(kept.sum() / energies.sum()))


def _covariance(samples: np.ndarray) -> np.ndarray:
    rows = samples.reshape(len(samples), -1).astype(np.complex128)
    return rows @ rows.conj().T / rows.shape[1]


def _whitening(noise: np.ndarray) -> np.ndarray:
    """Decorrelates the coils at their mean noise level, and drops any that are dead."""
    variances, vectors = np.linalg.eigh(_covariance(noise))
    alive = variances > 1e-6 * variances.max()
    if not alive.any():
        return np.eye(len(noise))
    return (vectors[:, alive] * np.sqrt(variances.mean() / variances[alive])).conj().T
