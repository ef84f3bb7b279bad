"""The ``aslflow`` command: choose a subcommand, report its errors, and suggest fixes for typing mistakes."""

from __future__ import annotations

import argparse
import gc
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType

from ..errors import AslflowError, UsageError
from .terminal import STATUS, say

# Each command's module has build_parser(), and main(arguments), which returns the exit status. It imports the
# scientific libraries only after parsing, so that --help is fast.
_COMMANDS = {
    ("design", "mrf3d"): "design_mrf3d",
    ("simulate", "mrf3d"): "simulate_mrf3d",
    ("simulate", "raw"): "simulate_raw",
    ("check",): "check",
    ("demo",): "demo",
    ("design",): "design",
    ("export",): "export",
    ("import",): "import_scans",
    ("power",): "power",
    ("quantify",): "quantify",
    ("recon",): "recon",
    ("simulate",): "simulate",
    ("submit",): "submit",
    ("train",): "train",
    (): "app",
}
_MIN_SIMILARITY = 0.75  # difflib's ratio between a typed word and the one suggested for it
_MAX_LENGTH_DIFFERENCE = 2  # characters; beyond this it is another word, as --fixbolus is not --bolus
_MIN_PREFIX_LENGTH = 3  # characters; a shorter word is not taken for an abbreviation
_OBJECTS_BEFORE_FIRST_COLLECTION = 500_000  # the imports of the participant level create about 340,000
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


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
        if not words and (spec := import_module(".execution_spec", __package__)).is_used_by(arguments):
            chosen = spec
        elif not words:
            _refuse_unknown_command(arguments)
        with closing(STATUS):
            return chosen.main(arguments)
    except SystemExit as error:
        if error.code == 2:  # argparse has already printed the error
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
    """Run ``main`` as a whole process, with less garbage collection. This is the console script."""
    # Imports create most objects, and those are never freed. Scanning them takes a tenth of a typical run,
    # so the first collection is put off until after them, and later ones are rare.
    gc.set_threshold(_OBJECTS_BEFORE_FIRST_COLLECTION)
    gc.callbacks.append(lambda phase, details: gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS))
    try:
        return main()
    finally:
        gc.freeze()


def _refuse_unknown_command(arguments: Sequence[str]) -> None:
    """Raise a ``UsageError`` if the first argument is not a path and no analysis level follows it."""
    first, names = arguments[0], [words[0] for words in _COMMANDS if len(words) == 1]
    if first.startswith("-") or os.sep in first or os.path.exists(first):
        return
    if not {"participant", "group"}.intersection(arguments[1:]):
        meant = _closest(first, names)
        advice = f"Did you mean 'aslflow {meant}'?" if meant else f"The commands are {', '.join(names)}."
        if first in ("participant", "group"):
            advice = f"The analysis level comes last: aslflow BIDS_DIR OUT_DIR {first}"
        raise UsageError(f"{first!r} is neither a command nor a folder. {advice}")


def _suggest(command: ModuleType, arguments: Sequence[str]) -> None:
    """Print a suggestion for each argument that looks like a misspelt flag or choice of this command."""
    for typed, meant in _corrections(command.build_parser(), arguments):
        say(f"For {typed}, did you mean {meant}?", sys.stderr)


def _closest(word: str, known: Iterable[str]) -> str | None:
    """Return the known word of which ``word`` is a misspelling or an abbreviation, or None."""
    typed, bare = word.lstrip("-").lower().replace("_", "-"), dict[str, str]()
    for name in known:
        bare.setdefault(name.lstrip("-").lower().replace("_", "-"), name)
    similar_length = [name for name in bare if abs(len(name) - len(typed)) <= _MAX_LENGTH_DIFFERENCE]
    found = get_close_matches(typed, similar_length, 1, _MIN_SIMILARITY)
    found = found or [name for name in bare if len(typed) >= _MIN_PREFIX_LENGTH and name.startswith(typed)]
    return bare[found[0]] if found else None


def _corrections(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield (typed, meant) for each argument that is close to one of the parser's flags or choices."""
    actions = list(_actions(parser, arguments))
    flags = {flag: action for action in actions for flag in action.option_strings}
    positional = [
        str(word) for action in actions if not action.option_strings for word in action.choices or ()
    ]
    if set(positional) & set(arguments):
        positional = []
    choices = positional
    for argument in arguments:
        word, _, value = argument.partition("=")
        if word in flags:
            choices, word = [str(choice) for choice in flags[word].choices or ()] or positional, value
        elif word.startswith("-"):
            choices = positional
            if meant := _closest(word, (flag for flag in flags if flag.startswith("--"))):
                yield word, meant
            continue
        if word not in choices and (meant := _closest(word, choices)):
            yield word, meant


def _actions(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> Iterator[argparse.Action]:
    """Yield the parser's actions, and those of any sub-parser that the arguments name."""
    for action in parser._actions:
        yield action
        if isinstance(action, argparse._SubParsersAction):
            for name in action.choices.keys() & arguments:
                yield from _actions(action.choices[name], arguments)
