"""A reconstruction's state on disk, from which a stopped one resumes."""

from __future__ import annotations

import time
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...models.mrf3d.fista import FistaState
from ...models.mrf3d.reconstruction import Reconstruction
from ..io.atomic import atomic_path, remove_partial_files
from ..io.versions import check_format_version

_FORMAT_VERSION = 1
# The interval between saves is this multiple of the time that one takes, so saving costs at most 5%.
_SAVE_INTERVAL_RATIO = 20


class Checkpoint:
    """A checkpoint file, which is valid only for the inputs and options whose hash is ``key``."""

    def __init__(self, path: Path, key: str) -> None:
        self._path, self._key, self._due = path, key, 0.0

    def load(self) -> Reconstruction:
        """Return the saved state, or a new one if the file is missing, damaged or has another key."""
        remove_partial_files(self._path)
        try:
            with self._path.open("rb") as stream, np.load(stream) as saved:
                check_format_version(
                    self._path,
                    saved["FormatVersion"],
                    _FORMAT_VERSION,
                    alternative="delete the file to start again",
                )
                if saved["key"] != self._key:
                    return Reconstruction()
                values = (saved[field.name] for field in fields(FistaState))
                solver = FistaState(*(value if value.ndim else value.item() for value in values))
                done, longest = int(saved["passes_done"]), int(saved["longest_pass"])
                return Reconstruction(done, saved.get("coefficients"), solver, longest)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return Reconstruction()

    def save_if_due(self, work: Reconstruction) -> None:
        """Save the state, unless so little time has passed that saving would slow the work down."""
        if (start := time.monotonic()) < self._due:
            return
        content: dict[str, Any] = {
            "FormatVersion": _FORMAT_VERSION,
            "key": self._key,
            "passes_done": work.passes_done,
            "longest_pass": work.longest_pass,
        }
        if work.coefficients is not None:
            content["coefficients"] = work.coefficients
        with atomic_path(self._path) as partial:
            np.savez(partial, **content, **vars(work.solver))
        self._due = start + _SAVE_INTERVAL_RATIO * (time.monotonic() - start)

    def discard(self) -> None:
        """Remove the file."""
        self._path.unlink(missing_ok=True)
