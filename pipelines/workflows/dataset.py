"""One workflow for all the runs of a dataset."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from nipype import Workflow

from ...formats.anatomy import AnatomySource
from ...formats.bids.layout import Selection, dataset_folder, find_runs
from ..planning import Job, plan_job, prepare_output, workflow_name
from ..settings import Settings
from .asl import init_asl_wf

WORKFLOW_NAME = "aslflow_wf"


def init_dataset_wf(
    bids_dir: str | Path, settings: Settings, selection: Selection | None = None, name: str = WORKFLOW_NAME
) -> Workflow:
    """Every selected run's workflow, with each anatomy once. A run that cannot be read is an error."""
    dataset = dataset_folder(bids_dir)
    jobs = [plan_job(image, dataset, settings, selection) for image in find_runs(dataset, selection)]
    prepare_output(dataset, settings)
    return init_jobs_wf(jobs, settings, name)


def init_jobs_wf(jobs: Iterable[Job], settings: Settings, name: str = WORKFLOW_NAME) -> Workflow:
    """One workflow for these jobs."""
    workflow = Workflow(name)
    anatomies: dict[AnatomySource, Workflow] = {}
    for job in jobs:
        asl = init_asl_wf(job.run, settings, anatomy=job.anatomy, name=job.name)
        workflow.add_nodes([asl])
        if job.anatomy is not None:
            if job.anatomy not in anatomies:
                anatomies[job.anatomy] = init_named_anatomy_wf(job.anatomy, settings)
            workflow.connect(anatomies[job.anatomy], "outputnode.anatomy_file", asl, "inputnode.anatomy_file")
    return workflow


def init_named_anatomy_wf(source: AnatomySource, settings: Settings) -> Workflow:
    """The anatomy workflow under its name within a dataset."""
    from .anatomy import init_anatomy_wf

    return init_anatomy_wf(source, settings, name=workflow_name(source.name, "anatomy"))
