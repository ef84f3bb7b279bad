"""Check that an atlas's table of names fits its image: in its numbering, and in left and right."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from ...messages import Message, list_briefly
from ...models.anatomy.regions import left_right_pairs
from ...models.anatomy.volume import Volume
from ..io.text import shown
from .names import is_background

_SIDES = {-1: ("left", "lh", "lt", "l"), 1: ("right", "rh", "rt", "r")}  # by the sign of x in RAS+
_JOINED_SIDE = re.compile(r"(Left|Right|^left|^right)(?![a-z])")  # as in LeftAmygdala
_MIDLINE_MARGIN_MM = 5.0  # in a template, the centre of a medial region may lie this far across the midline
_PAIR_MARGIN = 0.03  # the same for two regions of a pair, as a fraction of the atlas's width


def renumbered(names: dict[int, str], present: set[int], table: str) -> tuple[dict[int, str], list[Message]]:
    """Correct a table whose numbers are all one off from the image's labels, and warn of it.

    Parameters
    ----------
    names
        Region names by the table's numbers, including any 0.
    present
        The image's labels, without 0.
    table
        The table's file name, for the warning.
    """
    last = max(present)
    if 0 in names and not is_background(names[0]):
        if last in names or last - 1 not in names:
            text = (
                f"{table} gives the name {shown(names[0])} to label 0, which is the image's background, so "
                "that region is not measured. If the table counts from 0 and the image from 1, every region "
                "has the wrong name: add 1 to each index. Otherwise, name label 0 Background."
            )
            return names, [Message("atlas-label-zero", text)]
        shift, cause = 1, f"counts its regions from 0, but the image's labels run from 1 to {last}"
    elif min(names) == 1 and names[1] and is_background(names[1]) and max(names) == last + 1:
        shift, cause = -1, "lists the background as 1, but it is label 0 in the image"
    elif len(names) == len(present) and (unnamed := present - names.keys()):
        text = (
            f"{table} has as many rows as the image has labels, but numbers them differently, and lacks "
            f"label {min(unnamed)}. If its indices count the rows, or start at another number than the "
            "labels, regions have the wrong names. Compare the table with the image, and correct the indices."
        )
        return names, [Message("atlas-table-misnumbered", text)]
    else:
        return names, []
    shifted = {label + shift: name for label, name in names.items()}
    text = (
        f"{table} {cause}. Its indices were shifted by {shift:+}, so that label 1 is "
        f"{shown(shifted.get(1))}. If that is wrong, every region has the wrong name. Correct the indices."
    )
    return shifted, [Message("atlas-table-shifted", text)]


def side_warnings(labels: Volume, names: Mapping[int, str], image: str, *, centred: bool) -> list[Message]:
    """Warn of regions that are named left and lie on the right, or the reverse.

    Parameters
    ----------
    labels, names
        The label image in RAS+ mm, and its region names.
    image
        The image's file name, for the warning.
    centred
        Whether the midline is at x = 0, as in a template. Otherwise only the two regions of a pair can be
        compared, with each other.
    """
    inside = labels.data > 0
    x, (indices, rows) = labels.points(inside)[:, 0], np.unique(labels.data[inside], return_inverse=True)
    centres = np.bincount(rows, x) / np.bincount(rows)
    listed = [names.get(index, "") for index in indices.tolist()]
    sides = np.array([_side(name) * centred for name in listed])
    wrong, tested = sides * centres < -_MIDLINE_MARGIN_MM, sides != 0
    for left, right in left_right_pairs(listed):
        if not _side(listed[left]) and re.search(r"\dl", listed[left]):
            continue  # in areas such as 47l and 47r, the letters mean lateral and rostral
        tested[[left, right]] = True
        if centres[left] - centres[right] > _PAIR_MARGIN * np.ptp(x):
            wrong[[left, right]] = True
    if not wrong.any():
        return []
    cause = (
        "The image seems mirrored, or the table has left and right swapped"
        if 2 * wrong.sum() > tested.sum()
        else "The table may not belong to this image"
    )
    text = (
        f"In {image}, {wrong.sum()} of {tested.sum()} regions that are named left or right lie on the other "
        f"side of the brain: {list_briefly([listed[row] for row in np.flatnonzero(wrong)], 3)}. {cause}. "
        "Their values are listed under the wrong side. View the atlas on its template, and correct its "
        "header or its table."
    )
    return [Message("atlas-sides-swapped", text)]


def _side(name: str) -> int:
    """Return -1 for a name that says left, 1 for one that says right, and otherwise 0."""
    words = set(re.split(r"[\W_]+", _JOINED_SIDE.sub(r" \g<0> ", name).lower()))
    return sum(sign for sign, spellings in _SIDES.items() if not words.isdisjoint(spellings))
