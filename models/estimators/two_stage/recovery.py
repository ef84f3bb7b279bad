"""The first stage: M0 and T1 from the recovery of the unsubtracted signal between excitations."""

from __future__ import annotations

import numpy as np

from ...kinetics.two_compartment import T1, FingerprintModel, why_not_modelled
from ...numerics.compiled import map_chunks
from ...scan.acquisition import Acquisition
from ..contract import FitInput

_LEAST_RECOVERY_CHANGE = 0.01  # of M0, between the shortest and the longest TR
_T1_RANGE = (0.2, 6.0)
# At long TRs noise can hide T1, and CBF goes as its inverse. This SD of log T1 about the given value
# matters only then.
_LOG_T1_SD = 0.5
_LOG_STEP = 1e-4
_CHUNK = 512


def usable_volumes(timing: Acquisition, excluded: tuple[int, ...]) -> np.ndarray:
    """Labels and controls, but not outliers, nor the first volume: dummy scans may have come before it."""
    return np.setdiff1d(timing.indices("label", "control"), [0, *excluded])


def contrasts(timing: Acquisition, volumes: np.ndarray) -> np.ndarray:
    """Unit columns (volumes, K) that subtract the labels from the controls of each measurement."""
    groups = timing.measurement_groups()[volumes]
    members = groups[:, None] == np.unique(groups)
    is_label = np.isin(volumes, timing.indices("label"))[:, None]
    labels, controls = members & is_label, members & ~is_label
    weights = controls * labels.sum(axis=0) - labels * controls.sum(axis=0)
    weights = weights[:, weights.any(axis=0)]
    return weights / np.linalg.norm(weights, axis=0)


def why_series_lacks_t1(data: FitInput) -> str | None:
    """What keeps the unsubtracted series from giving M0 and T1, or None."""
    timing = data.series_timing
    if data.series is None or timing is None:
        return "there is no unsubtracted series"
    if reason := why_not_modelled(timing):
        return reason
    volumes = usable_volumes(timing, data.excluded_volumes)
    if contrasts(timing, volumes).shape[1] < 4:
        return "it has fewer than four delays with both a label and a control after the first volume"
    repetition_times = np.take(timing.repetition_times, volumes)
    if np.ptp(np.exp(-repetition_times / data.constants.t1_tissue)) < _LEAST_RECOVERY_CHANGE:
        return (
            f"RepetitionTimePreparation {'varies too little' if np.ptp(repetition_times) else 'is constant'}"
        )
    return None


class RecoveryFit:
    """M0, T1 and the noise of each voxel of a series. T1 is kept in the caller's parameters."""

    def __init__(self, data: FitInput) -> None:
        assert data.series is not None and data.series_timing is not None
        self.model = FingerprintModel(data.series_timing, data.constants)
        self.volumes = usable_volumes(data.series_timing, data.excluded_volumes)
        self.series = data.series[:, self.volumes].astype(float)
        self.offsets, self.n_threads = data.series_timing.voxel_offsets(data.mask), data.n_threads
        given_t1 = data.constants.t1_tissue if data.t1_tissue is None else data.t1_tissue
        self.given_t1 = np.broadcast_to(given_t1, len(self.series))
        self.m0, self.noise, self.log_m0_variance, self.log_t1_variance = np.ones((4, len(self.series)))

    def signal(self, parameters: np.ndarray, offsets: np.ndarray | float) -> np.ndarray:
        """The usable volumes' signal for an M0 of 1."""
        return np.take(self.model.signals(parameters, offsets), self.volumes, axis=-1)

    def signal_and_slope(self, parameters: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signal, and its derivative by log T1."""
        pair = np.array([parameters, parameters])
        pair[1, :, T1] *= np.exp(_LOG_STEP)
        signal, longer = self.signal(pair, offsets)
        return signal, (longer - signal) / _LOG_STEP

    def improve(self, parameters: np.ndarray, voxels: np.ndarray) -> None:
        """Take one Gauss-Newton step in M0 and T1 for these voxels, in place."""
        map_chunks(lambda chunk: self._step(parameters, voxels[chunk]), len(voxels), _CHUNK, self.n_threads)

    def _step(self, parameters: np.ndarray, voxels: np.ndarray) -> None:
        signal, slope = self.signal_and_slope(parameters[voxels], self.offsets[voxels])
        series, t1, norm = self.series[voxels], parameters[voxels, T1], dot(signal, signal)
        m0 = np.maximum(dot(series, signal) / norm, 1e-20)
        residual, overlap = series / m0[:, None] - signal, dot(slope, signal) / norm
        information, gradient = dot(slope, slope) - overlap**2 * norm + 1e-20, dot(slope, residual)
        noise = np.maximum(dot(residual, residual) - gradient**2 / information, 1e-16) / (series.shape[1] - 5)
        pull = noise / _LOG_T1_SD**2
        step = (gradient + pull * np.log(self.given_t1[voxels] / t1)) / (information + pull)
        parameters[voxels, T1] = np.clip(t1 * np.exp(np.clip(step, -0.4, 0.4)), *_T1_RANGE)
        self.m0[voxels] = m0 * np.exp(-overlap * np.log(parameters[voxels, T1] / t1))
        # Label volumes are partly spent on stage 2, so only the controls' half of the information is counted.
        self.noise[voxels], self.log_t1_variance[voxels] = noise, noise / (information / 2 + pull)
        self.log_m0_variance[voxels] = 2 * noise / norm + overlap**2 * self.log_t1_variance[voxels]


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The inner product of each pair of rows."""
    return np.einsum("vn,vn->v", first, second)
