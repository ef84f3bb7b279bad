"""A design with the M0 volume that its sequence adds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import UsageError
from ..scan.acquisition import COLUMNS, Acquisition
from .events import Span, VolumeEvents

M0_TIME = 10.0  # seconds, in which all tissue but CSF recovers fully


@dataclass(frozen=True)
class CalibratedScan:
    """The timing table and the events of all volumes, of which the M0 is number ``m0_row``."""

    acquisition: Acquisition
    events: tuple[VolumeEvents, ...]
    m0_row: int

    @property
    def needs_saturation(self) -> bool:
        """Whether static tissue would otherwise recover for longer in a label than in its control."""
        pauses = [volume.repetition_time - volume.readout.start for volume in self.events]
        unsaturated = not any(volume.saturation for volume in self.events)
        return bool(unsaturated and not self.acquisition.fingerprinting and np.ptp(pauses) > 1e-4)

    def schedule(self, columns: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
        """The design's schedule, with a row for the M0."""
        m0 = self.events[self.m0_row]
        row = {"kind": m0.kind, "repetition_time": m0.repetition_time}
        row |= {"readout_start": m0.readout.start, "readout_end": m0.readout.end}
        table = {
            name: _inserted(values, self.m0_row, row.get(name, "n/a")) for name, values in columns.items()
        }
        return table | {"volume": range(1, len(self.events) + 1), "onset": [it.onset for it in self.events]}


def with_m0(scan: Acquisition, events: Sequence[VolumeEvents]) -> CalibratedScan:
    """Add a volume that waits, and then reads the same slices.

    It comes first, where it brings the tissue to the state that every later label meets. A fingerprint
    starts from equilibrium, so there it comes last.
    """
    if scan.look_locker or scan.multi_echo:
        raise UsageError("--pulseq reads one echo once after each label; this scan has more readouts.")
    if len(scan.indices("label", "control")) < len(scan) or len(set(scan.flip_angles)) > 1:
        raise UsageError("--pulseq plays label and control volumes of one flip angle; this scan has others.")
    row, model = (len(scan), events[-1]) if scan.fingerprinting else (0, events[0])
    pause = model.repetition_time - model.readout.start
    period = round(max(M0_TIME, 2 * pause), 6)
    shift = period - model.repetition_time
    m0 = replace(
        model,
        onset=round(model.onset + model.repetition_time, 6) if row else 0.0,
        kind="m0scan",
        saturation=None,
        blocks=(),
        delay=0.0,
        suppression=(),
        readout=Span(*(round(time + shift, 6) for time in model.readout)),
        slice_times=tuple(round(time + shift, 6) for time in model.slice_times),
        repetition_time=period,
    )
    later = [replace(volume, onset=round(volume.onset + period, 6)) for volume in events[row:]]
    values = {name: getattr(scan, name)[0] for name in COLUMNS}
    values |= {"volume_types": "m0scan", "durations": 0, "delays": 0, "repetition_times": period}
    columns: dict = {name: _inserted(getattr(scan, name), row, value) for name, value in values.items()}
    acquisition = replace(scan, slice_offsets=scan.slice_offsets or (0.0,), **columns)
    return CalibratedScan(acquisition, (*events[:row], m0, *later), row)


def _inserted(column: Sequence[Any], row: int, value: Any) -> list[Any]:
    return [*column[:row], value, *column[row:]]
