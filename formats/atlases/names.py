"""Region names, from the tables, lists, colour tables and XML files that atlases come with."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree

from ...errors import InputError
from ..io.tables import parse_number, read_table
from ..io.text import read_text

_WHOLE_NUMBER = re.compile(r"\+?\d{1,9}([.,]0{1,2})?")
_BACKGROUND = re.compile(
    r".*background.*|(.*[-_])?(unknown|medial.?wall)|[\W0]*|bg|none|null|n/?a|nan|air|void|empty|outside.*"
    r"|(clear|no).?label|(un|not?.?)(label+ed|assigned|defined|classified|brain)",
    re.IGNORECASE,
)
_COLUMNS = (("index", "name"), ("index", "label"), ("id", "name"), ("label", "name"))


def is_background(name: str) -> bool:
    """Return whether a name is one that tables give to the voxels outside all regions."""
    return bool(_BACKGROUND.fullmatch(name))


def read_names(table: Path) -> dict[int, str]:
    """Return region names by label, without label 0."""
    return {label: name for label, name in read_entries(table).items() if label}


def read_entries(table: Path, image_name: str = "") -> dict[int, str]:
    """Return region names by label, including label 0. ``image_name`` picks the level of a nested atlas."""
    if table.suffix.lower() == ".xml":
        pairs = _from_xml(table)
    elif table.suffix.lower() in (".tsv", ".csv"):
        pairs = _from_columns(table)
    else:
        pairs = _from_text(table, image_name)
    names: dict[int, str] = {}
    for index, name in pairs:
        if not _WHOLE_NUMBER.fullmatch(index):
            raise InputError(
                f"{table}: the label index {index!r} is not valid. It must be a whole number from 0."
            )
        label = int(re.split("[.,]", index)[0])
        if names.setdefault(label, name) != name:
            raise InputError(f"{table}: index {label} is both {names[label]!r} and {name!r}; keep one.")
    if not names:
        raise InputError(f"{table}: it names no regions. Give a table with the columns index and name.")
    return names


def is_plain_list(table: Path) -> bool:
    """Return whether a file has only names, so that their order alone matches them to labels."""
    if table.suffix.lower() in (".xml", ".tsv", ".csv"):
        return False
    return _lacks_label_numbers(lines := _lines(table)) and not any("\t" in line for line in lines)


def fsl_images(xml: Path) -> list[Path]:
    """Return the images that an FSL atlas's XML file lists, label images first; none for other XML."""
    root = _read_xml(xml)
    texts = [
        (item.text or "").strip() for tag in ("summaryimagefile", "imagefile") for item in root.iter(tag)
    ]
    stems = [re.sub(r"\.nii(\.gz)?$", "", text).lstrip("/") for text in texts if text]
    return [xml.parent / f"{stem}{extension}" for stem in stems for extension in (".nii.gz", ".nii")]


def _read_xml(path: Path) -> ElementTree.Element:
    # The text is already decoded, whatever its declaration says.
    text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path), flags=re.DOTALL)
    if "<!ENTITY" in text:
        raise InputError(
            f"{path}: it defines XML entities (<!ENTITY), which aslflow does not expand. Replace each with "
            "its text."
        )
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: it is not valid XML: {error}.") from error


def _from_xml(path: Path) -> Iterable[tuple[str, str]]:
    """Yield index and name from FSL's ``<label index=>name</label>`` or SPM's ``<index/><name/>``."""
    root = _read_xml(path)
    # FSL numbers the volumes of a probabilistic atlas from 0, and its label images from 1.
    by_volume = (root.findtext(".//type") or "").strip().lower().startswith("probab")
    for label in root.iter("label"):
        index = (label.get("index") or label.findtext("index") or "").strip()
        if by_volume and label.get("index") and index.isdecimal():
            index = str(int(index) + 1)
        yield index, " ".join((label.findtext("name") or label.text or "").split())


def _from_columns(table: Path) -> Iterable[tuple[str, str]]:
    """Return index and name from a table, trying each accepted pair of column names."""
    errors = []
    for index, name in _COLUMNS:
        try:
            columns = read_table(table, (index, name))
        except InputError as error:
            errors.append(error)
            continue
        if errors and {"index", "name"} <= columns.keys():
            break
        return zip(columns[index], columns[name], strict=True)
    raise errors[0]


def _lines(table: Path) -> list[str]:
    lines = (line.strip() for line in read_text(table).replace("\xa0", " ").split("\n"))
    return [line for line in lines if line.strip("\t;,") and not line.startswith("#")]


def _words(line: str) -> list[str]:
    mark = next((mark for mark in "\t;|," if re.search(rf"^\d+ *[{mark}]|[{mark}] *\d+$", line)), None)
    words = line.split(mark) if mark and mark != "\t" else re.findall(r'"[^"]*"|\S+', line)
    return [word.strip().strip('"') for word in words if word.strip()]


def _lacks_label_numbers(lines: list[str]) -> bool:
    return not any(_WHOLE_NUMBER.fullmatch(_words(line)[0]) or _is_aal_row(_words(line)) for line in lines)


def _is_aal_row(words: list[str]) -> bool:
    """Return whether a row has AAL's form: an abbreviation, a name and a code of four digits."""
    return len(words) == 3 and bool(re.fullmatch(r"\d{4}", words[2])) and not words[0].isdecimal()


def _from_text(table: Path, image_name: str) -> Iterable[tuple[str, str]]:
    """Recognise the layout of a text file of names or colours, and return its index and name pairs."""
    lines = _lines(table)
    if any("level1_intensity" in line.lower() for line in lines):
        return _arterial_territories(table, "level2" in image_name.lower())
    rows = [_words(line) for line in lines]
    if any({"name", "label"} & (head := set(re.split(r"\W+", line.lower()))) and {"index", "id"} & head
           for line in lines[:30]):  # fmt: skip
        return _from_columns(table)
    if _lacks_label_numbers(lines):
        first = 0 if lines and is_background(lines[0]) else 1
        return [(str(index), line) for index, line in enumerate(lines, first)]
    if all(map(_is_aal_row, rows)):
        return [(code, name) for _, name, code in rows]
    if rows[1::2] and all(len(row) == 5 and all(map(str.isdecimal, row)) for row in rows[1::2]):
        return [(row[0], name) for name, row in zip(lines[::2], rows[1::2], strict=False)]  # Workbench
    start = next(n for n, row in enumerate(rows) if _WHOLE_NUMBER.fullmatch(row[0]) or _is_aal_row(row))
    rows = rows[start:]
    # Colours and codes are the numbers that every row has before or after its name.
    before, after = (min(_leading_numbers(row[1:][::step]) for row in rows) for step in (1, -1))
    if before and any(before + after >= len(row) - 1 for row in rows):
        raise InputError(
            f"{table}: it has only numbers, and no region names. Give a table with the columns index and "
            "name."
        )
    if after < 3 and any(len(row) - before - after > 2 or len(row[-1]) < 4 for row in rows):
        after = 0  # as in "Area 17", where the number belongs to the name
    return [(row[0], " ".join(row[1 + before : len(row) - after])) for row in rows]


def _leading_numbers(words: list[str]) -> int:
    return next((n for n, word in enumerate(words) if parse_number(word) is None), len(words))


def _arterial_territories(table: Path, coarse: bool) -> Iterable[tuple[str, str]]:
    """Return index and name of the arterial territories of Liu 2023, at level 2 if ``coarse``.

    The table's abbreviations have the wrong side in places, so sides come from the full names.
    """
    columns = read_table(table, ("level1_intensity", "level2_intensity", "level2_bilateral"))
    names = next(iter(columns.values()))
    if not coarse:
        return zip(columns["level1_intensity"], names, strict=True)
    sided = [
        f"{a} {name.rpartition(' ')[2]}" for a, name in zip(columns["level2_bilateral"], names, strict=True)
    ]
    return zip(columns["level2_intensity"], sided, strict=True)
