"""``aslflow check``: what each run is, what would be done with it, and what is wrong."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Sequence
from pathlib import Path

from . import options
from .terminal import say

_LABEL_WIDTH = 13


def build_parser() -> argparse.ArgumentParser:
    """The command's options."""
    parser = argparse.ArgumentParser(
        prog="aslflow check",
        usage="aslflow check BIDS_DIR [options]",
        description="Show each run's timing, M0, estimator and problems, from headers alone. Writes nothing.",
        epilog="The options are the app's. Exit status: 0 every run can be processed; 1 not; 2 wrong usage.",
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", metavar="BIDS_DIR", type=Path, help="the dataset")
    options.add_selection_options(parser)
    options.add_processing_options(parser)
    return parser


def main(arguments: Sequence[str]) -> int:
    """Check every selected run."""
    args = build_parser().parse_args(arguments)
    settings, selection = options.settings_from(args), options.selection_from(args)

    from ..formats.bids.layout import dataset_folder
    from ..pipelines.check import check_run
    from ..pipelines.planning import check_settings
    from ..pipelines.selecting import select_runs

    dataset = dataset_folder(args.bids_dir)
    images = select_runs(dataset, settings, selection)
    check_settings(settings)
    failed = doubted = 0
    for image in images:
        result = check_run(image, dataset, settings, selection)
        name = image.relative_to(dataset).as_posix()
        say(f"{name}: {'WOULD FAIL' if result.error else 'ready'}")
        if result.error:
            say(
                textwrap.indent(result.error.removeprefix(f"{name} cannot be used:\n"), "  ").replace(
                    "    - ", "  - "
                )
            )
        remarks = [("warning", text) for text in result.warnings] + [("note", text) for text in result.notes]
        for label, text in [*result.description.items(), *remarks]:
            say(f"  {label}:".ljust(_LABEL_WIDTH) + text.replace("\n", "\n" + " " * _LABEL_WIDTH))
        say("")
        failed, doubted = failed + bool(result.error), doubted + bool(result.warnings)
    total = f"{len(images)} run{'s' * (len(images) != 1)}"
    say(f"{total}: {len(images) - failed} ready ({doubted} with warnings), {failed} would fail.")
    return int(failed > 0)
