"""Trained networks kept between runs, so that a schedule is trained for once however many jobs need it."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock

from ... import __version__
from ...errors import AslflowError
from ...models.estimators.fingerprint.networks import Networks, trained_facts
from ...models.scan.acquisition import Acquisition
from ...models.scan.constants import Constants
from .network import read_networks, write_networks

CACHE_VARIABLE = "ASLFLOW_CACHE_DIR"
_LONGEST_WAIT = 1800.0  # seconds, for a job that holds the lock and has been suspended


def user_cache() -> Path | None:
    """The folder of cached networks, or None for a user without a home."""
    if chosen := os.environ.get(CACHE_VARIABLE):
        return Path(os.path.expanduser(chosen), "networks").absolute()
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return base / "aslflow" / "networks" if base.is_absolute() else None


def cache_name(schedule: Acquisition, constants: Constants, **training: float) -> str:
    """A file name that changes with anything that the networks depend on."""
    facts = {key: values.round(6).tolist() for key, values in trained_facts(schedule, constants).items()}
    identity = repr((__version__, schedule.volume_types, facts, sorted(training.items())))
    return f"{hashlib.sha256(identity.encode()).hexdigest()[:20]}.npz"


def cached_networks(name: str, folders: Sequence[Path], train: Callable[[], Networks]) -> Networks:
    """Read ``name`` from any of the folders, or train and keep it in the first that can be written.

    Of jobs that start together one trains while the others wait. A lock dies with its process. Where locks
    do not work each job trains for itself, which is safe because files appear whole or not at all.
    """
    for folder in folders:
        if networks := _read(folder / name):
            return networks
    path = next((folder / name for folder in folders if _writable(folder)), None)
    if path is None:
        return train()
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(f"{path}.lock", timeout=_LONGEST_WAIT))
        if not (networks := _read(path)):
            networks = train()
            with suppress(AslflowError):  # a full cache costs time, not the run
                write_networks(path, networks)
    return networks


def _read(path: Path) -> Networks | None:
    """None if the file is absent or damaged."""
    with suppress(AslflowError):
        return read_networks(path)
    return None


def _writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK)
    return False
