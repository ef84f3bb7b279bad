"""Checking the ``FormatVersion`` of a file that aslflow wrote."""

from __future__ import annotations

import re
from pathlib import Path

from ...errors import AslflowError, InputError
from .text import shown

# An edited file may spell 1 as 1.0 or "1", and a NumPy archive stores it as an array.
_VERSION = re.compile(r"([1-9][0-9]{0,8})(\.0*)?")


def check_format_version(
    path: str | Path,
    version: object,
    current: int,
    *,
    error: type[AslflowError] = InputError,
    alternative: str = "",
) -> int:
    """Check that this aslflow can read a stored file, and return the file's version.

    Every version from 1 to ``current`` is accepted, so that a new version never locks out older files.

    Parameters
    ----------
    path
        The file, to name in an error.
    version
        The value of its ``FormatVersion`` field. None stands for a missing field, and is refused.
    current
        The version of this format that aslflow writes now.
    error
        What to raise if the version is newer than ``current``, or is not a whole number from 1 up.
    alternative
        Another way for the user to go on, such as ``"use a new work folder"``.
    """
    otherwise = f", or {alternative}" if alternative else ""
    match = _VERSION.fullmatch(str(version).strip())
    if match is None:
        found = "missing" if version is None else shown(version)
        raise error(
            f"{path}: FormatVersion is {found}, but it must be a whole number of 1 or more. "
            f"The file was edited or is damaged. Restore the original{otherwise}."
        )
    number = int(match[1])
    if number > current:
        raise error(
            f"{path}: a newer aslflow wrote this file. Its FormatVersion is {number}, and this aslflow reads "
            f"versions up to {current}. Upgrade aslflow{otherwise}."
        )
    return number
