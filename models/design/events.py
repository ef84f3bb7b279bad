"""What a scanner plays, and when: the one statement that schedules, diagrams and sequences are made from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..scan.acquisition import Acquisition
from .kinetic_options import KineticOptions
from .options import DesignOptions
from .suppression import pulse_times

_DECIMALS = 6


class Span(NamedTuple):
    """The time that is set aside for an event, in seconds from its volume's onset."""

    start: float
    end: float

    @property
    def centre(self) -> float:
        """When a pulse in this span takes effect."""
        return round((self.start + self.end) / 2, _DECIMALS)


class Block(NamedTuple):
    """A period of ``label``, ``control`` or ``silence``, in seconds from its volume's onset."""

    start: float
    end: float
    kind: str


@dataclass(frozen=True, kw_only=True)
class VolumeEvents:
    """One volume's events, in the order played. None overlap. Times are in seconds from ``onset``.

    Attributes
    ----------
    onset
        Seconds from the start of the scan.
    kind
        The BIDS volume type, or ``silence`` for a fingerprinting frame that plays no label or control.
    saturation
        For saturating the imaged volume, with its spoiler; None without background suppression.
    blocks
        One, or those of a time-encoded label. For PASL it is the bolus: the inversion is at its start and
        the cut-off at its end, unless the readout comes first.
    delay
        BIDS's ``PostLabelingDelay``: from the last block's end, or for PASL its start, to ``readout.start``.
    suppression
        For each inversion, which is centred in its span, and its spoiler. At least as long a time is free
        between the last one and the readout.
    readout
        From the centre of the first excitation until the last slice has been read.
    slice_times
        The centre of each slice's excitation, in array order; one entry for a 3D readout.
    repetition_time
        Until the next shot or volume begins. Any time after the readout is idle.
    shots
        How often all this is played in a row, once for each segment of the readout.
    """

    onset: float
    kind: str
    saturation: Span | None
    blocks: tuple[Block, ...]
    delay: float
    suppression: tuple[Span, ...]
    readout: Span
    slice_times: tuple[float, ...]
    repetition_time: float
    shots: int


def volume_events(scan: Acquisition, options: DesignOptions) -> tuple[VolumeEvents, ...]:
    """The events of a design's timing table.

    Parameters
    ----------
    scan
        The table, with a row for each volume in the order played.
    options
        Give the readout's length, its segments and the background suppression.

    Returns
    -------
    tuple of VolumeEvents
        One for each row of ``scan``.
    """
    kinetic = options if isinstance(options, KineticOptions) else None
    shots, lead = (kinetic.scan_segments, kinetic.saturation_time) if kinetic else (1, 0.0)
    durations, periods = volume_periods(scan)
    times = scan.times + durations - scan.durations
    onsets, volumes = shots * (np.cumsum(periods) - periods), []
    for row, kind in enumerate(
        np.where(np.array(scan.durations) == 0, "silence", scan.volume_types).tolist()
    ):
        kinds, lengths = [kind], [min(durations[row], times[row])]
        if encoding := scan.encoding:
            kinds = ["label" if state else "control" for state in encoding.matrix[row % len(encoding.matrix)]]
            lengths = list(encoding.block_durations)
        edges, start = _tidy(lead + np.cumsum([0, *lengths])), lead + times[row]
        inversions = []
        if kinetic and kinetic.scan_suppression:
            centres = pulse_times(kinetic.scan_suppression, lead, edges[-1], round(start, _DECIMALS))
            inversions = [Span(*_tidy(centre - lead / 2, centre + lead / 2)) for centre in centres]
        events = VolumeEvents(
            onset=_tidy(onsets[row])[0],
            kind=kind,
            saturation=Span(0.0, lead) if lead else None,
            blocks=tuple(map(Block, edges, edges[1:], kinds)),
            delay=scan.delays[row],
            suppression=tuple(inversions),
            # A scan that was acquired has shown that its readout fits.
            readout=Span(*_tidy(start, min(start + options.readout_length, periods[row]))),
            slice_times=_tidy(start + np.array(scan.slice_offsets or (0.0,))),
            repetition_time=_tidy(periods[row])[0],
            shots=shots,
        )
        volumes.append(events)
    return tuple(volumes)


def volume_periods(scan: Acquisition) -> tuple[np.ndarray, np.ndarray]:
    """How long each volume's label, control or silence lasts, and the time from its onset to the next."""
    durations, repetitions = np.array(scan.durations), np.array(scan.repetition_times)
    if not scan.fingerprinting:
        return durations, repetitions
    # Here a repetition time runs from the previous excitation, and BIDS gives a silence no duration.
    waits = repetitions - scan.times
    silences = np.where(durations == 0, waits - waits.min(), 0)
    waits -= silences
    return durations + silences, repetitions - waits + np.roll(waits, -1)


def _tidy(*times: float | np.ndarray) -> tuple[float, ...]:
    return tuple(np.hstack(times).round(_DECIMALS).tolist())
