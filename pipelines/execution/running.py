"""Run one Nipype workflow without Nipype's log, and re-raise its steps' errors with their own text."""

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
from .cache import forget_incomplete, list_files

try:
    from .patched_plugins import CANCEL_COMMANDS, POLL_S, WatchedMultiProc, scheduler_plugin
except ModuleNotFoundError as error:
    # Nipype loads all its plugins to run any workflow, and one of them imports this Unix module.
    if error.name != "pwd":
        raise
    raise UsageError(
        "This command needs Nipype's workflows, which do not run natively on Windows. Install aslflow in "
        "WSL, the Windows Subsystem for Linux (wsl --install), and run it there. In WSL, drive C: is /mnt/c."
    ) from None

OVERLAPPING = "OverlappingLinear"  # the name of our own plugin
_IN_TURN = ("Linear", OVERLAPPING)  # the plugins that run nodes in the calling process
_LOCAL_POLL_S = 0.05  # between checks for finished nodes; Nipype's 2 s is longer than most steps take


def node_failure(node: Any) -> Failure:
    """Return the reason why a node failed, from the result file that it saved."""
    try:
        runtime = node.result.runtime
        if re.search(r"^(SystemExit|KeyboardInterrupt)\b", runtime.get("traceback") or "", re.MULTILINE):
            return Failure.of(KeyboardInterrupt())
        return runtime.get("failure") or Failure(
            f"The step {node.name} failed with an unexpected error.", runtime.traceback, UnexpectedError
        )
    except (OSError, AttributeError, EOFError):
        return Failure(
            f"The step {node.name} ended without a result. Its process may have been killed, for example for "
            "lack of memory, or the work folder may have no free space."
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
    """Yield ``work_dir`` as an absolute path or, if it is None, a temporary folder that is then deleted."""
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
    """Run a workflow. If a step fails, raise that step's own error instead of Nipype's.

    Parameters
    ----------
    workflow
        The workflow. Its ``base_dir`` and execution settings are overwritten.
    work_dir
        The folder for its intermediate files.
    plugin, plugin_args
        The name of a Nipype execution plugin, and its arguments.
    on_node
        Called with a node and its new status: ``start``, ``end`` or ``exception``.
    keep_going
        After a failure, run every node that does not depend on the failed one before raising the error.

    Returns
    -------
    dict
        The outputs of each executed node, by the node's name.
    """
    workflow.base_dir = str(Path(work_dir).absolute())
    workflow.config["execution"] |= {
        "crashdump_dir": str(Path(workflow.base_dir, "crashes")),
        "crashfile_format": "txt",
        "create_report": False,
        "poll_sleep_duration": POLL_S if plugin in CANCEL_COMMANDS else _LOCAL_POLL_S,
        "remove_unnecessary_outputs": False,
        "stop_on_first_crash": not keep_going,
    }
    failures: list[Failure] = []

    def watch(node: Any, status: str) -> None:
        if status == "end":
            list_files(Path(node.output_dir()))
        elif status == "exception":
            failures.append(node_failure(node))
            # If a signal interrupts a node that runs in this process, Nipype only fails that node.
            if failures[-1].kind is KeyboardInterrupt and (plugin in _IN_TURN or node.run_without_submitting):
                raise KeyboardInterrupt
        if on_node:
            on_node(node, status)

    arguments = {**(plugin_args or {}), "status_callback": watch}
    try:
        forget_incomplete(Path(workflow.base_dir, workflow.name))
        with quiet_nipype():
            graph = workflow.run(plugin=_choose_plugin(plugin, arguments), plugin_args=arguments)
            return {node.name: node.result.outputs for node in graph.nodes}
    except NodeExecutionError:
        raise failures[0].error() from None
    except OSError as error:  # from writing Nipype's own files
        raise Failure.of(error).error() from None
    except RuntimeError:
        if failures and plugin not in _IN_TURN:  # these plugins raise a node's traceback as text
            raise failures[0].error() from None
        raise


def _choose_plugin(plugin: str, arguments: dict[str, Any]) -> Any:
    """Return our own version of a plugin or, if there is none, its name for Nipype to look up."""
    if plugin == OVERLAPPING:
        from .overlapping import OverlappingLinear

        return OverlappingLinear(arguments)
    if plugin in CANCEL_COMMANDS:
        return scheduler_plugin(plugin, arguments)
    return WatchedMultiProc(arguments) if plugin == "MultiProc" else plugin
