"""Running one Nipype workflow quietly, with expected errors raised as they were written."""

from __future__ import annotations

import logging
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nipype import Workflow
from nipype.pipeline.engine.nodes import NodeExecutionError

from ...errors import Failure, UnexpectedError, UsageError

try:
    from .multiproc import WatchedMultiProc
    from .schedulers import CANCEL_COMMANDS, POLL_S, scheduler_plugin
except ModuleNotFoundError as error:
    # Nipype loads all its plugins to run any workflow, and one of them imports this Unix module.
    if error.name != "pwd":
        raise
    raise UsageError(
        "This needs Nipype's workflows, which do not run on Windows itself. Install aslflow in WSL, the "
        "Windows Subsystem for Linux (wsl --install), and run it there; drive C: is then /mnt/c."
    ) from None


def node_failure(node: Any) -> Failure:
    """Why a node failed, from the result that it saved."""
    try:
        runtime = node.result.runtime
        if re.search(r"^(SystemExit|KeyboardInterrupt)\b", runtime.get("traceback") or "", re.MULTILINE):
            return Failure.of(KeyboardInterrupt())
        return runtime.get("failure") or Failure(
            f"Unexpected error in its step {node.name}.", runtime.traceback, UnexpectedError
        )
    except (OSError, AttributeError, EOFError):
        return Failure(
            f"Its step {node.name} ended without a result: its worker may have been killed, or the work "
            "folder may be out of free space."
        )


@contextmanager
def quiet_nipype() -> Iterator[None]:
    """Keep Nipype's own log off the terminal."""
    logger = logging.getLogger("nipype")
    saved = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [logging.NullHandler()], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = saved


@contextmanager
def work_folder(work_dir: str | Path | None) -> Iterator[Path]:
    """The given folder, which is kept, or a temporary one."""
    if work_dir is not None:
        yield Path(work_dir).absolute()
        return
    with tempfile.TemporaryDirectory(prefix="aslflow-", ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def run_workflow(
    workflow: Workflow,
    work_dir: str | Path,
    *,
    plugin: str = "Linear",
    plugin_args: dict[str, Any] | None = None,
    on_node: Callable[[Any, str], None] | None = None,
    keep_going: bool = False,
) -> dict[str, Any]:
    """Run a workflow and return each executed node's outputs by the node's name.

    ``on_node(node, status)`` is called with ``start``, ``end`` or ``exception``. With ``keep_going``,
    an error is raised only once every node that does not depend on the failed one has run.
    """
    workflow.base_dir = str(Path(work_dir).absolute())
    workflow.config["execution"] |= {
        "crashdump_dir": str(Path(workflow.base_dir, "crashes")),
        "crashfile_format": "txt",
        "create_report": False,
        "poll_sleep_duration": POLL_S if plugin in CANCEL_COMMANDS else 0.05,
        "remove_unnecessary_outputs": False,
        "stop_on_first_crash": not keep_going,
    }
    failures: list[Failure] = []

    def watch(node: Any, status: str) -> None:
        if status == "exception":
            failures.append(node_failure(node))
            # Nipype takes a signal that arrives within a node of this process for that node's failure.
            if failures[-1].kind is KeyboardInterrupt and (plugin == "Linear" or node.run_without_submitting):
                raise KeyboardInterrupt
        if on_node:
            on_node(node, status)

    arguments = {**(plugin_args or {}), "status_callback": watch}
    try:
        with quiet_nipype():
            graph = workflow.run(plugin=_runner(plugin, arguments), plugin_args=arguments)
            return {node.name: node.result.outputs for node in graph.nodes}
    except NodeExecutionError:
        raise failures[0].error() from None
    except OSError as error:  # of Nipype's own files
        raise Failure.of(error).error() from None
    except RuntimeError:
        if failures and plugin != "Linear":  # these plugins raise a node's traceback as text
            raise failures[0].error() from None
        raise


def _runner(plugin: str, arguments: dict[str, Any]) -> Any:
    if plugin in CANCEL_COMMANDS:
        return scheduler_plugin(plugin, arguments)
    return WatchedMultiProc(arguments) if plugin == "MultiProc" else plugin
