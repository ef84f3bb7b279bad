"""Finding the people and examinations in a folder, to propose a map or to separate those that are mixed."""

from __future__ import annotations

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..io.text import read_json
from .headers import EXAMINATION, PERSON, read_identity
from .scan import is_mr_image, names_a_person
from .sources import gather, is_archive, is_dicom, link_or_copy, loose_files, scratch_folder, sidecar_of, walk


@dataclass(frozen=True)
class Examination:
    """One visit of one person.

    Attributes
    ----------
    key
        A hash of the person and the DICOM study, which a map's ``examination`` column holds.
    place
        The deepest folder, or the archive, that holds all its files.
    person
        The ID, name, date of birth and sex. It is empty if the files name nobody.
    date, details
        The study's date, and all else that tells two visits of one person apart.
    """

    key: str
    place: Path
    person: tuple[str, ...] = ()
    date: str = ""
    details: tuple[str, ...] = ()


def survey(entry: Path, parent: Path, only_loose: bool = False) -> list[Examination]:
    """Return the examinations in a folder or an archive, from the headers alone.

    Archives are unpacked below ``parent``, one at a time. With ``only_loose``, only the files that lie
    directly in the folder are read.
    """
    files = loose_files(entry) if only_loose else list(walk(entry))
    archives = [file for file in files if is_archive(file) or file == entry]
    found = _examinations(sorted(set(files) - set(archives)), entry)
    for archive in archives:
        with scratch_folder(parent) as scratch:
            inside = _examinations(gather(archive, scratch), archive)
        # The folders in an archive cannot be named in a map.
        found += [replace(one, place=archive) for one in inside]
    return merge(found)


def _examinations(files: Sequence[Path], entry: Path) -> list[Examination]:
    """Group DICOM files by examination or, if there are none, dcm2niix's output by folder."""
    found: dict[tuple[str, Path], Examination] = {}
    for file, tags, key, _ in _images(files, []):  # importing a row will name its damaged files
        if (key, file.parent) not in found:
            person = _person(tags) if names_a_person(tags) else ()
            details = tuple(tags[name] for name in EXAMINATION)
            found[key, file.parent] = Examination(key, file.parent, person, tags["StudyDate"], details)
    if found:
        return merge(found.values())
    numbers: dict[Path, set[str]] = defaultdict(set)
    for sidecar in filter(None, map(sidecar_of, files)):
        numbers[sidecar.parent].add(str(read_json(sidecar).get("SeriesNumber")))
    # Such files name nobody. Folders in which a series number recurs are different visits.
    recurring = sum(map(len, numbers.values())) > len(set().union(*numbers.values()))
    places = list(numbers) if recurring else [entry] if numbers else []
    return [Examination(_hashed(os.fspath(place)), place) for place in places]


def _images(
    files: Iterable[Path], damaged: list[str]
) -> Iterator[tuple[Path, dict[str, str], str, tuple[str, ...]]]:
    """Yield each MR image with its tags, its examination's key and its own ID. Errors go to ``damaged``."""
    decoded: dict[Any, dict[str, str]] = {}
    for file in files:
        try:
            if is_dicom(file):
                tags, instance = read_identity(file, decoded)
                if is_mr_image(file, tags):
                    yield file, tags, _hashed(*_person(tags), tags["StudyInstanceUID"]), instance
        except InputError as error:
            damaged.append(str(error))


def _person(tags: Mapping[str, str]) -> tuple[str, ...]:
    return tuple(re.sub(r"[\^\s]+", " ", tags[key]).strip().upper() for key in PERSON)


def _hashed(*texts: str) -> str:
    """Return a short hash. It starts with a letter, so that a spreadsheet does not read it as a number."""
    return "x" + hashlib.sha256(repr(texts).encode()).hexdigest()[:12]


def merge(parts: Iterable[Examination]) -> list[Examination]:
    """Join the parts of each examination that were found in different places."""
    whole: dict[str, Examination] = {}
    for part in parts:
        known = whole.setdefault(part.key, part)
        whole[part.key] = replace(known, place=Path(os.path.commonpath([known.place, part.place])))
    return list(whole.values())


def propose_rows(found: Sequence[Examination], top: Path, taken: Collection[str]) -> list[dict[str, str]]:
    """Return a map's rows for the examinations below ``top``. New labels avoid the ``taken`` ones."""
    visits = _join_same_visit(found)
    holding = Counter(folder for one in visits for folder in (one.place, *one.place.parents))
    people: dict[object, list[tuple[Examination, Path]]] = defaultdict(list)
    for one in sorted(visits, key=lambda one: (_natural(one.place), one.date, one.person)):
        # The highest folder that holds nothing else has the name that the user knows.
        alone = [p for p in (one.place, *one.place.parents) if holding[p] == 1 and p.is_relative_to(top)]
        people[one.person or one.key].append((one, alone[-1] if alone else one.place))
    sessions = any(len(own) > 1 for own in people.values())
    labels = [_label_in(own[0][1].relative_to(top)) for own in people.values()]
    if not all(labels) or len(set(labels)) < len(labels):
        numbers = (f"{number:0{max(len(str(len(people))), 2)}}" for number in count(1))
        labels = list(islice((label for label in numbers if label not in taken), len(people)))
    rows = []
    for label, own in zip(labels, people.values(), strict=True):
        for number, (one, place) in enumerate(sorted(own, key=lambda visit: visit[0].date), 1):
            source = place.relative_to(top).as_posix()
            rows.append(
                {
                    # A leading sign would make a spreadsheet run the cell, or a reader skip it.
                    "source": source if source[0].isalnum() or source == "." else f"./{source}",
                    "participant_id": f"sub-{label}",
                    "session_id": f"ses-{number}" if sessions else "",
                    "examination": one.key if holding[place] > 1 and one.details else "",
                    "patient": re.sub(r"^\W+", "", " ".join(" ".join(one.person[:2]).split())),
                    "date": re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(r"\D", "", one.date)),
                }
            )
    return rows


def _join_same_visit(found: Sequence[Examination]) -> list[Examination]:
    """Count as one the examinations that are alone in a folder and agree in person, date and scanner."""
    by_place: dict[Path, list[Examination]] = defaultdict(list)
    for one in found:
        by_place[one.place].append(one)
    return [
        one
        for own in by_place.values()
        for one in (own[:1] if own[0].person and len({(e.person, e.details) for e in own}) == 1 else own)
    ]


def _label_in(source: Path) -> str:
    """Return the label in a name such as ``sub-07`` or ``07``. Any other name might identify the person."""
    found = re.match(r"(?:sub-([A-Za-z0-9]+)|([0-9]{1,4}))($|[/.]|_ses-)", source.as_posix())
    return (found[1] or found[2]) if found else ""


def _natural(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.as_posix().casefold())


def separate(source: Path, keys: Collection[str], folder: Path) -> tuple[dict[str, str], list[str]]:
    """Link the files of these examinations into ``folder/KEY``, reading a source of many people only once.

    Returns a hash of each examination's contents, and the error of each file that could not be read.
    """
    (unpacked := folder / "unpacked").mkdir(parents=True)
    sums: Counter[str] = Counter()
    damaged: list[str] = []
    for number, (file, _, key, instance) in enumerate(_images(gather(source, unpacked), damaged)):
        if key in keys:
            (folder / key).mkdir(exist_ok=True)
            link_or_copy(file, folder / key / f"{number:08}.dcm")
            sums[key] += int(_hashed(*instance, str(file.stat().st_size))[1:], 16)
    return {key: f"{total:x}" for key, total in sums.items()}, damaged
