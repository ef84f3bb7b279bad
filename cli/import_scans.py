"""``aslflow import``: convert DICOM, or dcm2niix's output, to a BIDS dataset."""

from __future__ import annotations

import argparse
import math
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .app import exit_on_sigterm
from .options import existing_file
from .terminal import say

if TYPE_CHECKING:
    from ..formats.dicom.importer import ImportedSeries

_MAX_ITEMS_SHOWN = 14  # a longer list is abbreviated
_EPILOG = """KEY is a BIDS field of the ASL sidecar, with times in seconds, or one of:
  VolumeTypes=m0scan,label,control   the types of the first volumes; the label-control pair repeats
  DelayOrder=cycled|grouped          delays are acquired in turn, or all repeats of each together
  Repeats=6,6,10                     the number of pairs at each delay, if the numbers differ
  SliceDuration=0.04                 the time per slice, which gives SliceTiming for ascending slices
  M0Scale=10                         a factor by which the M0 image is multiplied when it is written
  SERIES:Role=asl|m0scan|T1w|skip    the type of a series that was not recognised
SERIES is the number or name of a series. A value with this prefix applies to that series only.

exit status: 0 if imported; 1 if a value is missing or the data cannot be used; 2 for invalid arguments"""


def _assignment(text: str) -> tuple[str, str]:
    """Split KEY=VALUE, for argparse."""
    key, equals, value = text.rpartition("=")
    if not (key and equals and value.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE, such as PostLabelingDelay=1.8")
    return key, value


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of this command's arguments."""
    parser = argparse.ArgumentParser(
        prog="aslflow import",
        usage="aslflow import SOURCE BIDS_DIR --participant-label X [--set KEY=VALUE]... [options]",
        description="Convert one session's scans to BIDS, and show where each value came from.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("source", metavar="SOURCE", type=Path, help="a folder or archive of DICOM, or of dcm2niix's output")
    add("bids_dir", metavar="BIDS_DIR", type=Path, help="the BIDS dataset to create or add to")
    add("--participant-label", "--participant_label", required=True, metavar="X", help="the subject's label")
    add("--session-label", "--session_label", metavar="Y", help="the session's label")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add(
        "--set",
        action="append",
        default=[],
        type=_assignment,
        metavar="[SERIES:]KEY=VALUE",
        help="supply a value that the headers lack (see below); may be repeated",
    )
    add("--series", **several, type=int, metavar="N", help="import only the series with these numbers")
    add(
        "--settings",
        type=existing_file,
        metavar="FILE",
        help="read --set values from a file that --save-settings wrote",
    )
    add(
        "--save-settings",
        type=Path,
        metavar="FILE",
        help="save the --set values, for the study's other subjects",
    )
    add(
        "--trust-order",
        action="store_true",
        help="accept the stated order of the volumes even if the image intensities contradict it",
    )
    return parser


def main(arguments: Sequence[str]) -> int:
    """Import one session, and return the exit status."""
    args = build_parser().parse_args(arguments)
    exit_on_sigterm()

    from ..pipelines.importing import import_scans

    results = import_scans(
        args.source,
        args.bids_dir,
        args.participant_label,
        args.session_label,
        dict(args.set),
        series=args.series,
        settings_file=args.settings,
        save_settings=args.save_settings,
        trust_order=args.trust_order,
    )
    runs = [result for result in results if result.role == "asl"]
    for result in [*runs, *(result for result in results if result.role != "asl")]:
        _show(result, args.bids_dir.absolute(), scoped=len(runs) > 1)
    done = sum(run.complete for run in runs)
    if not runs:
        say("\nNo ASL series was found. If one of these is ASL, add --set SERIES:Role=asl.")
        return int(not any(result.files for result in results))
    say(f"\n{done} of {len(runs)} ASL series imported.")
    if done < len(runs):
        say(
            "Incomplete series were not written. Fix the errors above, add any missing --set values, and run "
            "the same command again."
        )
    else:
        say(f"Next: aslflow {shlex.quote(str(args.bids_dir))} OUT_DIR participant")
    return int(done < len(runs))


def _show(result: ImportedSeries, dataset: Path, scoped: bool) -> None:
    """Print a series' files and, for ASL, its values with their origins, its messages and what is missing.

    With ``scoped``, the suggested ``--set`` arguments include the series' number.
    """
    names = ", ".join(os.path.relpath(file, dataset) for file in result.files)
    if result.role != "asl":
        say(f"{result.title}: {names or 'left out: ' + result.notes[0]}")
        return
    say(f"{result.title}: {names or 'NOT IMPORTED'}")
    for key, found in result.values.items():
        say(f"  {key:34}{_format_value(found.value):27}  from {found.origin}")
    for label, texts in (("note", result.notes), ("warning", result.warnings), ("error", result.problems)):
        for text in texts:
            say(f"  {label}: {text}".replace("\n", "\n  "))
    scope = f"{result.number}:" if scoped and result.number is not None else ""
    for question in result.questions:
        say(f"  missing: --set {scope}{question.key}={question.form}\n           {question.where}")
    say("")


def _format_value(value: Any) -> str:
    """Format a value on one line. Repeats in a list are abbreviated, as in ``7 x (control, label)``."""
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, list):
        return str(value)
    items, parts = [_format_value(item) for item in value], []
    while items:
        # Of the patterns that repeat from here, take the one that accounts for the most items.
        patterns = [(size, _repeats(items, size)) for size in range(1, len(items) // 2 + 1)]
        repeating = [(size, count) for size, count in patterns if count > 1]
        size, count = max(repeating, key=math.prod, default=(1, 1))
        pattern = f"({_format_value(items[:size])})" if size > 1 else items[0]
        parts.append(f"{count} x {pattern}" if count > 1 else pattern)
        items = items[size * count :]
    return ", ".join(parts if len(parts) <= _MAX_ITEMS_SHOWN else [*parts[:3], "...", parts[-1]])


def _repeats(items: Sequence[str], size: int) -> int:
    """Count how many times in a row the first ``size`` items occur."""
    count = 1
    while items[count * size : (count + 1) * size] == items[:size]:
        count += 1
    return count
