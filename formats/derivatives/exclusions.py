"""Read ``exclusions.tsv``, in which users list the runs that every group analysis must leave out."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path

from ...errors import InputError
from ...messages import Message
from ..bids.layout import entities
from ..bids.subject_tables import match_labels
from ..io.cells import is_missing
from ..io.tables import read_table
from ..io.text import read_text

EXCLUSIONS = "exclusions.tsv"
_ONLY_COLUMN_NAMES = re.compile(r"(participant|session|run|id|reason|[\W_])*", re.IGNORECASE)


def read_exclusions(output_dir: Path, stems: Collection[str]) -> tuple[dict[str, str], list[Message]]:
    """Find the runs that an output folder's ``exclusions.tsv`` names.

    Parameters
    ----------
    output_dir
        The folder. It need not have the file.
    stems
        The BIDS entities of each known run, such as ``sub-01_ses-a_run-1``.

    Returns
    -------
    reasons
        The user's reason for each excluded run, by its stem.
    warnings
        One for each row that matches no run.
    """
    path = output_dir / EXCLUSIONS
    if not (path.exists() or path.is_symlink()) or _ONLY_COLUMN_NAMES.fullmatch(read_text(path)):
        return {}, []
    table = read_table(path, ("participant_id",))
    subjects, sessions, runs, texts = (
        _column(table, name) for name in ("participant", "session", "run", "reason")
    )
    known = {stem: entities(f"{stem}_asl") for stem in stems}
    reasons: dict[str, dict[str, None]] = {}
    warnings = []
    for subject, session, run, text in zip(subjects, sessions, runs, texts, strict=True):
        row = " ".join(filter(None, (subject, session, run)))
        if not subject:
            raise InputError(f"{path}: the row {row or text!r} has no participant_id. Give one in every row.")
        matching = list(known)
        for entity, label in (("sub", subject), ("ses", session), *_run_entities(run)):
            if label:
                (label,) = match_labels([label], entity, {known[stem].get(entity, "") for stem in matching})
                matching = [stem for stem in matching if known[stem].get(entity) == label]
        for stem in matching:
            reasons.setdefault(stem, {})[text or "no reason given"] = None
        if not matching:
            text = f"{path}: the row for {row} matches no run, so it excludes nothing. Correct or delete it."
            warnings.append(Message("group-exclusion-unmatched", text))
    return {stem: "; ".join(own) for stem, own in reasons.items()}, warnings


def _column(table: dict[str, list[str]], name: str) -> list[str]:
    """Return a column, whose name may lack ``_id``. Missing values become empty strings."""
    cells = next((table[key] for key in table if re.fullmatch(rf"{name}.?(id)?", key)), None)
    return ["" if is_missing(cell) else cell for cell in cells or [""] * len(table["participant_id"])]


def _run_entities(cell: str) -> list[tuple[str, str]]:
    """Split a ``run_id`` into entities and labels. It may be a run's whole name, ``run-2``, or just ``2``."""
    parts = [part.rpartition("-") for part in re.sub(r"_asl\b.*", "", cell).split("_")]
    return [(entity.lower() or "run", label) for entity, _, label in parts]
