"""Keeping jobs that share a folder out of each other's way."""

from __future__ import annotations

import errno
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from ...errors import AslflowError

# How file systems say that they have no flock. 524 is the kernel's own ENOTSUPP, which has no name here.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524)
_CURES = {
    errno.ENOSPC: "Check free space.",
    errno.EDQUOT: "Check your quota.",
    errno.EACCES: "Check its permissions.",
    errno.EPERM: "Check its permissions.",
    errno.EMFILE: "Raise the limit on open files, ulimit -n.",
}
_LEASE_S = 60.0


@contextmanager
def locked(folder: str | Path, name: str, on_wait: Callable[[], None] | None = None) -> Iterator[None]:
    """Wait until no other process holds this name, and call ``on_wait`` first if one does.

    The system frees the name if its holder is killed. Where it has no ``flock``, the holder renews a
    lease, which a job on any node takes over once it has lapsed.
    """
    path = Path(folder, ".locks", f"{name}.lock")
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.callback(_take(path, on_wait).release)
        except OSError as error:
            cure = _CURES.get(error.errno or 0, "Try again, or use a folder on another file system.")
            raise AslflowError(f"{path}: cannot take this lock: {error.strerror}. {cure}") from error
        yield


def _take(path: Path, on_wait: Callable[[], None] | None) -> BaseFileLock:
    try:
        # filelock's own fallback never lapses if its holder was on another node.
        return _acquire(FileLock(path, fallback_to_soft=False), on_wait)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    return _acquire(SoftFileLease(path.with_suffix(".lease"), lease_duration=_LEASE_S), on_wait)


def _acquire(lock: BaseFileLock, on_wait: Callable[[], None] | None) -> BaseFileLock:
    try:
        lock.acquire(blocking=False)
    except Timeout:
        if on_wait:
            on_wait()
        lock.acquire(poll_interval=0.25)
    return lock
