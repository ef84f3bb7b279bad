"""What the terminal shows while a dataset is processed, and at the end."""

from __future__ import annotations

import re
import sys
import textwrap
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..formats.derivatives.records import RunRecord
from ..messages import code_of
from ..models.quality.grade import GRADES
from ..pipelines.execution.ledger import WAITING, Progress
from ..reports.verdict import headline_numbers, verdict
from .terminal import SECONDS_BETWEEN_LOG_LINES, STATUS, say

_STATUSES = {"ok": "ok", "warnings": "with warnings", "implausible": "implausible", "failed": "failed"}
_MOST_LISTED = 10
_NUMBER = re.compile(r"[\d.]+")
_LABEL = re.compile(r"(?<![a-zA-Z0-9])(sub|ses|run)-[a-zA-Z0-9]+")


class ProgressPrinter:
    """Shows the steps and, when a run ends, its outcome with its messages or its error."""

    def __init__(self, verbose: int = 0) -> None:
        self._verbose, self._last_line = verbose, 0.0
        self._started: set[str] = set()
        self._first_said: dict[str, str] = {}

    def __call__(self, progress: Progress) -> None:
        """Show one piece of news."""
        count, record = f"[{progress.done}/{progress.total}]", progress.record
        line = f"{count} {progress.name}: {progress.step}"
        STATUS.show(line if record is None else f"{count} working")
        if record is None:
            if self._is_worth_a_line(progress):
                self._last_line = time.monotonic()
                say(line)
            return
        if record.error:
            say(f"{line}FAILED ({record.source})\n{textwrap.indent(record.error, '    ')}", sys.stderr)
        else:
            say(f"{line}done{_headline(record)}")
            self._show_messages(record)
        _show_earlier_results(progress)

    def _is_worth_a_line(self, progress: Progress) -> bool:
        """A large study's log gets the start of each run or anatomy, and a step now and then."""
        first = progress.name not in self._started
        self._started.add(progress.name)
        if self._verbose or progress.step == WAITING:
            return True
        overdue = time.monotonic() - self._last_line >= SECONDS_BETWEEN_LOG_LINES
        return not STATUS.available and (first or overdue or progress.total <= _MOST_LISTED)

    def _show_messages(self, record: RunRecord) -> None:
        """A warning recurs if only its subject differs, and a note if its numbers do too."""
        for reason in record.facts.get("GradeReasons", ()):
            say(f"    grade: {reason}")
        for warning in record.facts.get("Warnings", ()):
            first = self._first_with(_LABEL.sub(r"\1", warning), record)
            say(f"    warning: {warning if first == record.stem else f'{code_of(warning)}, as for {first}'}")
        for note in record.facts.get("Notes", ()):
            if self._first_with(_NUMBER.sub("", _LABEL.sub(r"\1", note)), record) == record.stem:
                say(f"    note: {note}")

    def _first_with(self, gist: str, record: RunRecord) -> str:
        """The run under which such a message stands in full."""
        return record.stem if self._verbose else self._first_said.setdefault(gist, record.stem)


def _show_earlier_results(progress: Progress) -> None:
    if progress.replaced:
        say("    replaced: its earlier results, which were of other inputs, options or another version")
    if progress.removed:
        names = [Path(name).name.removeprefix(f"{progress.name}_") for name in progress.removed]
        names.sort(key=lambda name: (not name.endswith(".nii.gz"), len(name)))
        why = (
            "which this run does not make"
            if progress.record and not progress.record.error
            else "now outdated"
        )
        say(f"    removed: {len(names)} earlier file(s), {why}: {_some(names, 3)}")


def _some(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _headline(record: RunRecord) -> str:
    found = headline_numbers(record.facts.get("Quality", {}))
    graded = [f"images {record.facts['Grade']}"] if "Grade" in record.facts else []
    return "; ".join([f" with {record.facts.get('Estimator')}", *found, *graded])


def show_summary(records: Sequence[RunRecord], output_dir: Path, seconds: float) -> None:
    """How many runs ended in each way, which need attention, and where the reports are."""
    STATUS.close()
    statuses = {record.stem: verdict(record).status for record in records}
    counts = Counter(statuses.values())
    tally = ", ".join(f"{counts[status]} {words}" for status, words in _STATUSES.items() if counts[status])
    say(f"\n{len(records)} run{'s' * (len(records) != 1)} in {seconds:.0f} s: {tally}.")
    grades = Counter(record.facts.get("Grade") for record in records)
    if graded := ", ".join(f"{grades[word]} {word}" for word in GRADES if grades[word]):
        say(f"Images: {graded}.")
    for status in ("implausible", "failed"):
        if stems := [stem for stem, found in statuses.items() if found == status]:
            say(f"{status.capitalize()}: {_some(stems)}")
    for kind, lists in (
        ("Warnings", [record.facts.get("Warnings", ()) for record in records]),
        ("Notes", [record.facts.get("Notes", ()) for record in records]),
    ):
        codes = Counter(code for messages in lists for code in dict.fromkeys(map(code_of, messages)))
        if repeated := [f"{code} ({count} runs)" for code, count in codes.most_common() if count > 1]:
            say(f"{kind} that recur: {', '.join(repeated)}.")
    subjects = {record.subject for record in records}
    report = output_dir / f"sub-{min(subjects)}.html"
    if len(subjects) > 1:
        say(f"Reports: {output_dir / 'sub-*.html'}")
    elif report.is_file():
        say(f"Report: {report}")
