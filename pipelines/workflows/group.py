"""The group-level workflow."""

from __future__ import annotations

from pathlib import Path

from nipype import Node, Workflow

from ...errors import UsageError
from ...formats.bids.layout import Selection, find_runs
from ...interfaces.group import GroupSummary


def init_group_wf(
    output_dir: str | Path,
    selection: Selection | None = None,
    bids_dir: str | Path | None = None,
    name: str = "group_wf",
) -> Workflow:
    """Summarize an output folder. With ``bids_dir``, runs that have no result are listed too."""
    selection = selection or Selection()
    summary = GroupSummary(
        output_dir=Path(output_dir).absolute(),
        subjects=list(selection.participants),
        only_sources=bool(selection.sessions or selection.filter_file),
    )
    if bids_dir is not None:
        summary.inputs.sources = [_within_dataset(image) for image in find_runs(bids_dir, selection)]
    elif summary.inputs.only_sources:
        raise UsageError("Selecting by session or by a filter file needs bids_dir.")
    workflow = Workflow(name)
    workflow.add_nodes([Node(summary, name="summary")])
    return workflow


def _within_dataset(image: Path) -> str:
    depth = 4 if image.parents[1].name.startswith("ses-") else 3
    return "/".join(image.parts[-depth:])
