"""Decoding text files, however they were saved."""

from __future__ import annotations

import codecs
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError

MAX_TEXT_BYTES = 16 * 2**20
# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOCUMENTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf", b"%PDF", b"\x1f\x8b")
_POINTERS = (b"/annex/objects/", b"version https://git-lfs", b"../")
_NOT_FETCHED = "Fetch it with `datalad get`, `git annex get` or `git lfs pull`."
# Decoding leaves each byte that is not UTF-8 as a surrogate.
_OTHER_SCRIPT = re.compile("[\udc80-\udcff](.?[^\0-\x7f][^\0-\x7f]|[^\0-\x7f].[^\0-\x7f])")
_REPLACEMENTS = {
    **dict.fromkeys(map(ord, "\ufeff\u200b\x1a")),
    **{0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)},
}


@dataclass(frozen=True)
class Conflict:
    """The two values of a key that a JSON object gives twice."""

    first: Any
    second: Any


def unreadable(path: str | Path, error: OSError) -> InputError:
    """Why a file could not be opened, in words."""
    if isinstance(error, FileNotFoundError):
        if os.path.islink(path):
            return InputError(f"{path}: it is a link whose content is absent. {_NOT_FETCHED}")
        return InputError(f"{path}: there is no such file.")
    return InputError(f"{path}: cannot read it: {error.strerror or error}.")


def refuse_pointer(path: str | Path, start: bytes) -> None:
    """Refuse the stand-in that git-annex or Git LFS leaves for a file, given its first bytes."""
    if start.startswith(_POINTERS) and (b"annex/objects/" in start or b"git-lfs" in start):
        raise InputError(f"{path}: it is only a pointer to content that is absent. {_NOT_FETCHED}")


def read_text(path: str | Path, *, any_script: bool = False) -> str:
    """The file's text, with plain newlines.

    Bytes that are not Unicode are read as Windows-1252. Runs of them are another script in an unknown code
    page, and are refused unless ``any_script`` says that garbled words do no harm.
    """
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from error
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path}: it is over the limit of {MAX_TEXT_BYTES >> 20} MB for sidecars and tables."
        )
    refuse_pointer(path, raw[:200])
    text = _decode(raw).rstrip("\0")
    if raw.startswith(_DOCUMENTS) or "\0" in text:
        raise InputError(f"{path}: it is not plain text. Save it as text, in UTF-8.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not any_script and (run := _OTHER_SCRIPT.search(text)):
        line = text.count("\n", 0, run.start()) + 1
        raise InputError(f"{path}: line {line} is in a code page that cannot be told. Save it as UTF-8.")
    return text.translate(_REPLACEMENTS)


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    even, odd = raw[0:200:2].count(0), raw[1:200:2].count(0)
    if abs(even - odd) > min(len(raw), 200) / 4:
        return raw.decode("utf-16-le" if odd > even else "utf-16-be", "replace")
    return raw.decode("utf-8", "surrogateescape")


def read_json(path: str | Path, *, keep_conflicts: bool = False) -> dict[str, Any]:
    """A JSON object. A key with two different values is refused, or kept as a ``Conflict``."""

    def as_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if key in content and content[key] != value:
                if not keep_conflicts:
                    raise InputError(f"{path}: {shown(key)} is given twice, with different values. Keep one.")
                value = Conflict(content[key], value)
            content[key] = value
        return content

    # Editors and web pages indent with no-break spaces.
    text = read_text(path, any_script=True).replace("\xa0", " ")
    if not text.strip():
        raise InputError(f"{path}: it is empty; expected a JSON object, in braces.")
    try:
        content = json.loads(text, strict=False, object_pairs_hook=as_object)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        near = shown(text[max(error.pos - 20, 0) : error.pos + 20].strip())
        raise InputError(
            f"{path}: line {error.lineno} is not valid JSON, near {near}: {error.msg}. "
            "JSON takes straight double quotes, decimal points, "
            "no comments and no comma after the last entry."
        ) from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: it is nested too deeply, or holds too long a number.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected a JSON object, in braces.")
    return content


def shown(value: Any) -> str:
    """A user's value as a message quotes it: on one line, and short."""
    try:
        text = repr(value)
    except RecursionError:
        return "a deeply nested list"
    return text if len(text) <= 60 else f"{text[:57]}..."
