"""Keeping count of a dataset's runs: their outcomes, and each subject's report once its last run ends."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import AslflowError, Failure
from ...formats.atomic import write_text
from ...formats.bids import names
from ...formats.derivatives import record_failure
from ...formats.locks import locked
from ...formats.records import RunRecord, read_record, record_path
from ...reports.subject import write_subject_report


@dataclass(frozen=True)
class Progress:
    """News of a run or an anatomy: the step that it has reached or, when a run ends, its record."""

    name: str
    done: int
    total: int
    step: str = ""
    record: RunRecord | None = None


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
        self._listener(Progress(record.stem, len(self.records), self.total, record=record))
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
