"""Extended phase graph signals of inversion-prepared FISP."""

from __future__ import annotations

import numpy as np

from ..numerics.compiled import kernel, map_chunks
from .sequence import PulseTrain

# A state of order n has spent 2n TRs in the transverse plane by its echo: beyond this many T2s it is gone.
_T2_SPANS = 8.0


def fisp_signals(
    train: PulseTrain, t1: np.ndarray, t2: np.ndarray, b1: float = 1.0, n_threads: int = 1
) -> np.ndarray:
    """Real signals of unit proton density, as (tissues, 2, TRs). ``t1`` and ``t2`` are in seconds.

    Index 0 of the middle axis is a group that starts from equilibrium, and index 1 the steady state of
    repeated groups. Only unmodulated longitudinal magnetization outlasts the rest and the inversion.
    """
    t1, t2 = np.asarray(t1, float), np.asarray(t2, float)
    angles, tr = np.deg2rad(train.flip_angles) * b1, np.array(train.tr, float)
    cos, sin = np.cos(angles), np.sin(angles)
    recovery = np.exp(-train.ti / t1)
    signals = np.empty((len(t1), 2, len(train)))
    ends = np.empty((len(t1), 2))
    starts = np.stack([1 - (1 + train.inversion_efficiency) * recovery, 1 - recovery], axis=1)

    def simulate(part: slice) -> None:
        _play_trains(cos, sin, tr, t1[part], t2[part], starts[part], signals[part], ends[part])

    map_chunks(simulate, len(t1), 256, n_threads)
    # All is linear in the magnetization before the inversion, so runs from 1 and from 0 give the fixed point.
    from_one, from_zero = (1 - (1 - ends) * np.exp(-train.rest / t1)[:, None]).T
    steady = from_zero / (1 - from_one + from_zero)
    signals[:, 1] += steady[:, None] * (signals[:, 0] - signals[:, 1])
    signals *= np.exp(-train.te / t2)[:, None, None]
    return signals


@kernel
def _play_trains(
    cos: np.ndarray,
    sin: np.ndarray,
    tr: np.ndarray,
    t1: np.ndarray,
    t2: np.ndarray,
    starts: np.ndarray,
    signals: np.ndarray,
    ends: np.ndarray,
) -> None:
    n_trs = len(tr)
    shortest = tr.min()
    for tissue in range(len(t1)):
        orders = int(_T2_SPANS * t2[tissue] / shortest) + 2
        e1 = e2 = 0.0
        for run in range(2):
            # The gradient shifts the window onto these arrays, so that no state is ever copied.
            rising, falling, z = np.zeros(2 * n_trs + 2), np.zeros(2 * n_trs + 2), np.zeros(n_trs + 1)
            z[0] = starts[tissue, run]
            for t in range(n_trs):
                if t == 0 or tr[t] != tr[t - 1]:
                    e1, e2 = np.exp(-tr[t] / t1[tissue]), np.exp(-tr[t] / t2[tissue])
                up, down = rising[n_trs - t :], falling[t:]
                up[0] = down[0]
                c, s = cos[t], sin[t]
                signals[tissue, run, t] = c * up[0] + s * z[0]
                for n in range(min(t + 1, n_trs - t, orders)):
                    mean, half = 0.5 * (up[n] + down[n]), 0.5 * (up[n] - down[n])
                    tipped = c * mean + s * z[n]
                    z[n] = e1 * (c * z[n] - s * mean)
                    up[n], down[n] = e2 * (tipped + half), e2 * (tipped - half)
                z[0] += 1 - e1
            ends[tissue, run] = z[0]
