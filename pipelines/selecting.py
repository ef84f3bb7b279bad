"""Select the runs of a dataset that are to be processed."""

from __future__ import annotations

import shlex
from pathlib import Path

from ..errors import UsageError
from ..formats.bids.joining import first_parts
from ..formats.bids.layout import Selection, find_runs
from ..formats.dicom.sources import looks_importable
from .settings import Settings


def select_runs(dataset: Path, settings: Settings, selection: Selection | None = None) -> list[Path]:
    """Return the ASL file of each selected run.

    With ``--join-delays``, several files are fitted as one run, and only the first of them is returned.
    """
    try:
        images = find_runs(dataset, selection)
    except UsageError as error:
        if not looks_importable(dataset):
            raise
        raise UsageError(
            f"{dataset} contains files from a scanner, but is not a BIDS dataset. Convert them first:\n"
            f"  aslflow import {shlex.quote(str(dataset))} BIDS_DIR --participant-label 01"
        ) from error
    if not settings.join_delays:
        return images
    return first_parts(images, dataset, selection.filter_file if selection else None)
