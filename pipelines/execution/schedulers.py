"""Nipype's plugins for schedulers, made to ask little of them and to leave no job behind."""

from __future__ import annotations

import math
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from nipype.pipeline import plugins

from . import slurm_commands

POLL_S = 2.0
CANCEL_COMMANDS = {
    "SLURM": "scancel",
    "SGE": "qdel",
    "PBS": "qdel",
    "LSF": "bkill",
    "OAR": "oardel",
    "Condor": "condor_rm",
}


class _Slurm(plugins.SLURMPlugin):
    """One ``squeue`` a round. Nipype runs one a job, and takes a job that ``SQUEUE_*`` hides for ended."""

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
    """The plugin of this name, which cancels its jobs if it is interrupted or fails."""
    base: Any = _Slurm if name == "SLURM" else getattr(plugins, f"{name}Plugin")

    class Cancelling(base):
        def _submit_job(self, node: Any, updatehash: bool = False) -> Any:
            with _signals_deferred():  # or a job could be queued and its number lost
                return super()._submit_job(node, updatehash)

        def run(self, *arguments: Any, **keywords: Any) -> None:
            try:
                super().run(*arguments, **keywords)
            finally:
                if self._pending:
                    command = [CANCEL_COMMANDS[name], *map(str, self._pending)]
                    with _signals_deferred(), suppress(OSError, subprocess.TimeoutExpired):
                        subprocess.run(
                            command, env=slurm_commands.environment(), capture_output=True, timeout=60
                        )

    return Cancelling(plugin_args=arguments)


@contextmanager
def _signals_deferred() -> Iterator[None]:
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
