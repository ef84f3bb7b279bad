"""Track a dataset's runs: record each outcome, report progress, and write each subject's report."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import AslflowError, Failure
from ...formats.bids import layout as names
from ...formats.derivatives.folder import record_failure
from ...formats.derivatives.records import RunRecord, read_record, read_records, record_path
from ...formats.io.atomic import write_text
from ...formats.io.locks import locked
from ...reports.page import compile_templates
from ...reports.plotting import load_matplotlib
from ...reports.subject import write_subject_report
from ...reports.summary import write_summary

WAITING = "waiting for another aslflow job that is processing the same data"
_TEMPLATES = ("base", "parts", "quality", "subject", "summary", "viewer")  # of a subject's pages
_FIRST_SERIAL_STEP = "mask"  # from here to the fit, a run uses only one of its threads


@dataclass(frozen=True)
class Progress:
    """A progress event: a run or an anatomy has started a step, or a run has ended.

    Attributes
    ----------
    name
        The BIDS entities of the run or the anatomy.
    done, total
        The number of runs that have ended, and the number of all runs.
    step
        The step that has started. Empty when a run ends.
    record
        The record of the run that has ended. None when a step starts.
    replaced
        True if the run overwrote results that came from other inputs, other options or another version.
    removed
        The files of an earlier call that were deleted, relative to the output folder.
    """

    name: str
    done: int
    total: int
    step: str = ""
    record: RunRecord | None = None
    replaced: bool = False
    removed: tuple[str, ...] = ()


class Ledger:
    """The bookkeeping of one call's runs, which is the same however they are executed.

    Call ``remember`` before a subject's runs start, ``step`` as they proceed, and ``settle`` once for each.

    Parameters
    ----------
    dataset, output_dir
        The BIDS dataset, and the folder of the results.
    images
        The ASL file of every run that will be settled.
    listener
        Called with each ``Progress`` event.
    analyse
        Called with a subject's label and the sources of this call's runs, before the subject's report.
    """

    def __init__(
        self,
        dataset: Path,
        output_dir: Path,
        images: Sequence[Path],
        listener: Callable[[Progress], None] | None,
        analyse: Callable[[str, set[str]], None] = lambda subject, sources: None,
    ) -> None:
        self.dataset, self.output_dir, self.total = dataset, output_dir, len(images)
        self.records: list[RunRecord] = []
        self._listener = listener or (lambda progress: None)
        self._analyse = analyse
        self._sources = {image.relative_to(dataset).as_posix() for image in images}
        self._runs_left = Counter(names.entities(image)["sub"] for image in images)
        self._earlier: dict[str, RunRecord] = {}
        self._earlier_anatomy: dict[str, list[str]] = {}

    def remember(self, subject: str) -> None:
        """List a subject's existing results, so that ``settle`` can report which were replaced or deleted."""
        anatomy = self.output_dir.glob(f"sub-{subject}/**/anat/sub-*")
        self._earlier_anatomy[subject] = [path.relative_to(self.output_dir).as_posix() for path in anatomy]
        with suppress(AslflowError):  # the run that owns a damaged record reports it
            for record in read_records(self.output_dir, subject):
                if files := tuple(name for name in record.files if (self.output_dir / name).is_file()):
                    self._earlier[record.source] = replace(record, files=files, facts={})

    def step(self, name: str, step: str) -> None:
        """Tell the listener that the run or anatomy ``name`` has started a step."""
        self._listener(Progress(name, len(self.records), self.total, step))
        if step == _FIRST_SERIAL_STEP:  # a CPU is free now, so load what the reports will need
            compile_templates(*_TEMPLATES)
            load_matplotlib()

    def settle(self, image: Path, digest: str = "", failure: Failure | None = None) -> bool:
        """Record the end of a run, tell the listener, and write the subject's report after its last run.

        Parameters
        ----------
        image
            The run's ASL file.
        digest
            The hash of the run's inputs and options, which is stored with a failure.
        failure
            Why the run failed, or None if it succeeded.

        Returns
        -------
        bool
            True if this was the subject's last run.
        """
        source, subject = image.relative_to(self.dataset).as_posix(), names.entities(image)["sub"]
        self._runs_left[subject] -= 1
        error = failure and failure.message
        record = None
        try:
            error = self._store_failure(source, digest, failure)
            record = read_record(self.output_dir, source)
            if not self._runs_left[subject]:
                with locked(self.output_dir / "logs", f"sub-{subject}.html"):
                    self._analyse(subject, self._sources)
                    write_summary(self.output_dir, subject)
                    write_subject_report(self.output_dir, subject)
        except AslflowError as report_error:
            error = error or str(report_error)
        if error or record is None:
            record = RunRecord(
                source=source, digest=digest, error=error or "The run ended without writing any results."
            )
        self.records.append(record)
        sources = (source, *record.facts.get("JoinedSources", ()))
        earlier = [self._earlier.pop(name) for name in sources if name in self._earlier]
        replaced = not record.error and any(old.digest != record.digest for old in earlier)
        files = [name for old in earlier for name in old.files]
        files += () if self._runs_left[subject] else self._earlier_anatomy.pop(subject, ())
        removed = tuple(name for name in files if not (self.output_dir / name).exists())
        self._listener(Progress(record.stem, len(self.records), self.total, "", record, replaced, removed))
        return not self._runs_left[subject]

    def _store_failure(self, source: str, digest: str, failure: Failure | None) -> str | None:
        """Write a failed run's record and, for an unexpected error, a crash file with the traceback.

        An outdated crash file is deleted. Returns the error's text for the user, or None without a failure.
        """
        crash_file = record_path(self.output_dir, source).with_name(f"{names.stem(source)}_crash.txt")
        if failure is None or not failure.details:
            crash_file.unlink(missing_ok=True)
        if failure is None:
            return None
        error = failure.message
        with locked(self.output_dir / "logs", names.stem(source)):
            if failure.details:
                error += f"\nThis is a bug in aslflow. Please report it, and attach {crash_file}."
                write_text(crash_file, failure.details)
            record_failure(self.output_dir, source, digest, error)
        return error
