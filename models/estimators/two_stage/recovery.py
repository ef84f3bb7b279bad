"""Stage 1: M0 and T1 from the saturation recovery of the unsubtracted signal between excitations."""

from __future__ import annotations

import numpy as np

from ...kinetics.two_compartment import T1, FingerprintModel, why_not_modelled
from ...numerics.compiled import map_chunks
from ...scan.acquisition import Acquisition
from ..contract import FitInput
from ..solver import NormalEquations, covariance

_MIN_DELAYS = 4
_MIN_RECOVERY_CHANGE = 0.01  # fraction of M0, between the shortest and the longest TR
_T1_BOUNDS = (0.2, 6.0)  # seconds
# At long TRs the data may hardly constrain T1, and CBF is inversely proportional to it. This weak prior on
# log T1, centred on the given tissue T1, matters only then.
_LOG_T1_PRIOR_SD = 0.5
_MAX_LOG_T1_STEP = 0.4
_LOG_T1_DIFFERENCE = 1e-4  # the step of the finite difference
_N_FITTED = 5  # parameters of both stages: M0, T1, CBF, ATT and arterial volume
_CHUNK_VOXELS = 512


def usable_volumes(timing: Acquisition, excluded: tuple[int, ...]) -> np.ndarray:
    """Return the indices of the labels and controls, without the ``excluded`` ones and the first volume.

    The model starts from full relaxation, which is wrong for the first volume if dummy scans preceded it.
    """
    return np.setdiff1d(timing.indices("label", "control"), [0, *excluded])


def subtraction_matrix(timing: Acquisition, volumes: np.ndarray) -> np.ndarray:
    """Return a matrix (volumes, K) that gives mean control minus mean label for each of K measurements.

    The columns have unit length, so the differences have the noise SD of one volume. A measurement that
    lacks a label or a control gets no column.
    """
    groups = timing.measurement_groups()[volumes]
    members = groups[:, None] == np.unique(groups)
    is_label = np.isin(volumes, timing.indices("label"))[:, None]
    labels, controls = members & is_label, members & ~is_label
    weights = controls * labels.sum(axis=0) - labels * controls.sum(axis=0)
    weights = weights[:, weights.any(axis=0)]
    return weights / np.linalg.norm(weights, axis=0)


def why_series_lacks_t1(data: FitInput) -> str | None:
    """Return why M0 and T1 cannot be fitted to the unsubtracted series, as a clause; or None if they can."""
    timing = data.series_timing
    if data.series is None or timing is None:
        return "there is no unsubtracted series"
    if reason := why_not_modelled(timing):
        return reason
    volumes = usable_volumes(timing, data.excluded_volumes)
    if subtraction_matrix(timing, volumes).shape[1] < _MIN_DELAYS:
        return (
            f"it has fewer than {_MIN_DELAYS} delays with both a label and a control after the first volume"
        )
    repetition_times = np.take(timing.repetition_times, volumes)
    if np.ptp(np.exp(-repetition_times / data.constants.t1_tissue)) < _MIN_RECOVERY_CHANGE:
        problem = "varies too little" if np.ptp(repetition_times) else "is constant"
        return f"RepetitionTimePreparation {problem}"
    return None


class RecoveryFit:
    """The fit of M0 and T1 to each voxel of a series.

    T1 is kept in the parameter array (V, 6) that both stages share, whose columns are ``FingerprintModel``'s.

    Attributes
    ----------
    volumes, series
        The indices (N,) of the usable volumes, and their signal (V, N) in scanner units.
    m0
        (V,) in scanner units.
    noise_variance
        (V,) of one volume, after division by M0.
    log_m0_variance, log_t1_variance
        (V,) of the estimates' logarithms.
    """

    def __init__(self, data: FitInput) -> None:
        assert data.series is not None and data.series_timing is not None
        self.model = FingerprintModel(data.series_timing, data.constants)
        self.volumes = usable_volumes(data.series_timing, data.excluded_volumes)
        self.series = data.series[:, self.volumes].astype(float)
        self.offsets, self.n_threads = data.series_timing.voxel_offsets(data.mask), data.n_threads
        given_t1 = data.constants.t1_tissue if data.t1_tissue is None else data.t1_tissue
        self.given_t1 = np.broadcast_to(given_t1, len(self.series))
        self.m0, self.noise_variance = np.ones((2, len(self.series)))
        self.log_m0_variance, self.log_t1_variance = np.ones((2, len(self.series)))

    def signal(self, parameters: np.ndarray, offsets: np.ndarray | float) -> np.ndarray:
        """Return the modelled signal (..., N) of the usable volumes, for an M0 of 1."""
        return np.take(self.model.signals(parameters, offsets), self.volumes, axis=-1)

    def signal_and_slope(self, parameters: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``signal`` and its derivative with respect to log T1, each (V, N)."""
        pair = np.array([parameters, parameters])
        pair[1, :, T1] *= np.exp(_LOG_T1_DIFFERENCE)
        signal, at_longer_t1 = self.signal(pair, offsets)
        return signal, (at_longer_t1 - signal) / _LOG_T1_DIFFERENCE

    def improve(self, parameters: np.ndarray, voxels: np.ndarray) -> None:
        """Take one Gauss-Newton step in M0 and T1, and update the noise estimate.

        ``parameters`` is (V, 6), as for ``FingerprintModel.signals``. Its T1 (s) is changed in place in the
        rows whose indices are in ``voxels``.
        """
        map_chunks(
            lambda chunk: self._step(parameters, voxels[chunk]), len(voxels), _CHUNK_VOXELS, self.n_threads
        )

    def _step(self, parameters: np.ndarray, voxels: np.ndarray) -> None:
        """Update T1, M0, the noise and the variances of some voxels.

        The signal is linear in M0, so M0 is solved in closed form and the step is in log T1 alone (variable
        projection).
        """
        signal, slope = self.signal_and_slope(parameters[voxels], self.offsets[voxels])
        series, t1, energy = self.series[voxels], parameters[voxels, T1], row_dot(signal, signal)
        m0 = np.maximum(row_dot(series, signal) / energy, 1e-20)
        residual = series / m0[:, None] - signal
        # A rise in log T1 scales the signal by this much, and M0 would fall to make up for it.
        coupling = row_dot(slope, signal) / energy
        information = row_dot(slope, slope) - coupling**2 * energy + 1e-20
        gradient = row_dot(slope, residual)
        squares_after_step = np.maximum(row_dot(residual, residual) - gradient**2 / information, 1e-16)
        self.noise_variance[voxels] = noise = squares_after_step / (series.shape[1] - _N_FITTED)

        equations = NormalEquations((information / noise)[:, None, None], (gradient / noise)[:, None])
        prior_precision = _LOG_T1_PRIOR_SD**-2
        step = equations.posterior(prior_precision, np.log(self.given_t1[voxels] / t1)[:, None])[0][:, 0]
        step = np.clip(step, -_MAX_LOG_T1_STEP, _MAX_LOG_T1_STEP)
        parameters[voxels, T1] = np.clip(t1 * np.exp(step), *_T1_BOUNDS)
        self.m0[voxels] = m0 * np.exp(-coupling * np.log(parameters[voxels, T1] / t1))

        # Stage 2 also fits the label volumes, so only the controls' half of the information is counted.
        self.log_t1_variance[voxels] = covariance(equations.information / 2, prior_precision)[:, 0, 0]
        self.log_m0_variance[voxels] = 2 * noise / energy + coupling**2 * self.log_t1_variance[voxels]


def row_dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product (V,) of each row of ``first`` with the same row of ``second``."""
    return np.einsum("vn,vn->v", first, second)
