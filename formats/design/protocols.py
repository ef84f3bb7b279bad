"""A design's folder, and the protocols that users bring to be scored."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...errors import UsageError
from ...models.design.calibrated import with_m0
from ...models.design.events import VolumeEvents
from ...models.design.limits import duty_cycles
from ...models.design.options import DesignOptions
from ...models.design.results import Assessment, Design
from ...models.pulses.scanner import AslScanner
from ...models.scan.acquisition import Acquisition
from ...models.scan.constants import Constants, resolve_constants
from ..bids.fields import Fields, Findings
from ..bids.scanner import read_scanner
from ..bids.sidecar import read_acquisition
from ..bids.writer import write_protocol
from ..io.atomic import write_json
from ..io.tables import write_table
from ..pulseq.extra import asl_sequence
from ..pulseq.files import remove_sequence
from .folder import (
    DESIGN_FILE,
    FORMAT_VERSION,
    SCANNER_KEY,
    SIDECAR_FILE,
    find_sidecar,
    read_description,
    stored_options,
)

PAGE_FILE, SCHEDULE_FILE = "design.html", "schedule.tsv"
FILES = (DESIGN_FILE, SIDECAR_FILE, "aslcontext.tsv", SCHEDULE_FILE, PAGE_FILE)
_DUTIES = {"max_duty_cycle": "DutyCycle", "max_duty_10s": "DutyCycle10s"}
_KINDS = ("pcasl", "pasl", "mrf-asl")


def read_given(source: str | Path) -> tuple[Acquisition, dict[str, Any], int]:
    """A sidecar's or design's timing table, the option values that it implies, and its suppression pulses."""
    sidecar = find_sidecar(source)
    if sidecar.suffix.lower() != ".json" or not sidecar.is_file():
        raise UsageError(f"--sidecar {source} is neither a run's _asl.json nor a folder that holds asl.json.")
    acquisition = read_acquisition(sidecar)
    tesla, efficiency, pulses = read_scanner(sidecar)
    constants = resolve_constants(acquisition.scheme, field_strength=tesla, labeling_efficiency=efficiency)
    values: dict[str, Any] = {"t1_blood": constants.t1_blood, "labeling_efficiency": constants.efficiency}
    fields = Fields([sidecar], sidecar.name, Findings())
    if not acquisition.fingerprinting and (shots := fields.numbers("NumberShots")):
        values["scan_segments"] = max(1, round(math.prod(shots)))
    # A sidecar cannot tell a readout from the rest after it, but its design knows.
    stored = stored_options(sidecar, "Options")
    values |= {name: stored[name] for name in ("scan_readout", "scan_suppression_time") if name in stored}
    while acquisition.fingerprinting and acquisition.volume_types[-1] == "m0scan" and len(acquisition) > 1:
        acquisition = acquisition.select(range(len(acquisition) - 1))  # no frame depends on it
    return acquisition, values, pulses or 0


def check_destination(folder: Path, source: str | Path | None = None) -> None:
    """Refuse, before any search, a folder that cannot be written or holds what a design would destroy."""
    if source is not None:
        home = find_sidecar(source).resolve().parent
        dataset = next(
            (up for up in (home, *home.parents) if (up / "dataset_description.json").is_file()), None
        )
        if folder.resolve() == home or (dataset and folder.resolve().is_relative_to(dataset)):
            raise UsageError(f"--out {folder} is where --sidecar is read from. Name a folder outside it.")
    resolved = folder.resolve()
    for level in (resolved, *resolved.parents):
        is_inherited = level == resolved or resolved.relative_to(level).parts[0].startswith("sub-")
        if is_inherited and (level / "dataset_description.json").is_file():
            raise UsageError(
                f"--out {folder} is in a BIDS dataset, whose runs would inherit the design's timing. "
                f"Name a folder elsewhere, or {level / 'code' / 'design'}."
            )
    present = [name for name in FILES if (folder / name).exists()]
    if present and read_description(folder).get("Kind") not in _KINDS:
        raise UsageError(f"--out {folder} holds a {present[0]} that is no ASL design's. Name another folder.")
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise UsageError(f"--out {folder} cannot be written, since {nearest} is no writable folder.")


def write_design(folder: str | Path, design: Design, pulseq: AslScanner | None = None) -> list[Path]:
    """Write ``design.json``, the BIDS sidecar and context table, the schedule, and any sequence."""
    options, acquisition, events = design.options, design.chosen.acquisition, design.events
    content = {
        "FormatVersion": FORMAT_VERSION,
        "Kind": options.family,
        "GeneratedBy": {"Name": "aslflow", "Version": __version__},
        "Optimised": design.optimised,
        "ArterialSpinLabelingType": options.labeling,
        **_description(design.chosen, options),
        "ComparedWith": {other.name: _description(other, options) for other in design.others},
        "ComparedShare": design.compared_share,
        "Notes": design.notes,
        "Options": {flag.lstrip("-"): value for flag, value in options.describe().items()},
    }
    extras, schedule, files = _sidecar_extras(options, events[0]), _schedule(acquisition, events), []
    if several_readouts := (protocol := design.chosen.protocol) and protocol.scan:
        acquisition = several_readouts
    if pulseq:
        content[SCANNER_KEY] = {name.replace("_", "-"): value for name, value in vars(pulseq).items()}
        scan, sequence = (
            with_m0(acquisition, events),
            asl_sequence(options, pulseq, acquisition.flip_angles[0]),
        )
        files = sequence.write(Path(folder), scan)
        acquisition, schedule = scan.acquisition, scan.schedule(schedule)
        extras |= sequence.sidecar_fields()
    else:
        remove_sequence(Path(folder))
    files += [
        write_json(Path(folder, DESIGN_FILE), content),
        *write_protocol(folder, acquisition, "", extras),
    ]
    if several_readouts:  # a schedule would give each of them a label of its own
        Path(folder, SCHEDULE_FILE).unlink(missing_ok=True)
        return files
    return [*files, write_table(Path(folder, SCHEDULE_FILE), schedule)]


def _sidecar_extras(options: DesignOptions, first: VolumeEvents) -> dict[str, Any]:
    extras: dict[str, Any] = {"LabelingEfficiency": options.labeling_efficiency}
    if options.t1_blood == Constants.t1_blood:  # another blood T1 does not tell the field strength
        extras["MagneticFieldStrength"] = 3
    if first.shots > 1:
        extras["NumberShots"] = first.shots
    if first.suppression:  # BIDS takes the first delay's times, from the start of labeling
        times = [round(pulse.centre - first.blocks[0].start, 6) for pulse in first.suppression]
        extras |= {"BackgroundSuppressionNumberPulses": len(times), "BackgroundSuppressionPulseTime": times}
    return extras


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _description(assessment: Assessment, options: DesignOptions) -> dict[str, Any]:
    """JSON has no infinity, so an infinite cost or SD is null."""
    protocol, sds = assessment.protocol, {name: _finite(sd) for name, sd in assessment.sds.items()}
    totals = {"ScanDuration": assessment.scan_duration, "Cost": _finite(assessment.cost)}
    duties = duty_cycles(assessment.acquisition, options)
    totals |= {key: round(duties[name], 6) for name, key in _DUTIES.items() if duties}
    if protocol is None:
        frames = assessment.acquisition
        timing = {"PostLabelingDelay": frames.delays, "LabelingDuration": frames.durations}
        return {**timing, "Repeats": 1, **totals, "MeanRelativeSD": sds}
    durations, delays, _ = protocol.measurements()
    content: dict[str, Any] = {
        "PostLabelingDelay": delays,
        "LabelingDuration": durations,
        "Repeats": protocol.repeats,
        **totals,
    }
    if protocol.encoding:
        content["TimeEncoding"] = {
            "Matrix": protocol.encoding.matrix,
            "BlockDurations": protocol.encoding.block_durations,
            "FinalDelays": protocol.delays,
        }
    return content | {
        "ComparedCosts": {key: _finite(cost) for key, cost in assessment.costs.items()},
        "BestAtATT": assessment.best_at,
        "MedianSD": sds,
        "ConditionNumber": _finite(assessment.condition_number),
        "UnmeasuredATT": assessment.unmeasured,
    }


def _schedule(acquisition: Acquisition, events: Sequence[VolumeEvents]) -> dict[str, Any]:
    """One row a volume, in the order played. The times of events count from its onset."""
    # A silent period has no duration in BIDS, but the scanner must still wait for it.
    durations = [
        duration or round(volume.blocks[0].end - volume.blocks[0].start, 6)
        for duration, volume in zip(acquisition.durations, events, strict=True)
    ]
    names = (
        ("bolus_cutoff", "inversion_time") if acquisition.pulsed else ("label_duration", "post_label_delay")
    )
    columns: dict[str, Any] = {
        "volume": np.arange(1, len(events) + 1),
        "onset": [volume.onset for volume in events],
        "kind": [volume.kind for volume in events],
        names[0]: durations,
        names[1]: acquisition.delays,
        "repetition_time": [volume.repetition_time for volume in events],
    }
    for block, duration in enumerate(acquisition.encoding.block_durations if acquisition.encoding else ()):
        columns[f"block_{block + 1}"] = [volume.blocks[block].kind for volume in events]
        columns[f"block_{block + 1}_duration"] = [duration] * len(events)
    columns["label_start"] = [volume.blocks[0].start for volume in events]
    for pulse in range(len(events[0].suppression)):
        columns[f"suppression_{pulse + 1}"] = [volume.suppression[pulse].centre for volume in events]
    columns["readout_start"], columns["readout_end"] = zip(
        *(volume.readout for volume in events), strict=True
    )
    return columns
