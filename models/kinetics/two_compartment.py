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
_TIMING_TOLERANCE = 1e-3  # seconds; sidecars round their times
_CHUNK_BLOCKS = 16  # blocks of voxels that a thread takes at a time


class FingerprintModel:
    """The unsubtracted signal of a (P)CASL series without background suppression, for an M0 of 1.

    Each volume consists of a wait; a period of labeling, of control RF or of no RF; a delay; and an
    excitation. Its repetition time runs from the previous excitation. If the nominal flip angle differs
    between volumes, the ``flip`` parameter is the true value of the largest one.

    Parameters
    ----------
    acquisition
        The timing table of N volumes.
    constants
        By default those of PCASL at 3 T.
    transit, excitation
        Extensions of the published model; by default none.
    nodes
        The number of quadrature nodes for a dispersed bolus in the tissue. The arterial signal is exact.

    Attributes
    ----------
    excitations
        (N,) the time of each volume's first excitation, in seconds from the start of the scan.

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
            raise InputError(
                f"The two-compartment model does not describe this series, because {reason}. Check the "
                "timing, or use an estimator that fits difference images."
            )
        self.acquisition = acquisition
        self.constants = constants or Constants()
        self.transit, self.excitation = transit or Transit(), excitation or Excitation()
        self._nodes, self._layers = self.transit.nodes(nodes), self.excitation.layers()
        types, durations = np.array(acquisition.volume_types), np.array(acquisition.durations)
        self.excitations = np.cumsum(acquisition.repetition_times)
        stops = self.excitations - acquisition.delays
        pulses = np.column_stack([np.maximum(stops - durations, 0), stops])
        # The times at which RF (label or control) and labeling are switched on and off, alternately.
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
            Seconds after the first slice: one number, or one for each voxel.
        n_threads
            The number of threads. It does not change the result.
        dtype
            The data type of the result.
        labelled
            If false, label volumes are simulated as controls, which is much faster.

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
            raise InputError(
                f"The last axis of the parameters must hold six finite numbers: {', '.join(PARAMETERS)}."
            )
        shape = values.shape[:-1]
        values = values.reshape(-1, len(PARAMETERS))
        if np.any(values[:, T1] <= 0) or np.any(values[:, ATT] < 0):
            raise InputError("Every T1 must be above 0, and every ATT must be 0 or more.")
        offsets = np.broadcast_to(slice_offset, shape).ravel()
        out = np.zeros((len(values), len(self.acquisition)), dtype)
        for offset in np.unique(offsets):
            # The kernel is fastest when the voxels of a block have similar ATTs.
            rows = np.flatnonzero(offsets == offset)
            rows = rows[np.argsort(values[rows, ATT], kind="stable")]
            self._simulate_slice(out, values, rows, offset, labelled, n_threads)
        return out.reshape(*shape, len(self.acquisition))

    def blind_span(self, earliest: float, latest: float) -> float:
        """Return the widest interval of ATT within which the arterial signal changes in no volume.

        The arterial signal jumps when an edge of the label crosses a readout. Between two such values, ATT
        is poorly determined.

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

    def _simulate_slice(
        self,
        out: np.ndarray,
        values: np.ndarray,
        rows: np.ndarray,
        offset: float,
        labelled: bool,
        n_threads: int,
    ) -> None:
        """Add the signals of voxels that share a slice time to ``out``.

        Parameters
        ----------
        out, values
            (V, N) signals and (V, 6) parameters, of all voxels.
        rows
            The indices of this slice's voxels.
        offset, labelled, n_threads
            As in ``signals``.
        """
        padded = np.append(rows, np.full(-len(rows) % LANES, rows[-1]))
        cbf, att, abv, mt_rate, t1, flip = values[padded].T
        relaxation = 1 / apparent_t1(cbf, t1, self.constants.partition_coefficient)
        tissue_label, arterial_label = map(_in_blocks, self._label_components(att, t1, labelled))
        if offset not in self._timelines:
            self._timelines[offset] = (*self._timeline(offset), self._label_edges)
        shared = (self.transit.cumulative()[1], *self._timelines[offset], 1 / self.constants.t1_blood)
        layers = [
            (
                _in_blocks([abv, np.radians(flip * scale), relaxation, mt_rate, 1 / t1, cbf / CBF_PER_FLOW]),
                _in_blocks(weight + slope * flip),
            )
            for scale, weight, slope in zip(*self._layers, strict=True)
        ]

        def simulate_blocks(chunk: slice) -> None:
            for block in range(chunk.start, chunk.stop):
                block_rows = rows[block * LANES : (block + 1) * LANES]
                label = tissue_label[block], arterial_label[block]
                for voxels, weights in layers:
                    integrate_block(voxels[block], *label, *shared, weights[block], out, block_rows)

        map_chunks(simulate_blocks, len(tissue_label), _CHUNK_BLOCKS, n_threads)

    def _label_components(
        self, att: np.ndarray, t1: np.ndarray, labelled: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Split the label of V voxels into components, in which the signal is linear.

        Returns the ``tissue_label`` (2, components, V) and ``arterial_label`` (3, components, V) of
        ``integrate_block``. The arteries have a component for grey matter and possibly one for white. The
        tissue has one for each of those at each quadrature node.
        """
        if not labelled:
            return np.empty((2, 0, len(att))), np.empty((3, 0, len(att)))
        transit, blood_r1, (scores, weights) = self.transit, 1 / self.constants.t1_blood, self._nodes
        fractions, means = transit.routes(att, t1)
        drops, sds = 2 * self.constants.efficiency * fractions, transit.spread(means)
        times = np.maximum(means + scores[:, None, None] * sds, 0) + transit.tissue_lag
        tissue = np.array([times, weights[:, None, None] * drops * np.exp(-blood_r1 * times)])
        # A gamma density times the T1 decay of blood is another gamma density, of a smaller scale.
        scale = sds / np.sqrt(transit.shape)
        shift, shrink = means - transit.shape * scale, 1 / (1 + blood_r1 * scale)
        limits = [shift + scale * shrink * end for end in transit.cumulative()[0][[0, -1]]]
        arterial = np.array([*limits, drops * np.exp(-blood_r1 * shift) * shrink**transit.shape])
        return tissue.reshape(2, -1, len(att)), arterial

    def _timeline(self, offset: float) -> tuple[np.ndarray, ...]:
        """Cut the scan into segments, for the slice that is read ``offset`` seconds after the first.

        A segment ends at an excitation, when RF is switched, or when the last blood that an excitation
        reached in the slab has arrived. Returns the five arrays of ``integrate_block`` from ``ends`` to
        ``slab_saturation``.
        """
        excitations, slab_time = self.excitations + offset, self.excitation.slab_time
        washouts = excitations + slab_time if slab_time else np.empty(0)
        times = np.concatenate([excitations, self._rf_edges, washouts])
        order = np.argsort(times, kind="stable")
        kinds = np.repeat(range(3), [len(excitations), len(self._rf_edges), len(washouts)])[order]
        # How many events of each kind come before the end of each segment.
        n_excited, n_switches, n_washed = (np.cumsum(kinds == kind) - (kinds == kind) for kind in range(3))
        flip_scales = np.concatenate([self._flip_scales, np.full(len(times) - len(excitations), -1.0)])
        ends, survival, saturation = times[order], np.ones(len(times)), np.zeros(len(times))
        if slab_time:
            # Blood is excited upstream, where the nominal angle is a better estimate than the voxel's own.
            cosines = np.cos(np.radians(self._flip_scales * max(self.acquisition.flip_angles)))
            for back in range(1, 1 + (n_excited - n_washed).max()):
                affected = n_excited - n_washed >= back
                earlier = n_excited[affected] - back
                unrecovered = np.exp((excitations[earlier] - ends[affected]) / self.constants.t1_blood)
                saturation[affected] += survival[affected] * (1 - cosines[earlier]) * unrecovered
                survival[affected] *= cosines[earlier]
        return ends, n_switches % 2, flip_scales[order], survival, saturation


def _in_blocks(columns: ArrayLike) -> np.ndarray:
    """Reshape (..., V) into the contiguous blocks (V / LANES, ..., LANES) that the kernel takes."""
    array = np.asarray(columns)
    *leading, count = array.shape
    blocks = array.reshape(*leading, count // LANES, LANES)
    return np.ascontiguousarray(blocks.transpose(-2, *range(len(leading)), -1))


def why_not_modelled(acquisition: Acquisition) -> str | None:
    """Return why the two-compartment model does not describe a series, as a clause; or None if it does."""
    if not acquisition.scheme.supports_blocks:
        return f"ArterialSpinLabelingType is {acquisition.labeling}"
    if acquisition.background_suppression:
        return "BackgroundSuppression is true"
    if acquisition.readout.differences_per_cycle > 1:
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
