"""Replace a set of files together, so that an interrupted job leaves the previous set whole."""

from __future__ import annotations

import os
import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ...errors import AslflowError
from .atomic import write_bytes


@dataclass(frozen=True)
class Stage:
    """Changes to ``target`` that are being prepared. Write each new file below ``new``."""

    target: Path
    root: Path

    @property
    def new(self) -> Path:
        """Return the folder whose files will be moved into the target."""
        return self.root / "new"

    def remove(self, path: Path) -> None:
        """Mark a file of the target for deletion. A new file of the same name takes its place."""
        write_bytes(self.root / "remove" / path.relative_to(self.target), b"")

    def writes(self, path: Path) -> bool:
        """Return whether a file of the target has a new version."""
        return (self.new / path.relative_to(self.target)).exists()

    def removes(self, path: Path) -> bool:
        """Return whether a file of the target will be deleted and not replaced."""
        return (self.root / "remove" / path.relative_to(self.target)).exists() and not self.writes(path)


@contextmanager
def staged(target: Path, name: str) -> Iterator[Stage]:
    """Yield a hidden stage, and apply its changes when the block succeeds. The caller must hold a lock.

    One rename marks the stage as complete, and then its files are moved, which takes milliseconds. If the job
    is killed outright just then, the next job that uses this ``name`` moves the rest before it starts.
    """
    stage, complete = (Stage(target, target / f".{name}-{state}") for state in ("partial", "complete"))
    _apply(complete)
    shutil.rmtree(stage.root, ignore_errors=True)
    try:
        yield stage
        with _signals_deferred():
            stage.root.rename(complete.root)
            _apply(complete)
    finally:
        shutil.rmtree(stage.root, ignore_errors=True)


def _apply(stage: Stage) -> None:
    """Carry out a complete stage. Doing so again after an interruption is safe."""
    markers, files = (
        sorted(filter(Path.is_file, (stage.root / part).rglob("*"))) for part in ("remove", "new")
    )
    try:
        for marker in markers:
            if stage.removes(path := stage.target / marker.relative_to(stage.root / "remove")):
                path.unlink(missing_ok=True)
            marker.unlink()
        for file in files:
            path = stage.target / file.relative_to(stage.new)
            path.parent.mkdir(parents=True, exist_ok=True)
            os.replace(file, path)
    except OSError as error:
        raise AslflowError(
            f"{error.filename2 or error.filename}: cannot replace this result: {error.strerror}. The results "
            "are now partly old and partly new. Check the folder's permissions, and run the command again."
        ) from error
    shutil.rmtree(stage.root, ignore_errors=True)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and a scheduler's request to stop until the block ends, where the system allows it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
