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
from ...models.mrf3d.subspace import Reconstruction
from ..io.atomic import atomic_path, remove_partial_files

_FORMAT_VERSION = 1
# Saving takes at most about one part in this many of the time.
_WORK_PER_SAVE = 20


class Checkpoint:
    """One file, valid only for the inputs and options that ``key`` stands for."""

    def __init__(self, path: Path, key: str) -> None:
        self._path, self._key, self._due = path, key, 0.0

    def load(self) -> Reconstruction:
        """The saved state; a fresh one if the file is missing, damaged or from another reconstruction."""
        remove_partial_files(self._path)
        try:
            with self._path.open("rb") as stream, np.load(stream) as saved:
                if (version := saved["FormatVersion"]) > _FORMAT_VERSION:
                    raise InputError(
                        f"{self._path}: a newer aslflow wrote it (FormatVersion {version}). "
                        "Upgrade aslflow, or delete the file to start again."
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
        """Save, unless the last save was too recent for what it cost."""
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
        self._due = start + _WORK_PER_SAVE * (time.monotonic() - start)

    def discard(self) -> None:
        """Remove the file."""
        self._path.unlink(missing_ok=True)
