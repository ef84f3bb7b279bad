"""BIDS file names, and finding and filtering a dataset's ASL runs.

Only the folders that can hold the selected runs are listed, so a large dataset costs no extra time.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError, UsageError
from ..io.text import read_json, shown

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
class Selection:
    """Which runs to take.

    Attributes
    ----------
    participants, sessions
        Labels, with or without ``sub-`` and ``ses-``; none means all.
    filter_file
        The JSON file of ``--bids-filter-file``.

    Examples
    --------
    >>> Selection(participants=["sub-01", "02"]).participants
    ('01', '02')
    """

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    filter_file: Path | None = None

    def __post_init__(self) -> None:
        for name, prefix in (("participants", "sub-"), ("sessions", "ses-")):
            given = getattr(self, name) or ()
            labels = (
                str(label).removeprefix(prefix) for label in ([given] if isinstance(given, str) else given)
            )
            object.__setattr__(self, name, tuple(dict.fromkeys(label.rstrip("/") for label in labels)))
        if self.filter_file is not None:
            object.__setattr__(self, "filter_file", Path(self.filter_file).absolute())


def dataset_folder(path: str | Path) -> Path:
    """Return a dataset's path in the form that its runs' paths start with: absolute, and without ``..``."""
    return Path(os.path.abspath(path))


def find_runs(dataset: str | Path, selection: Selection | None = None) -> list[Path]:
    """Find a dataset's ASL images.

    Parameters
    ----------
    dataset
        The top folder of a BIDS dataset.
    selection
        Which runs; by default all.

    Returns
    -------
    list of Path
        Absolute and sorted. A run of several ``echo-`` files is listed by its first.

    Raises
    ------
    UsageError
        If the folder or a named subject is missing, or no run is left.
    """
    dataset, selection = dataset_folder(dataset), selection or Selection()
    if not os.path.isdir(dataset):
        raise UsageError(f"{dataset}: there is no such folder. Give the top folder of a BIDS dataset.")
    wanted = read_filter(selection.filter_file)
    subjects = [f"sub-{label}" for label in selection.participants]
    if unknown := [name for name in subjects if os.sep in name or not os.path.isdir(dataset / name)]:
        raise UsageError(
            f"{dataset} has no {_first_few(unknown)}; it has {_first_few(_folders(dataset, 'sub-'))}."
        )
    runs = []
    for subject in subjects or _folders(dataset, "sub-"):
        places = [
            dataset / subject,
            *(dataset / subject / name for name in _folders(dataset / subject, "ses-")),
        ]
        found = [image for place in places for image in images_in(place / "perf", "asl")]
        if subjects and not found:
            raise UsageError(
                f"{dataset / subject} has no ASL run. Its perf folder must hold a file that ends in "
                "_asl.nii or _asl.nii.gz."
            )
        runs += found
    if not runs:
        raise UsageError(
            f"{dataset} has no ASL run: no file matches sub-*/[ses-*/]perf/*_asl.nii[.gz]. Give the top "
            "folder of a BIDS dataset."
        )
    runs = [image for image in _in_sessions(runs, selection.sessions) if wanted.matches(image)]
    if not runs:
        raise UsageError(
            f"{selection.filter_file}: its asl filter excludes all of the selected runs. Compare its "
            "entities with the runs' file names."
        )
    return sorted({echo_files(image)[0] for image in runs})


def echo_files(image: Path) -> list[Path]:
    """Return the ASL images whose names differ from this one's only in ``echo-``, in order of echo."""
    if "echo" not in (own := entities(image)):
        return [image]
    others = [
        path
        for path in images_in(image.parent, "asl")
        if "echo" in (theirs := entities(path)) and theirs | {"echo": own["echo"]} == own and theirs != own
    ]
    return sorted([image, *others], key=lambda path: entities(path)["echo"].zfill(9))


def images_in(folder: Path, suffix: str) -> list[Path]:
    """Return a folder's images with this suffix, one per name, without hidden files such as ``._*``."""
    endings = (f"_{suffix}.nii", f"_{suffix}.nii.gz")
    names = [name for name in _list_folder(folder) if name.endswith(endings) and not name.startswith(".")]
    return [folder / name for name in {stem(name): name for name in names}.values()]


def _in_sessions(runs: list[Path], labels: tuple[str, ...]) -> list[Path]:
    """Keep the runs of the sessions with these labels, or all runs if there are no labels."""
    sessions = {image: image.parents[1].name for image in runs}
    present = sorted({name for name in sessions.values() if name.startswith("ses-")})
    wanted = [f"ses-{label}" for label in labels]
    if unknown := [name for name in wanted if name not in present]:
        raise UsageError(
            f"The selected subjects have no ASL run in {_first_few(unknown)}. Their sessions are "
            f"{_first_few(present)}."
        )
    return [image for image in runs if not wanted or sessions[image] in wanted]


def _list_folder(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise UsageError(
            f"{folder}: cannot list the folder: {error.strerror}. Check its permissions."
        ) from error


def _folders(folder: Path, prefix: str) -> list[str]:
    return [name for name in _list_folder(folder) if name.startswith(prefix) and os.path.isdir(folder / name)]


def _first_few(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "") or "none"


def stem(path: str | Path) -> str:
    """Return a name without its suffix and extension: ``sub-01_run-2`` for ``sub-01_run-2_asl.nii.gz``."""
    return Path(path).name.rpartition("_")[0]


def entities(path: str | Path) -> dict[str, str]:
    """Return the key-value pairs of a BIDS file name, in order."""
    pairs = (part.partition("-") for part in stem(path).split("_"))
    return {key: value for key, dash, value in pairs if dash}


@dataclass(frozen=True)
class EntityFilter:
    """For each entity, the accepted values: None for its absence and ``*`` for any value."""

    accepted: tuple[tuple[str, tuple[str | None, ...]], ...] = ()
    regex: bool = False

    def matches(self, path: Path) -> bool:
        """Return whether a file's name passes the filter."""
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
    """Read the filter for one kind of file (``asl``, ``t1w``) from a ``--bids-filter-file``.

    The format is that of fMRIPrep and ASLPrep. Without a file or an entry, every name passes.
    """
    if path is None:
        return EntityFilter()
    try:
        content = {name.strip().lower(): value for name, value in read_json(path).items()}
    except InputError as error:
        raise UsageError(str(error)) from error
    for name, value in content.items():
        if name not in _QUERIES or not isinstance(value, dict):
            raise UsageError(
                f"{path}: {shown(name)} must be a file type (asl, t1w) with its entities in braces. "
                'Write, for example, {"asl": {"acquisition": "pcasl", "run": [1, 2]}}.'
            )
    entries = {key.strip().lower(): value for key, value in content.get(query, {}).items()}
    regex = str(entries.pop("regex_search", False)).lower() == "true"
    accepted = []
    for name, value in entries.items():
        if (key := _SHORT_NAMES.get(name, name)) not in _KEYS + _PARTS:
            raise UsageError(
                f"{path}: {shown(name)} is not a BIDS entity. Use a name such as session, acquisition or run."
            )
        items = value if isinstance(value, list) else [value]
        accepted.append(
            (key, tuple(one for item in items for one in _accepted_values(path, name, item, regex)))
        )
    return EntityFilter(tuple(accepted), regex)


def _accepted_values(path: Path, name: str, item: Any, regex: bool) -> tuple[str | None, ...]:
    """Translate one ``item`` of the entity ``name``, a label or a PyBIDS query, into accepted values."""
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
