"""The file names of surface atlases, which come as one CIFTI file or as a file for each hemisphere."""

from __future__ import annotations

import re
from pathlib import Path

from ...errors import InputError

SURFACE_EXTENSION = re.compile(r"\.(annot|label\.gii|dlabel\.nii)$")
_LEFT = re.compile(r"(?<![A-Za-z0-9])(lh|L)(?![A-Za-z0-9])")
_RIGHT = re.compile(r"(?<![A-Za-z0-9])(rh|R)(?![A-Za-z0-9])")


def left_file(path: Path) -> Path:
    """Return the left hemisphere's file for either file of a surface atlas, and any other path unchanged."""
    if not path.name.endswith((".annot", ".label.gii")) or _LEFT.search(path.name):
        return path
    return path.with_name(_RIGHT.sub(lambda side: {"rh": "lh", "R": "L"}[side[0]], path.name, count=1))


def surface_files(path: Path) -> tuple[Path, ...]:
    """Return the one CIFTI file of a surface atlas, or its left and right file, given the left one."""
    if path.name.endswith(".dlabel.nii"):
        return (path,)
    if not _LEFT.search(path.name):
        raise InputError(
            f"{path}: its name does not say which hemisphere it is. Name the two files lh.* and rh.*, or "
            "with hemi-L and hemi-R."
        )
    return path, path.with_name(_LEFT.sub(lambda side: {"lh": "rh", "L": "R"}[side[0]], path.name, count=1))


def without_side(base: str) -> str:
    """Return the name of a surface atlas's file without its hemisphere."""
    return _LEFT.sub("", re.sub(r"(^|_)hemi-L", "", base), count=1)
