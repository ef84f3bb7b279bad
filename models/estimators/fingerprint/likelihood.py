"""The likelihood of fingerprints near given parameters, with scanner drift as a nuisance.

Drift is a slow gain. One curve is common to the brain. Each voxel may depart from it, by as much as
the data show that voxels do.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from ...kinetics.two_compartment import ATT, FingerprintModel
from ...kinetics.two_compartment_physics import Excitation, Transit
from ...numerics.compiled import map_chunks
from .derivatives import N_FREE, VAGUE_SD, inner_products, stepped_signals

NODES = 3  # transit times for the tissue's label; they leave an error of 4e-5 M0
_SHORTEST_DRIFT_PERIOD = 75.0  # seconds
_FRAMES_PER_DRIFT_TERM = 12
_COMMON_DRIFT_SD = 0.02
_LOCAL_DRIFT_SDS = np.append(0.0, np.geomspace(1e-4, 0.03, 18))
_CHUNK = 128


def drift_basis(times: np.ndarray) -> np.ndarray:
    """Slow curves (N, K) of unit spread and zero mean: a line, a parabola and cosines."""
    phase = (times - times[0]) / np.ptp(times)
    n_cosines = min(
        round(2 * np.ptp(times) / _SHORTEST_DRIFT_PERIOD), len(times) // _FRAMES_PER_DRIFT_TERM, 30
    )
    curves = np.column_stack([phase, phase**2, np.cos(np.pi * np.outer(phase, np.arange(1, n_cosines + 1)))])
    return (curves - curves.mean(axis=0)) / curves.std(axis=0)


@dataclass(frozen=True)
class Quadratic:
    """Each voxel's log likelihood of a step x: ``gradient . x - x . information . x / 2``."""

    information: np.ndarray
    gradient: np.ndarray

    def covariance(self, precision: np.ndarray) -> np.ndarray:
        """(V, N_FREE, N_FREE) of the step, under independent priors of this precision."""
        return np.linalg.inv(self.information + precision[..., None] * np.eye(N_FREE))

    def solve(self, precision: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior step and its variance, under independent Gaussian priors on the step."""
        covariance = self.covariance(precision)
        step = covariance @ (self.gradient + precision * mean)[..., None]
        return step[..., 0], np.einsum("vii->vi", covariance).copy()


class Likelihood:
    """The state of a fit: parameters, M0, noise and gains for fingerprints (V, N).

    Attributes
    ----------
    frames
        Those that are fitted. ``series``, ``basis`` and the gains have a column or row for each.
    rhythms
        (slice times, 2, N) the gain from breathing and pulse, less 1: in all voxels, and times ``grey``.
    """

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
        self.frames = np.arange(series.shape[1])
        self.slice_times, self.slices = np.unique(offsets, return_inverse=True)
        self.rhythms: np.ndarray | None = None
        self.grey = np.zeros(len(series))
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

    def drop(self, columns: np.ndarray) -> None:
        """Fit these columns of ``series`` no more."""
        kept = np.delete(np.arange(len(self.frames)), columns)
        self.frames, self.series, self.gain = self.frames[kept], self.series[:, kept], self.gain[kept]
        self.basis, self._products = self.basis[kept], self._products[kept]

    def part(self, voxels: np.ndarray, excitation: Excitation) -> Likelihood:
        """A copy for some voxels, with no rhythms, under this excitation."""
        part = copy.copy(self)
        for name in ("series", "offsets", "slices", "parameters", "m0", "noise", "grey"):
            setattr(part, name, getattr(self, name)[voxels])
        part.rhythms, part.common_drift = None, self.common_drift.copy()
        part.assume(self.model.transit, excitation)
        return part

    def assume(self, transit: Transit, excitation: Excitation | None = None) -> None:
        """Change the model."""
        old = self.model
        self.model = FingerprintModel(
            old.acquisition,
            old.constants,
            transit=transit,
            excitation=excitation or old.excitation,
            nodes=NODES,
        )

    def fitted(self, signals: np.ndarray) -> np.ndarray:
        """The fitted frames of signals (..., all frames)."""
        return signals if signals.shape[-1] == len(self.frames) else signals.take(self.frames, axis=-1)

    def gains(self, voxels: np.ndarray) -> np.ndarray:
        """(V, N), or (N,) if all voxels have the same: common drift, breathing and pulse."""
        if self.rhythms is None:
            return self.gain
        everywhere, in_grey = self.rhythms[self.slices[voxels]].swapaxes(0, 1)
        return self.gain * (1 + everywhere + self.grey[voxels, None] * in_grey)

    def corrected(self, voxels: np.ndarray) -> np.ndarray:
        """The measured signals (V, N) over M0 and the gains."""
        return self.series[voxels] / (self.m0[voxels, None] * self.gains(voxels))

    def quickest_order(self, voxels: np.ndarray) -> np.ndarray:
        """An order of ``voxels`` in which neighbours share their slice and nearly their transit time."""
        return np.lexsort((self.parameters[voxels, ATT], self.offsets[voxels]))

    def linearise(self, voxels: np.ndarray) -> Quadratic:
        """The likelihood of some voxels over the ``N_FREE`` terms, with local drift integrated out."""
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
        signals = self.fitted(stepped_signals(self.model, self.parameters[voxels], self.offsets[voxels]))
        frames, terms = self.basis.shape
        moments, levels = np.empty((len(voxels), N_FREE + 1, N_FREE + 1)), np.empty((len(voxels), 2))
        weighted = np.empty((len(voxels) * with_drift, N_FREE + 1, frames))
        measured = np.divide(self.series[voxels], self.gains(voxels), order="C")
        inner_products(signals, measured, moments, weighted, levels)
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
