"""The plain readout, from which the others differ: one excitation follows each label or control period."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ....errors import InputError
from .effects import Effect

if TYPE_CHECKING:
    from ..acquisition import Acquisition

# Degrees. Look-Locker uses a small angle to leave label for the next readout; others have no reason to.
SMALL_FLIP_ANGLE = 80.0


@dataclass(frozen=True)
class Difference:
    """One difference image as a weighted sum of the series' volumes, with its label duration and delay."""

    volumes: tuple[int, ...]
    weights: tuple[float, ...]
    duration: float
    delay: float


@dataclass(frozen=True)
class LabelBlock:
    """One stretch of a volume's labeling period. ``kind`` is a volume type, and the times are in seconds."""

    kind: str
    duration: float
    delay: float


@dataclass(frozen=True)
class Readout:
    """How the volumes of a timing table sample the label. Get one from ``Acquisition.readout``.

    Attributes
    ----------
    timing
        The timing table that it describes.
    name
        As the sidecars record it.
    is_subtracted
        Whether the series is reduced to difference images. If not, it is fitted whole, and M0 with it.
    has_pairs
        Whether every label has a control that differs from it in nothing else.
    has_plain_timing
        Whether each volume's delay is independent of the others', so that runs can be joined or reordered.
    subtraction_method, leftover_reason
        A sentence for the methods paragraph, and why a label or control may be left out of every difference.
    """

    timing: Acquisition
    name: ClassVar[str] = "plain"
    is_subtracted: ClassVar[bool] = True
    has_pairs: ClassVar[bool] = True
    has_plain_timing: ClassVar[bool] = True
    subtraction_method: ClassVar[str] = "Label images were subtracted from their controls."
    leftover_reason: ClassVar[str] = (
        "no label or control of the same timing is left to pair with, as happens after a dummy scan"
    )

    @property
    def effects(self) -> tuple[Effect, ...]:
        """What a kinetic model must include for this readout, in the order in which it happens."""
        return ()

    @property
    def n_echoes(self) -> int:
        """The number of echo times at which each excitation is read."""
        return 1

    @property
    def n_excitations(self) -> int:
        """The number of excitations after each labeling period."""
        return 1

    @property
    def excitations(self) -> tuple[np.ndarray, np.ndarray]:
        """The times (s from the start of labeling) and flip angles (degrees) after one labeling period."""
        first = self.timing.labeled_volumes()[:1]
        return self.timing.times[first], np.take(self.timing.flip_angles, first)

    @property
    def signal_fraction(self) -> float:
        """The signal of the first excitation, relative to that of a plain readout."""
        return 1.0

    @property
    def cycle_length(self) -> int:
        """The number of labeling periods that are combined into a set of differences."""
        return 2

    @property
    def differences_per_cycle(self) -> int:
        """The number of points on the kinetic curve that one such set gives."""
        return 1

    def excitation_numbers(self) -> np.ndarray:
        """Return each volume's position among the excitations that follow its label, from 0."""
        return np.zeros(len(self.timing), int)

    def label_numbers(self) -> np.ndarray:
        """Return for each volume the index of the first volume read after the same labeling period."""
        return self.timing.first_echoes()

    def blocks(self, volume: int) -> list[LabelBlock]:
        """Return the parts of a volume's labeling period, in the order played."""
        timing = self.timing
        return [LabelBlock(timing.volume_types[volume], timing.durations[volume], timing.delays[volume])]

    def contrast_groups(self) -> np.ndarray:
        """Return (N,) integers that are equal for volumes that differ only by noise and motion."""
        table = np.column_stack(
            [self._label_states(), self.timing.measurement_groups(), self.timing.flip_angles]
        )
        return np.unique(table, axis=0, return_inverse=True)[1].ravel()

    def _label_states(self) -> np.ndarray:
        """Return (N,) integers that are equal for volumes with the same pattern of label and control."""
        return np.unique(self.timing.volume_types, return_inverse=True)[1]

    def differences(self, volumes: np.ndarray) -> Iterator[Difference]:
        """Form the difference images of some label and control volumes that all have the same timing."""
        timing = self.timing
        is_control = np.array(timing.volume_types)[volumes] == "control"
        controls, labels = volumes[is_control], volumes[~is_control]
        if len(controls) != len(labels):
            from scipy.optimize import linear_sum_assignment

            # Partners that are close in time share the most drift and head position.
            # In a tie the earliest volume is left out, since dummies come first.
            lateness = np.add.outer(controls, labels) / (2 * len(timing) * len(volumes))
            chosen = linear_sum_assignment(np.subtract.outer(controls, labels) ** 2 - lateness)
            controls, labels = np.sort(controls[chosen[0]]), np.sort(labels[chosen[1]])
        for control, label in zip(controls.tolist(), labels.tolist(), strict=True):
            yield Difference((control, label), (1.0, -1.0), timing.durations[control], timing.delays[control])

    def why_no_differences(self) -> str:
        """Return the error message for a series that gives no difference image at all."""
        controls, labels = (len(self.timing.indices(kind)) for kind in ("control", "label"))
        return (
            f"None of the {labels} label and {controls} control volumes has a partner with the same "
            "PostLabelingDelay and LabelingDuration. Check those fields and aslcontext.tsv."
        )

    def details(self) -> list[str]:
        """Return phrases for what is special about this readout, for ``aslflow check`` and the reports."""
        return []

    def sidecar_fields(self) -> dict[str, Any]:
        """Return the sidecar fields from which the reader recognises this readout."""
        # Without this field, the reader would suspect a Look-Locker readout.
        suspect = self.timing.n_measurements > 1 and min(self.timing.flip_angles) < SMALL_FLIP_ANGLE
        return {"LookLocker": False} if suspect else {}

    def protocol_kind(self) -> str:
        """Name the kind of protocol, as ``aslflow simulate`` does."""
        return self.timing.scheme.protocol_kind(self.timing)

    def validate(self) -> None:
        """Raise an ``InputError`` if the timing cannot belong to this readout."""
        if any(self.timing.durations[volume] == 0 for volume in self.timing.labeled_volumes()):
            raise InputError(
                "A label, control or deltam volume has a label duration of 0, so it has no perfusion "
                "signal. Give its duration in seconds, or mark it as m0scan or n/a."
            )


def list_seconds(times: Iterable[float], most: int = 4) -> str:
    """Write the distinct finite times, or their range if there are more than ``most``."""
    distinct = sorted({round(float(time), 4) for time in times if np.isfinite(time)}) or [0.0]
    if len(distinct) > most:
        return f"{distinct[0]:g} to {distinct[-1]:g} s"
    return f"{', '.join(f'{time:g}' for time in distinct)} s"
