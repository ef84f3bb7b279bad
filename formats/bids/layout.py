"""Finding the ASL runs of a dataset, by listing only the folders that can hold them."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from ...errors import UsageError
from .filters import read_filter
from .names import entities, stem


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
    """The one spelling of a dataset that its runs' paths start with: absolute, and without ``..``."""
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
        Absolute and sorted. A run of several ``echo-`` files has its first.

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
        raise UsageError(f"{dataset} has no {_some(unknown)}; it has {_some(_folders(dataset, 'sub-'))}.")
    runs = []
    for subject in subjects or _folders(dataset, "sub-"):
        places = [
            dataset / subject,
            *(dataset / subject / name for name in _folders(dataset / subject, "ses-")),
        ]
        found = [image for place in places for image in images_in(place / "perf", "asl")]
        if subjects and not found:
            raise UsageError(f"{dataset / subject} has no ASL run: no perf/*_asl.nii or perf/*_asl.nii.gz.")
        runs += found
    if not runs:
        raise UsageError(
            f"{dataset} has no ASL run: no sub-*/[ses-*/]perf/*_asl.nii[.gz]. "
            "Give the top folder of a BIDS dataset."
        )
    runs = [image for image in _in_sessions(runs, selection.sessions) if wanted.matches(image)]
    if not runs:
        raise UsageError(f"{selection.filter_file}: its asl filter leaves none of the selected runs.")
    return sorted({echo_files(image)[0] for image in runs})


def echo_files(image: Path) -> list[Path]:
    """The ASL images whose names differ from this one's only in ``echo-``, in its order; or itself alone."""
    if "echo" not in (own := entities(image)):
        return [image]
    others = [
        path
        for path in images_in(image.parent, "asl")
        if "echo" in (theirs := entities(path)) and theirs | {"echo": own["echo"]} == own and theirs != own
    ]
    return sorted([image, *others], key=lambda path: entities(path)["echo"].zfill(9))


def images_in(folder: Path, suffix: str) -> list[Path]:
    """The folder's images with this suffix, one for each name, without hidden ones such as ``._``."""
    endings = (f"_{suffix}.nii", f"_{suffix}.nii.gz")
    names = [name for name in _names(folder) if name.endswith(endings) and not name.startswith(".")]
    return [folder / name for name in {stem(name): name for name in names}.values()]


def _in_sessions(runs: list[Path], labels: tuple[str, ...]) -> list[Path]:
    sessions = {image: image.parents[1].name for image in runs}
    present = sorted({name for name in sessions.values() if name.startswith("ses-")})
    wanted = [f"ses-{label}" for label in labels]
    if unknown := [name for name in wanted if name not in present]:
        raise UsageError(
            f"The selected subjects have no ASL run in {_some(unknown)}; they have {_some(present)}."
        )
    return [image for image in runs if not wanted or sessions[image] in wanted]


def _names(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise UsageError(f"{folder}: cannot list it: {error.strerror}.") from error


def _folders(folder: Path, prefix: str) -> list[str]:
    return [name for name in _names(folder) if name.startswith(prefix) and os.path.isdir(folder / name)]


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "") or "none"
