"""Record the sample of each result, and check the results of earlier calls against the study as it is now."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...formats.io.atomic import write_bytes, write_json
from ...formats.io.staging import Stage
from ...formats.io.text import read_json
from ...messages import Message, list_briefly
from ...reports.group.study import StoredResult
from .runs import GroupRun

_FOLDERS = ("group", "group/samples", "group_figures")  # those that hold an analysis's files
_SAMPLE_VERSION = 1


class Provenance:
    """The state of the study that results are made from.

    Parameters
    ----------
    runs
        The finished runs that this call selects, including those that it excludes.
    available
        The digest of every run in the output folder that a call could use, by its stem. Failed and
        implausible runs are not among them, nor those in exclusions.tsv.
    """

    def __init__(self, runs: Sequence[GroupRun], available: Mapping[str, str]) -> None:
        self._runs, self._available = {run.record.stem: run for run in runs}, available

    def of(self, runs: Iterable[GroupRun], columns: Sequence[str]) -> dict[str, Any]:
        """Return the sidecar entries of a result that used these runs and their values in these columns."""
        used = {run.record.stem: run for run in runs}
        sample = {
            "FormatVersion": _SAMPLE_VERSION,
            "Columns": list(columns),
            # Each run has a hash of its processing, and one of its values in the columns.
            "Runs": {
                stem: f"{_hash(run.record.digest)} {_hash_cells(run, columns)}" for stem, run in used.items()
            },
            "OtherRuns": sorted(self._available.keys() - used.keys()),
            # A run that was left out for its values, such as a missing age, may enter once they change.
            "OtherValues": {
                stem: _hash_cells(run, columns)
                for stem, run in self._runs.items()
                if not (stem in used or run.exclusion_reason)
            },
        }
        conventions = sorted({run.blood_m0_convention for run in used.values()})
        return {"BloodM0Convention": " and ".join(conventions), "Sample": sample}

    def changes(self, sidecar: Mapping[str, Any]) -> list[str]:
        """Say how the study has changed since the result with this sidecar was made."""
        excluded = {stem for stem, run in self._runs.items() if run.exclusion_reason}
        usable = self._available.keys() - excluded
        changed: dict[str, Iterable[str]] = {}
        if (sample := sidecar.get("Sample")) is None:  # versions up to 0.2.0 listed only the subjects
            subjects = {stem.split("_")[0] for stem in usable}
            changed["now excluded or gone"] = _subjects(sidecar) - subjects
            if "Contrast" in sidecar:
                changed["not in it"] = subjects - _subjects(sidecar)
        else:
            used = {stem: hashes.split() for stem, hashes in sample["Runs"].items()}
            kept = used.keys() & usable
            changed["now excluded or gone"] = used.keys() - usable
            changed["available since"] = usable - used.keys() - set(sample["OtherRuns"])
            changed["processed again"] = [
                stem for stem in kept if used[stem][0] != _hash(self._available[stem])
            ]
            values = {stem: hashes[1] for stem, hashes in used.items()} | sample.get("OtherValues", {})
            changed[f"with other values in {', '.join(sample['Columns'])}"] = [
                stem
                for stem in values.keys() & usable & self._runs.keys()
                if values[stem] != _hash_cells(self._runs[stem], sample["Columns"])
            ]
        return [f"{how}: {list_briefly(sorted(names))}" for how, names in changed.items() if names]


def replace_earlier(
    stage: Stage, name: str, sidecar: Mapping[str, Any], measure: str | None
) -> list[Message]:
    """Clear away the earlier files of an analysis. If they answer another question, keep them and say so.

    Parameters
    ----------
    stage
        The changes of this call.
    name, sidecar, measure
        The start of the analysis's file names, the entries of its new sidecars, and its regional measure.
    """
    files = [path for folder in _FOLDERS for path in sorted((stage.target / folder).glob(f"{name}_*"))]
    earlier = [_read(path) for path in files if path.suffix == ".json"]
    is_model = "Model" in sidecar  # a contrast has its measure in its file names, so several can coexist
    differing = [
        old
        for old in earlier
        if not _same_sample(old, sidecar)
        or (is_model and (old.get("Model"), old.get("Measure", measure)) != (sidecar["Model"], measure))
    ]
    if is_model or differing:
        for path in files:
            stage.remove(path)
    if not differing:
        return []
    folder = Path("group", "replaced", f"{name}_{_hash(differing)}")
    for path in filter(Path.is_file, files):
        write_bytes(stage.new / folder / path.name, path.read_bytes())
    text = (
        f"An earlier {name} had another sample ({len(_subjects(differing[0]))} subjects) or definition. This "
        f"call's result takes its name, and the earlier files were moved to {folder.as_posix()}."
    )
    return [Message("group-result-replaced", text)]


def check_stored(stage: Stage, provenance: Provenance) -> list[StoredResult]:
    """List the results of earlier calls, and mark the sidecars of those that are out of date."""
    found: dict[str, list[tuple[dict[str, Any], list[str]]]] = defaultdict(list)
    for path in sorted(stage.target.glob("group/*.json")):
        if stage.writes(path) or stage.removes(path) or not _subjects(sidecar := _read(path)):
            continue
        try:
            changes = provenance.changes(sidecar)
        except (AttributeError, IndexError, KeyError, TypeError):
            changes = ["its sidecar cannot be read"]
        if changes != sidecar.pop("OutOfDate", []):
            marked = {"OutOfDate": changes, **sidecar} if changes else sidecar
            write_json(stage.new / "group" / path.name, marked)
        found[path.name.split("_")[0]].append((sidecar, changes))
    return [
        StoredResult(
            name,
            max(len(_subjects(sidecar)) for sidecar, _ in own),
            max((changes for _, changes in own), key=len),
        )
        for name, own in found.items()
    ]


def _read(path: Path) -> dict[str, Any]:
    """Read a sidecar. A user's own JSON file, or a damaged one, counts as empty."""
    with suppress(InputError):
        return read_json(path)
    return {}


def _subjects(sidecar: Mapping[str, Any]) -> set[str]:
    subjects = sidecar.get("Subjects")
    return (
        {f"sub-{str(name).removeprefix('sub-')}" for name in subjects}
        if isinstance(subjects, list)
        else set()
    )


def _same_sample(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    if isinstance(sample := old.get("Sample"), dict):
        return bool(sample.get("Runs") == new["Sample"]["Runs"])
    return False  # an earlier version's result, whose runs are not known


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:8]


def _hash_cells(run: GroupRun, columns: Collection[str]) -> str:
    # The recorded quality is part of the run's processing, and must not change with a call's M0 convention.
    return _hash([run.cells.get(column) for column in columns if column != "cbf_brain"])
