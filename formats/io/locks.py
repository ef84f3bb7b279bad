"""File locks, which stop jobs that share a folder from working on the same files at once."""

from __future__ import annotations

import errno
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from ...errors import AslflowError

# Errors from file systems that lack flock. 524 is the kernel's own ENOTSUPP, which errno does not name.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524)
_ADVICE_BY_ERRNO = {
    errno.ENOSPC: "Check free space.",
    errno.EDQUOT: "Check your disk quota.",
    errno.EACCES: "Check the folder's permissions.",
    errno.EPERM: "Check the folder's permissions.",
    errno.EMFILE: "Raise the limit on open files with `ulimit -n`.",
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
            advice = _ADVICE_BY_ERRNO.get(
                error.errno or 0, "Try again, or use a folder on another file system."
            )
            raise AslflowError(
                f"{path}: cannot create the lock file that keeps parallel jobs apart: {error.strerror}. "
                f"{advice}"
            ) from error
        yield


def _take(path: Path, on_wait: Callable[[], None] | None) -> BaseFileLock:
    """Acquire and return an flock, or a renewable lease on a file system that has no flock."""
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
