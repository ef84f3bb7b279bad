"""The ``aslflow`` command: picks a subcommand, and turns expected errors into exit codes."""

from __future__ import annotations

import gc
import os
import re
import sys
from collections.abc import Sequence
from contextlib import closing
from importlib import import_module
from types import ModuleType

from ..errors import AslflowError, UsageError
from .suggestions import closest, option_hints
from .terminal import STATUS, say

# Each module has main(arguments) -> exit status, and imports the scientific stack only after parsing.
_COMMANDS = {
    ("design", "mrf3d"): "design_mrf3d",
    ("simulate", "mrf3d"): "simulate_mrf3d",
    ("check",): "check",
    ("demo",): "demo",
    ("design",): "design",
    ("import",): "import_scans",
    ("quantify",): "quantify",
    ("recon",): "recon",
    ("simulate",): "simulate",
    ("submit",): "submit",
    ("train",): "train",
    (): "app",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # OpenBLAS would start a thread for each of the host's CPUs on import, whatever the job was given.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    words = next(words for words in _COMMANDS if tuple(arguments[: len(words)]) == words)
    command, arguments = import_module(f".{_COMMANDS[words]}", __package__), arguments[len(words) :]
    try:
        if not words and arguments in ([], ["help"]):
            say(f"usage: {command.build_parser().usage}\n(aslflow --help lists its options)\n")
            say(command.OTHER_COMMANDS)
            return 0 if arguments else 2
        chosen = command
        if not words and (spec := import_module(".execution_spec", __package__)).is_meant(arguments):
            chosen = spec
        elif not words:
            _refuse_unknown_command(arguments)
        with closing(STATUS):
            return chosen.main(arguments)
    except SystemExit as error:
        if error.code == 2:  # argparse has said what it refused
            _suggest(command, arguments)
        raise
    except AslflowError as error:
        print(f"aslflow: error: {error}", file=sys.stderr)
        if isinstance(error, UsageError):
            named = re.findall(r"--[\w-]+", str(error))  # quantify refuses unknown flags itself
            _suggest(command, [word for word in arguments if word.partition("=")[0] in named])
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("aslflow: interrupted", file=sys.stderr)
        return 130


def run() -> int:
    """``main`` for a process of its own."""
    # Imports make most of our objects and keep them all. Sweeping those takes a tenth of a usual run.
    gc.set_threshold(100_000)
    try:
        return main()
    finally:
        gc.freeze()


def _refuse_unknown_command(arguments: Sequence[str]) -> None:
    """Without an analysis level, a first word that is no path was meant as a command."""
    first, names = arguments[0], [words[0] for words in _COMMANDS if len(words) == 1]
    if first.startswith("-") or os.sep in first or os.path.exists(first):
        return
    if not {"participant", "group"}.intersection(arguments[1:]):
        meant = closest(first, names)
        cure = f"Did you mean 'aslflow {meant}'?" if meant else f"The commands are {', '.join(names)}."
        if first in ("participant", "group"):
            cure = f"Write: aslflow BIDS_DIR OUT_DIR {first}"
        raise UsageError(f"{first!r} is neither a command nor a folder. {cure}")


def _suggest(command: ModuleType, arguments: Sequence[str]) -> None:
    for typed, meant in option_hints(command.build_parser(), arguments):
        say(f"For {typed}, did you mean {meant}?", sys.stderr)
