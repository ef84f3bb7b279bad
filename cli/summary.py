"""What the terminal shows while a dataset is processed, and at the end."""

from __future__ import annotations

import sys
import textwrap
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..formats.records import RunRecord
from ..models.quality.grade import GRADES
from ..pipelines.execution.ledger import Progress
from ..reports.verdict import headline_numbers, verdict
from .terminal import say

_STATUSES = {"ok": "ok", "warnings": "with warnings", "implausible": "implausible", "failed": "failed"}
_MOST_LISTED = 10


def show_progress(progress: Progress, verbose: int = 0) -> None:
    """One line a step; when a run ends, its outcome with its warnings or its error."""
    prefix = f"[{progress.done}/{progress.total}] {progress.name}"
    record = progress.record
    if record is None:
        if verbose or progress.total <= _MOST_LISTED:
            say(f"{prefix}: {progress.step}")
    elif record.error:
        say(f"{prefix}: FAILED ({record.source})\n{textwrap.indent(record.error, '    ')}", sys.stderr)
    else:
        say(f"{prefix}: done{_headline(record)}")
        for reason in record.facts.get("GradeReasons", ()):
            say(f"    grade: {reason}")
        for warning in record.facts.get("Warnings", ()):
            say(f"    warning: {warning}")
        for note in record.facts.get("Notes", ()):
            say(f"    note: {note}")


def _headline(record: RunRecord) -> str:
    found = headline_numbers(record.facts.get("Quality", {}))
    graded = [f"images {record.facts['Grade']}"] if "Grade" in record.facts else []
    return "; ".join([f" with {record.facts.get('Estimator')}", *found, *graded])


def show_summary(records: Sequence[RunRecord], output_dir: Path, seconds: float) -> None:
    """How many runs ended in each way, which need attention, and where the reports are."""
    statuses = {record.stem: verdict(record).status for record in records}
    counts = Counter(statuses.values())
    tally = ", ".join(f"{counts[status]} {words}" for status, words in _STATUSES.items() if counts[status])
    say(f"\n{len(records)} run{'s' * (len(records) != 1)} in {seconds:.0f} s: {tally}.")
    grades = Counter(record.facts.get("Grade") for record in records)
    if graded := ", ".join(f"{grades[word]} {word}" for word in GRADES if grades[word]):
        say(f"Images: {graded}.")
    for status in ("implausible", "failed"):
        if stems := [stem for stem, found in statuses.items() if found == status]:
            more = f" and {len(stems) - _MOST_LISTED} more" if len(stems) > _MOST_LISTED else ""
            say(f"{status.capitalize()}: {', '.join(stems[:_MOST_LISTED])}{more}")
    subjects = {record.subject for record in records}
    report = output_dir / f"sub-{min(subjects)}.html"
    if len(subjects) > 1:
        say(f"Reports: {output_dir / 'sub-*.html'}")
    elif report.is_file():
        say(f"Report: {report}")
