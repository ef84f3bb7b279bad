"""Keeping count of a dataset's runs: their outcomes, and each subject's report once its last run ends."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import AslflowError, Failure
from ...formats.bids import names
from ...formats.derivatives.folder import record_failure
from ...formats.derivatives.records import RunRecord, read_record, read_records, record_path
from ...formats.io.atomic import write_text
from ...formats.io.locks import locked
from ...reports.subject import write_subject_report

WAITING = "waiting for another job that holds its lock"


@dataclass(frozen=True)
class Progress:
    """News of a run or an anatomy: the step that it has reached or, when a run ends, its record.

    With the record, ``replaced`` says that it overwrote results of other inputs, options or another
    version, and ``removed`` lists the earlier files that are gone, relative to the output folder.
    """

    name: str
    done: int
    total: int
    step: str = ""
    record: RunRecord | None = None
    replaced: bool = False
    removed: tuple[str, ...] = ()


class Ledger:
    """Settles each run once, whichever way it was executed."""

    def __init__(
        self,
        dataset: Path,
        output_dir: Path,
        images: Sequence[Path],
        listener: Callable[[Progress], None] | None,
    ) -> None:
        self.dataset, self.output_dir, self.total = dataset, output_dir, len(images)
        self.records: list[RunRecord] = []
        self._listener = listener or (lambda progress: None)
        self._open = Counter(names.entities(image)["sub"] for image in images)
        self._earlier: dict[str, RunRecord] = {}
        self._earlier_anatomy: dict[str, list[str]] = {}

    def remember(self, subject: str) -> None:
        """Note a subject's results before its runs start, to tell afterwards what became of them."""
        anatomy = self.output_dir.glob(f"sub-{subject}/**/anat/sub-*")
        self._earlier_anatomy[subject] = [path.relative_to(self.output_dir).as_posix() for path in anatomy]
        with suppress(AslflowError):  # the run that owns a damaged record reports it
            for record in read_records(self.output_dir, subject):
                if files := tuple(name for name in record.files if (self.output_dir / name).is_file()):
                    self._earlier[record.source] = replace(record, files=files, facts={})

    def step(self, name: str, step: str) -> None:
        """Pass on that a step has started."""
        self._listener(Progress(name, len(self.records), self.total, step))

    def settle(self, image: Path, digest: str = "", failure: Failure | None = None) -> bool:
        """Close a run. True if it was its subject's last."""
        source, subject = image.relative_to(self.dataset).as_posix(), names.entities(image)["sub"]
        self._open[subject] -= 1
        error = failure and failure.message
        record = None
        try:
            error = self._note_outcome(source, digest, failure)
            record = read_record(self.output_dir, source)
            if not self._open[subject]:
                with locked(self.output_dir / "logs", f"sub-{subject}.html"):
                    write_subject_report(self.output_dir, subject)
        except AslflowError as trouble:
            error = error or str(trouble)
        if error or record is None:
            record = RunRecord(source=source, digest=digest, error=error or "It wrote no results.")
        self.records.append(record)
        sources = (source, *record.facts.get("JoinedSources", ()))
        earlier = [self._earlier.pop(name) for name in sources if name in self._earlier]
        replaced = not record.error and any(old.digest != record.digest for old in earlier)
        files = [name for old in earlier for name in old.files]
        files += () if self._open[subject] else self._earlier_anatomy.pop(subject, ())
        removed = tuple(name for name in files if not (self.output_dir / name).exists())
        self._listener(Progress(record.stem, len(self.records), self.total, "", record, replaced, removed))
        return not self._open[subject]

    def _note_outcome(self, source: str, digest: str, failure: Failure | None) -> str | None:
        crash_file = record_path(self.output_dir, source).with_name(f"{names.stem(source)}_crash.txt")
        if failure is None or not failure.details:
            crash_file.unlink(missing_ok=True)
        if failure is None:
            return None
        error = failure.message
        with locked(self.output_dir / "logs", names.stem(source)):
            if failure.details:
                error += f"\nThis is a fault in aslflow; please report it with {crash_file}."
                write_text(crash_file, failure.details)
            record_failure(self.output_dir, source, digest, error)
        return error
