"""The runs of a study: the columns that describe them, which of them are included, and their maps."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ...errors import UsageError
from ...formats.bids.layout import entities
from ...formats.bids.participants import Participants
from ...formats.derivatives.folder import load_result
from ...formats.derivatives.records import RunRecord
from ...formats.io.images import Header, Image
from ...formats.io.text import read_json
from ...messages import MAX_LISTED, Message
from ...models.group.descriptive import SparseMap
from ...models.group.design_matrix import Cell
from ...models.group.options import GRADES, GroupOptions
from ...models.numerics.resampling import resample
from ...models.parameters import PARAMETERS
from ...reports.verdict import IMPLAUSIBLE, verdict

# The columns that aslflow itself gives each run, with their descriptions for group_regions.json.
RUN_COLUMNS = {
    "participant_id": "The subject's identifier",
    "session": "The session's label",
    "run_id": "The BIDS entities at the start of the run's file names",
    "task": "The run's task entity",
    "acq": "The run's acq entity",
    "run": "The run's run entity",
    "estimator": "The estimator that fitted the run",
    "status": "The outcome of processing, as in group_qc.tsv",
    "grade": "The image quality grade: good, doubtful or poor",
    "cbf_brain": "The median CBF of the run's whole brain, in mL/100 g/min",
}
_REGION_COLUMNS = ("atlas", "index", "name", "coverage", "voxels", "cbf", "att", "abv", "cbf_gm")
_TEMPLATE_MAP = re.compile(
    r"space-(?!T1w_|asl_)([^_]+(?:_(?:cohort|res)-[^_]+)*)_(desc-relative_)?(cbf|att)\.nii\.gz"
)
_AFFINE_TOLERANCE_MM = 1e-3  # grids whose affines agree this closely are the same grid
_MIN_MASK_FRACTION = 0.5  # after resampling, a voxel must lie more than this far inside the brain mask
# Rows of the report's protocol table that affect only the noise or the field of view.
_IGNORED_PROTOCOL_ROWS = ("Image", "Volumes", "Voxels", "M0")
_REPEAT_COUNT = re.compile(r"\b\d+ (x|differences:) ")


@dataclass(frozen=True, order=True)
class MapKind:
    """A kind of map. Only maps of the same kind can be averaged or compared across subjects.

    Attributes
    ----------
    space
        The template, with any cohort and resolution, such as ``MNI152NLin2009aSym_res-2``.
    relative
        True for CBF in arbitrary units, from a run without M0.
    suffix
        ``cbf`` or ``att``.
    """

    space: str
    relative: bool
    suffix: str

    @property
    def ending(self) -> str:
        """Return the part of such a map's file name between the run's entities and the extension."""
        description = "desc-relative_" if self.relative else ""
        return f"space-{self.space}_{description}{self.suffix}"

    @property
    def units(self) -> str:
        """Return the units of the map's values."""
        return "arbitrary" if self.relative else PARAMETERS[self.suffix].units


@dataclass(eq=False)
class GroupRun:
    """One processed run. Its images are cached until ``clear_cache``, so that each is read only once.

    Attributes
    ----------
    output_dir
        The folder of the participant level's results.
    record
        What the participant level recorded about the run.
    cells
        The run's value in each of ``RUN_COLUMNS`` and in each column of participants.tsv.
    exclusion_reason
        Why the run is excluded from the group's results. Empty if it is included.
    """

    output_dir: Path
    record: RunRecord
    cells: dict[str, Cell]
    exclusion_reason: str = ""
    _images: dict[str, Image] = field(default_factory=dict)
    _sparse_maps: dict[MapKind, SparseMap] = field(default_factory=dict)

    @cached_property
    def files(self) -> dict[str, str]:
        """Return the run's files, relative to ``output_dir``, keyed by the name after the run's entities."""
        prefix = f"{self.record.stem}_"
        return {file.rpartition("/")[2].removeprefix(prefix): file for file in self.record.files}

    @cached_property
    def kinds(self) -> list[MapKind]:
        """Return the kinds of map that the run has in template spaces."""
        matches = filter(None, map(_TEMPLATE_MAP.fullmatch, self.files))
        return [MapKind(match[1], bool(match[2]), match[3]) for match in matches]

    def path(self, name: str) -> Path | None:
        """Return the path of one of ``files``, such as ``cbf.json``, or None if the run did not write it."""
        return self.output_dir / self.files[name] if name in self.files else None

    def image(self, ending: str) -> Image:
        """Load the run's 3D image whose name has this ending, such as ``desc-brain_mask``."""
        if ending not in self._images:
            # If the record does not list the image, look for it in the run's own folder.
            default = Path(self.record.source).with_name(f"{self.record.stem}_{ending}.nii.gz")
            self._images[ending] = load_result(self.path(f"{ending}.nii.gz") or self.output_dir / default)
        return self._images[ending]

    def sparse_map(self, kind: MapKind, grid: Header) -> SparseMap:
        """Return one of the run's maps within its brain mask, resampled to the group's grid if necessary.

        Relative CBF has an arbitrary scale in each run, so it is divided by its own mean.
        """
        if kind not in self._sparse_maps:
            image = self.image(kind.ending)
            values, mask = image.data, self.image(f"space-{kind.space}_desc-brain_mask").data > 0
            shape = grid.shape[:3]
            if values.shape != shape or not np.allclose(image.affine, grid.affine, atol=_AFFINE_TOLERANCE_MM):
                # Dividing by the resampled mask keeps the zeros outside the brain from darkening its edge.
                masked = resample(values * mask, image.affine, shape, grid.affine)
                fraction = resample(mask * 1.0, image.affine, shape, grid.affine)
                values = masked / np.maximum(fraction, _MIN_MASK_FRACTION)
                mask = fraction > _MIN_MASK_FRACTION
            voxels = np.flatnonzero(mask.ravel(order="F"))
            values = values.ravel(order="F")[voxels]
            scale = abs(values.mean()) if kind.relative and len(values) else 1
            self._sparse_maps[kind] = SparseMap(voxels, values / (scale or 1))
        return self._sparse_maps[kind]

    def clear_cache(self) -> None:
        """Free the memory of the images that have been loaded."""
        self._images.clear()
        self._sparse_maps.clear()


def gather_runs(
    output_dir: Path, records: Sequence[RunRecord], participants: Participants, options: GroupOptions
) -> list[GroupRun]:
    """Join each finished run to its subject's columns, and decide whether it is included.

    Parameters
    ----------
    output_dir
        The folder of the participant level's results.
    records
        One for each run. Those of failed runs are skipped.
    participants
        The contents of participants.tsv and of the sessions tables.
    options
        Gives ``exclude`` and ``min_grade``.

    Returns
    -------
    list of GroupRun
        Every finished run. One that is excluded has an ``exclusion_reason``.
    """
    excluded_by_name = _match_exclusions(options.exclude, records)
    rejected_grades = GRADES[GRADES.index(options.min_grade) + 1 :]
    runs = []
    for record in records:
        if record.error is not None:
            continue
        cells, reason = _run_cells(record, participants), ""
        if record.stem in excluded_by_name:
            reason = "named by --exclude"
        elif verdict(record) >= IMPLAUSIBLE:
            reason = "implausible"
        elif cells["grade"] in rejected_grades:
            reason = f"graded {cells['grade']}"
        runs.append(GroupRun(output_dir, record, cells, reason))
    return runs


def _match_exclusions(names: Sequence[str], records: Sequence[RunRecord]) -> set[str]:
    """Return the stems of the runs that have all the entities of some name given to ``--exclude``.

    A name may also be a bare subject label, or the path of an ASL file. One that matches no run is refused.
    """
    stems = set()
    for name in names:
        parts = re.sub(r"_asl\b.*", "", Path(name).name).split("_")
        wanted = {part if "-" in part else f"sub-{part}" for part in parts}
        matching = {record.stem for record in records if wanted <= set(record.stem.split("_"))}
        if not matching:
            raise UsageError(
                f"--exclude {name} matches no run. Name a subject or a run by its BIDS entities, such as "
                f"{records[0].stem}."
            )
        stems |= matching
    return stems


def _run_cells(record: RunRecord, participants: Participants) -> dict[str, Cell]:
    """Return a run's value in each of ``RUN_COLUMNS``, followed by those of its subject and session."""
    labels = entities(record.source)
    cbf_brain = record.facts.get("Quality", {}).get("cbf_brain")
    cells: dict[str, Cell] = {
        "participant_id": f"sub-{record.subject}",
        "session": labels.get("ses"),
        "run_id": record.stem,
        "task": labels.get("task"),
        "acq": labels.get("acq"),
        "run": labels.get("run"),
        "estimator": record.facts.get("Estimator"),
        "status": verdict(record).status,
        "grade": record.facts.get("Grade"),
        "cbf_brain": None if cbf_brain is None else float(cbf_brain),
    }
    of_subject = participants.of(record.subject, labels.get("ses"))
    return cells | {participant_column(name): cell for name, cell in of_subject.items()}


def participant_column(name: str) -> str:
    """Return the name that a column of participants.tsv has in the group's tables.

    It gets the prefix ``participant_`` if aslflow has a column of the same name.
    """
    return f"participant_{name}" if name.lower() in (*RUN_COLUMNS, *_REGION_COLUMNS) else name


def confound_warnings(runs: Sequence[GroupRun]) -> list[Message]:
    """Return a warning for each of estimator, protocol and aslflow version that differs between the runs."""
    confound = "This can be mistaken for a difference between subjects."
    warnings = []
    if listed := _list_differences({run: run.cells["estimator"] for run in runs}):
        text = (
            f"The runs were fitted with different estimators: {listed}. {confound} Process all of them with "
            "the same --estimator, or balance the estimators across your groups."
        )
        warnings.append(Message("group-mixed-estimators", text))

    protocols = {run: _protocol(run) for run in runs}
    differing = []
    for row in dict.fromkeys(row for protocol in protocols.values() for row in protocol):
        if listed := _list_differences({run: protocol.get(row) for run, protocol in protocols.items()}):
            differing.append(f"{row}: {listed}.")
    if differing:
        text = (
            f"The runs were acquired with different protocols. {' '.join(differing)} {confound} Analyse each "
            "protocol separately, or balance the protocols across your groups."
        )
        warnings.append(Message("group-mixed-protocols", text))

    if listed := _list_differences({run: _software_version(run) for run in runs}):
        text = (
            f"The runs were processed with different versions of aslflow: {listed}. {confound} Run the "
            "participant level again with one version."
        )
        warnings.append(Message("group-mixed-versions", text))
    return warnings


def _list_differences(values: Mapping[GroupRun, object]) -> str:
    """List the commonest values, each with its count and an example run. Return "" if all runs agree."""
    counts = Counter(value for value in values.values() if value)
    if len(counts) < 2:
        return ""
    example = {value: run.record.stem for run, value in values.items()}
    return "; ".join(
        f"{value} (n = {count}, for example {example[value]})"
        for value, count in counts.most_common(MAX_LISTED)
    )


def _protocol(run: GroupRun) -> dict[str, str]:
    """Return the rows of the report's protocol table that could bias CBF, without the numbers of repeats."""
    rows = {"Labeling": run.record.facts.get("ArterialSpinLabelingType", "")}
    rows |= run.record.facts.get("ReportTiming", {})
    return {
        name: _REPEAT_COUNT.sub("", text) for name, text in rows.items() if name not in _IGNORED_PROTOCOL_ROWS
    }


def _software_version(run: GroupRun) -> str | None:
    """Read aslflow's version from the sidecar of the run's CBF map. Return None if there is no sidecar."""
    path = run.path("cbf.json") or run.path("desc-relative_cbf.json")
    return str(read_json(path).get("SoftwareVersion", "")) if path and path.is_file() else None
