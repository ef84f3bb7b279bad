"""Pairing the volumes of a series, and forming control-minus-label differences."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...messages import Message
from ..scan.acquisition import Acquisition
from ..scan.readout.plain import Difference

_MAX_LISTED = 8  # volumes that one message names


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
        """Return the (..., M) differences of a (..., N) series."""
        result = np.empty((*series.shape[:-1], len(self.differences)), np.float32, order="F")
        for column, difference in enumerate(self.differences):
            terms = zip(difference.volumes, difference.weights, strict=True)
            result[..., column] = sum(weight * series[..., v].astype(float) for v, weight in terms)
        return result

    def volumes_of(self, columns: np.ndarray) -> list[int]:
        """Return the indices of the volumes that make up the differences selected by (M,) booleans."""
        return sorted({v for i in np.flatnonzero(columns) for v in self.differences[i].volumes})

    def static(self, series: np.ndarray) -> np.ndarray:
        """Return the (..., M) mean magnitude of each difference's volumes, from a (..., N) series."""
        return np.stack([np.abs(series[..., d.volumes]).mean(axis=-1) for d in self.differences], axis=-1)

    def contrasts(self, acquisition: Acquisition) -> np.ndarray:
        """Return (M,) numbers that are equal for differences with the same static signal."""
        if len(self.differences[0].volumes) == 1 and len(set(self.timing.durations)) > 1:
            return np.zeros(len(self.differences), int)  # blocks that the scanner decoded
        return np.unique(acquisition.measurement_groups()[self.cycles()], return_inverse=True)[1]

    def cycles(self) -> np.ndarray:
        """Return (M,) numbers that are equal for differences decoded from the same volumes."""
        return np.array([min(difference.volumes) for difference in self.differences])


def pair_volumes(acquisition: Acquisition) -> Pairing:
    """Match each label with a control of the same timing, or decode each time-encoded cycle.

    Raises
    ------
    InputError
        If no difference can be formed.
    """
    groups, types = acquisition.measurement_groups(), np.array(acquisition.volume_types)
    differences: list[Difference] = []
    for group in range(groups.max() + 1):
        rows = np.flatnonzero(groups == group)
        raw = rows[types[rows] != "deltam"]
        found = list(acquisition.readout.differences(raw))
        # Beside pairs of the same timing, a deltam volume is the scanner's summary of those pairs.
        differences += found or [
            _as_difference(acquisition, int(row)) for row in rows[types[rows] == "deltam"]
        ]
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
    return Pairing(tuple(differences), timing, *_unused_volume_messages(acquisition, used))


def mean_difference(series: np.ndarray, acquisition: Acquisition) -> np.ndarray | None:
    """Return a rough, unmasked perfusion-weighted image of a 4D series; None if no volume shows perfusion."""
    control, label, deltam, cbf = map(
        acquisition.without_later_echoes().indices, ("control", "label", "deltam", "cbf")
    )
    weights = np.zeros(len(acquisition), np.float32)
    if len(control) and len(label):
        weights[control], weights[label] = 1 / len(control), -1 / len(label)
    elif len(subtracted := deltam if len(deltam) else cbf):
        weights[subtracted] = 1 / len(subtracted)
    else:
        return None
    return np.einsum("xyzt,t->xyz", series, weights)  # copies no volumes


def list_volumes(volumes: list[int]) -> str:
    """Write volume indices for a message, as in "volumes 2, 5, counting from 0"."""
    more = f" and {len(volumes) - _MAX_LISTED} more" if len(volumes) > _MAX_LISTED else ""
    listed = ", ".join(map(str, volumes[:_MAX_LISTED]))
    return f"{'volumes' if len(volumes) > 1 else 'volume'} {listed}{more}, counting from 0"


def _as_difference(acquisition: Acquisition, volume: int) -> Difference:
    """Describe a ``deltam`` volume, which is a difference already."""
    return Difference((volume,), (1.0,), acquisition.durations[volume], acquisition.delays[volume])


def _unused_volume_messages(
    acquisition: Acquisition, used: set[int]
) -> tuple[tuple[Message, ...], tuple[Message, ...]]:
    """Return the warnings and the notes that account for the volumes, other than M0, not in ``used``."""

    def left_out(code: str, reason: str, *types: str) -> tuple[Message, ...]:
        volumes = [int(row) for row in acquisition.indices(*types) if row not in used]
        return (
            (Message(code, f"Some data were left out ({list_volumes(volumes)}), because {reason}."),)
            if volumes
            else ()
        )

    warnings = left_out(
        "volumes-unpaired", f"{acquisition.readout.leftover_reason}. Check aslcontext.tsv", "control", "label"
    )
    notes = (
        *left_out(
            "deltam-unused",
            "deltam volumes are not needed beside labels and controls of the same timing",
            "deltam",
        ),
        *left_out(
            "volumes-unused",
            "they are listed as noRF or n/a, or for a reason that another message gives",
            "noRF",
            "n/a",
        ),
        *left_out("scanner-cbf-unused", "they hold the scanner's own CBF map", "cbf"),
    )
    return warnings, notes
