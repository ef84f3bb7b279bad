"""Run each task in its own process, so that a task that is killed does not affect the others.

Nipype's MultiProc shares a pool: one killed worker breaks it, and the plugin then waits for ever.
"""

from __future__ import annotations

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any

from ...errors import Failure

CAN_FORK = sys.platform == "linux"  # forking is unsafe on macOS, and absent on Windows
# The numbers of two options of glibc's mallopt.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# A larger array goes back to the system, so that it leaves no gap in the heap. Four times this size is also
# passed to mallopt, and must fit in a 32-bit integer.
_LARGEST_REUSED_BYTES = 500_000_000


@dataclass(frozen=True)
class Task:
    """A piece of work for a child process, with the callbacks that the parent runs for it.

    Attributes
    ----------
    work
        Runs in the child. Its argument is a function that sends a progress message to the parent.
    then
        Called with the result of ``work``, or with a ``Failure``. Returns the tasks that can now start.
    on_message
        Called with each progress message.
    memory_gb
        An estimate of the memory that the task needs.
    """

    work: Callable[[Callable[[str], None]], Any]
    then: Callable[[Any], Iterable[Task]]
    on_message: Callable[[str], None]
    memory_gb: float


def run_tasks(tasks: Iterable[Task], n_workers: int, memory_gb: float) -> None:
    """Run tasks in parallel, with at most ``n_workers`` processes and ``memory_gb`` of estimated memory.

    A task is taken from ``tasks`` only when a worker is free. One that alone exceeds the memory runs by
    itself.
    """
    # Forking spares each task a second of imports.
    context: Any = multiprocessing.get_context("fork" if CAN_FORK else "spawn")
    source, ready = iter(tasks), deque[Task]()
    running: dict[Any, tuple[Task, Any]] = {}
    try:
        while True:
            while len(running) < n_workers:
                if (task := ready.popleft() if ready else next(source, None)) is None:
                    break
                if running and task.memory_gb + sum(t.memory_gb for t, _ in running.values()) > memory_gb:
                    ready.appendleft(task)
                    break
                receiver, sender = context.Pipe(duplex=False)
                process = context.Process(target=_run_in_child, args=(task.work, sender))
                process.start()
                running[receiver] = (task, process)
                sender.close()
            if not running:
                return
            with_messages: list[Any] = wait(list(running))
            for receiver in with_messages:
                task, process = running[receiver]
                finished, content = _receive(receiver, process)
                if finished:
                    ready.extend(task.then(content))  # meanwhile, the process frees its memory
                    process.join()
                    receiver.close()
                    del running[receiver]
                else:
                    task.on_message(content)
    finally:
        for _, process in running.values():
            process.kill()
            process.join()


def _receive(receiver: Any, process: Any) -> tuple[bool, Any]:
    """Read from a child's pipe. Return (False, a progress message), or (True, its result or ``Failure``)."""
    try:
        finished, content = receiver.recv()
    except (EOFError, OSError):
        process.join()
        how = f"signal {-process.exitcode}" if process.exitcode < 0 else f"status {process.exitcode}"
        finished = True
        content = Failure(
            f"The worker process was killed ({how}). If it ran out of memory, lower --nprocs or give the job "
            "more memory."
        )
    return finished, content


def _run_in_child(work: Callable[[Callable[[str], None]], Any], sender: Connection) -> None:
    """Do a task's work, and send its progress messages and its result to the parent."""
    bind_to_parent()
    _reuse_freed_memory()
    try:
        result = work(lambda message: sender.send((False, message)))
    except Exception as error:
        result = Failure.of(error)
    sender.send((True, result))


def bind_to_parent() -> None:
    """Set up a new child process, so that it leaves Ctrl-C to its parent and ends when its parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.freeze()  # scanning the parent's objects would copy the memory that holds them


def _reuse_freed_memory() -> None:
    """Have glibc keep freed arrays for the next ones, since a worker's memory is released when its task ends.

    By default each large array gets new memory, which the operating system must first fill with zeros.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        if mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES):  # older versions of glibc refuse
            mallopt(_M_TRIM_THRESHOLD, 4 * _LARGEST_REUSED_BYTES)


def _end_with_parent() -> None:
    """Wait until the parent process has died, and then exit, so that no orphan keeps running."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
