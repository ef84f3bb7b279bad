"""The likelihood of fingerprints near given parameters, with scanner drift as a nuisance.

Drift is a slow gain. One curve is common to the brain. Each voxel may depart from it, by as much as
the data show that voxels do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..kinetics.two_compartment import ABV, ATT, CBF, FLIP, MT_RATE, T1, FingerprintModel
from ..numerics.compiled import kernel, map_chunks

# The signal is smooth in these, and in log M0, which follows them. The transit time is found by a scan.
SMOOTH = (CBF, ABV, MT_RATE, T1, FLIP)
N_FREE = len(SMOOTH) + 1
_STEPS = np.array([5.0, 0.005, 0.002, 0.002, 0.2])
# So wide that they only keep a voxel without signal solvable.
VAGUE_SD = np.array([300.0, 0.1, 0.1, 5.0, 100.0, 10.0])
_SHORTEST_DRIFT_PERIOD = 75.0  # seconds
_FRAMES_PER_DRIFT_TERM = 12
_COMMON_DRIFT_SD = 0.02
_LOCAL_DRIFT_SDS = np.append(0.0, np.geomspace(1e-4, 0.03, 18))
_NOISE_FLOOR = 1e-4  # of M0, so that noise-free data have a finite likelihood
_CHUNK = 64


def drift_basis(times: np.ndarray) -> np.ndarray:
    """Slow curves (N, K) of unit spread and zero mean: a line, a parabola and cosines."""
    phase = (times - times[0]) / np.ptp(times)
    n_cosines = min(
        round(2 * np.ptp(times) / _SHORTEST_DRIFT_PERIOD), len(times) // _FRAMES_PER_DRIFT_TERM, 30
    )
    curves = np.column_stack([phase, phase**2, np.cos(np.pi * np.outer(phase, np.arange(1, n_cosines + 1)))])
    return (curves - curves.mean(axis=0)) / curves.std(axis=0)


def stepped_signals(
    model: FingerprintModel, parameters: np.ndarray, offsets: np.ndarray | float
) -> np.ndarray:
    """(V, 6, N): the signal after a small step in each of ``SMOOTH``, and then with none."""
    stepped = np.repeat(parameters[:, None], N_FREE, axis=1)
    stepped[:, range(len(SMOOTH)), SMOOTH] += _STEPS
    return model.signals(stepped, np.asarray(offsets)[..., None])


@kernel
def _inner_products(
    signals: np.ndarray, measured: np.ndarray, moments: np.ndarray, weighted: np.ndarray, levels: np.ndarray
) -> None:
    """Compare ``stepped_signals`` with ``measured`` (V, N), and write M0 and noise into ``levels`` (V, 2).

    The seven rows of a voxel are the derivatives by ``SMOOTH`` and by log M0, and the residual, all in units
    of noise. ``moments`` gets their inner products; ``weighted``, unless empty, each times the sixth.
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
            scale = 1 / (_STEPS[i] * noise)
            for n in range(size):
                rows[i, n] = (signals[voxel, i, n] - signal[n]) * scale
        for i in range(N_FREE + 1):
            for j in range(i + 1):
                total = 0.0
                for n in range(size):
                    total += rows[i, n] * rows[j, n]
                moments[voxel, i, j] = moments[voxel, j, i] = total
            if len(weighted):
                for n in range(size):
                    weighted[voxel, i, n] = rows[i, n] * rows[N_FREE - 1, n]


@dataclass(frozen=True)
class Quadratic:
    """Each voxel's log likelihood of a step x: ``gradient . x - x . information . x / 2``."""

    information: np.ndarray
    gradient: np.ndarray

    def solve(self, precision: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior step and its variance, under independent Gaussian priors on the step."""
        covariance = np.linalg.inv(self.information + precision[..., None] * np.eye(N_FREE))
        step = covariance @ (self.gradient + precision * mean)[..., None]
        return step[..., 0], np.einsum("vii->vi", covariance).copy()


class Likelihood:
    """The state of a fit: parameters, M0, noise and drift for fingerprints (V, N)."""

    def __init__(
        self,
        model: FingerprintModel,
        series: np.ndarray,
        offsets: np.ndarray,
        start: np.ndarray,
        n_threads: int,
    ) -> None:
        self.model, self.series, self.offsets, self.n_threads = model, series, offsets, n_threads
        self.parameters = start.copy()
        self.basis = drift_basis(model.excitations)
        upper = np.triu_indices(self.basis.shape[1])
        self._products = self.basis[:, upper[0]] * self.basis[:, upper[1]]
        self._pairs = np.empty((self.basis.shape[1],) * 2, int)
        self._pairs[upper] = self._pairs[upper[::-1]] = range(len(upper[0]))
        self.common_drift = np.zeros(self.basis.shape[1])
        self.gain = np.ones(len(self.basis))  # the common drift at each frame
        self.local_drift = np.zeros((self.basis.shape[1], 0))  # columns: independent modes, one SD long
        self.m0 = np.ones(len(series))
        self.noise = np.ones(len(series))  # as a fraction of M0

    def quickest_order(self, voxels: np.ndarray) -> np.ndarray:
        """An order of ``voxels`` in which neighbours share their slice and nearly their transit time."""
        return np.lexsort((self.parameters[voxels, ATT], self.offsets[voxels]))

    def linearise(self, voxels: np.ndarray) -> Quadratic:
        """The likelihood of some voxels over ``SMOOTH`` and log M0, with local drift integrated out."""
        order, result = self.quickest_order(voxels), np.empty((len(voxels), N_FREE + 1, N_FREE + 1))
        modes = self.local_drift

        def run(chunk: slice) -> None:
            moments, cross, drift = self._moments(voxels[order[chunk]], bool(modes.size))
            if modes.size:
                cross, drift = cross @ modes, modes.T @ drift @ modes + np.eye(modes.shape[1])
                moments -= cross @ np.linalg.solve(drift, cross.swapaxes(1, 2))
            result[order[chunk]] = moments

        map_chunks(run, len(voxels), _CHUNK, self.n_threads)
        return Quadratic(result[:, :-1, :-1], result[:, -1, :-1])

    def update_drift(self, most_voxels: int) -> None:
        """Fit the common drift and the spread of local drift, letting every voxel's parameters follow."""
        voxels = np.linspace(0, len(self.series) - 1, min(most_voxels, len(self.series))).round().astype(int)
        voxels = voxels[self.quickest_order(voxels)]

        def run(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
            moments, cross, drift = self._moments(voxels[chunk], True)
            response = np.linalg.inv(moments[:, :-1, :-1] + np.diag(VAGUE_SD**-2)) @ cross[:, :-1]
            information = drift - cross[:, :-1].swapaxes(1, 2) @ response
            return information, cross[:, -1] - (moments[:, -1:, :-1] @ response)[:, 0]

        parts = map_chunks(run, len(voxels), _CHUNK, self.n_threads)
        information, gradient = map(np.concatenate, zip(*parts, strict=True))
        prior = np.eye(len(self.common_drift)) / _COMMON_DRIFT_SD**2
        step = np.linalg.solve(
            information.sum(axis=0) + prior, gradient.sum(axis=0) - prior @ self.common_drift
        )
        self.common_drift += step
        self.gain = np.exp(self.basis @ self.common_drift)
        self.local_drift = _likeliest_modes(information, gradient - information @ step)

    def _moments(self, voxels: np.ndarray, with_drift: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Inner products among the derivatives and the residual, of those with drift, and within drift."""
        signals = stepped_signals(self.model, self.parameters[voxels], self.offsets[voxels])
        frames, terms = self.basis.shape
        moments, levels = np.empty((len(voxels), N_FREE + 1, N_FREE + 1)), np.empty((len(voxels), 2))
        weighted = np.empty((len(voxels) * with_drift, N_FREE + 1, frames))
        _inner_products(
            signals, np.divide(self.series[voxels], self.gain, order="C"), moments, weighted, levels
        )
        self.m0[voxels], self.noise[voxels] = levels.T
        cross = (weighted.reshape(-1, frames) @ self.basis).reshape(-1, N_FREE + 1, terms)
        return moments, cross, (weighted[:, N_FREE - 1] @ self._products)[:, self._pairs]


def _likeliest_modes(information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The local drift that best explains the gradients; none unless the evidence is clear."""
    axes = np.linalg.eigh(information.mean(axis=0))[1]
    squares = np.einsum("ik,jk->ijk", axes, axes).reshape(-1, len(axes))
    precision = np.maximum(information.reshape(len(gradient), -1) @ squares, 1e-9)
    scores = (gradient @ axes) ** 2 / precision
    inflation = 1 + _LOCAL_DRIFT_SDS[:, None, None] ** 2 * precision
    deviance = (scores / inflation + np.log(inflation)).sum(axis=1)
    deviance[0] -= 10 + 0.02 * len(gradient)
    # Modes that T1 can mimic cannot show their own size, and are given that of the others.
    sds = _LOCAL_DRIFT_SDS[np.maximum(deviance.argmin(axis=0), deviance.sum(axis=1).argmin())]
    return (axes * sds)[:, sds > 0]
