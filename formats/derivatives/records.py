"""The record of each run: what it was made from, what it wrote, or why it failed."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError
from ..bids import layout
from ..io.atomic import write_json
from ..io.text import read_json
from ..io.versions import check_format_version
from .facts import Facts, restored_facts, stored_facts

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """The outcome of one run, stored as ``logs/sub-X/<stem>_run.json`` in the output folder.

    Attributes
    ----------
    source
        The ASL image, relative to its dataset.
    error
        Why the run has no results; None if it finished.
    files
        What it wrote, relative to the output folder.
    facts
        What the steps recorded, as in the sidecars. Each of its ``Warnings`` and ``Notes`` has a ``code``.
    digest
        A hash of the input files, the options and aslflow's version.
    """

    source: str
    error: str | None = None
    files: tuple[str, ...] = ()
    facts: Facts = field(default_factory=lambda: Facts())
    digest: str = ""

    @property
    def stem(self) -> str:
        """The source's entities, which start the name of each of its derivatives."""
        return layout.stem(self.source)

    @property
    def subject(self) -> str:
        """The subject's label, without ``sub-``."""
        return layout.entities(self.source)["sub"]


def record_path(output_dir: str | Path, source: str | Path) -> Path:
    """Return the path of the record of an ASL image."""
    return Path(
        output_dir, "logs", f"sub-{layout.entities(source)['sub']}", f"{layout.stem(source)}_run.json"
    )


def write_record(output_dir: str | Path, record: RunRecord) -> Path:
    """Save a record over any earlier one for its run."""
    content = {"Source": record.source, "Error": record.error, "Digest": record.digest}
    return write_json(
        record_path(output_dir, record.source),
        {
            "FormatVersion": FORMAT_VERSION,
            **content,
            "Files": record.files,
            "Facts": stored_facts(record.facts),
        },
    )


def read_record(output_dir: str | Path, source: str | Path) -> RunRecord | None:
    """Return the record of an ASL image, or None if it has none."""
    path = record_path(output_dir, source)
    return _read(path) if path.is_file() else None


def read_records(output_dir: str | Path, subject: str | None = None) -> list[RunRecord]:
    """Read the outcome of each run in an output folder.

    Parameters
    ----------
    output_dir
        The participant level's results.
    subject
        A label without ``sub-``; by default every subject.

    Returns
    -------
    list of RunRecord
        One for each run, whether it finished or failed.
    """
    pattern = f"sub-{subject or '*'}/sub-*_run.json"
    return [_read(path) for path in sorted(Path(output_dir, "logs").glob(pattern))]


def _read(path: Path) -> RunRecord:
    content = read_json(path)
    try:
        check_format_version(path, content["FormatVersion"], FORMAT_VERSION)
        return RunRecord(
            source=content["Source"],
            error=content["Error"],
            files=tuple(content["Files"]),
            facts=restored_facts(content["Facts"]),
            digest=content["Digest"],
        )
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(
            f"{path}: this record of a run's results is damaged, so the run cannot be reported or reused. "
            "Delete the file and process the run again."
        ) from error
