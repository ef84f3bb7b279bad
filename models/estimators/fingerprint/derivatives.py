"""The terms in which the signal is smooth, and its derivatives by them."""

from __future__ import annotations

import numpy as np
from numba.extending import register_jitable

from ...kinetics.two_compartment import ABV, CBF, FLIP, MT_RATE, T1, FingerprintModel
from ...numerics.compiled import kernel

# Two more terms follow these: a share of slowly relaxing water, which stands for a mixture of T1s and is
# not reported, and log M0. The transit time is found by a scan.
SMOOTH = (CBF, ABV, MT_RATE, T1, FLIP)
N_FREE = len(SMOOTH) + 2
STEPS = np.array([5.0, 0.005, 0.002, 0.002, 0.2, 1.0])
# So wide that they only keep a voxel without signal solvable.
VAGUE_SD = np.array([300.0, 0.1, 0.1, 5.0, 100.0, 3.0, 10.0])
_T1, SLOW = SMOOTH.index(T1), len(SMOOTH)
_SLOWER = 1.8  # between grey over white matter's T1, and CSF's over grey
_NOISE_FLOOR = 1e-4  # of M0, so that noise-free data have a finite likelihood


def stepped_signals(
    model: FingerprintModel, parameters: np.ndarray, offsets: np.ndarray | float, labelled: bool = True
) -> np.ndarray:
    """(V, N_FREE, N): the signal after one of ``STEPS`` in each term but the last, and then with none."""
    stepped, offsets = np.repeat(parameters[:, None], N_FREE, axis=1), np.asarray(offsets)[..., None]
    stepped[:, range(len(SMOOTH)), SMOOTH] += STEPS[:SLOW]
    stepped[:, SLOW, T1] *= _SLOWER
    stepped[:, SLOW, MT_RATE] = 0  # free water has none
    # Label is a hundredth of the signal and most of its cost, so the static terms' derivatives go without.
    static = model.signals(stepped[:, 2 * labelled :], offsets, labelled=False)
    if not labelled:
        return static
    signals = np.empty((len(parameters), N_FREE, static.shape[-1]))
    signals[:, [0, 1, -1]] = model.signals(stepped[:, [0, 1, -1]], offsets)
    np.add(static[:, :-1], signals[:, -1:] - static[:, -1:], out=signals[:, 2:-1])
    return signals


@register_jitable
def _project_out(row: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    aa = ab = bb = ra = rb = 0.0
    for n in range(len(row)):
        aa += first[n] ** 2
        ab += first[n] * second[n]
        bb += second[n] ** 2
        ra += row[n] * first[n]
        rb += row[n] * second[n]
    determinant = aa * bb * (1 + 1e-12) - ab**2 + 1e-300
    a, b = (ra * bb - rb * ab) / determinant, (rb * aa - ra * ab) / determinant
    for n in range(len(row)):
        row[n] -= a * first[n] + b * second[n]


@kernel
def inner_products(
    signals: np.ndarray, measured: np.ndarray, moments: np.ndarray, weighted: np.ndarray, levels: np.ndarray
) -> None:
    """Compare ``stepped_signals`` with ``measured`` (V, N), and write M0 and noise into ``levels`` (V, 2).

    The rows of a voxel are the derivatives by the ``N_FREE`` terms, and the residual, all in units of
    noise. ``moments`` gets their inner products; ``weighted``, unless empty, each times the signal.
    """
    size = measured.shape[1]
    rows = np.empty((N_FREE + 1, size))
    for voxel in range(len(measured)):
        signal, data, residual = signals[voxel, N_FREE - 1], measured[voxel], rows[N_FREE]
        overlap = norm = energy = roughness = 0.0
        for n in range(size):
            overlap += data[n] * signal[n]
            norm += signal[n] ** 2
            energy += data[n] ** 2
        m0 = max(overlap / norm, 0.01 * np.sqrt(energy / norm))
        for n in range(size):
            residual[n] = data[n] / m0 - signal[n]
        # From frame to frame, neither drift nor a wrong T1 adds much to the noise.
        for n in range(size - 2):
            roughness += (residual[n + 2] - residual[n + 1]) ** 2
        noise = max(np.sqrt(roughness / (2 * size - 4)), _NOISE_FLOOR)
        levels[voxel, 0], levels[voxel, 1] = m0, noise
        for n in range(size):
            rows[N_FREE - 1, n] = signal[n] / noise
            residual[n] /= noise
        for i in range(N_FREE - 1):
            scale = 1 / (STEPS[i] * noise)
            for n in range(size):
                rows[i, n] = (signals[voxel, i, n] - signal[n]) * scale
        # What T1 and M0 can mimic of slow water is left to them, so that they stay precise.
        _project_out(rows[SLOW], rows[_T1], rows[N_FREE - 1])
        for i in range(N_FREE + 1):
            for j in range(i + 1):
                total = 0.0
                for n in range(size):
                    total += rows[i, n] * rows[j, n]
                moments[voxel, i, j] = moments[voxel, j, i] = total
            if len(weighted):
                for n in range(size):
                    weighted[voxel, i, n] = rows[i, n] * rows[N_FREE - 1, n]
