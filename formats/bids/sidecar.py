"""Converting between an ``Acquisition`` and a BIDS sidecar, without an image."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...models.scan.acquisition import Acquisition
from ..io.images import MAX_VOLUMES
from .context import read_context
from .fields import Fields, Findings, applicable, dataset_of
from .layout import echo_files
from .reader import read_run
from .slices import AXES
from .timing import parse_acquisition


def acquisition_to_sidecar(acquisition: Acquisition) -> dict[str, Any]:
    """Return an acquisition's BIDS fields. ``M0Type`` is Included if it has m0scan volumes, else Absent."""
    types = acquisition.without_later_echoes().volume_types
    sidecar: dict[str, Any] = {
        "ArterialSpinLabelingType": acquisition.labeling,
        "MRAcquisitionType": "2D" if acquisition.slice_offsets else "3D",
        "PostLabelingDelay": acquisition.sidecar_column(acquisition.delays),
        **acquisition.scheme.duration_fields(acquisition),
        **acquisition.scheme.parameters(),
        "RepetitionTimePreparation": _compact(acquisition.repetition_times),
        "FlipAngle": _compact(acquisition.flip_angles),
        "BackgroundSuppression": acquisition.background_suppression,
        "M0Type": "Included" if "m0scan" in types else "Absent",
        "TotalAcquiredPairs": max(
            min(types.count("label"), types.count("control")) + types.count("deltam"), 1
        ),
    }
    if acquisition.slice_offsets:
        sidecar["SliceTiming"] = list(acquisition.slice_offsets)
        sidecar["SliceEncodingDirection"] = AXES[acquisition.slice_axis]
    return sidecar | acquisition.readout.sidecar_fields()


def _compact(column: Sequence[float]) -> float | list[float]:
    return column[0] if len(set(column)) == 1 else list(column)


def read_acquisition(sidecar_path: str | Path, context_path: str | Path | None = None) -> Acquisition:
    """Read the timing of a protocol, without its images.

    Parameters
    ----------
    sidecar_path
        An ``asl.json``. Fields are inherited as in BIDS. That of one ``echo-`` image stands for them all.
    context_path
        Its ``aslcontext.tsv``; by default the one that applies to it. With none, label-control pairs are
        assumed.

    Returns
    -------
    Acquisition
        One row a volume, in seconds.

    Raises
    ------
    InputError
        With every problem of the two files.
    """
    path, findings = Path(os.path.abspath(sidecar_path)), Findings()
    if not context_path and (others := [image for image in echo_files(path) if image != path]):
        return read_run(others[0]).acquisition
    dataset = dataset_of(path) if path.name.startswith("sub-") else path.parent
    inherited = applicable(path, dataset, "asl.json", findings) if path.name.endswith("_asl.json") else []
    fields = Fields([*(other for other in inherited if other != path), path], path.name, findings)
    if not fields.readable:
        raise InputError(findings.problems[-1])
    tables = [Path(context_path)] if context_path else applicable(path, dataset, "aslcontext.tsv", findings)
    types = read_context(tables[-1], findings) if tables else _assumed_pairs(fields)
    acquisition = parse_acquisition(fields, types)
    findings.refuse_if_any(path)
    assert acquisition is not None
    return acquisition


def _assumed_pairs(fields: Fields) -> tuple[str, ...] | None:
    """Return volume types for a sidecar without ``aslcontext.tsv``; None for fingerprinting."""
    if fields.flag("Fingerprinting"):
        fields.refuse(
            "Fingerprinting", "is true, so the frames are not pairs. Put aslcontext.tsv beside the sidecar."
        )
        return None
    columns = [fields.numbers(key) or [0.0] for key in ("PostLabelingDelay", "LabelingDuration")]
    length = max(map(len, columns))
    if length == 1:
        pairs = round(fields.number("TotalAcquiredPairs", 1, MAX_VOLUMES // 2) or 1)
    elif "TimeEncodedMatrixSize" in fields or "TimeEncodedMatrix" in fields:
        return ("label",) * length
    else:
        paired = all(len(column) == 1 or column[::2] == column[1::2] for column in columns)
        pairs = length // 2 if paired else length
    return ("label", "control") * pairs
