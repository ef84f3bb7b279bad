"""The two-compartment model of the unsubtracted signal (Lahiri 2020)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ...errors import InputError
from ..numerics.compiled import map_chunks
from ..scan.acquisition import Acquisition
from ..scan.constants import Constants
from .model import CBF_PER_FLOW, apparent_t1
from .two_compartment_kernel import LANES, integrate_block
from .two_compartment_physics import Excitation, Transit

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

    Parameters
    ----------
    acquisition
        The table of N volumes.
    constants
        By default those of PCASL at 3 T.
    transit, excitation
        What the published model leaves out; by default nothing.
    nodes
        How many transit times stand for a dispersed bolus in the tissue. The arteries' share is exact.

    Raises
    ------
    InputError
        For a series that the model does not describe.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        constants: Constants | None = None,
        *,
        transit: Transit | None = None,
        excitation: Excitation | None = None,
        nodes: int = 12,
    ) -> None:
        if reason := why_not_modelled(acquisition):
            raise InputError(f"The two-compartment model does not describe this series: {reason}.")
        self.acquisition = acquisition
        self.constants = constants or Constants()
        self.transit, self.excitation = transit or Transit(), excitation or Excitation()
        self._nodes, self._layers = self.transit.nodes(nodes), self.excitation.layers()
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
        labelled: bool = True,
    ) -> np.ndarray:
        """Simulate fingerprints.

        Parameters
        ----------
        parameters
            (..., 6): CBF in mL/100 g/min, ATT in seconds, arterial volume as a fraction, the MT rate in 1/s,
            T1 in seconds and the flip angle in degrees.
        slice_offset
            Seconds after the first slice: one number, or one a voxel.
        n_threads
            For compiled code.
        dtype
            Of the result.
        labelled
            If false, labels act as controls.

        Returns
        -------
        numpy.ndarray
            (..., N) fractions of M0.

        Raises
        ------
        InputError
            For parameters that are not six finite numbers, a T1 of 0 or less, or a negative ATT.
        """
        values = np.asarray(parameters, dtype=float)
        if values.shape[-1:] != (len(PARAMETERS),) or not np.isfinite(values).all():
            raise InputError(f"Give finite parameters along the last axis: {', '.join(PARAMETERS)}.")
        shape = values.shape[:-1]
        values = values.reshape(-1, len(PARAMETERS))
        if np.any(values[:, T1] <= 0) or np.any(values[:, ATT] < 0):
            raise InputError("T1 must be above 0, and the transit time at least 0.")
        offsets = np.broadcast_to(slice_offset, shape).ravel()
        out = np.zeros((len(values), len(self.acquisition)), dtype)
        for offset in np.unique(offsets):
            # Voxels of like transit time meet the same few edges of the label in each segment.
            rows = np.flatnonzero(offsets == offset)
            self._add(
                out, values, rows[np.argsort(values[rows, ATT], kind="stable")], offset, labelled, n_threads
            )
        return out.reshape(*shape, len(self.acquisition))

    def blind_span(self, earliest: float, latest: float) -> float:
        """The longest stretch of these transit times over which no readout's arterial term jumps.

        Parameters
        ----------
        earliest, latest
            The range of transit times, in seconds.

        Returns
        -------
        float
            Seconds.
        """
        lags = np.subtract.outer(self.excitations, self._label_edges).ravel()
        return float(np.diff(np.sort([earliest, *lags[(lags > earliest) & (lags < latest)], latest])).max())

    def _add(
        self,
        out: np.ndarray,
        values: np.ndarray,
        rows: np.ndarray,
        offset: float,
        labelled: bool,
        n_threads: int,
    ) -> None:
        padded = np.append(rows, np.full(-len(rows) % LANES, rows[-1]))
        cbf, att, abv, mt_rate, t1, flip = values[padded].T
        relaxation = 1 / apparent_t1(cbf, t1, self.constants.partition_coefficient)
        supplies, routes = map(_in_blocks, self._label(att, t1, labelled))
        if offset not in self._timelines:
            self._timelines[offset] = (*self._segments(offset), self._label_edges)
        shared = (self.transit.cumulative()[1], *self._timelines[offset], 1 / self.constants.t1_blood)
        layers = [
            (
                _in_blocks([abv, np.radians(flip * scale), relaxation, mt_rate, 1 / t1, cbf / CBF_PER_FLOW]),
                _in_blocks(weight + slope * flip),
            )
            for scale, weight, slope in zip(*self._layers, strict=True)
        ]

        def run(chunk: slice) -> None:
            for block in range(chunk.start, chunk.stop):
                own = rows[block * LANES : (block + 1) * LANES]
                label = supplies[block], routes[block]
                for voxels, weights in layers:
                    integrate_block(voxels[block], *label, *shared, weights[block], out, own)

        map_chunks(run, len(supplies), 16, n_threads)

    def _label(self, att: np.ndarray, t1: np.ndarray, labelled: bool) -> tuple[np.ndarray, np.ndarray]:
        """The ``supplies`` and ``routes`` of ``integrate_block``. The signal is linear in their parts."""
        if not labelled:
            return np.empty((2, 0, len(att))), np.empty((3, 0, len(att)))
        transit, rate, (scores, weights) = self.transit, 1 / self.constants.t1_blood, self._nodes
        shares, means = transit.routes(att, t1)
        drops, spreads = 2 * self.constants.efficiency * shares, transit.spread(means)
        times = np.maximum(means + scores[:, None, None] * spreads, 0) + transit.tissue_lag
        supplies = np.array([times, weights[:, None, None] * drops * np.exp(-rate * times)])
        # Decay on the way turns one gamma distribution into another, of a smaller scale.
        scale = spreads / np.sqrt(transit.shape)
        first, shrink = means - transit.shape * scale, 1 / (1 + rate * scale)
        limits = [first + scale * shrink * end for end in transit.cumulative()[0][[0, -1]]]
        routes = np.array([*limits, drops * np.exp(-rate * first) * shrink**transit.shape])
        return supplies.reshape(2, -1, len(att)), routes

    def _segments(self, offset: float) -> tuple[np.ndarray, ...]:
        """The timeline of ``integrate_block``: stretches in which RF and the arriving blood stay the same."""
        excitations, slab = self.excitations + offset, self.excitation.slab_time
        fresh = (excitations + slab)[: len(excitations) * bool(slab)]
        times = np.concatenate([excitations, self._rf_edges, fresh])
        order = np.argsort(times, kind="stable")
        kinds = np.repeat(range(3), [len(excitations), len(self._rf_edges), len(fresh)])[order]
        excited, switches, washed = (np.cumsum(kinds == kind) - (kinds == kind) for kind in range(3))
        flip_scales = np.concatenate([self._flip_scales, np.full(len(times) - len(excitations), -1.0)])
        ends, spared, saturated = times[order], np.ones(len(times)), np.zeros(len(times))
        # Blood is tipped upstream, where the nominal angle is a better guess than the voxel's own.
        cosines = np.cos(np.radians(self._flip_scales * max(self.acquisition.flip_angles)))
        for back in range(1, 1 + (excited - washed).max() * bool(slab)):
            felt = excited - washed >= back
            earlier = excited[felt] - back
            left = np.exp((excitations[earlier] - ends[felt]) / self.constants.t1_blood)
            saturated[felt] += spared[felt] * (1 - cosines[earlier]) * left
            spared[felt] *= cosines[earlier]
        return ends, switches % 2, flip_scales[order], spared, saturated


def _in_blocks(columns: ArrayLike) -> np.ndarray:
    """(..., V) as (V / LANES, ..., LANES)."""
    array = np.asarray(columns)
    *leading, count = array.shape
    blocks = array.reshape(*leading, count // LANES, LANES)
    return np.ascontiguousarray(blocks.transpose(-2, *range(len(leading)), -1))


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
