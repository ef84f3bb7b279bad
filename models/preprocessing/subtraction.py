"""From a series to control-minus-label differences."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...messages import Message
from ..scan.acquisition import Acquisition
from ..scan.readout.plain import Difference

_MOST_LISTED = 8


@dataclass(frozen=True)
class Pairing:
    """How a series is subtracted.

    Attributes
    ----------
    differences
        In the order of acquisition: a pair, a ``deltam`` volume, or one block of a time-encoded cycle.
    timing
        Their all-``deltam`` table.
    warnings, notes
        What was left out, and why.
    """

    differences: tuple[Difference, ...]
    timing: Acquisition
    warnings: tuple[Message, ...] = ()
    notes: tuple[Message, ...] = ()

    def subtract(self, series: np.ndarray) -> np.ndarray:
        """The differences of a series, both with volumes along the last axis."""
        result = np.empty((*series.shape[:-1], len(self.differences)), np.float32, order="F")
        for column, difference in enumerate(self.differences):
            terms = zip(difference.volumes, difference.weights, strict=True)
            result[..., column] = sum(weight * series[..., v].astype(float) for v, weight in terms)
        return result

    def volumes_of(self, columns: np.ndarray) -> list[int]:
        """The volumes of the series behind the differences that a boolean array selects."""
        return sorted({v for i in np.flatnonzero(columns) for v in self.differences[i].volumes})

    def static(self, series: np.ndarray) -> np.ndarray:
        """Like ``subtract``, the mean magnitude of each difference's volumes."""
        return np.stack([np.abs(series[..., d.volumes]).mean(axis=-1) for d in self.differences], axis=-1)

    def contrasts(self, acquisition: Acquisition) -> np.ndarray:
        """A number for each difference, shared by those whose volumes have the same static signal."""
        if len(self.differences[0].volumes) == 1 and len(set(self.timing.durations)) > 1:
            return np.zeros(len(self.differences), int)  # blocks that the scanner decoded
        return np.unique(acquisition.measurement_groups()[self.cycles()], return_inverse=True)[1]

    def cycles(self) -> np.ndarray:
        """A number for each difference, shared by those decoded from the same volumes."""
        return np.array([min(difference.volumes) for difference in self.differences])


def pair_volumes(acquisition: Acquisition) -> Pairing:
    """Match each label with a control of the same timing, or decode each time-encoded cycle."""
    groups, types = acquisition.measurement_groups(), np.array(acquisition.volume_types)
    differences: list[Difference] = []
    for group in range(groups.max() + 1):
        rows = np.flatnonzero(groups == group)
        raw = rows[types[rows] != "deltam"]
        found = list(acquisition.readout.differences(raw))
        # Beside pairs of the same timing, a deltam volume is the scanner's summary of those pairs.
        differences += found or [_of(acquisition, (row,), (1.0,)) for row in rows[types[rows] == "deltam"]]
    if not differences:
        raise InputError(acquisition.readout.why_no_differences())
    differences.sort(key=lambda difference: min(difference.volumes))
    timing = replace(
        acquisition.select([difference.volumes[0] for difference in differences]),
        volume_types=("deltam",) * len(differences),
        durations=tuple(difference.duration for difference in differences),
        delays=tuple(difference.delay for difference in differences),
        encoding=None,
    )
    used = {volume for difference in differences for volume in difference.volumes}
    return Pairing(tuple(differences), timing, *_remarks(acquisition, used))


def mean_difference(series: np.ndarray, acquisition: Acquisition) -> np.ndarray | None:
    """A rough perfusion-weighted image of a 4D series, outside the mask as well as in it."""
    control, label, deltam, cbf = map(
        acquisition.without_later_echoes().indices, ("control", "label", "deltam", "cbf")
    )
    weights = np.zeros(len(acquisition), np.float32)
    if len(control) and len(label):
        weights[control], weights[label] = 1 / len(control), -1 / len(label)
    elif len(ready := deltam if len(deltam) else cbf):
        weights[ready] = 1 / len(ready)
    else:
        return None
    return np.einsum("xyzt,t->xyz", series, weights)  # copies no volumes


def list_volumes(volumes: list[int]) -> str:
    """Name volumes in a message."""
    more = f" and {len(volumes) - _MOST_LISTED} more" if len(volumes) > _MOST_LISTED else ""
    listed = ", ".join(map(str, volumes[:_MOST_LISTED]))
    return f"volume{'s' * (len(volumes) > 1)} {listed}{more}, counting from 0"


def _of(acquisition: Acquisition, volumes: tuple[int, ...], weights: tuple[float, ...]) -> Difference:
    first = volumes[0]
    return Difference(
        tuple(map(int, volumes)), weights, acquisition.durations[first], acquisition.delays[first]
    )


def _remarks(acquisition: Acquisition, used: set[int]) -> tuple[tuple[Message, ...], tuple[Message, ...]]:
    def left_out(code: str, reason: str, *types: str) -> tuple[Message, ...]:
        volumes = [int(row) for row in acquisition.indices(*types) if row not in used]
        return (Message(code, f"Left out {list_volumes(volumes)}: {reason}."),) if volumes else ()

    warnings = left_out("volumes-unpaired", acquisition.readout.leftover_reason, "control", "label")
    notes = (
        *left_out(
            "deltam-unused", "deltam, where label and control of the same timing are present", "deltam"
        ),
        *left_out("volumes-unused", "noRF, n/a, or set aside for a reason given apart", "noRF", "n/a"),
        *left_out("scanner-cbf-unused", "the scanner's own CBF", "cbf"),
    )
    return warnings, notes
