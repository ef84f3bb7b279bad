"""The names of output spaces, and checking early that they can be had."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import UsageError
from .discovery import derivative_roots

NATIVE, T1W, TEMPLATE = "asl", "T1w", "MNI152NLin2009aSym"
BRIDGED = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")  # reached from TEMPLATE by a fixed warp
ALWAYS = ", ".join((NATIVE, T1W, TEMPLATE, *BRIDGED))
_ALIASES = {
    **dict.fromkeys(("asl", "aslref", "func", "native", "run"), NATIVE),
    **dict.fromkeys(("anat", "t1w"), T1W),
    **{name.lower(): name for name in (TEMPLATE, *BRIDGED)},
}
_LABEL = re.compile(r"[A-Za-z0-9]+")
_FINEST_MM, _COARSEST_MM = 1, 10


@dataclass(frozen=True)
class OutputSpace:
    """One entry of ``--output-spaces``. A cohort follows ``name`` after a plus sign; ``res`` may be empty."""

    name: str
    res: str = ""

    @property
    def entities(self) -> str:
        """What stands for it in a file name."""
        res = f"_res-{self.res}" if self.res not in ("", "native") else ""
        return f"space-{self.name.replace('+', '_cohort-')}{res}"

    @property
    def voxel_size(self) -> float | None:
        """``res`` as millimetres, if it can be read so: ``2``, ``02``, ``2mm`` or ``1p5``."""
        match = re.fullmatch(r"(\d+(?:p\d+)?)(?:mm)?", self.res)
        size = float(match[1].replace("p", ".")) if match else 0
        return size if _FINEST_MM <= size <= _COARSEST_MM else None


def space_name(text: str) -> str:
    """Our spelling of a space that has several."""
    return _ALIASES.get(text.lower(), text)


def parse_spaces(texts: Sequence[str]) -> list[OutputSpace]:
    """The spaces to write beside the native one, from fMRIPrep's spelling: ``NAME[:cohort-C][:res-R]``.

    ``NAME+C``, as in sMRIPrep's file names, is a cohort too.
    """
    spaces = []
    for text in (part for entry in texts for part in entry.replace(",", " ").split()):
        name, *modifiers = text.replace("+", ":cohort-", 1).split(":")
        pairs = [modifier.replace(".", "p").partition("-")[::2] for modifier in modifiers]
        known = all(
            key in ("res", "resolution", "cohort") and _LABEL.fullmatch(value) for key, value in pairs
        )
        if not (known and _LABEL.fullmatch(name)):
            raise UsageError(f"--output-spaces has {text!r}; write NAME, NAME:res-2 or NAME:cohort-1:res-2.")
        if name.startswith(("fsaverage", "fsnative", "fsLR")):
            raise UsageError(f"--output-spaces has {text!r}, a surface; aslflow writes only volumes.")
        name = "+".join([space_name(name), *(value for key, value in pairs if key == "cohort")])
        if name != NATIVE:
            spaces += [OutputSpace(name, res) for res in [v for k, v in pairs if k != "cohort"] or [""]]
    return list({space.entities: space for space in spaces}.values())


def check_spaces(texts: Sequence[str], derivatives: Sequence[Path] = (), anatomy: bool = True) -> None:
    """Refuse a space that no subject can be given. ``anatomy`` is False under ``--ignore anat``."""
    for space in parse_spaces(texts):
        if not anatomy:
            raise UsageError(f"--output-spaces {space.name} needs anatomy; leave out it or --ignore anat.")
        if space.name not in (T1W, TEMPLATE, *BRIDGED) and not has_transform(space.name, derivatives):
            raise UsageError(
                f"--output-spaces has {space.name}, which needs --derivatives with a "
                f"from-T1w_to-{space.name} transform. Always available: {ALWAYS}."
            )
        if not derivatives and space.res not in ("", "native") and space.voxel_size is None:
            raise UsageError(
                f"--output-spaces has {space.name}:res-{space.res}; give native, or a voxel size from "
                f"{_FINEST_MM} to {_COARSEST_MM} mm."
            )


def has_transform(name: str, derivatives: Sequence[Path]) -> bool:
    """Whether any subject of the derivatives is registered to a space."""
    # Subjects are visited one by one, because the first usually answers for a study of thousands.
    subjects = (subject for root in derivative_roots(derivatives) for subject in root.glob("sub-*"))
    pattern = f"anat/sub-*_from-T1w_to-{name}_*xfm.*"
    return any(any(subject.glob(level + pattern)) for subject in subjects for level in ("", "ses-*/"))
