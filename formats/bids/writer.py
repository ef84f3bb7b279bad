"""Writing an ``Acquisition`` as a BIDS sidecar and ``aslcontext.tsv``."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...models.scan.acquisition import Acquisition
from ..io.atomic import write_json
from ..io.tables import write_table
from .sidecar import acquisition_to_sidecar


def write_protocol(
    folder: str | Path, acquisition: Acquisition, prefix: str = "", extra: Mapping[str, Any] | None = None
) -> tuple[Path, Path]:
    """Write an acquisition's timing as BIDS files.

    Parameters
    ----------
    folder
        The folder to write into.
    acquisition
        The type and timing of each volume.
    prefix
        The start of both names, as ``sub-01``.
    extra
        Further fields of the sidecar, which override those of the acquisition.

    Returns
    -------
    tuple of Path
        ``asl.json`` and ``aslcontext.tsv``.
    """
    start = f"{prefix.removesuffix('_')}_" if prefix else ""
    return (
        write_json(
            Path(folder, f"{start}asl.json"), {**acquisition_to_sidecar(acquisition), **(extra or {})}
        ),
        write_table(Path(folder, f"{start}aslcontext.tsv"), {"volume_type": acquisition.volume_types}),
    )
