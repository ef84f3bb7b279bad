"""What is made of a run at a glance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..formats.derivatives.records import RunRecord
from ..models.quality.grade import DOUBTFUL, POOR


@dataclass(frozen=True, order=True)
class Verdict:
    """Ordered from best to worst. ``status`` is the word in tables."""

    rank: int
    status: str
    headline: str = field(compare=False)


PASSED = Verdict(0, "ok", "Finished with no warnings")
WARNED = Verdict(1, "warnings", "Read the warnings before using these maps")
IMPLAUSIBLE = Verdict(2, "implausible", "Implausible: do not use these maps as they are")
MISSING = Verdict(3, "missing", "Not processed, or stopped before it finished")
FAILED = Verdict(4, "failed", "Failed: there are no maps")
_GRADED = {
    DOUBTFUL: "The images are doubtful: read why before using these maps",
    POOR: "The images are poor: these maps are unlikely to be of use",
}


def verdict(record: RunRecord) -> Verdict:
    """Judge a run by its error, its warnings and its grade."""
    if record.error is not None:
        return FAILED
    if record.facts.get("ReportUnusable"):
        return IMPLAUSIBLE
    if headline := _GRADED.get(record.facts.get("Grade", "")):
        return replace(WARNED, headline=headline)
    return WARNED if record.facts.get("Warnings") else PASSED


def headline_numbers(quality: Mapping[str, float | None]) -> list[str]:
    """The run's medians in words. ATT's leaves out where it is unresolved, and says how much that is."""
    cbf, att, unresolved = (quality.get(name) for name in ("cbf_brain", "att_brain", "att_unresolved"))
    found = [] if cbf is None else [f"median CBF {cbf:.1f} mL/100 g/min"]
    if att is not None:
        rest = f" ({unresolved:.0%} of the brain is unresolved and left out)" if unresolved else ""
        found.append(f"median ATT {att:.2f} s{rest}")
    elif unresolved:
        found.append("ATT is unresolved throughout")
    return found
