"""What a mistyped command or option may have meant."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known word that this one misspells or begins, if any."""
    typed, bare = word.lstrip("-").lower().replace("_", "-"), dict[str, str]()
    for name in known:
        bare.setdefault(name.lstrip("-").lower().replace("_", "-"), name)
    # A word of another length is another word: --fixbolus is no slip for --bolus.
    found = get_close_matches(typed, [name for name in bare if abs(len(name) - len(typed)) < 3], 1, 0.75)
    found = found or [name for name in bare if len(typed) > 2 and name.startswith(typed)]
    return bare[found[0]] if found else None


def option_hints(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each word that is nearly one of the parser's flags or choices, with the one that it is near."""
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
            if meant := closest(word, (flag for flag in flags if flag.startswith("--"))):
                yield word, meant
            continue
        if word not in choices and (meant := closest(word, choices)):
            yield word, meant


def _actions(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> Iterator[argparse.Action]:
    """Those of the parser, and of the sub-parser that was named."""
    for action in parser._actions:
        yield action
        if isinstance(action, argparse._SubParsersAction):
            for name in action.choices.keys() & arguments:
                yield from _actions(action.choices[name], arguments)
