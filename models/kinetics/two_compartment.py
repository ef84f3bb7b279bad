"""The two-compartment model of the unsubtracted signal (Lahiri 2020)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ...errors import InputError
from ..acquisition import Acquisition
from ..constants import Constants
from ..numerics.compiled import map_chunks
from .model import CBF_PER_FLOW, apparent_t1
from .two_compartment_kernel import LANES, integrate_block

# The columns of a parameter array, by BIDS suffix: mL/100 g/min, s, fraction, 1/s, s, degrees.
PARAMETERS = ("cbf", "att", "abv", "mtrate", "T1map", "flip")
CBF, ATT, ABV, MT_RATE, T1, FLIP = range(6)
MODEL = "the two-compartment model with magnetisation transfer (Lahiri 2020)"
EQUATION = (
    "dMt/dt = (M0 - Mt)/T1 - Km rf(t) Mt + f Ma(t) - f Mt/lambda; "
    "Ma(t) = M0 (1 - 2 alpha exp(-ATT/T1b) label(t - ATT)); signal = ((1 - aBV) Mt + aBV Ma) sin(flip)"
)
_TIMING_TOLERANCE = 1e-3  # sidecars round their times


class FingerprintModel:
    """The signal of a (P)CASL series without background suppression, for an M0 of 1.

    Each volume is a wait, a label, control or silence, a delay and an excitation; its repetition time runs
    from the previous excitation. Where flip angles differ, the ``flip`` parameter is the largest.
    """

    def __init__(self, acquisition: Acquisition, constants: Constants | None = None) -> None:
        if reason := why_not_modelled(acquisition):
            raise InputError(f"The two-compartment model does not describe this series: {reason}.")
        self.acquisition = acquisition
        self.constants = constants or Constants()
        types, durations = np.array(acquisition.volume_types), np.array(acquisition.durations)
        self.excitations = np.cumsum(acquisition.repetition_times)
        stops = self.excitations - acquisition.delays
        pulses = np.column_stack([np.maximum(stops - durations, 0), stops])
        self._rf_edges = np.sort(pulses[(durations > 0) & ((types == "label") | (types == "control"))], None)
        self._label_edges = np.append(np.sort(pulses[(durations > 0) & (types == "label")], None), np.inf)
        flips = np.array(acquisition.flip_angles)
        self._flip_scales = np.where(types == "noRF", 0.0, flips / flips.max())
        self._timelines: dict[float, tuple[np.ndarray, ...]] = {}

    def signals(
        self,
        parameters: ArrayLike,
        slice_offset: ArrayLike = 0.0,
        *,
        n_threads: int = 1,
        dtype: DTypeLike = np.float64,
    ) -> np.ndarray:
        """Signals (..., volumes) for parameters (..., 6) in the order of ``PARAMETERS``.

        ``slice_offset``, one or one a voxel, is how long after the first slice the voxel is excited.
        """
        values = np.asarray(parameters, dtype=float)
        if values.shape[-1:] != (len(PARAMETERS),) or not np.isfinite(values).all():
            raise InputError(f"Give finite parameters along the last axis: {', '.join(PARAMETERS)}.")
        shape = values.shape[:-1]
        values = values.reshape(-1, len(PARAMETERS))
        if np.any(values[:, T1] <= 0) or np.any(values[:, ATT] < 0):
            raise InputError("T1 must be above 0, and the transit time at least 0.")
        offsets = np.broadcast_to(slice_offset, shape).ravel()
        out = np.empty((len(values), len(self.acquisition)), dtype)
        for offset in np.unique(offsets):
            self._fill(out, values, np.flatnonzero(offsets == offset), offset, n_threads)
        return out.reshape(*shape, len(self.acquisition))

    def blind_span(self, earliest: float, latest: float) -> float:
        """The longest stretch of these transit times over which no readout's arterial term jumps."""
        lags = np.subtract.outer(self.excitations, self._label_edges).ravel()
        return float(np.diff(np.sort([earliest, *lags[(lags > earliest) & (lags < latest)], latest])).max())

    def _fill(
        self, out: np.ndarray, values: np.ndarray, rows: np.ndarray, offset: float, n_threads: int
    ) -> None:
        # Voxels of like transit time meet the same few edges of the label in each segment.
        rows = rows[np.argsort(values[rows, ATT], kind="stable")]
        padded = np.concatenate([rows, np.full(-len(rows) % LANES, rows[-1])])
        blocks = self._coefficients(values[padded]).reshape(-1, len(padded) // LANES, LANES)
        blocks = np.ascontiguousarray(blocks.swapaxes(0, 1))
        if offset not in self._timelines:
            self._timelines[offset] = (*self._segments(offset), self._label_edges)
        timeline = self._timelines[offset]

        def run(chunk: slice) -> None:
            for block in range(chunk.start, chunk.stop):
                integrate_block(blocks[block], *timeline, out, rows[block * LANES : (block + 1) * LANES])

        map_chunks(run, len(blocks), 16, n_threads)

    def _coefficients(self, values: np.ndarray) -> np.ndarray:
        cbf, att, abv, mt_rate, t1, flip = values.T
        relaxation = 1 / apparent_t1(cbf, t1, self.constants.partition_coefficient)
        drop = 2 * self.constants.efficiency * np.exp(-att / self.constants.t1_blood)
        return np.array([att, abv, np.radians(flip), relaxation, mt_rate, 1 / t1, cbf / CBF_PER_FLOW, drop])

    def _segments(self, offset: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """When each stretch of constant saturation ends, whether RF is on, and the excitation at its end."""
        times = np.concatenate([self.excitations + offset, self._rf_edges])
        order = np.argsort(times, kind="stable")
        switches = (order >= len(self.excitations)).astype(np.int64)
        flip_scales = np.concatenate([self._flip_scales, np.full(len(self._rf_edges), -1.0)])
        return times[order], (np.cumsum(switches) - switches) % 2, flip_scales[order]


def why_not_modelled(acquisition: Acquisition) -> str | None:
    """What keeps the model from describing a series, or None."""
    if acquisition.pulsed:
        return "ArterialSpinLabelingType is PASL"
    if acquisition.background_suppression:
        return "BackgroundSuppression is true"
    if acquisition.encoding is not None:
        return "it is time-encoded"
    if others := set(acquisition.volume_types) & {"deltam", "cbf", "n/a"}:
        return f"it holds {min(others)} volumes"
    if max(acquisition.flip_angles) == 0:
        return "FlipAngle is 0"
    repetition_times = np.array(acquisition.repetition_times)
    labelled = np.isin(acquisition.volume_types, ("label", "control"))
    needed = np.where(labelled, acquisition.times, 0)
    short = np.flatnonzero((repetition_times + _TIMING_TOLERANCE < needed) | (repetition_times == 0))
    if len(short):
        volume = short[0]
        return (
            f"RepetitionTimePreparation of volume {volume + 1} is {repetition_times[volume]:g} s, too short "
            f"for its LabelingDuration and PostLabelingDelay ({needed[volume]:g} s)"
        )
    return None
