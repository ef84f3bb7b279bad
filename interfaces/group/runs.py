"""The runs of a study: their columns, which of them count, and their maps."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ...errors import UsageError
from ...formats.bids.names import entities
from ...formats.bids.participants import Participants
from ...formats.derivatives.folder import load_result
from ...formats.derivatives.records import RunRecord
from ...formats.io.images import Header, Image
from ...formats.io.text import read_json
from ...messages import Message
from ...models.group.design import Cell
from ...models.group.moments import Samples
from ...models.group.options import GRADES, GroupOptions
from ...models.numerics.resampling import resample
from ...reports.verdict import IMPLAUSIBLE, verdict

RUN_COLUMNS = {
    "participant_id": "The subject",
    "session": "The session's label",
    "run_id": "The entities that start the names of the run's files",
    "task": "The run's task entity",
    "acq": "The run's acq entity",
    "run": "The run's run entity",
    "estimator": "What fitted the run",
    "status": "As in group_qc.tsv",
    "grade": "Of the images: good, doubtful or poor",
    "cbf_brain": "The median CBF of the run's whole brain, in mL/100 g/min",
}
_TEMPLATE_MAP = re.compile(
    r"space-(?!T1w_|asl_)([^_]+(?:_(?:cohort|res)-[^_]+)*)_(desc-relative_)?(cbf|att)\.nii\.gz"
)
_MOST_NAMED = 5


@dataclass(frozen=True, order=True)
class Kind:
    """Maps that may be averaged together."""

    space: str
    relative: bool
    suffix: str

    @property
    def ending(self) -> str:
        """Of a run's map."""
        return f"space-{self.space}_{'desc-relative_' * self.relative}{self.suffix}"


@dataclass(eq=False)
class GroupRun:
    """A record with its columns. Images are kept until ``forget``, so that each is read once."""

    output_dir: Path
    record: RunRecord
    cells: dict[str, Cell]
    left_out: str = ""
    _images: dict[str, Image] = field(default_factory=dict)
    _samples: dict[Kind, Samples] = field(default_factory=dict)

    @cached_property
    def files(self) -> dict[str, str]:
        """By what follows the run's entities in their names."""
        prefix = f"{self.record.stem}_"
        return {file.rpartition("/")[2].removeprefix(prefix): file for file in self.record.files}

    @cached_property
    def kinds(self) -> list[Kind]:
        """Its maps in template spaces."""
        matches = filter(None, map(_TEMPLATE_MAP.fullmatch, self.files))
        return [Kind(match[1], bool(match[2]), match[3]) for match in matches]

    def path(self, name: str) -> Path | None:
        """Of the file with this ending and extension, if the run wrote it."""
        return self.output_dir / self.files[name] if name in self.files else None

    def image(self, ending: str) -> Image:
        """One of its 3D images."""
        if ending not in self._images:
            beside = self.output_dir / Path(self.record.source).with_name(
                f"{self.record.stem}_{ending}.nii.gz"
            )
            self._images[ending] = load_result(self.path(f"{ending}.nii.gz") or beside)
        return self._images[ending]

    def samples(self, kind: Kind, grid: Header) -> Samples:
        """A map on the group's grid. Relative CBF is divided by its own mean, as its scale is arbitrary."""
        if kind not in self._samples:
            image, covered = (
                self.image(kind.ending),
                self.image(f"space-{kind.space}_desc-brain_mask").data > 0,
            )
            values = image.data
            if values.shape != grid.shape[:3] or not np.allclose(image.affine, grid.affine, atol=1e-3):
                values, weight = (
                    resample(data, image.affine, grid.shape[:3], grid.affine)
                    for data in (values * covered, covered * 1.0)
                )
                values, covered = values / np.maximum(weight, 0.5), weight > 0.5
            voxels = np.flatnonzero(covered.ravel(order="F"))
            values = values.ravel(order="F")[voxels]
            scale = abs(values.mean()) if kind.relative and len(values) else 1
            self._samples[kind] = Samples(voxels, values / (scale or 1))
        return self._samples[kind]

    def forget(self) -> None:
        """Free its images."""
        self._images.clear()
        self._samples.clear()


def gather_runs(
    output_dir: Path, records: Sequence[RunRecord], participants: Participants, options: GroupOptions
) -> list[GroupRun]:
    """Every run that finished, with the reason why it is left out, if it is."""
    names = {name: set(re.sub(r"_asl\b.*", "", Path(name).name).split("_")) for name in options.exclude}
    names = {name: {p if "-" in p else f"sub-{p}" for p in parts} for name, parts in names.items()}
    for name, parts in names.items():
        if not any(parts <= set(record.stem.split("_")) for record in records):
            raise UsageError(f"--exclude {name} matches no run; write entities, as in {records[0].stem}.")
    runs = []
    for record in (record for record in records if record.error is None):
        found, judged, grade = entities(record.source), verdict(record), record.facts.get("Grade")
        own = [
            f"sub-{record.subject}",
            found.get("ses"),
            record.stem,
            *map(found.get, ("task", "acq", "run")),
        ]
        overall = record.facts.get("Quality", {}).get("cbf_brain")
        cells: dict[str, Cell] = dict(
            zip(
                RUN_COLUMNS,
                [
                    *own,
                    record.facts.get("Estimator"),
                    judged.status,
                    grade,
                    None if overall is None else float(overall),
                ],
                strict=True,
            )
        )
        cells |= {outer_name(name): cell for name, cell in participants.of(record.subject, own[1]).items()}
        reasons = {
            "named by --exclude": any(parts <= set(record.stem.split("_")) for parts in names.values()),
            "implausible": judged >= IMPLAUSIBLE,
            f"graded {grade}": grade in GRADES[GRADES.index(options.min_grade) + 1 :],
        }
        runs.append(GroupRun(output_dir, record, cells, next(filter(reasons.get, reasons), "")))
    return runs


def outer_name(column: str) -> str:
    """A column of participants.tsv, renamed if one of ours has its name."""
    ours = (*RUN_COLUMNS, "atlas", "index", "name", "coverage", "voxels", "cbf", "att", "abv", "cbf_gm")
    return f"participant_{column}" if column.lower() in ours else column


def some(names: Sequence[str]) -> str:
    """The first few, for a message."""
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def differences_between(runs: Sequence[GroupRun]) -> list[Message]:
    """A warning for each way in which runs differ that could pass for a difference between people."""

    def differ(read: Callable[[GroupRun], object]) -> str:
        values = {run.record.stem: value for run in runs if (value := read(run))}
        counts = Counter(values.values()).most_common()
        example = {value: stem for stem, value in values.items()}
        listed = [f"{value} ({count}, as {example[value]})" for value, count in counts[:_MOST_NAMED]]
        return "; ".join(listed) if len(counts) > 1 else ""

    advice = "This can pass for a difference between people. Treat them alike, or balance it across groups."
    warnings = []
    if text := differ(lambda run: run.cells["estimator"]):
        warnings.append(Message("group-mixed-estimators", f"The runs differ in estimator: {text}. {advice}"))
    rows = dict.fromkeys(row for run in runs for row in _protocol(run))
    texts = {row: differ(partial(_protocol_row, row)) for row in rows}
    if text := ". ".join(f"{row}: {text}" for row, text in texts.items() if text):
        warnings.append(Message("group-mixed-protocols", f"The runs differ in protocol. {text}. {advice}"))
    if text := differ(_version):
        warnings.append(
            Message("group-mixed-versions", f"The runs differ in aslflow's version: {text}. {advice}")
        )
    return warnings


def _protocol(run: GroupRun) -> dict[str, str]:
    """The report's table of the scan, without what only changes the noise or the field of view."""
    rows = {"Labeling": run.record.facts.get("ArterialSpinLabelingType", "")}
    rows |= run.record.facts.get("ReportTiming", {})
    return {name: text for name, text in rows.items() if name not in ("Image", "Volumes", "Voxels", "M0")}


def _protocol_row(row: str, run: GroupRun) -> str:
    return re.sub(r"\b\d+ (x|differences:) ", "", _protocol(run).get(row, ""))


def _version(run: GroupRun) -> str | None:
    path = run.path("cbf.json") or run.path("desc-relative_cbf.json")
    return str(read_json(path).get("SoftwareVersion", "")) if path and path.is_file() else None
