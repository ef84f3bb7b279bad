"""Finite-difference derivatives of a fingerprint, and their inner products.

The Gauss-Newton steps have ``N_TERMS`` unknowns, called terms. They are the five ``SMOOTH`` parameters; a
fraction of long-T1 water, which accounts for a mixture of T1s in the voxel and is not reported; and log M0.
ATT is not among them, because the signal is a step function of it (see ``att_search``).
"""

from __future__ import annotations

import numpy as np
from numba.extending import register_jitable

from ...kinetics.two_compartment import ABV, CBF, FLIP, MT_RATE, T1, FingerprintModel
from ...numerics.compiled import kernel

SMOOTH = (CBF, ABV, MT_RATE, T1, FLIP)  # the parameter column of each of the first five terms
N_TERMS = len(SMOOTH) + 2
LONG_T1_TERM = len(SMOOTH)
_T1_TERM = SMOOTH.index(T1)
_M0_TERM = N_TERMS - 1
# The finite difference of each term but log M0, in that term's unit.
DIFFERENCE_STEPS = np.array([5.0, 0.005, 0.002, 0.002, 0.2, 1.0])
# Prior SDs of the terms, so wide that they only keep the equations of a voxel without signal solvable.
VAGUE_SD = np.array([300.0, 0.1, 0.1, 5.0, 100.0, 3.0, 10.0])
# The long T1 over the voxel's own. It lies between the T1 ratios of grey to white matter and of CSF to grey.
_LONG_T1_RATIO = 1.8
_MIN_NOISE_SD = 1e-4  # fraction of M0, so that noise-free data have a finite likelihood


def perturbed_signals(
    model: FingerprintModel, parameters: np.ndarray, offsets: np.ndarray | float, labelled: bool = True
) -> np.ndarray:
    """Simulate the signals from which the finite differences are taken.

    Parameters
    ----------
    model
        Of N frames.
    parameters
        (V, 6).
    offsets
        Slice time offsets in seconds: (V,) or one number.
    labelled
        If false, label frames are simulated as controls.

    Returns
    -------
    numpy.ndarray
        (V, N_TERMS, N). Row i is the signal after ``DIFFERENCE_STEPS[i]`` in term i. The last row is the
        unperturbed signal, which is also its own derivative with respect to log M0.
    """
    perturbed, offsets = np.repeat(parameters[:, None], N_TERMS, axis=1), np.asarray(offsets)[..., None]
    perturbed[:, range(len(SMOOTH)), SMOOTH] += DIFFERENCE_STEPS[:LONG_T1_TERM]
    perturbed[:, LONG_T1_TERM, T1] *= _LONG_T1_RATIO
    perturbed[:, LONG_T1_TERM, MT_RATE] = 0  # free water has no magnetisation transfer
    if not labelled:
        return model.signals(perturbed, offsets, labelled=False)
    # Label is 1% of the signal but most of the computation, so only the CBF and aBV rows and the unperturbed
    # row are simulated with it. The other rows get the unperturbed row's label added.
    static = model.signals(perturbed[:, 2:], offsets, labelled=False)
    signals = np.empty((len(parameters), N_TERMS, static.shape[-1]))
    signals[:, [0, 1, -1]] = model.signals(perturbed[:, [0, 1, -1]], offsets)
    np.add(static[:, :-1], signals[:, -1:] - static[:, -1:], out=signals[:, 2:-1])
    return signals


@register_jitable
def _project_out(row: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Subtract from ``row``, in place, its least-squares fit by the other two vectors."""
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
    signals: np.ndarray,
    measured: np.ndarray,
    gram: np.ndarray,
    times_signal: np.ndarray,
    m0_and_noise: np.ndarray,
) -> None:
    """Estimate each voxel's M0 and noise, and form the inner products of its derivatives and residual.

    A voxel has ``N_TERMS + 1`` rows, all in units of its noise SD: the derivatives, and then the residual.

    Parameters
    ----------
    signals
        (V, N_TERMS, N) from ``perturbed_signals``.
    measured
        (V, N) in scanner units.
    gram
        Output (V, N_TERMS + 1, N_TERMS + 1): the inner products of the rows.
    times_signal
        Output (V, N_TERMS + 1, N): each row times the signal, for the drift terms. Skipped if it is empty.
    m0_and_noise
        Output (V, 2): M0 in scanner units, and the noise SD as a fraction of M0.
    """
    size = measured.shape[1]
    rows = np.empty((N_TERMS + 1, size))
    for voxel in range(len(measured)):
        signal, data, residual = signals[voxel, _M0_TERM], measured[voxel], rows[N_TERMS]
        overlap = signal_energy = data_energy = squared_changes = 0.0
        for n in range(size):
            overlap += data[n] * signal[n]
            signal_energy += signal[n] ** 2
            data_energy += data[n] ** 2
        m0 = max(overlap / signal_energy, 0.01 * np.sqrt(data_energy / signal_energy))  # always positive
        for n in range(size):
            residual[n] = data[n] / m0 - signal[n]
        # Noise is estimated from successive differences, to which drift or a wrong T1 adds little.
        for n in range(size - 2):
            squared_changes += (residual[n + 2] - residual[n + 1]) ** 2
        noise = max(np.sqrt(squared_changes / (2 * size - 4)), _MIN_NOISE_SD)
        m0_and_noise[voxel, 0], m0_and_noise[voxel, 1] = m0, noise
        for n in range(size):
            rows[_M0_TERM, n] = signal[n] / noise
            residual[n] /= noise
        for i in range(_M0_TERM):
            scale = 1 / (DIFFERENCE_STEPS[i] * noise)
            for n in range(size):
                rows[i, n] = (signals[voxel, i, n] - signal[n]) * scale
        # The part of long-T1 water that T1 and M0 can explain is left to them, so that they stay precise.
        _project_out(rows[LONG_T1_TERM], rows[_T1_TERM], rows[_M0_TERM])
        for i in range(N_TERMS + 1):
            for j in range(i + 1):
                total = 0.0
                for n in range(size):
                    total += rows[i, n] * rows[j, n]
                gram[voxel, i, j] = gram[voxel, j, i] = total
            if len(times_signal):
                for n in range(size):
                    times_signal[voxel, i, n] = rows[i, n] * rows[_M0_TERM, n]
