"""Run a dataset's jobs with the Nipype plugin that ``--use-plugin`` names."""

from __future__ import annotations

import getpass
import os
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins

from ...errors import AslflowError, Failure, UsageError
from ...formats.bids import layout as names
from ...formats.derivatives.folder import is_current
from ...formats.io.locks import locked
from ..planning import Job, workflow_name
from ..provenance import run_digest
from ..settings import Settings
from ..workflows.dataset import init_jobs_wf
from .ledger import WAITING, Ledger
from .running import node_failure, run_workflow

_JOBS_AT_ONCE = 200  # the cost of Nipype's scheduling grows with the square of a graph's size
_WHOLE_GRAPH = ""  # the key of a failure that belongs to no single workflow


def run_with_plugin(
    jobs: Sequence[Job],
    settings: Settings,
    work: Path,
    ledger: Ledger,
    plugin: str,
    arguments: dict[str, Any],
) -> None:
    """Run jobs in batches, and record their outcomes. A job whose anatomy fails is run again without it.

    Parameters
    ----------
    jobs
        The runs to process, each with its anatomy if it has one.
    settings
        The processing options.
    work
        The folder for intermediate files.
    ledger
        Receives the progress and the outcome of each run.
    plugin, arguments
        The name of the Nipype plugin, and its ``plugin_args``.
    """
    if not hasattr(plugins, f"{plugin}Plugin") or plugin.endswith(("Graph", "DAGMan", "Flow")):
        raise UsageError(
            f"--use-plugin names {plugin!r}, which is not a Nipype plugin, or is one that returns before its "
            "jobs have finished. Use a plugin such as Linear, MultiProc, SLURM, SGE, PBS or LSF."
        )
    os.environ.setdefault("LOGNAME", getpass.getuser())  # Nipype's cluster plugins name jobs with it
    for start in range(0, len(jobs), _JOBS_AT_ONCE):
        batch = jobs[start : start + _JOBS_AT_ONCE]
        failures = _run_batch(batch, settings, work, ledger, plugin, arguments)
        retries = []
        for job in batch:
            if job.anatomy and (anatomy_failure := failures.get(workflow_name(job.anatomy.name, "anatomy"))):
                retries.append(job.without_anatomy(anatomy_failure.message))
                continue
            digest, failure = run_digest(job.run, settings, job.anatomy), failures.get(job.name)
            if failure is None and not is_current(ledger.output_dir, job.run.image, digest):
                failure = failures.get(_WHOLE_GRAPH, Failure(f"The {plugin} plugin did not start this run."))
            ledger.settle(job.run.image, digest, failure)
        run_with_plugin(retries, settings, work, ledger, plugin, arguments)


def _run_batch(
    jobs: Sequence[Job],
    settings: Settings,
    work: Path,
    ledger: Ledger,
    plugin: str,
    arguments: dict[str, Any],
) -> dict[str, Failure]:
    """Run jobs as one Nipype graph, holding their locks. The parameters are those of ``run_with_plugin``.

    Returns each failure by the name of its workflow. ``_WHOLE_GRAPH`` has the error that ended the graph.
    """
    failures: dict[str, Failure] = {}

    def on_node(node: Any, status: str) -> None:
        owner = node.fullname.split(".")[1]
        if status == "exception":
            failures.setdefault(owner, node_failure(node))
        elif status == "start" and not node.run_without_submitting:
            ledger.step(owner.rsplit("_", 2)[0], node.name)

    with ExitStack() as stack:
        for stem in sorted(names.stem(job.run.image) for job in jobs):
            stack.enter_context(locked(ledger.output_dir / "logs", stem, partial(ledger.step, stem, WAITING)))
        workflow = init_jobs_wf(jobs, settings)
        try:
            run_workflow(
                workflow, work, plugin=plugin, plugin_args=arguments, on_node=on_node, keep_going=True
            )
        except (AslflowError, RuntimeError, OSError) as error:
            failures[_WHOLE_GRAPH] = Failure.of(error)
    return failures
