"""The fingerprinting dictionary: simulated signals on a grid of T1 and T2, and their temporal subspace.

A group starts in one of two states. State 0 is thermal equilibrium, which only a scan's first group can start
from. State 1 is the steady state that repeated groups reach. An array axis of length 2 holds both.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..numerics.compiled import kernel, map_chunks
from .protocol import PulseTrain

B1_RANGE = (0.5, 1.5)  # of the actual flip angle over the nominal one
B1_STEP = 0.05  # between simulated dictionaries
# The grids of Cao 2022, as ranges of (first, last, step).
_T1_GRID_MS = ((20, 3000, 20), (3200, 5000, 200))
_T2_GRID_MS = ((10, 200, 2), (220, 1000, 20), (1050, 2000, 50), (2100, 4000, 100))
# An EPG state of order n has spent at least 2n TRs in the transverse plane when it forms an echo. States are
# dropped as fully decayed once n TRs exceed this multiple of T2.
_DECAY_LIMIT_IN_T2 = 8.0
# Neighbouring entries are so similar that every seventh one gives the same basis as all of them.
_BASIS_STRIDE = 7
# The prior that weights the entries in the SVD was chosen on the simulated brain at sixfold acceleration.
_PRIOR_TISSUES = ((0.7, 1.0, 0.07), (0.25, 3.5, 1.2))  # (weight, T1 in s, T2 in s) of parenchyma and CSF
_PRIOR_UNIFORM_WEIGHT = 0.05  # spread evenly over all entries
_PRIOR_LOG_SD = 0.5  # of ln T1 and ln T2 about each tissue's values
_EQUILIBRIUM_TEST_TRS = 10  # at the start of a group, where the signal depends most on what came before
_EQUILIBRIUM_SIGNAL_RATIO = 1.1  # of the first group to the later ones, above which it was fully relaxed


def fisp_signals(
    train: PulseTrain, t1: np.ndarray, t2: np.ndarray, b1: float = 1.0, n_threads: int = 1
) -> np.ndarray:
    """Simulate inversion-prepared FISP signals with the extended phase graph (EPG), as in Cao 2022.

    Only unmodulated longitudinal magnetization is taken to survive the rest and the next inversion.

    Parameters
    ----------
    train
        The flip angles and timing.
    t1, t2
        (tissues,) in seconds.
    b1
        The actual flip angle over the nominal one.
    n_threads
        Threads to use.

    Returns
    -------
    np.ndarray
        Real signals at unit proton density, as (tissues, 2, TRs): for a group that starts from equilibrium,
        and for one in the steady state.
    """
    t1, t2 = np.asarray(t1, float), np.asarray(t2, float)
    angles, tr = np.deg2rad(train.flip_angles) * b1, np.array(train.tr, float)
    cos, sin = np.cos(angles), np.sin(angles)
    recovery = np.exp(-train.ti / t1)
    signals = np.empty((len(t1), 2, len(train)))
    final_mz = np.empty((len(t1), 2))
    initial_mz = np.stack([1 - (1 + train.inversion_efficiency) * recovery, 1 - recovery], axis=1)

    def simulate(part: slice) -> None:
        _simulate_epg(cos, sin, tr, t1[part], t2[part], initial_mz[part], signals[part], final_mz[part])

    map_chunks(simulate, len(t1), 256, n_threads)
    # The signal is an affine function of Mz before the inversion. The two runs, from Mz = 1 and from Mz = 0,
    # therefore give both the steady-state Mz and its signal.
    from_one, from_zero = (1 - (1 - final_mz) * np.exp(-train.rest / t1)[:, None]).T
    steady = from_zero / (1 - from_one + from_zero)
    signals[:, 1] += steady[:, None] * (signals[:, 0] - signals[:, 1])
    signals *= np.exp(-train.te / t2)[:, None, None]
    return signals


@kernel
def _simulate_epg(
    cos: np.ndarray,
    sin: np.ndarray,
    tr: np.ndarray,
    t1: np.ndarray,
    t2: np.ndarray,
    initial_mz: np.ndarray,
    signals: np.ndarray,
    final_mz: np.ndarray,
) -> None:
    """Run the EPG recursion twice for each tissue, and fill ``signals`` and ``final_mz``.

    Parameters
    ----------
    cos, sin, tr
        (TRs,): the cosine and sine of each flip angle, and each TR in seconds.
    t1, t2
        (tissues,) in seconds.
    initial_mz
        (tissues, 2): the longitudinal magnetization before the first excitation of each run.
    signals
        (tissues, 2, TRs): receives the signal just after each excitation.
    final_mz
        (tissues, 2): receives the longitudinal magnetization at the end of the last TR.
    """
    n_trs = len(tr)
    shortest_tr = tr.min()
    for tissue in range(len(t1)):
        n_orders = int(_DECAY_LIMIT_IN_T2 * t2[tissue] / shortest_tr) + 2
        e1 = e2 = 0.0
        for run in range(2):
            # The spoiler raises each state's order by one. Sliding a view along these arrays does that
            # without copying the states.
            f_plus_store, f_minus_store, z = (
                np.zeros(2 * n_trs + 2),
                np.zeros(2 * n_trs + 2),
                np.zeros(n_trs + 1),
            )
            z[0] = initial_mz[tissue, run]
            for t in range(n_trs):
                if t == 0 or tr[t] != tr[t - 1]:
                    e1, e2 = np.exp(-tr[t] / t1[tissue]), np.exp(-tr[t] / t2[tissue])
                f_plus, f_minus = f_plus_store[n_trs - t :], f_minus_store[t:]
                f_plus[0] = f_minus[0]
                c, s = cos[t], sin[t]
                signals[tissue, run, t] = c * f_plus[0] + s * z[0]
                for n in range(min(t + 1, n_trs - t, n_orders)):
                    mean, half = 0.5 * (f_plus[n] + f_minus[n]), 0.5 * (f_plus[n] - f_minus[n])
                    tipped = c * mean + s * z[n]
                    z[n] = e1 * (c * z[n] - s * mean)
                    f_plus[n], f_minus[n] = e2 * (tipped + half), e2 * (tipped - half)
                z[0] += 1 - e1
            final_mz[tissue, run] = z[0]


def relaxation_grid() -> tuple[np.ndarray, np.ndarray]:
    """Return T1 and T2 of every dictionary entry in seconds. Entries with T2 above T1 are left out."""
    axes = (
        np.concatenate([np.arange(first, last + 1, step) for first, last, step in spans])
        for spans in (_T1_GRID_MS, _T2_GRID_MS)
    )
    t1, t2 = np.meshgrid(*axes, indexing="ij")
    return t1[t2 <= t1] / 1000, t2[t2 <= t1] / 1000


@dataclass(frozen=True)
class Subspace:
    """Real temporal basis functions that are orthonormal over the TRs, on average over the groups.

    Attributes
    ----------
    functions
        (2, TRs, rank): for a group that starts from equilibrium, and for one in the steady state.
    states
        (groups,): each group's index into the first axis of ``functions``.
    """

    functions: np.ndarray
    states: np.ndarray

    @property
    def basis(self) -> np.ndarray:
        """The functions for every readout, as (groups, TRs, rank)."""
        return self.functions[self.states]

    @property
    def projection(self) -> np.ndarray:
        """The weights (2, TRs, rank) that project a signal (2, TRs) onto the basis."""
        return state_fractions(self.states)[:, None, None] * self.functions


def group_states(n_groups: int, from_equilibrium: bool) -> np.ndarray:
    """Return each group's state: 0 if it starts from equilibrium, and 1 if it is in the steady state."""
    return np.array([0 if from_equilibrium else 1] + [1] * (n_groups - 1))


def state_fractions(states: np.ndarray) -> np.ndarray:
    """Return the fractions of the groups that start from equilibrium and that are in the steady state."""
    return np.bincount(states, minlength=2) / len(states)


def starts_from_equilibrium(kspace: np.ndarray, trajectory: np.ndarray) -> bool:
    """Decide whether the first acquisition group (one run of the flip angle train) began fully relaxed.

    Without a dummy group before it, it begins with more signal at the centre of k-space than later groups do.
    ``kspace`` is (coils, groups, TRs, samples), and ``trajectory`` is (3, groups, TRs, samples).
    """
    if kspace.shape[1] == 1:
        return True
    centre = np.linalg.norm(trajectory[:, 0, 0], axis=0).argmin()
    amplitude = np.linalg.norm(kspace[:, :, :_EQUILIBRIUM_TEST_TRS, centre], axis=(0, 2))
    return bool(amplitude[0] > _EQUILIBRIUM_SIGNAL_RATIO * np.median(amplitude[1:]))


def b1_percentiles(measured: np.ndarray) -> list[float]:
    """Return five percentiles of a B1 map, clipped to the dictionary's range. NaN is ignored."""
    return np.clip(np.nanpercentile(measured, [10, 30, 50, 70, 90]), *B1_RANGE).tolist()


def find_subspace(
    train: PulseTrain, states: np.ndarray, rank: int = 5, b1_values: Sequence[float] = (1.0,)
) -> Subspace:
    """Compute the temporal basis as the leading singular vectors of the dictionary (Cao 2022).

    The entries are normalised, and weighted by ``tissue_prior``.

    Parameters
    ----------
    train
        The flip angles and timing.
    states
        (groups,) from ``group_states``.
    rank
        The number of basis functions.
    b1_values
        The relative flip angles whose dictionaries the basis must span.

    Returns
    -------
    Subspace
        With the functions in order of decreasing singular value.
    """
    t1, t2 = (values[::_BASIS_STRIDE] for values in relaxation_grid())
    state_weights = np.sqrt(state_fractions(states))
    used = state_weights > 0
    entry_weights = np.sqrt(tissue_prior(t1, t2))[:, None]
    size = int(used.sum()) * len(train)
    gram = np.zeros((size, size))
    for b1 in b1_values:
        atoms = (fisp_signals(train, t1, t2, b1)[:, used] * state_weights[used, None]).reshape(len(t1), size)
        atoms *= entry_weights / np.linalg.norm(atoms, axis=1, keepdims=True)
        gram += atoms.T @ atoms
    vectors = linalg.eigh(gram, subset_by_index=(size - rank, size - 1))[1][:, ::-1]
    # An eigenvector's sign is arbitrary. Making its largest element positive gives a reproducible basis.
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(rank)])
    functions = np.zeros((2, len(train), rank), np.float32)
    functions[used] = vectors.reshape(-1, len(train), rank) / state_weights[used, None, None]
    return Subspace(functions, states)


def tissue_prior(t1: np.ndarray, t2: np.ndarray) -> np.ndarray:
    """Return a weight for each dictionary entry that favours brain tissue and CSF. The weights sum to 1.

    Most entries resemble no tissue. With equal weights in the SVD, they would take up basis functions that
    the brain needs. ``t1`` and ``t2`` are in seconds.
    """
    weights = np.full(len(t1), _PRIOR_UNIFORM_WEIGHT / len(t1))
    for tissue_weight, typical_t1, typical_t2 in _PRIOR_TISSUES:
        squared_distance = np.log(t1 / typical_t1) ** 2 + np.log(t2 / typical_t2) ** 2
        density = np.exp(-0.5 * squared_distance / _PRIOR_LOG_SD**2)
        weights += tissue_weight * density / density.sum()
    return weights


def compressed_dictionary(
    train: PulseTrain, projection: np.ndarray, b1: float = 1.0, n_threads: int = 1
) -> np.ndarray:
    """Simulate every entry of ``relaxation_grid``, and project it onto the temporal basis.

    Parameters
    ----------
    train
        The flip angles and timing.
    projection
        (2, TRs, rank), as ``Subspace.projection``.
    b1
        The actual flip angle over the nominal one.
    n_threads
        Threads to use.

    Returns
    -------
    np.ndarray
        (entries, rank): the coefficients at unit proton density.
    """
    t1, t2 = relaxation_grid()
    # Simulating in parts avoids holding all the uncompressed signals at once.
    parts = zip(np.array_split(t1, 8), np.array_split(t2, 8), strict=True)
    return np.concatenate([np.tensordot(fisp_signals(train, *p, b1, n_threads), projection) for p in parts])
