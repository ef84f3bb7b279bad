"""The participant level: every selected run to its derivatives, and every subject to a report."""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from nipype import Workflow

from ..errors import Failure
from ..formats.anatomy.discovery import AnatomySource
from ..formats.bids import names
from ..formats.bids.layout import Selection, dataset_folder
from ..formats.derivatives.folder import check_outside_dataset
from ..formats.derivatives.records import RunRecord
from ..formats.io.atomic import atomic_path
from ..formats.io.locks import locked
from .execution.ledger import WAITING, Ledger, Progress
from .execution.resources import available_cpus, available_memory_gb
from .execution.running import run_workflow, work_folder
from .execution.supervisor import Task, run_tasks
from .planning import Job, plan_job, prepare_output
from .provenance import run_digest
from .selecting import select_runs
from .settings import Settings
from .workflows.dataset import WORKFLOW_NAME, init_job_wf, init_jobs_wf, init_named_anatomy_wf

_BASE_GB = 0.4
_COPIES_OF_SERIES = 6


def process_dataset(
    bids_dir: str | Path,
    settings: Settings,
    selection: Selection | None = None,
    *,
    work_dir: str | Path | None = None,
    nprocs: int | None = None,
    omp_nthreads: int | None = None,
    memory_gb: float | None = None,
    plugin: str | None = None,
    plugin_args: Mapping[str, Any] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> list[RunRecord]:
    """Do what ``aslflow BIDS_DIR OUT_DIR participant`` does.

    Parameters
    ----------
    bids_dir
        The top folder of a BIDS dataset. It is only read.
    settings
        What to compute, with an ``output_dir``.
    selection
        Which runs; by default all.
    work_dir
        Keeps the intermediate files. Without it, they are deleted as each subject ends.
    nprocs, memory_gb
        CPUs and GB to use; by default the job's allocation.
    omp_nthreads
        Threads for one run; by default a share of the CPUs that the runs leave free.
    plugin, plugin_args
        The name of one of Nipype's plugins, and its arguments. By default each run has a process of its own.
    on_progress
        Called with news of a run or an anatomy: its ``name``, the ``step`` reached and, when a run ends, its
        ``record``.

    Returns
    -------
    list of RunRecord
        One a run, sorted by source. A run that fails has an ``error``, and does not stop the others.

    Raises
    ------
    UsageError
        If the selection leaves no run, or the output or work folder cannot be used.

    Examples
    --------
    >>> for record in process_dataset("bids", Settings(output_dir="out")):  # doctest: +SKIP
    ...     print(record.source, record.error or record.facts["Quality"]["cbf_brain"])
    """
    dataset = dataset_folder(bids_dir)
    images = select_runs(dataset, settings, selection)
    if work_dir is not None:
        check_outside_dataset(work_dir, dataset, "work folder")
    ledger = Ledger(dataset, prepare_output(dataset, settings), images, on_progress)
    nprocs, memory_gb = nprocs or available_cpus(), memory_gb or available_memory_gb()
    threads = min(omp_nthreads or max(settings.omp_nthreads, min(nprocs // len(images), 8)), nprocs)
    settings = replace(settings, omp_nthreads=threads)

    def plan(subject: str, subject_images: Iterator[Path]) -> Iterator[Job]:
        ledger.remember(subject)
        for image in subject_images:
            try:
                yield plan_job(image, dataset, settings, selection)
            except Exception as error:
                ledger.settle(image, failure=Failure.of(error))

    by_subject = (list(plan(*group)) for group in groupby(images, lambda image: names.entities(image)["sub"]))
    with work_folder(work_dir) as work:
        if plugin is None:
            scheduler = _Scheduler(settings, work, ledger, tidy=work_dir is None)
            run_tasks(
                (task for jobs in by_subject for task in scheduler.start(jobs)), nprocs // threads, memory_gb
            )
        else:
            from .execution.plugins import run_with_plugin

            arguments = {"n_procs": nprocs, "memory_gb": memory_gb, **(plugin_args or {})}
            run_with_plugin(
                [job for jobs in by_subject for job in jobs], settings, work, ledger, plugin, arguments
            )
    return sorted(ledger.records, key=lambda record: record.source)


def write_graph(bids_dir: str | Path, source: str, settings: Settings) -> Path:
    """Save one run's workflow for Graphviz, in the output folder's logs."""
    dataset = dataset_folder(bids_dir)
    workflow = init_jobs_wf([plan_job(dataset / source, dataset, settings)], settings)
    path = prepare_output(dataset, settings) / "logs" / "graph.dot"
    with atomic_path(path) as partial:
        workflow.write_hierarchical_dotfile(str(partial), colored=True)
    return path


@dataclass(frozen=True)
class _Scheduler:
    """Turns a subject's jobs into tasks: each anatomy once, and then the runs that wait for it."""

    settings: Settings
    work: Path
    ledger: Ledger
    tidy: bool

    def start(self, jobs: list[Job]) -> Iterator[Task]:
        for anatomy in dict.fromkeys(job.anatomy for job in jobs):
            sharing = [job for job in jobs if job.anatomy == anatomy]
            if anatomy is None:
                yield from (self._run_task(job, None) for job in sharing)
            else:
                from .workflows.anatomy import MEMORY_GB

                work = partial(_process_anatomy, anatomy, self.settings, self.work)
                then = partial(self._after_anatomy, sharing)
                yield Task(work, then, partial(self.ledger.step, anatomy.name), MEMORY_GB)

    def _after_anatomy(self, jobs: list[Job], result: Any) -> list[Task]:
        if isinstance(result, Failure):
            return [self._run_task(job.without_anatomy(result.message), None) for job in jobs]
        return [self._run_task(job, result) for job in jobs]

    def _run_task(self, job: Job, anatomy_file: str | None) -> Task:
        memory_gb = _BASE_GB + _COPIES_OF_SERIES * 4 * math.prod(job.run.shape) / 2**30
        work = partial(_process_run, job, anatomy_file, self.settings, self.work)
        tell = partial(self.ledger.step, names.stem(job.run.image))
        return Task(work, partial(self._after_run, job), tell, memory_gb)

    def _after_run(self, job: Job, failure: Failure | None) -> list[Task]:
        digest = run_digest(job.run, self.settings, job.anatomy)
        if self.ledger.settle(job.run.image, digest, failure) and self.tidy:
            subject = names.entities(job.run.image)["sub"]
            for folder in (self.work / WORKFLOW_NAME).glob(f"sub-{subject}_*"):
                shutil.rmtree(folder, ignore_errors=True)
        return []


def _process_run(job: Job, anatomy_file: str | None, settings: Settings, work: Path, tell: Any) -> None:
    def build() -> Workflow:
        workflow = init_job_wf(job, settings)
        workflow.get_node("inputnode").inputs.anatomy_file = anatomy_file
        return workflow

    _run_alone(build, names.stem(job.run.image), settings, work, tell)


def _process_anatomy(source: AnatomySource, settings: Settings, work: Path, tell: Any) -> str:
    outputs = _run_alone(
        partial(init_named_anatomy_wf, source, settings), f"{source.name}_T1w", settings, work, tell
    )
    return outputs["anatomy"].anatomy_file


def _run_alone(
    build: Callable[[], Workflow], name: str, settings: Settings, work: Path, tell: Callable[[str], None]
) -> dict[str, Any]:
    """Build and run a workflow while no other job has the same one open, in either folder."""

    def on_node(node: Any, status: str) -> None:
        if status == "start" and not node.run_without_submitting:
            tell(node.name)

    assert settings.output_dir is not None
    waiting = partial(tell, WAITING)
    with locked(settings.output_dir / "logs", name, waiting), locked(work, f"work-{name}", waiting):
        return run_workflow(build(), work / WORKFLOW_NAME, on_node=on_node)
