"""The state of a fingerprint fit, and its likelihood near that state, with scanner drift as a nuisance.

Drift is a slowly varying gain. One drift curve is common to the whole brain. Each voxel may also have a local
drift, which is a random effect: its variance is estimated from the scan, and it is then integrated out.
"""

from __future__ import annotations

import copy

import numpy as np

from ...kinetics.two_compartment import ATT, FingerprintModel
from ...kinetics.two_compartment_physics import Excitation, Transit
from ...numerics.compiled import map_chunks
from ..solver import NormalEquations, covariance
from .derivatives import N_TERMS, VAGUE_SD, inner_products, perturbed_signals

TRANSIT_NODES = 3  # quadrature nodes for a dispersed bolus in the tissue; they leave an error of 4e-5 M0
QUICK_DRIFT_VOXELS = 150  # the common drift is fitted to this many voxels while the fit is still rough
FINAL_DRIFT_VOXELS = 4000  # and to this many later
_SHORTEST_DRIFT_PERIOD = 75.0  # seconds
_FRAMES_PER_DRIFT_COSINE = 12
_MAX_DRIFT_COSINES = 30
_COMMON_DRIFT_SD = 0.02  # the prior SD of each coefficient, as a fraction of the signal
_LOCAL_DRIFT_SDS = np.append(0.0, np.geomspace(1e-4, 0.03, 18))  # the candidates, in the same unit
_CHUNK_VOXELS = 128


def drift_basis(times: np.ndarray) -> np.ndarray:
    """Return standardised slow curves (N, K) at the frames' times: a line, a parabola and cosines."""
    phase = (times - times[0]) / np.ptp(times)
    n_cosines = min(
        round(2 * np.ptp(times) / _SHORTEST_DRIFT_PERIOD),
        len(times) // _FRAMES_PER_DRIFT_COSINE,
        _MAX_DRIFT_COSINES,
    )
    curves = np.column_stack([phase, phase**2, np.cos(np.pi * np.outer(phase, np.arange(1, n_cosines + 1)))])
    return (curves - curves.mean(axis=0)) / curves.std(axis=0)


class FitState:
    """The data and the current estimates of a fit. The stages of the estimator change it in place.

    Parameters
    ----------
    model
        The signal model.
    series
        (V, N) measured fingerprints, in scanner units.
    offsets
        (V,) seconds by which each voxel's slice is read after the first.
    start
        (V, 6) the first value of ``parameters``.
    n_threads
        For the work on chunks of voxels.

    Attributes
    ----------
    frames
        The indices of the N frames that have not been dropped. Every array here has only those frames.
    slice_times, slice_index
        The distinct offsets, and each voxel's index (V,) among them.
    m0, noise_sd
        (V,) in scanner units, and as a fraction of M0.
    drift_basis, common_drift, drift_gain
        The slow curves (N, K), their coefficients (K,) for the whole brain, and the resulting gain (N,).
    local_drift
        (K, modes) the coefficients of each independent mode of local drift, scaled to one SD.
    physiological_gains
        (slice times, 2, N) relative signal changes from breathing and pulse, or None. The first applies to
        every voxel, and the second in proportion to its ``grey_fraction`` (V,).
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
        self.m0 = np.ones(len(series))
        self.noise_sd = np.ones(len(series))
        self.frames = np.arange(series.shape[1])
        self.slice_times, self.slice_index = np.unique(offsets, return_inverse=True)
        self.physiological_gains: np.ndarray | None = None
        self.grey_fraction = np.zeros(len(series))
        self.drift_basis = drift_basis(model.excitations)
        n_curves = self.drift_basis.shape[1]
        self.common_drift = np.zeros(n_curves)
        self.drift_gain = np.ones(len(self.drift_basis))
        self.local_drift = np.zeros((n_curves, 0))
        # The product of each pair of drift curves is stored once; ``_pair_index`` (K, K) gives its column.
        upper = np.triu_indices(n_curves)
        self._pair_products = self.drift_basis[:, upper[0]] * self.drift_basis[:, upper[1]]
        self._pair_index = np.empty((n_curves, n_curves), int)
        self._pair_index[upper] = self._pair_index[upper[::-1]] = range(len(upper[0]))

    @property
    def n_voxels(self) -> int:
        """V, the number of voxels."""
        return len(self.series)

    def drop_frames(self, columns: np.ndarray) -> None:
        """Exclude these columns of ``series`` from the rest of the fit."""
        kept = np.delete(np.arange(len(self.frames)), columns)
        self.frames, self.series = self.frames[kept], self.series[:, kept]
        self.drift_basis, self.drift_gain = self.drift_basis[kept], self.drift_gain[kept]
        self._pair_products = self._pair_products[kept]

    def subset(self, voxels: np.ndarray, excitation: Excitation) -> FitState:
        """Return a copy for some voxels, with this excitation model and without physiological gains."""
        subset = copy.copy(self)
        for name in ("series", "offsets", "slice_index", "parameters", "m0", "noise_sd", "grey_fraction"):
            setattr(subset, name, getattr(self, name)[voxels])
        subset.physiological_gains, subset.common_drift = None, self.common_drift.copy()
        subset.set_model(self.model.transit, excitation)
        return subset

    def set_model(self, transit: Transit, excitation: Excitation | None = None) -> None:
        """Replace the model's transit and, if one is given, its excitation, without refitting."""
        old = self.model
        self.model = FingerprintModel(
            old.acquisition,
            old.constants,
            transit=transit,
            excitation=excitation or old.excitation,
            nodes=TRANSIT_NODES,
        )

    def kept_frames(self, signals: np.ndarray) -> np.ndarray:
        """Return signals (..., all frames) without the dropped frames."""
        return signals if signals.shape[-1] == len(self.frames) else signals.take(self.frames, axis=-1)

    def gains(self, voxels: np.ndarray) -> np.ndarray:
        """Return the gain from common drift, breathing and pulse: (voxels, N), or (N,) if all share one."""
        if self.physiological_gains is None:
            return self.drift_gain
        everywhere, in_grey = self.physiological_gains[self.slice_index[voxels]].swapaxes(0, 1)
        return self.drift_gain * (1 + everywhere + self.grey_fraction[voxels, None] * in_grey)

    def corrected_series(self, voxels: np.ndarray) -> np.ndarray:
        """Return the measured signals (voxels, N) divided by M0 and the gains, to compare with the model."""
        return self.series[voxels] / (self.m0[voxels, None] * self.gains(voxels))

    def simulation_order(self, voxels: np.ndarray) -> np.ndarray:
        """Return the permutation that sorts ``voxels`` by slice and ATT, in which they simulate fastest."""
        return np.lexsort((self.parameters[voxels, ATT], self.offsets[voxels]))

    def linearise(self, voxels: np.ndarray) -> NormalEquations:
        """Return the normal equations of some voxels' ``N_TERMS`` terms, with local drift integrated out.

        This also updates those voxels' ``m0`` and ``noise_sd``.
        """
        order, grams = self.simulation_order(voxels), np.empty((len(voxels), N_TERMS + 1, N_TERMS + 1))
        modes = self.local_drift

        def linearise_chunk(chunk: slice) -> None:
            gram, cross, drift = self._inner_products(voxels[order[chunk]], with_drift=bool(modes.size))
            if modes.size:  # the Schur complement, with a prior of unit variance on each mode
                cross, drift = cross @ modes, modes.T @ drift @ modes + np.eye(modes.shape[1])
                gram -= cross @ np.linalg.solve(drift, cross.swapaxes(1, 2))
            grams[order[chunk]] = gram

        map_chunks(linearise_chunk, len(voxels), _CHUNK_VOXELS, self.n_threads)
        return NormalEquations(grams[:, :-1, :-1], grams[:, -1, :-1])

    def update_drift(self, max_voxels: int) -> None:
        """Refit the common drift and the variance of local drift to at most ``max_voxels`` voxels.

        Each voxel's own terms are integrated out, so that an error in them is not mistaken for drift.
        """
        voxels = np.linspace(0, self.n_voxels - 1, min(max_voxels, self.n_voxels)).round().astype(int)
        voxels = voxels[self.simulation_order(voxels)]

        def drift_equations(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
            gram, cross, drift = self._inner_products(voxels[chunk], with_drift=True)
            response = covariance(gram[:, :-1, :-1], VAGUE_SD**-2) @ cross[:, :-1]
            information = drift - cross[:, :-1].swapaxes(1, 2) @ response
            return information, cross[:, -1] - (gram[:, -1:, :-1] @ response)[:, 0]

        chunks = map_chunks(drift_equations, len(voxels), _CHUNK_VOXELS, self.n_threads)
        information, gradient = map(np.concatenate, zip(*chunks, strict=True))
        prior = np.eye(len(self.common_drift)) / _COMMON_DRIFT_SD**2
        step = np.linalg.solve(
            information.sum(axis=0) + prior, gradient.sum(axis=0) - prior @ self.common_drift
        )
        self.common_drift += step
        self.drift_gain = np.exp(self.drift_basis @ self.common_drift)
        self.local_drift = _local_drift_modes(information, gradient - information @ step)

    def _inner_products(
        self, voxels: np.ndarray, with_drift: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Update M0 and noise of n voxels, and return three blocks of inner products in units of noise.

        The first (n, N_TERMS + 1, N_TERMS + 1) is among the derivatives and the residual. The second
        (n, N_TERMS + 1, K) is of those with the derivatives by the drift coefficients, and the third
        (n, K, K) is among the latter. Unless ``with_drift``, the last two are empty.
        """
        signals = self.kept_frames(
            perturbed_signals(self.model, self.parameters[voxels], self.offsets[voxels])
        )
        n_frames, n_curves = self.drift_basis.shape
        gram, m0_and_noise = np.empty((len(voxels), N_TERMS + 1, N_TERMS + 1)), np.empty((len(voxels), 2))
        times_signal = np.empty((len(voxels) if with_drift else 0, N_TERMS + 1, n_frames))
        measured = np.divide(self.series[voxels], self.gains(voxels), order="C")
        inner_products(signals, measured, gram, times_signal, m0_and_noise)
        self.m0[voxels], self.noise_sd[voxels] = m0_and_noise.T
        cross = (times_signal.reshape(-1, n_frames) @ self.drift_basis).reshape(-1, N_TERMS + 1, n_curves)
        return gram, cross, (times_signal[:, N_TERMS - 1] @ self._pair_products)[:, self._pair_index]


def _local_drift_modes(information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Estimate how much drift differs between voxels, and return ``FitState.local_drift`` (K, modes).

    ``information`` (V, K, K) and ``gradient`` (V, K) are each voxel's normal equations for its own drift.
    The modes are the eigenvectors of the mean information. Each gets the SD of the highest marginal
    likelihood, and is left out if that is 0.
    """
    modes = np.linalg.eigh(information.mean(axis=0))[1]
    outer_products = np.einsum("ik,jk->ijk", modes, modes).reshape(-1, len(modes))
    precision = np.maximum(information.reshape(len(gradient), -1) @ outer_products, 1e-9)
    squared_z = (gradient @ modes) ** 2 / precision
    expected = 1 + _LOCAL_DRIFT_SDS[:, None, None] ** 2 * precision
    deviance = (squared_z / expected + np.log(expected)).sum(axis=1)  # by candidate SD and mode
    deviance[0] -= 10 + 0.02 * len(gradient)  # prefer an SD of 0 unless the evidence is clear
    # A mode that resembles a change of T1 hides its size, so none gets less than the best common SD.
    sds = _LOCAL_DRIFT_SDS[np.maximum(deviance.argmin(axis=0), deviance.sum(axis=1).argmin())]
    return (modes * sds)[:, sds > 0]
