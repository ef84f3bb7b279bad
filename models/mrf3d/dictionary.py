"""The dictionary's grids, and the temporal subspace that its signals span."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .epg import fisp_signals
from .sequence import PulseTrain

B1_RANGE = (0.5, 1.5)
B1_STEP = 0.05
# Milliseconds, as (first, last, step).
_T1_SPANS = ((20, 3000, 20), (3200, 5000, 200))
_T2_SPANS = ((10, 200, 2), (220, 1000, 20), (1050, 2000, 50), (2100, 4000, 100))
# Neighbouring entries are so alike that a seventh of them gives the same basis.
_BASIS_STRIDE = 7
# Parenchyma and CSF as (share, T1, T2), each spread widely about these values.
_TISSUES = ((0.7, 1.0, 0.07), (0.25, 3.5, 1.2))
_SHARE_OF_ANY_ENTRY = 0.05
_LOG_SPREAD = 0.5
_FIRST_TRS = 10
_EQUILIBRIUM_EXCESS = 1.1


def relaxation_grid() -> tuple[np.ndarray, np.ndarray]:
    """T1 and T2 of each entry in seconds: the grids of Cao 2022, less the entries with T2 above T1."""
    axes = (
        np.concatenate([np.arange(first, last + 1, step) for first, last, step in spans])
        for spans in (_T1_SPANS, _T2_SPANS)
    )
    t1, t2 = np.meshgrid(*axes, indexing="ij")
    return t1[t2 <= t1] / 1000, t2[t2 <= t1] / 1000


@dataclass(frozen=True)
class Subspace:
    """Real temporal basis functions, as (2, TRs, rank): for a group from equilibrium, and for later ones.

    ``states`` gives each group's index into the first axis. The functions are orthonormal over the TRs,
    on average over the groups.
    """

    functions: np.ndarray
    states: np.ndarray

    @property
    def basis(self) -> np.ndarray:
        """The functions for every readout, as (groups, TRs, rank)."""
        return self.functions[self.states]

    @property
    def projection(self) -> np.ndarray:
        """What turns signals (2, TRs) into coefficients, as (2, TRs, rank)."""
        return state_shares(self.states)[:, None, None] * self.functions


def group_states(n_groups: int, from_equilibrium: bool) -> np.ndarray:
    """0 for a group that starts from equilibrium and 1 for one in the steady state."""
    return np.array([int(not from_equilibrium)] + [1] * (n_groups - 1))


def state_shares(states: np.ndarray) -> np.ndarray:
    """The fractions of groups in the two states."""
    return np.bincount(states, minlength=2) / len(states)


def starts_from_equilibrium(kspace: np.ndarray, trajectory: np.ndarray) -> bool:
    """Whether no dummy group came first: then the first group begins with more signal than the others."""
    if kspace.shape[1] == 1:
        return True
    centre = np.linalg.norm(trajectory[:, 0, 0], axis=0).argmin()
    amplitude = np.linalg.norm(kspace[:, :, :_FIRST_TRS, centre], axis=(0, 2))
    return bool(amplitude[0] > _EQUILIBRIUM_EXCESS * np.median(amplitude[1:]))


def typical_b1(measured: np.ndarray) -> list[float]:
    """A few relative flip angles that stand for a map's values, of which some may be NaN."""
    return np.clip(np.nanpercentile(measured, [10, 30, 50, 70, 90]), *B1_RANGE).tolist()


def find_subspace(
    train: PulseTrain, states: np.ndarray, rank: int = 5, b1_values: Sequence[float] = (1.0,)
) -> Subspace:
    """The leading singular vectors of the weighted dictionary, over the given relative flip angles."""
    t1, t2 = (values[::_BASIS_STRIDE] for values in relaxation_grid())
    roots = np.sqrt(state_shares(states))
    used = roots > 0
    emphasis = np.sqrt(tissue_prior(t1, t2))[:, None]
    size = int(used.sum()) * len(train)
    gram = np.zeros((size, size))
    for b1 in b1_values:
        atoms = (fisp_signals(train, t1, t2, b1)[:, used] * roots[used, None]).reshape(len(t1), size)
        atoms *= emphasis / np.linalg.norm(atoms, axis=1, keepdims=True)
        gram += atoms.T @ atoms
    vectors = linalg.eigh(gram, subset_by_index=(size - rank, size - 1))[1][:, ::-1]
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(rank)])
    functions = np.zeros((2, len(train), rank), np.float32)
    functions[used] = vectors.reshape(-1, len(train), rank) / roots[used, None, None]
    return Subspace(functions, states)


def tissue_prior(t1: np.ndarray, t2: np.ndarray) -> np.ndarray:
    """Weights of the entries in the SVD.

    Most of the grid resembles no tissue. Weighted alike, it takes up basis functions that the brain needs.
    """
    weights = np.full(len(t1), _SHARE_OF_ANY_ENTRY / len(t1))
    for share, typical_t1, typical_t2 in _TISSUES:
        spread = np.exp(-0.5 * (np.log(t1 / typical_t1) ** 2 + np.log(t2 / typical_t2) ** 2) / _LOG_SPREAD**2)
        weights += share * spread / spread.sum()
    return weights


def compressed_dictionary(
    train: PulseTrain, projection: np.ndarray, b1: float = 1.0, n_threads: int = 1
) -> np.ndarray:
    """The coefficients of every entry of ``relaxation_grid`` at unit proton density: (entries, rank)."""
    t1, t2 = relaxation_grid()
    parts = zip(np.array_split(t1, 8), np.array_split(t2, 8), strict=True)
    return np.concatenate([np.tensordot(fisp_signals(train, *p, b1, n_threads), projection) for p in parts])
