"""The six trained networks of one schedule, and the preprocessing of their input (Lahiri 2020)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kinetics.two_compartment import ATT, FLIP, PARAMETERS
from ...numerics.compiled import map_chunks
from ...scan.acquisition import Acquisition
from ...scan.constants import Constants

# Table 1 of Lahiri 2020.
HIDDEN_LAYERS = {
    "cbf": (10, 10, 10),
    "att": (10, 5),
    "abv": (10, 10, 10),
    "mtrate": (10, 10, 5, 5),
    "T1map": (20,),
    "flip": (20,),
}
# The paper's training ranges, in the order and units of PARAMETERS, for a nominal flip angle of 90 degrees.
_PAPER_RANGES = ((0.0, 90.0), (0.3, 3.0), (0.0, 0.015), (0.0, 0.03), (0.33, 3.33), (48.0, 112.0))
HIGH_PASSED = ("cbf", "att", "abv", "mtrate")  # the networks whose input is high-pass filtered
_FILTER_ORDER = 4  # of the Butterworth filter (Lahiri 2020, sections 2.4 and 2.5)
CUTOFF = 0.05  # its cut-off frequency, as a fraction of the frame rate
_MATCH_TOLERANCE = 1e-3  # between a run's values and the trained ones, since scanners and sidecars round
_CHUNK_VOXELS = 2048


def normalise(fingerprints: np.ndarray) -> np.ndarray:
    """Divide each fingerprint (..., N) by its first frame. One that does not start above 0 becomes 0."""
    first = fingerprints[..., :1]
    return fingerprints / np.where(first > 0, first, np.inf).astype(first.dtype)


def high_pass(fingerprints: np.ndarray) -> np.ndarray:
    """Remove drift from each fingerprint (..., N) with a Butterworth filter. The label changes faster."""
    from scipy.signal import butter, sosfilt

    sections = butter(_FILTER_ORDER, CUTOFF, "highpass", fs=1.0, output="sos")
    return sosfilt(sections.astype(np.result_type(fingerprints, np.float32)), fingerprints)


@dataclass(frozen=True, eq=False)
class Network:
    """A ReLU network that estimates one parameter from a fingerprint and its slice time offset.

    Attributes
    ----------
    weights, biases
        Of each layer. The first layer has N + 1 inputs, of which the last is the offset.
    errors
        (2, K) a table of estimates, and of the RMS error of estimates near each on held-out simulations.
    """

    weights: tuple[np.ndarray, ...]
    biases: tuple[np.ndarray, ...]
    errors: np.ndarray

    def __call__(self, fingerprints: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the estimates (V,) for preprocessed fingerprints (V, N) and offsets (V,) in seconds."""
        first = self.weights[0]
        values = fingerprints @ first[:-1] + offsets[:, None] * first[-1] + self.biases[0]
        for weights, biases in zip(self.weights[1:], self.biases[1:], strict=True):
            values = np.maximum(values, 0) @ weights + biases
        return values[:, 0]


@dataclass(frozen=True, eq=False)
class Networks:
    """The six networks, with what they were trained on.

    Attributes
    ----------
    members
        The network of each parameter, by BIDS suffix.
    ranges
        (6, 2) lowest and highest training value of each of ``PARAMETERS``.
    noise
        SD of the training noise, as a fraction of M0.
    held_out_rmse
        By parameter, on simulations that training did not see.
    """

    members: dict[str, Network]
    schedule: Acquisition
    constants: Constants
    ranges: np.ndarray
    noise: float
    samples: int
    seed: int
    held_out_rmse: dict[str, float]

    def predict(
        self, series: np.ndarray, offsets: np.ndarray, filtered: np.ndarray | None = None, n_threads: int = 1
    ) -> np.ndarray:
        """Return the networks' estimates (V, 6).

        Parameters
        ----------
        series
            (V, N) fingerprints on any scale.
        offsets
            (V,) slice time offsets in seconds.
        filtered
            (V, N) ``high_pass(normalise(series))``, if it has already been computed.
        n_threads
            For chunks of voxels.
        """

        def predict_chunk(chunk: slice) -> np.ndarray:
            normalised = normalise(np.asarray(series[chunk], np.float32))
            high_passed = high_pass(normalised) if filtered is None else filtered[chunk]
            return apply_networks(self.members, normalised, high_passed, offsets[chunk])

        return np.concatenate(map_chunks(predict_chunk, len(series), _CHUNK_VOXELS, n_threads))

    def expected_errors(self, parameters: np.ndarray) -> np.ndarray:
        """Return the RMS error (V, 6) that estimates of these values had on held-out simulations."""
        columns = zip(PARAMETERS, parameters.T, strict=True)
        return np.column_stack([np.interp(values, *self.members[name].errors) for name, values in columns])

    def mismatch(self, schedule: Acquisition, constants: Constants) -> str | None:
        """Return the first difference between the networks' training and a run, as a clause; or None."""
        trained = self.schedule
        if len(trained) != len(schedule):
            return f"it has {len(trained)} frames and the run has {len(schedule)}"
        for frame, (kind, run_kind) in enumerate(
            zip(trained.volume_types, schedule.volume_types, strict=True)
        ):
            if kind != run_kind:
                return f"its frame {frame + 1} is a {kind} and the run's is a {run_kind}"
        expected, found = trained_facts(trained, self.constants), trained_facts(schedule, constants)
        for key, values in expected.items():
            if len(values) != len(found[key]):
                return f"its {key} has {len(values)} distinct values and the run's has {len(found[key])}"
            if len(differing := np.flatnonzero(np.abs(values - found[key]) > _MATCH_TOLERANCE)):
                index = differing[0]
                where = f" (entry {index + 1})" if len(values) > 1 else ""
                return f"its {key}{where} is {values[index]:g} and the run's is {found[key][index]:g}"
        return None


def apply_networks(
    members: dict[str, Network], normalised: np.ndarray, high_passed: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Give each network the input that it was trained on, and return the estimates (V, 6).

    Parameters
    ----------
    members
        The networks, by BIDS suffix.
    normalised, high_passed
        (V, N) the normalised fingerprints, before and after the high-pass filter.
    offsets
        (V,) slice time offsets in seconds.
    """
    columns = [
        members[name](high_passed if name in HIGH_PASSED else normalised, offsets) for name in PARAMETERS
    ]
    parameters = np.column_stack(columns).astype(float)
    # In a later slice the label seems to arrive sooner. The network is trained on that apparent ATT.
    parameters[:, ATT] += offsets
    return parameters


def trained_facts(schedule: Acquisition, constants: Constants) -> dict[str, np.ndarray]:
    """Return every timing and constant that the training signals depend on, by its sidecar key."""
    return {
        "LabelingDuration": np.array(schedule.durations),
        "PostLabelingDelay": np.array(schedule.delays),
        "RepetitionTimePreparation": np.array(schedule.repetition_times),
        "FlipAngle": np.array(schedule.flip_angles),
        "SliceTiming": np.unique(schedule.slice_offsets or 0.0),
        "LabelingEfficiency": np.array([constants.efficiency]),
        "T1Blood": np.array([constants.t1_blood]),
        "PartitionCoefficient": np.array([constants.partition_coefficient]),
    }


def training_ranges(schedule: Acquisition) -> np.ndarray:
    """Return the paper's training ranges (6, 2), with flip angles scaled to the schedule's own."""
    ranges = np.array(_PAPER_RANGES)
    ranges[FLIP] *= max(schedule.flip_angles) / 90
    return ranges
