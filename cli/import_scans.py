"""``aslflow import``: DICOM, or dcm2niix's output, to a BIDS dataset."""

from __future__ import annotations

import argparse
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

_LONGEST_LIST = 14
_EPILOG = """KEY is a BIDS field of the ASL sidecar, with times in seconds, or one of:
  VolumeTypes=m0scan,label,control   what the first volumes are; the pairs repeat
  DelayOrder=cycled|grouped          how a list with one entry a delay is expanded
  Repeats=6,6,10                     the pairs at each delay, if they differ
  SliceDuration=0.04                 SliceTiming for ascending slices
  M0Scale=10                         multiplies M0 as it is written
  SERIES:Role=asl|m0scan|T1w|skip    what a series is, if it was not recognised
SERIES, a series' number or name, limits a value to that series.

exit status: 0 imported; 1 a value is still missing, or the data cannot be used; 2 wrong usage"""


def _assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.rpartition("=")
    if not (key and equals and value.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE, such as PostLabelingDelay=1.8")
    return key, value


def build_parser() -> argparse.ArgumentParser:
    """The command's options."""
    parser = argparse.ArgumentParser(
        prog="aslflow import",
        usage="aslflow import SOURCE BIDS_DIR --participant-label X [--set KEY=VALUE]... [options]",
        description="Turn one person's scans into BIDS, and show where each value came from.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("source", metavar="SOURCE", type=Path, help="a folder or archive of DICOM, or of dcm2niix's output")
    add("bids_dir", metavar="BIDS_DIR", type=Path, help="the dataset to make, or to add to")
    add("--participant-label", "--participant_label", required=True, metavar="X", help="the subject's label")
    add("--session-label", "--session_label", metavar="Y", help="the session's label")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add(
        "--set",
        action="append",
        default=[],
        type=_assignment,
        metavar="[SERIES:]KEY=VALUE",
        help="a value that no header holds",
    )
    add("--series", **several, type=int, metavar="N", help="take only the series with these numbers")
    add("--settings", type=existing_file, metavar="FILE", help="values saved from an earlier import")
    add("--save-settings", type=Path, metavar="FILE", help="save the values given, for the rest of the study")
    add("--trust-order", action="store_true", help="accept an order of volumes that the images contradict")
    return parser


def main(arguments: Sequence[str]) -> int:
    """Import one session."""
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
        say("Run the same command again with the values above. Series that are incomplete were not written.")
    else:
        say(f"Next: aslflow {shlex.quote(str(args.bids_dir))} OUT_DIR participant")
    return int(done < len(runs))


def _show(result: ImportedSeries, dataset: Path, scoped: bool) -> None:
    names = ", ".join(os.path.relpath(file, dataset) for file in result.files)
    if result.role != "asl":
        say(f"{result.title}: {names or 'left out: ' + result.notes[0]}")
        return
    say(f"{result.title}: {names or 'NOT IMPORTED'}")
    for key, found in result.values.items():
        say(f"  {key:34}{summarise(found.value):27}  from {found.origin}")
    for label, texts in (("note", result.notes), ("warning", result.warnings), ("error", result.problems)):
        for text in texts:
            say(f"  {label}: {text}".replace("\n", "\n  "))
    scope = f"{result.number}:" if scoped and result.number is not None else ""
    for question in result.questions:
        say(f"  missing: --set {scope}{question.key}={question.form}\n           {question.where}")
    say("")


def summarise(value: Any) -> str:
    """A value on one line, with the repeating stretch of a list written once."""
    if not isinstance(value, list):
        return (
            f"{value:g}"
            if isinstance(value, float)
            else str(value).lower()
            if isinstance(value, bool)
            else str(value)
        )
    items, parts, start = [summarise(item) for item in value], [], 0
    while start < len(items):
        stretches = (
            (size, _repeats(items[start:], size)) for size in range(1, (len(items) - start) // 2 + 1)
        )
        size, count = max(((s, n) for s, n in stretches if n > 1), key=lambda s: s[0] * s[1], default=(1, 1))
        inner = summarise(items[start : start + size]) if size > 1 else items[start]
        parts.append(inner if count == 1 else f"{count} x ({inner})" if size > 1 else f"{count} x {inner}")
        start += size * count
    return ", ".join(parts if len(parts) <= _LONGEST_LIST else [*parts[:3], "...", parts[-1]])


def _repeats(items: Sequence[str], size: int) -> int:
    count = 1
    while items[count * size : (count + 1) * size] == items[:size]:
        count += 1
    return count
