"""Reading ``aslcontext.tsv``, which gives the type of each volume."""

from __future__ import annotations

import re
from pathlib import Path

from ...errors import InputError
from ...models.scan.acquisition import VOLUME_TYPES
from ..io.images import MAX_VOLUMES
from ..io.tables import read_table
from ..io.text import shown
from .fields import Findings

_SPELLINGS = {re.sub(r"\W", "", name.lower()): name for name in VOLUME_TYPES} | {
    "m0": "m0scan",
    "tag": "label",
}


def read_context(path: Path, findings: Findings) -> tuple[str, ...] | None:
    """Return each volume's type, or None after adding a problem to ``findings``."""
    try:
        cells = read_table(path, ["volume_type"])["volume_type"]
    except InputError as error:
        findings.problems.append(str(error))
        return None
    if len(cells) > MAX_VOLUMES:
        findings.problems.append(
            f"{path.name}: it has {len(cells):,} rows, over the limit of {MAX_VOLUMES:,}."
        )
        return None
    types = [_SPELLINGS.get(re.sub(r"[\s_/'\"-]", "", cell.lower()), "") for cell in cells]
    if "" in types:
        row = types.index("")
        findings.problems.append(
            f"{path.name}: volume_type is {shown(cells[row])} in row {row + 1}; "
            f"use one of {', '.join(VOLUME_TYPES)}."
        )
        return None
    return tuple(types)
