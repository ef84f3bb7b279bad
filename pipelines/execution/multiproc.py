"""Nipype's MultiProc plugin, made to survive a killed worker."""

from __future__ import annotations

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from nipype.pipeline.plugins import MultiProcPlugin


class WatchedMultiProc(MultiProcPlugin):
    """MultiProc that fails the nodes of a broken pool and starts another, instead of waiting for ever."""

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
            return {"result": None, "traceback": ["Its worker, or one in the same pool, was killed."]}
        return super()._get_result(taskid)
