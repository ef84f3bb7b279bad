"""The BIDS App, called as the BIDS execution specification spells it, and with that text's exit codes."""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote, urlsplit

from ..errors import AslflowError, UsageError
from . import app, options

LEVELS = {"subject": "participant", "dataset": "group"}
DESCRIPTOR_FLAG = "--bids-exec-spec"
UNKNOWN_LEVEL, NOTHING_SELECTED, USAGE, NO_INPUT, CANNOT_CREATE = 17, 18, 64, 66, 73
EXIT_CODES = {
    1: "Some run failed. The others are complete.",
    UNKNOWN_LEVEL: "The analysis level is not supported.",
    NOTHING_SELECTED: "The labels or the filter name runs that the dataset lacks.",
    USAGE: "Wrong usage.",
    NO_INPUT: "The dataset is absent or has no ASL run, or the dataset level found no results.",
    CANNOT_CREATE: "The output folder cannot be made or written.",
}


def location(text: str) -> Path:
    """An argparse type: a path, or a ``file:`` URI."""
    if text.startswith(("file:///", "file://localhost/")):
        return Path(unquote(urlsplit(text).path))
    if "://" in text or not text:
        raise argparse.ArgumentTypeError(f"{text!r} is not a folder on this computer")
    return Path(text).absolute()


def build_parser() -> argparse.ArgumentParser:
    """The flags that stand for the BIDS App's three positional arguments."""
    parser = argparse.ArgumentParser(
        prog="aslflow --input-dataset",
        usage="aslflow --input-dataset DIR [DIR ...] --output-location DIR [options]",
        add_help=False,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--input-dataset", type=location, nargs="+", action="extend", required=True,
        help="order matters: the raw dataset, then any sMRIPrep or fMRIPrep derivatives")  # fmt: skip
    add("--output-location", type=location, required=True, help="for derivatives and reports")
    add("--analysis-level", default="subject", help="subject, the default; then dataset, for the group")
    return parser


def is_meant(arguments: Sequence[str]) -> bool:
    """Whether a command line is in this spelling."""
    flags = {DESCRIPTOR_FLAG, *build_parser()._option_string_actions}
    return any(word.partition("=")[0] in flags for word in arguments)


def main(arguments: Sequence[str]) -> int:
    """Print the descriptor, or run one analysis level."""
    if DESCRIPTOR_FLAG in arguments:
        from .descriptor import describe

        if len(arguments) > 1:
            return _refuse(f"{DESCRIPTOR_FLAG} prints the descriptor, and takes no other argument.", USAGE)
        print(json.dumps(describe(), indent=2))
        return 0
    try:
        if asked := [word for word in arguments if word in ("-h", "--help", "--version")]:
            app.build_parser().parse_args(asked)
        return _run(*build_parser().parse_known_args(arguments))
    except SystemExit as stop:
        if stop.code != 2:  # argparse's status for wrong usage
            raise
        return USAGE


def _run(args: argparse.Namespace, others: list[str]) -> int:
    from ..formats.io.text import read_json

    level = LEVELS.get(args.analysis_level, args.analysis_level)
    if level not in LEVELS.values():
        return _refuse(f"--analysis-level is {level!r}; use {' or '.join(LEVELS)}.", UNKNOWN_LEVEL)
    dataset, *derivatives = args.input_dataset
    words = [str(dataset), str(args.output_location), level, *others]
    for folder in derivatives:
        try:
            kind = read_json(folder / "dataset_description.json").get("DatasetType")
        except AslflowError as error:
            return _refuse(error, NO_INPUT)
        if kind != "derivative":
            return _refuse(f"{folder} is not a derivative dataset. Give one raw dataset, and first.", USAGE)
        words += ["--derivatives", str(folder)]
    try:
        return app.main(words)
    except AslflowError as error:
        return _refuse(error, _status(error, app.build_parser().parse_args(words)))


def _status(error: AslflowError, args: argparse.Namespace) -> int:
    """Why a call was refused, found afterwards so that a good call lists the dataset only once."""
    from ..formats.bids.filters import read_filter
    from ..formats.bids.layout import find_runs
    from ..formats.derivatives.records import read_records

    nearest = next(path for path in (args.output_dir, *args.output_dir.parents) if os.path.exists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        return CANNOT_CREATE
    if not isinstance(error, UsageError):
        return 1
    status = USAGE
    try:
        selection = options.selection_from(args)
        read_filter(selection.filter_file)
        status = NO_INPUT
        find_runs(args.bids_dir)
        status = NOTHING_SELECTED
        find_runs(args.bids_dir, selection)
    except AslflowError:
        return status
    return NO_INPUT if args.analysis_level == "group" and not read_records(args.output_dir) else USAGE


def _refuse(reason: object, status: int) -> int:
    print(f"aslflow: error: {reason}", file=sys.stderr)
    return status
