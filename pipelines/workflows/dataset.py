"""One workflow for all the runs of a dataset."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from nipype import Node, Workflow

from ...formats.anatomy.discovery import AnatomySource
from ...formats.bids.joining import JoinedRun
from ...formats.bids.layout import Selection, dataset_folder
from ...interfaces.preprocessing.loading import JoinSeries
from ..planning import Job, plan_job, prepare_output, select_runs, workflow_name
from ..settings import Settings
from .asl import init_asl_wf

WORKFLOW_NAME = "aslflow_wf"


def init_dataset_wf(
    bids_dir: str | Path, settings: Settings, selection: Selection | None = None, name: str = WORKFLOW_NAME
) -> Workflow:
    """Build one workflow for all selected runs of a dataset. Runs that share a T1w process it once.

    Parameters
    ----------
    bids_dir
        The top folder of a BIDS dataset.
    settings
        What to compute, and where to write it.
    selection
        Which runs; by default all.
    name
        The workflow's name.

    Returns
    -------
    Workflow
        Not yet run. It has no ``inputnode`` or ``outputnode``: results go to ``settings.output_dir``.

    Raises
    ------
    UsageError
        If the selection leaves no run.
    InputError
        If any run cannot be read.
    """
    dataset = dataset_folder(bids_dir)
    jobs = [
        plan_job(image, dataset, settings, selection) for image in select_runs(dataset, settings, selection)
    ]
    prepare_output(dataset, settings)
    return init_jobs_wf(jobs, settings, name)


def init_jobs_wf(jobs: Iterable[Job], settings: Settings, name: str = WORKFLOW_NAME) -> Workflow:
    """Build one workflow that holds each job's workflow, connected to that of its anatomy."""
    workflow = Workflow(name)
    anatomies: dict[AnatomySource, Workflow] = {}
    for job in jobs:
        asl = init_job_wf(job, settings)
        workflow.add_nodes([asl])
        if job.anatomy is not None:
            if job.anatomy not in anatomies:
                anatomies[job.anatomy] = init_named_anatomy_wf(job.anatomy, settings)
            workflow.connect(anatomies[job.anatomy], "outputnode.anatomy_file", asl, "inputnode.anatomy_file")
    return workflow


def init_job_wf(job: Job, settings: Settings) -> Workflow:
    """Build one job's workflow. With ``--join-delays``, its first step concatenates the run's files."""
    workflow = init_asl_wf(job.run, settings, anatomy=job.anatomy, name=job.name)
    if isinstance(job.run, JoinedRun):
        timing = job.run.acquisition
        m0_volumes = timing.indices("m0scan").tolist()
        # The files' gains can be compared through their M0 volumes only if those have the same contrast.
        comparable = not job.run.m0.inverted and len({timing.repetition_times[v] for v in m0_volumes}) == 1
        join = Node(JoinSeries(series_files=list(job.run.parts)), "join")
        join.inputs.m0_volumes = m0_volumes if comparable else []
        join.inputs.sources = [part.relative_to(job.run.dataset).as_posix() for part in job.run.parts]
        connections = [("series_file", "asl_file"), ("record", "records")]
        workflow.connect([(join, workflow.get_node("inputnode"), connections)])
    return workflow


def init_named_anatomy_wf(source: AnatomySource, settings: Settings) -> Workflow:
    """Build an anatomy workflow whose name is unique within the dataset."""
    from .anatomy import init_anatomy_wf

    return init_anatomy_wf(source, settings, name=workflow_name(source.name, "anatomy"))
