"""Trained networks: one for each parameter, for one schedule."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kinetics.two_compartment import ATT, FLIP, PARAMETERS
from ...numerics.compiled import map_chunks
from ...scan.acquisition import Acquisition
from ...scan.constants import Constants
from .filtering import high_pass, normalise

# Table 1 of Lahiri 2020.
HIDDEN_LAYERS = {
    "cbf": (10, 10, 10),
    "att": (10, 5),
    "abv": (10, 10, 10),
    "mtrate": (10, 10, 5, 5),
    "T1map": (20,),
    "flip": (20,),
}
_RANGES = ((0.0, 90.0), (0.3, 3.0), (0.0, 0.015), (0.0, 0.03), (0.33, 3.33), (48.0, 112.0))
HIGH_PASSED = ("cbf", "att", "abv", "mtrate")
_SAME_TIME = 1e-3  # seconds; scanners and sidecars round


@dataclass(frozen=True, eq=False)
class Network:
    """A ReLU network from a fingerprint, followed by its slice offset, to one parameter.

    ``errors`` has two rows: estimates, and the held-out RMS error of estimates near each.
    """

    weights: tuple[np.ndarray, ...]
    biases: tuple[np.ndarray, ...]
    errors: np.ndarray

    def __call__(self, fingerprints: np.ndarray, offsets: np.ndarray) -> np.ndarray:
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
        """Parameters (V, 6) from fingerprints (V, N) on any scale, and their slice offsets (V,).

        ``filtered`` is ``high_pass(normalise(series))``, if that is at hand.
        """

        def run(chunk: slice) -> np.ndarray:
            plain = normalise(np.asarray(series[chunk], np.float32))
            passed = high_pass(plain) if filtered is None else filtered[chunk]
            return apply_networks(self.members, plain, passed, offsets[chunk])

        return np.concatenate(map_chunks(run, len(series), 2048, n_threads))

    def expected_errors(self, parameters: np.ndarray) -> np.ndarray:
        """The held-out RMS error (V, 6) of estimates like these."""
        columns = zip(PARAMETERS, parameters.T, strict=True)
        return np.column_stack([np.interp(values, *self.members[name].errors) for name, values in columns])

    def mismatch(self, schedule: Acquisition, constants: Constants) -> str | None:
        """The first way in which a run differs from what the networks were trained for, or None."""
        own = self.schedule
        if len(own) != len(schedule):
            return f"it has {len(own)} frames and the run has {len(schedule)}"
        for frame, (mine, theirs) in enumerate(zip(own.volume_types, schedule.volume_types, strict=True)):
            if mine != theirs:
                return f"its frame {frame + 1} is a {mine} and the run's is a {theirs}"
        expected, found = trained_facts(own, self.constants), trained_facts(schedule, constants)
        for key, values in expected.items():
            if len(values) != len(found[key]):
                return f"its {key} has {len(values)} distinct values and the run's has {len(found[key])}"
            if len(differing := np.flatnonzero(np.abs(values - found[key]) > _SAME_TIME)):
                index = differing[0]
                where = f" (entry {index + 1})" if len(values) > 1 else ""
                return f"its {key}{where} is {values[index]:g} and the run's is {found[key][index]:g}"
        return None


def apply_networks(
    members: dict[str, Network], plain: np.ndarray, passed: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Parameters (V, 6) from normalised fingerprints, before and after the high-pass filter."""
    columns = [members[name](passed if name in HIGH_PASSED else plain, offsets) for name in PARAMETERS]
    parameters = np.column_stack(columns).astype(float)
    # A later slice sees the label as if it had come sooner; the network learns that apparent time.
    parameters[:, ATT] += offsets
    return parameters


def trained_facts(schedule: Acquisition, constants: Constants) -> dict[str, np.ndarray]:
    """Every number that the simulated signals depend on, by the name that users know it by."""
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
    """The paper's ranges, with its flip angles, which are for a nominal 90 degrees, in proportion."""
    ranges = np.array(_RANGES)
    ranges[FLIP] *= max(schedule.flip_angles) / 90
    return ranges
