"""``--pulseq`` and the scanner's limits, which the design commands share."""

from __future__ import annotations

import argparse
from collections.abc import Collection
from typing import TypeVar

from ..errors import UsageError
from ..formats.design.folder import SCANNER_KEY, stored_options
from ..formats.pulseq.extra import CAUTION, SEQUENCE_FILE, require_pulseq_extra
from ..models.pulses.scanner import GROUP, Scanner

_Kind = TypeVar("_Kind", bound=Scanner)


def add_pulseq_options(
    parser: argparse.ArgumentParser, kind: type[Scanner], shared: Collection[str] = ()
) -> None:
    """Add the flag, and those of ``kind``'s options that are not ``shared`` with the design."""
    add = parser.add_argument_group(GROUP).add_argument
    add("--pulseq", action="store_true", help=f"also write {SEQUENCE_FILE}, which has never run on a scanner")
    for name, spec in kind.specification().items():
        if name not in shared:
            remarks = filter(None, (spec.unit, spec.default and f"default: {spec.show(spec.default)}"))
            text = f"{spec.help} ({'; '.join(remarks)})"
            add(*spec.flags, metavar="N" if spec.kind is int else "X", default=argparse.SUPPRESS, help=text)


def scanner_from(
    arguments: argparse.Namespace, kind: type[_Kind], shared: Collection[str] = ()
) -> _Kind | None:
    """The scanner of these options, over that of any design in ``--sidecar``; None without ``--pulseq``."""
    specification = kind.specification()
    given = {name: value for name, value in vars(arguments).items() if name in specification}
    if not getattr(arguments, "pulseq", False):
        if idle := [name for name in given if name not in shared]:
            raise UsageError(
                f"{kind.flag(idle[0])} has an effect only with --pulseq. Add that, or leave it out."
            )
        return None
    if arguments.out is None:
        raise UsageError("--pulseq writes a file. Add --out DIR.")
    require_pulseq_extra()
    if sidecar := getattr(arguments, "sidecar", None):
        given = stored_options(sidecar, SCANNER_KEY) | given
    return kind(
        **{name: spec.parse(str(given[name])) for name, spec in specification.items() if name in given}
    )


def sequence_notice(arguments: argparse.Namespace, slices: int = 0) -> str:
    """Where the sequence is, and what must come before its use."""
    contents = f" (--scan-nslices {slices}, and an M0 beyond the scan time)" if slices else ""
    return f"Sequence: {arguments.out / SEQUENCE_FILE}{contents}\n{CAUTION}"
