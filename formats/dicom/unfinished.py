"""Marking an import as unfinished while it writes, so that one which was stopped cannot pass as complete.

A mark is an empty file, which is named after a session or is ``study``.
"""

from __future__ import annotations

from pathlib import Path

from ...errors import InputError
from ..bids.layout import Selection, entities
from ..io.atomic import write_bytes

RECORDS = Path("sourcedata", "aslflow")
STUDY = "study"
_MARKS = RECORDS / "unfinished"


def mark_unfinished(dataset: Path, name: str) -> None:
    """Set the mark of a session, such as ``sub-01_ses-a``, or of the whole ``STUDY``."""
    write_bytes(dataset / _MARKS / name, b"")


def mark_finished(dataset: Path, name: str) -> None:
    """Remove a mark."""
    (dataset / _MARKS / name).unlink(missing_ok=True)


def is_unfinished(dataset: Path, name: str) -> bool:
    """Return whether a mark is set."""
    return (dataset / _MARKS / name).is_file()


def require_finished(image: Path, dataset: Path) -> None:
    """Raise an ``InputError`` if the import of this image's session is unfinished."""
    own = entities(image)
    name = "_".join(f"{key}-{own[key]}" for key in ("sub", "ses") if key in own)
    if is_unfinished(dataset, name):
        raise InputError(_explain(dataset, name))


def unfinished_imports(dataset: Path, selection: Selection) -> list[str]:
    """Return a sentence on each unfinished import of the selected subjects and sessions."""
    found = []
    for name in sorted(path.name for path in (dataset / _MARKS).glob("[!.]*")):
        own = entities(f"{name}_")
        wanted = (("sub", selection.participants), ("ses", selection.sessions))
        if all(own.get(key) in labels for key, labels in wanted if labels):
            found.append(_explain(dataset, name))
    return found


def _explain(dataset: Path, name: str) -> str:
    what, missing = ("the study", "people") if name == STUDY else (name, "its M0, field map or anatomy")
    return (
        f"The import of {what} is unfinished, so {missing} may be missing. It was stopped, ran out of disk "
        "space or is still running. Run the same `aslflow import` again or, to use the files as they are, "
        f"delete {dataset / _MARKS / name}."
    )
