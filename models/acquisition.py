"""The timing table that the reader returns, the designer produces and every model takes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .encoding import Encoding

LABELING_TYPES = ("PCASL", "CASL", "PASL")
VOLUME_TYPES = ("control", "label", "m0scan", "deltam", "cbf", "noRF", "n/a")
PERFUSION_TYPES = ("control", "label", "deltam")
CUTOFF_TECHNIQUES = ("QUIPSS", "QUIPSSII", "Q2TIPS")
_COLUMNS = ("durations", "delays", "repetition_times", "flip_angles")


def readout_time(pulsed: bool, duration: Any, delay: Any) -> Any:
    """From the start of labeling to the readout. PASL's delay already counts from there."""
    return delay if pulsed else delay + duration


@dataclass(frozen=True, init=False)
class Acquisition:
    """One row a volume. Times are in seconds; a number given for a column fills it.

    Attributes
    ----------
    labeling
        ``PCASL``, ``CASL`` or ``PASL``.
    volume_types
        BIDS volume types.
    durations
        Label duration. For PASL the cut-off time, and ``inf`` where the bolus is not cut off.
    delays
        BIDS's ``PostLabelingDelay``: from the end of labeling, or for PASL the inversion time.
    repetition_times
        From the previous excitation to this one; 0 where it is unknown.
    flip_angles
        Degrees.
    slice_offsets
        Added to the delay of each slice along ``slice_axis``, in array order. Empty for 3D.
    cutoff
        For PASL with a cut-off, one of ``CUTOFF_TECHNIQUES``.
    encoding
        For a time-encoded series, whose label and control volumes cycle through its rows. Their
        duration is that of all blocks, and their delay follows the last block.
    """

    labeling: str
    volume_types: tuple[str, ...]
    durations: tuple[float, ...]
    delays: tuple[float, ...]
    repetition_times: tuple[float, ...]
    flip_angles: tuple[float, ...]
    slice_offsets: tuple[float, ...]
    slice_axis: int
    cutoff: str | None
    encoding: Encoding | None
    background_suppression: bool
    fingerprinting: bool

    def __init__(
        self,
        labeling: str,
        volume_types: Sequence[str],
        durations: ArrayLike,
        delays: ArrayLike,
        repetition_times: ArrayLike = 0.0,
        flip_angles: ArrayLike = 90.0,
        *,
        slice_offsets: ArrayLike = (),
        slice_axis: int = 2,
        cutoff: str | None = None,
        encoding: Encoding | None = None,
        background_suppression: bool = False,
        fingerprinting: bool = False,
    ) -> None:
        given = zip(_COLUMNS, (durations, delays, repetition_times, flip_angles), strict=True)
        vars(self).update(
            labeling=labeling,
            volume_types=tuple(map(str, volume_types)),
            **{name: _column(name, values, len(volume_types)) for name, values in given},
            slice_offsets=tuple(np.asarray(slice_offsets, dtype=float).ravel().tolist()),
            slice_axis=int(slice_axis),
            cutoff=cutoff,
            encoding=encoding,
            background_suppression=bool(background_suppression),
            fingerprinting=bool(fingerprinting),
        )
        self._validate()

    def _validate(self) -> None:
        if self.labeling not in LABELING_TYPES:
            raise InputError(
                f"The labeling type is {self.labeling!r}; use one of {', '.join(LABELING_TYPES)}."
            )
        if not self.volume_types:
            raise InputError("The timing table has no volumes.")
        if unknown := sorted(set(self.volume_types) - set(VOLUME_TYPES)):
            raise InputError(f"Unknown volume type {unknown[0]!r}; use one of {', '.join(VOLUME_TYPES)}.")
        for name in (*_COLUMNS, "slice_offsets"):
            may_be_endless = name == "durations" and self.pulsed
            for value in getattr(self, name):
                if not value >= 0 or (math.isinf(value) and not may_be_endless):
                    raise InputError(
                        f"The {name.replace('_', ' ')} must be finite and at least 0, not {value}."
                    )
        if not self.fingerprinting and any(self.durations[i] == 0 for i in self.indices(*PERFUSION_TYPES)):
            raise InputError("A label, control or deltam volume has a label duration of 0.")
        if self.slice_axis not in (0, 1, 2):
            raise InputError(f"The slice axis must be 0, 1 or 2, not {self.slice_axis}.")
        if self.cutoff not in (None, *CUTOFF_TECHNIQUES):
            raise InputError(f"The cut-off is {self.cutoff!r}; use one of {', '.join(CUTOFF_TECHNIQUES)}.")

    def __len__(self) -> int:
        return len(self.volume_types)

    @property
    def pulsed(self) -> bool:
        """Whether this is PASL."""
        return self.labeling == "PASL"

    @property
    def bolus_known(self) -> bool:
        """False for PASL with no cut-off."""
        return all(math.isfinite(self.durations[i]) for i in self.indices(*PERFUSION_TYPES))

    @property
    def times(self) -> np.ndarray:
        """From the start of labeling to the first slice's excitation, for each volume."""
        return readout_time(self.pulsed, np.array(self.durations), np.array(self.delays))

    def indices(self, *volume_types: str) -> np.ndarray:
        """The positions of the volumes of these types."""
        return np.flatnonzero(np.isin(self.volume_types, volume_types))

    def select(self, volumes: ArrayLike) -> Acquisition:
        """The table of some volumes, given as positions or as a boolean mask."""
        rows = np.arange(len(self))[np.asarray(volumes)]
        names = ("volume_types", *_COLUMNS)
        columns: dict = {name: [getattr(self, name)[row] for row in rows] for name in names}
        return replace(self, **columns)

    def measurement_groups(self) -> np.ndarray:
        """Number the distinct (duration, delay) in order of time; -1 for volumes without perfusion."""
        groups = np.full(len(self), -1)
        rows = self.indices(*PERFUSION_TYPES)
        timing = np.column_stack([self.times, self.durations])[rows].round(6)
        groups[rows] = np.unique(timing, axis=0, return_inverse=True)[1].ravel()
        return groups

    @property
    def n_measurements(self) -> int:
        """How many distinct points of the kinetic curve are sampled, after any decoding."""
        blocks = 1 if self.encoding is None else len(self.encoding.block_durations)
        return int(self.measurement_groups().max() + 1) * blocks

    def voxel_offsets(self, mask: np.ndarray) -> np.ndarray:
        """The slice offset of each voxel of a 3D mask, in the order of ``image[mask]``."""
        if not self.slice_offsets:
            return np.zeros(np.count_nonzero(mask))
        if len(self.slice_offsets) != mask.shape[self.slice_axis]:
            raise InputError(
                f"There are {len(self.slice_offsets)} slice times for {mask.shape[self.slice_axis]} slices."
            )
        return np.array(self.slice_offsets)[np.nonzero(mask)[self.slice_axis]]


def _column(name: str, values: ArrayLike, length: int) -> tuple[float, ...]:
    array = np.asarray(values, dtype=float)
    if array.ndim and array.shape != (length,):
        raise InputError(f"There are {array.size} {name.replace('_', ' ')} for {length} volumes.")
    return tuple(np.broadcast_to(array, length).tolist())
