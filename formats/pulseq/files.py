"""The names of a sequence's files in a design folder, and their removal."""

from __future__ import annotations

from pathlib import Path

SEQUENCE_FILE = "sequence.seq"
READOUT_FILE = "readout.tsv"
# This text also identifies the files that aslflow wrote, in any version, so it must not change.
CAUTION = "This sequence from aslflow has never run on a scanner. It needs your site's own safety checks."
_HEADER_BYTES = 4096  # the caution lies within these


def remove_sequence(folder: Path) -> None:
    """Delete the sequence of an earlier design, which a new design would contradict, if aslflow wrote it."""
    if not (path := folder / SEQUENCE_FILE).is_file():
        return
    with path.open("rb") as file:
        is_ours = CAUTION.encode() in file.read(_HEADER_BYTES)
    if is_ours:
        path.unlink()
        (folder / READOUT_FILE).unlink(missing_ok=True)
