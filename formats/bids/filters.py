"""``--bids-filter-file``, in the format of fMRIPrep and ASLPrep."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError, UsageError
from ..io.text import read_json, shown
from .names import entities

_QUERIES = ("asl", "m0scan", "t1w", "t2w", "flair", "roi", "sbref", "fmap", "bold", "pet", "dwi")
_SHORT_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "reconstruction": "rec",
    "direction": "dir",
    "ceagent": "ce",
}
_KEYS = (*_SHORT_NAMES.values(), "task", "run", "echo", "part", "chunk", "desc", "space", "inv", "flip", "mt")
_PARTS = ("suffix", "datatype", "extension")
_NUMBERED = ("run", "echo", "chunk", "inv", "flip")


@dataclass(frozen=True)
class EntityFilter:
    """For each entity, the accepted values: None for its absence and ``*`` for any value."""

    accepted: tuple[tuple[str, tuple[str | None, ...]], ...] = ()
    regex: bool = False

    def matches(self, path: Path) -> bool:
        """Whether the file's name passes."""
        suffix, _, extension = path.name.rpartition("_")[2].partition(".")
        found = {**entities(path), "suffix": suffix, "extension": extension, "datatype": path.parent.name}
        return all(
            any(self._fits(key, found.get(key), one) for one in values) for key, values in self.accepted
        )

    def _fits(self, key: str, value: str | None, wanted: str | None) -> bool:
        if value is None or wanted is None:
            return value is wanted
        if wanted == "*":
            return True
        if self.regex:
            return re.search(wanted, value, re.IGNORECASE) is not None
        if key in _NUMBERED:
            return value.lstrip("0") == wanted.lstrip("0")
        return value == wanted.removeprefix("." if key == "extension" else f"{key}-")


def read_filter(path: Path | None, query: str = "asl") -> EntityFilter:
    """The filter for one kind of file (``asl``, ``t1w``); it passes everything if there is none."""
    if path is None:
        return EntityFilter()
    try:
        content = {name.strip().lower(): value for name, value in read_json(path).items()}
    except InputError as error:
        raise UsageError(str(error)) from error
    for name, value in content.items():
        if name not in _QUERIES or not isinstance(value, dict):
            raise UsageError(
                f"{path}: {shown(name)} is not a kind of file with its entities. "
                'Write, for example, {"asl": {"acquisition": "pcasl", "run": [1, 2]}}.'
            )
    entries = {key.strip().lower(): value for key, value in content.get(query, {}).items()}
    regex = str(entries.pop("regex_search", False)).lower() == "true"
    accepted = []
    for name, value in entries.items():
        if (key := _SHORT_NAMES.get(name, name)) not in _KEYS + _PARTS:
            raise UsageError(
                f"{path}: {shown(name)} is not a BIDS entity; use session, acquisition, run or the like."
            )
        items = value if isinstance(value, list) else [value]
        accepted.append((key, tuple(one for item in items for one in _values(path, name, item, regex))))
    return EntityFilter(tuple(accepted), regex)


def _values(path: Path, name: str, item: Any, regex: bool) -> tuple[str | None, ...]:
    if isinstance(item, list | dict | bool) or (isinstance(item, float) and not item.is_integer()):
        raise UsageError(f'{path}: {name} holds {shown(item)}; give a label, a list of labels, null or "*".')
    text = str(item).strip()
    if item is None or "Query.NONE" in text:
        return (None,)
    if "Query.OPTIONAL" in text:
        return None, "*"
    if text == "*" or re.search(r"Query\.(ANY|REQUIRED)", text):
        return ("*",)
    try:
        re.compile(text if regex else "")
    except (re.error, OverflowError, RecursionError) as error:
        raise UsageError(f"{path}: {name} is {shown(text)}, not a regular expression: {error}.") from error
    return (text.removesuffix(".0") if isinstance(item, float) else text,)
