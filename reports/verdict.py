"""Summarize a run as a status, a headline and its median CBF and ATT."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..formats.derivatives.records import RunRecord
from ..models.quality.grade import DOUBTFUL, POOR


@dataclass(frozen=True, order=True)
class Verdict:
    """A run's overall result. Verdicts sort from best to worst, and ``status`` is the word in tables."""

    rank: int
    status: str
    headline: str = field(compare=False)


PASSED = Verdict(0, "ok", "Finished with no warnings")
WARNED = Verdict(1, "warnings", "Read the warnings before using these maps")
IMPLAUSIBLE = Verdict(
    2, "implausible", "The results are implausible: do not use these maps until the cause is fixed"
)
MISSING = Verdict(3, "missing", "This run was not processed, or its processing did not finish")
FAILED = Verdict(4, "failed", "Failed: no maps were made")
_HEADLINE_BY_GRADE = {
    DOUBTFUL: "Image quality is doubtful: read the reasons before using these maps",
    POOR: "Image quality is poor: these maps are probably unusable",
}


def verdict(record: RunRecord) -> Verdict:
    """Judge a run by its error, its warnings and its grade."""
    if record.error is not None:
        return FAILED
    if record.facts.get("ReportUnusable"):
        return IMPLAUSIBLE
    if headline := _HEADLINE_BY_GRADE.get(record.facts.get("Grade", "")):
        return replace(WARNED, headline=headline)
    return WARNED if record.facts.get("Warnings") else PASSED


def headline_numbers(quality: Mapping[str, float | None]) -> list[str]:
    """Describe the run's median CBF and ATT, and the fractions in which ATT is unresolved or early."""
    cbf, att, unresolved = (quality.get(name) for name in ("cbf_brain", "att_brain", "att_unresolved"))
    found = [] if cbf is None else [f"median CBF {cbf:.1f} mL/100 g/min"]
    if found and (by_model := quality.get("cbf_model_brain")) is not None:
        found[0] += f" by the consensus formula, and {by_model:.1f} by the kinetic model"
    if att is not None:
        parts = {"unresolved": unresolved, "at or before the first delay": quality.get("early_share")}
        shown = [f"{what} in {part:.0%} of the brain" for what, part in parts.items() if round(part or 0, 2)]
        found.append(f"median ATT {att:.2f} s" + (f" ({'; '.join(shown)})" if shown else ""))
    elif unresolved:
        found.append("ATT is unresolved in the whole brain")
    return found
