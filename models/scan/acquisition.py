"""The timing table that the reader returns, the designer produces and every model takes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from .readout.encoding import Encoding

LABELING_TYPES = ("PCASL", "CASL", "PASL")
VOLUME_TYPES = ("control", "label", "m0scan", "deltam", "cbf", "noRF", "n/a")
PERFUSION_TYPES = ("control", "label", "deltam")
CUTOFF_TECHNIQUES = ("QUIPSS", "QUIPSSII", "Q2TIPS")
COLUMNS = ("durations", "delays", "repetition_times", "flip_angles", "echo_times")
_SAME_TIME = 1e-5  # seconds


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
    slice_axis
        The image's axis along which slices lie: 0, 1 or 2.
    cutoff
        For PASL with a cut-off, ``QUIPSS``, ``QUIPSSII`` or ``Q2TIPS``.
    encoding
        For a time-encoded series, whose label and control volumes cycle through its rows. Their
        duration is that of all blocks, and their delay follows the last block.
    background_suppression
        Whether static tissue is suppressed.
    fingerprinting
        Whether the series is fitted whole, without subtraction.
    echo_times
        0 unless the labeled volumes have several.
    look_locker
        If several readouts follow each label: the time from its start and the flip angle of each, in order.

    Raises
    ------
    InputError
        For an unknown type, a negative time or a column of the wrong length.

    Examples
    --------
    >>> table = Acquisition("PCASL", ["deltam"] * 3, durations=1.5, delays=[0.5, 1.0, 2.0])
    >>> table.times.tolist()
    [2.0, 2.5, 3.5]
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
    echo_times: tuple[float, ...]
    look_locker: tuple[tuple[float, float], ...]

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
        echo_times: ArrayLike = 0.0,
        look_locker: Sequence[Sequence[float]] = (),
    ) -> None:
        given = zip(COLUMNS, (durations, delays, repetition_times, flip_angles, echo_times), strict=True)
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
            look_locker=tuple((float(time), float(angle)) for time, angle in look_locker),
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
        for name in (*COLUMNS, "slice_offsets"):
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
        if self.look_locker:
            self._validate_train()

    def _validate_train(self) -> None:
        (times, angles), rows = np.transpose(self.look_locker), self.indices(*PERFUSION_TYPES)
        if self.encoding is not None or self.fingerprinting or len({self.durations[i] for i in rows}) > 1:
            raise InputError("A Look-Locker train must follow one plain label, of one duration.")
        if not ((np.diff(times) > 0).all() and (angles > 0).all() and (angles <= 90).all()):
            raise InputError("A Look-Locker train needs rising times, and flip angles above 0 and up to 90.")
        if (np.abs(times[self.readout_numbers()] - self.times)[rows] > _SAME_TIME).any():
            raise InputError("A volume's delay is not among those of its Look-Locker train.")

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
        """(N,) seconds from the start of labeling to the first slice's excitation, for each volume."""
        return readout_time(self.pulsed, np.array(self.durations), np.array(self.delays))

    @property
    def echoes(self) -> np.ndarray:
        """The distinct echo times of the labeled volumes in seconds, rising."""
        return np.unique(np.take(self.echo_times, self.indices(*PERFUSION_TYPES)))

    @property
    def multi_echo(self) -> bool:
        """Whether each excitation is read at several echo times."""
        return any(self.echo_times) and len(self.echoes) > 1

    def readout_numbers(self) -> np.ndarray:
        """Each volume's place in the Look-Locker train."""
        return np.abs(self.times[:, None] - np.array(self.look_locker)[:, 0]).argmin(axis=1)

    def first_echoes(self) -> np.ndarray:
        """For each volume, the one that holds the first echo of its excitation."""
        first = np.arange(len(self))
        if not self.multi_echo:
            return first
        kinds = np.unique(self.volume_types, return_inverse=True)[1]
        table = np.column_stack([kinds, self.durations, self.delays, self.repetition_times])
        alike, echoes = np.unique(table, axis=0, return_inverse=True)[1].ravel(), np.array(self.echo_times)
        for group in np.unique(alike[self.indices(*PERFUSION_TYPES, "m0scan")]):
            rows = np.flatnonzero(alike == group)
            leading, *later = (rows[echoes[rows] == echo] for echo in np.unique(echoes[rows]))
            for own in later:
                first[own[: len(leading)]] = leading[: len(own)]
        return first

    def without_later_echoes(self) -> Acquisition:
        """The same volumes as a scan of one echo, with the others marked ``n/a``."""
        if not self.multi_echo:
            return self
        types = np.where(self.first_echoes() == np.arange(len(self)), self.volume_types, "n/a")
        return replace(self, volume_types=tuple(types), echo_times=(0.0,) * len(self))

    def cycle_positions(self) -> np.ndarray:
        """Each label's and control's row of the encoding matrix; -1 for other volumes."""
        assert self.encoding is not None
        positions, encoded = np.full(len(self), -1), self.without_later_echoes().indices("label", "control")
        positions[encoded] = np.arange(len(encoded)) % len(self.encoding.matrix)
        return positions[self.first_echoes()]

    def indices(self, *volume_types: str) -> np.ndarray:
        """Find the volumes of some types.

        Parameters
        ----------
        *volume_types
            As ``label`` or ``m0scan``.

        Returns
        -------
        numpy.ndarray
            (K,) positions, rising from 0.
        """
        return np.flatnonzero(np.isin(self.volume_types, volume_types))

    def select(self, volumes: ArrayLike) -> Acquisition:
        """Take the table of some volumes.

        Parameters
        ----------
        volumes
            Their positions, or a boolean mask with one entry a volume.

        Returns
        -------
        Acquisition
            Those rows, in the order given.
        """
        rows = np.arange(len(self))[np.asarray(volumes)]
        names = ("volume_types", *COLUMNS)
        columns: dict = {name: [getattr(self, name)[row] for row in rows] for name in names}
        return replace(self, **columns)

    def measurement_groups(self) -> np.ndarray:
        """Number the distinct (duration, delay, echo) in order of time; -1 for volumes without label."""
        groups = np.full(len(self), -1)
        rows = self.indices(*PERFUSION_TYPES)
        timing = np.column_stack([self.times, self.durations, self.echo_times])[rows].round(6)
        groups[rows] = np.unique(timing, axis=0, return_inverse=True)[1].ravel()
        return groups

    @property
    def n_measurements(self) -> int:
        """How many distinct points of the kinetic curve are sampled, after any decoding; echoes are one."""
        blocks = 1 if self.encoding is None else len(self.encoding.block_durations)
        return int(self.without_later_echoes().measurement_groups().max() + 1) * blocks

    def voxel_offsets(self, mask: np.ndarray) -> np.ndarray:
        """Give each voxel its slice's offset.

        Parameters
        ----------
        mask
            (X, Y, Z) boolean, with V voxels set.

        Returns
        -------
        numpy.ndarray
            (V,) seconds, in the order of ``image[mask]``; zeros for a 3D readout.

        Raises
        ------
        InputError
            If the mask has another number of slices than the table.
        """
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
