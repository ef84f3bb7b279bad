"""Subclasses of Nipype's plugins that survive a killed worker, poll Slurm less, and cancel their jobs."""

from __future__ import annotations

import math
import multiprocessing
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from nipype.pipeline import plugins

from . import slurm_commands

POLL_S = 2.0  # between queries to a cluster's scheduler
_CANCEL_TIMEOUT_S = 60
CANCEL_COMMANDS = {
    "SLURM": "scancel",
    "SGE": "qdel",
    "PBS": "qdel",
    "LSF": "bkill",
    "OAR": "oardel",
    "Condor": "condor_rm",
}


class _Slurm(plugins.SLURMPlugin):
    """Nipype's Slurm plugin, with one ``squeue`` call for all jobs in each round of polling.

    Nipype's own calls it once per job, and treats a job that a ``SQUEUE_*`` variable hides as finished.
    """

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._queue, self._listed_at = slurm_commands.QueueWatch(), -math.inf
        self._active: set[str] = set()

    def _submit_batchtask(self, scriptfile: str, node: Any) -> int:
        number = super()._submit_batchtask(scriptfile, node)
        self._active.add(str(number))
        return number

    def _is_pending(self, taskid: int) -> bool:
        if time.monotonic() - self._listed_at > POLL_S / 2:
            if (states := self._queue.states()) is not None:
                self._active = {
                    job for (job, _), state in states.items() if state not in slurm_commands.ENDED
                }
            self._listed_at = time.monotonic()
        return str(taskid) in self._active


def scheduler_plugin(name: str, arguments: dict[str, Any]) -> Any:
    """Return Nipype's plugin for a scheduler, changed to cancel its jobs if it is interrupted or fails."""
    base: Any = _Slurm if name == "SLURM" else getattr(plugins, f"{name}Plugin")

    class Cancelling(base):
        def _submit_job(self, node: Any, updatehash: bool = False) -> Any:
            with _signals_deferred():  # otherwise a job could be queued without its ID being recorded
                return super()._submit_job(node, updatehash)

        def run(self, *arguments: Any, **keywords: Any) -> None:
            try:
                super().run(*arguments, **keywords)
            finally:
                if self._pending:
                    command = [CANCEL_COMMANDS[name], *map(str, self._pending)]
                    with _signals_deferred(), suppress(OSError, subprocess.TimeoutExpired):
                        subprocess.run(
                            command,
                            env=slurm_commands.environment(),
                            capture_output=True,
                            timeout=_CANCEL_TIMEOUT_S,
                        )

    return Cancelling(plugin_args=arguments)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back SIGINT and SIGTERM inside the block, and deliver the first of them afterwards."""
    caught: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    handlers = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


class WatchedMultiProc(plugins.MultiProcPlugin):
    """MultiProc that survives a killed worker: it fails that pool's nodes, and starts a new pool."""

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        if self.pool._broken:  # type: ignore[has-type]
            self.pool = ProcessPoolExecutor(self.processors, multiprocessing.get_context())
        return super()._submit_job(node, updatehash)

    def _async_callback(self, future: Any) -> None:
        if future.exception() is None:
            super()._async_callback(future)

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        if future.done() and future.exception() is not None:
            return {"result": None, "traceback": ["A worker process in this node's pool was killed."]}
        return super()._get_result(taskid)
