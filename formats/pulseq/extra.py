"""The sequence's file in a design's folder, and the library that writes it."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import UsageError

if TYPE_CHECKING:
    from ...models.design.options import DesignOptions
    from ...models.pulses.scanner import AslScanner
    from .asl import AslSequence

SEQUENCE_FILE, READOUT_FILE = "sequence.seq", "readout.tsv"
CAUTION = "This sequence from aslflow has never run on a scanner. It needs your site's own safety checks."
_HEADER_BYTES = 4096


def require_pulseq_extra() -> None:
    """Say how to install pypulseq, if it is missing."""
    if find_spec("pypulseq") is None:
        raise UsageError(
            "--pulseq needs pypulseq. Install the extra: in aslflow's folder, pip install '.[pulseq]'"
        )


def asl_sequence(options: DesignOptions, scanner: AslScanner, flip_angle: float = 90.0) -> AslSequence:
    """An ``AslSequence``, for callers that must also work without pypulseq."""
    require_pulseq_extra()
    from .asl import AslSequence

    return AslSequence(options, scanner, flip_angle)


def remove_sequence(folder: Path) -> None:
    """Delete the sequence of an earlier design, which the new one would contradict."""
    if not (path := folder / SEQUENCE_FILE).is_file():
        return
    with path.open("rb") as file:
        is_ours = CAUTION.encode() in file.read(_HEADER_BYTES)
    if is_ours:
        path.unlink()
        (folder / READOUT_FILE).unlink(missing_ok=True)
