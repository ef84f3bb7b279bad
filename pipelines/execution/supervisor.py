"""Running tasks in processes of their own, so that one that dies takes nothing else with it.

Nipype's MultiProc shares a pool: one killed worker breaks it, and the plugin then waits for ever.
"""

from __future__ import annotations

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


@dataclass(frozen=True)
class Task:
    """``work(tell)`` runs in the child, and what it tells reaches ``on_message`` in the parent.

    ``then`` gets its result or a ``Failure``, and returns the tasks that were waiting for it.
    """

    work: Callable[[Callable[[str], None]], Any]
    then: Callable[[Any], Iterable[Task]]
    on_message: Callable[[str], None]
    memory_gb: float


def run_tasks(tasks: Iterable[Task], n_workers: int, memory_gb: float) -> None:
    """Run tasks within these limits, drawing them only as workers come free. One always may run."""
    # Forking spares each task a second of imports, but is unsafe on macOS and absent on Windows.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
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
                process = context.Process(target=_serve, args=(task.work, sender))
                process.start()
                running[receiver] = (task, process)
                sender.close()
            if not running:
                return
            for receiver in wait(list(running)):
                task, process = running[receiver]
                finished, content = _receive(receiver, process)
                if finished:
                    del running[receiver]
                    ready.extend(task.then(content))
                else:
                    task.on_message(content)
    finally:
        for _, process in running.values():
            process.kill()
            process.join()


def _receive(receiver: Any, process: Any) -> tuple[bool, Any]:
    try:
        finished, content = receiver.recv()
    except (EOFError, OSError):
        process.join()
        how = f"signal {-process.exitcode}" if process.exitcode < 0 else f"status {process.exitcode}"
        finished = True
        content = Failure(
            f"Its worker was killed ({how}). If memory ran out, lower --nprocs or ask for more."
        )
    if finished:
        process.join()
        receiver.close()
    return finished, content


def _serve(work: Callable[[Callable[[str], None]], Any], sender: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        result = work(lambda message: sender.send((False, message)))
    except Exception as error:
        result = Failure.of(error)
    sender.send((True, result))


def _end_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
