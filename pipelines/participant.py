"""The participant level: writing the derivatives of every selected run, and a report for each subject."""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from nipype import Workflow

from ..errors import AslflowError, Failure
from ..formats.anatomy.discovery import AnatomySource
from ..formats.anatomy.template import load_template
from ..formats.bids import layout as names
from ..formats.bids.layout import Selection, dataset_folder
from ..formats.derivatives.folder import check_outside_dataset
from ..formats.derivatives.records import RunRecord
from ..formats.io.atomic import atomic_path
from ..formats.io.locks import locked
from ..reports.plotting import load_matplotlib
from .analyses import analyse_subject
from .execution.ledger import WAITING, Ledger, Progress
from .execution.resources import available_cpus, available_memory_gb
from .execution.running import OVERLAPPING, run_workflow, work_folder
from .execution.supervisor import CAN_FORK, Task, run_tasks
from .planning import Job, plan_job, prepare_output, select_runs, wants_direct_registration
from .provenance import run_digest
from .settings import Settings
from .workflows.anatomy import MEMORY_GB, uses_template
from .workflows.dataset import WORKFLOW_NAME, init_job_wf, init_jobs_wf, init_named_anatomy_wf

# A run's memory is estimated as a fixed part plus some float32 copies of its series.
_FIXED_MEMORY_GB = 0.4
_COPIES_OF_SERIES = 6
_MAX_DEFAULT_THREADS = 8  # for one run, unless the user asks for more

_OnStep = Callable[[str], None]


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
    """Process the selected runs and write the reports, as ``aslflow BIDS_DIR OUT_DIR participant`` does.

    Parameters
    ----------
    bids_dir
        The top folder of a BIDS dataset. It is only read.
    settings
        What to compute, with an ``output_dir``.
    selection
        Which runs; by default all.
    work_dir
        A folder in which to keep intermediate files. Without it, they are deleted after each subject.
    nprocs, memory_gb
        CPUs and GB to use; by default the job's allocation.
    omp_nthreads
        Threads for one run; by default the CPUs divided by the number of runs, from 1 to 8.
    plugin, plugin_args
        The name of one of Nipype's plugins, and its arguments. By default each run has a process of its own.
    on_progress
        Called whenever a run or an anatomy advances, with its ``name``, the ``step`` that it reached and,
        when a run ends, its ``record``.

    Returns
    -------
    list of RunRecord
        One for each run, sorted by source. A run that fails has an ``error``, and does not stop the others.
        ``read_analyses`` gives the outcome of a run's analyses, such as its reactivity.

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
    analyse = partial(analyse_subject, dataset, settings)
    ledger = Ledger(dataset, prepare_output(dataset, settings), images, on_progress, analyse)
    nprocs, memory_gb = nprocs or available_cpus(), memory_gb or available_memory_gb()
    threads = min(
        omp_nthreads or max(settings.omp_nthreads, min(nprocs // len(images), _MAX_DEFAULT_THREADS)), nprocs
    )
    settings = replace(settings, omp_nthreads=threads)

    def plan(subject: str, subject_images: Iterator[Path]) -> Iterator[Job]:
        """Yield a job for each of a subject's runs, and record as failed those that cannot be planned."""
        ledger.remember(subject)
        for image in subject_images:
            try:
                yield plan_job(image, dataset, settings, selection)
            except Exception as error:
                ledger.settle(image, failure=Failure.of(error))

    by_subject = (list(plan(*group)) for group in groupby(images, lambda image: names.entities(image)["sub"]))
    if threads == 1 or plugin is not None:  # with a spare CPU, Ledger.step imports it during the first run
        load_matplotlib()  # once, instead of in every forked worker and again for the summaries
    with work_folder(work_dir) as work:
        if plugin is None:
            scheduler = _Scheduler(settings, work, ledger, delete_work=work_dir is None)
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
    """Write the graph of one run's workflow to ``logs/graph.dot``, and return that path.

    ``source`` is the run's ASL image, relative to the dataset.
    """
    dataset = dataset_folder(bids_dir)
    workflow = init_jobs_wf([plan_job(dataset / source, dataset, settings)], settings)
    path = prepare_output(dataset, settings) / "logs" / "graph.dot"
    with atomic_path(path) as temporary:
        workflow.write_hierarchical_dotfile(str(temporary), colored=True)
    return path


@dataclass(frozen=True)
class _Scheduler:
    """Turns a subject's jobs into tasks for worker processes: each anatomy first, and then its runs."""

    settings: Settings
    work: Path
    ledger: Ledger
    delete_work: bool

    def start(self, jobs: list[Job]) -> Iterator[Task]:
        """Yield the tasks that can start at once: the anatomies, and the runs that have none."""
        with suppress(AslflowError):  # the worker meets the same error, and fails only its own run
            if self.ledger.total > 1 and not self.settings.template and any(map(self._needs_template, jobs)):
                load_template()  # once, for all the workers that are forked after this
        for anatomy in dict.fromkeys(job.anatomy for job in jobs):
            sharing = [job for job in jobs if job.anatomy == anatomy]
            if anatomy is None:
                yield from (self._run_task(job, None) for job in sharing)
            else:
                work = partial(process_anatomy, anatomy, self.settings, self.work)
                then = partial(self._after_anatomy, sharing)
                yield Task(work, then, partial(self.ledger.step, anatomy.name), MEMORY_GB)

    def _needs_template(self, job: Job) -> bool:
        """Decide whether a job's anatomy, or its run if it has none, will be registered to the template."""
        if job.anatomy is None:
            return wants_direct_registration(job.run, self.settings)
        return uses_template(job.anatomy, self.settings)

    def _after_anatomy(self, jobs: list[Job], result: Any) -> list[Task]:
        """Return the tasks of an anatomy's runs. ``result`` is its manifest, or a ``Failure``."""
        if isinstance(result, Failure):
            return [self._run_task(job.without_anatomy(result.message), None) for job in jobs]
        return [self._run_task(job, result) for job in jobs]

    def _run_task(self, job: Job, anatomy_file: str | None) -> Task:
        """Return the task that processes one run, with an estimate of its memory."""
        memory_gb = _FIXED_MEMORY_GB + _COPIES_OF_SERIES * 4 * math.prod(job.run.shape) / 2**30
        work = partial(_process_run, job, anatomy_file, self.settings, self.work)
        on_step = partial(self.ledger.step, names.stem(job.run.image))
        return Task(work, partial(self._after_run, job), on_step, memory_gb)

    def _after_run(self, job: Job, failure: Failure | None) -> list[Task]:
        """Record a run's outcome. After a subject's last run, delete its temporary work folders."""
        digest = run_digest(job.run, self.settings, job.anatomy)
        if self.ledger.settle(job.run.image, digest, failure) and self.delete_work:
            subject = names.entities(job.run.image)["sub"]
            for folder in (self.work / WORKFLOW_NAME).glob(f"sub-{subject}_*"):
                shutil.rmtree(folder, ignore_errors=True)
        return []


def _process_run(
    job: Job, anatomy_file: str | None, settings: Settings, work: Path, on_step: _OnStep
) -> None:
    """Run one job's workflow, in a worker process.

    Parameters
    ----------
    job, settings
        What to compute.
    anatomy_file
        The manifest of its finished anatomy, or None.
    work, on_step
        As for ``_run_locked``.
    """

    def build() -> Workflow:
        workflow = init_job_wf(job, settings)
        workflow.get_node("inputnode").inputs.anatomy_file = anatomy_file
        return workflow

    _run_locked(build, names.stem(job.run.image), settings, work, on_step)


def process_anatomy(source: AnatomySource, settings: Settings, work: Path, on_step: _OnStep) -> str:
    """Run one anatomy's workflow in a worker process, and return the path of its manifest.

    Parameters
    ----------
    source, settings
        What to compute.
    work, on_step
        As for ``_run_locked``.
    """
    outputs = _run_locked(
        partial(init_named_anatomy_wf, source, settings), f"{source.name}_T1w", settings, work, on_step
    )
    return outputs["anatomy"].anatomy_file


def _run_locked(
    build: Callable[[], Workflow], name: str, settings: Settings, work: Path, on_step: _OnStep
) -> dict[str, Any]:
    """Build and run a workflow, holding locks so that no other aslflow process works on the same input.

    Parameters
    ----------
    build
        Returns the workflow. It is called inside the locks, because building looks at existing results.
    name
        Of the run or the anatomy, for the lock files.
    settings, work
        Give the output folder and the work folder. Each gets a lock.
    on_step
        Called with the name of each step as it starts.

    Returns
    -------
    dict
        Each node's outputs, by the node's name.
    """

    def on_node(node: Any, status: str) -> None:
        if status == "start" and not node.run_without_submitting:
            on_step(node.name)

    assert settings.output_dir is not None
    waiting = partial(on_step, WAITING)
    plugin = OVERLAPPING if settings.omp_nthreads > 1 and CAN_FORK else "Linear"
    with locked(settings.output_dir / "logs", name, waiting), locked(work, f"work-{name}", waiting):
        return run_workflow(build(), work / WORKFLOW_NAME, plugin=plugin, on_node=on_node)
