"""The group level."""

from __future__ import annotations

from pathlib import Path

from ..formats.bids.layout import Selection
from .execution.running import run_workflow, work_folder
from .workflows.group import init_group_wf


def run_group(
    output_dir: str | Path, selection: Selection | None = None, bids_dir: str | Path | None = None
) -> Path:
    """Write the group's table, page and maps, and return the page."""
    workflow = init_group_wf(output_dir, selection, bids_dir)
    with work_folder(None) as folder:
        return Path(run_workflow(workflow, folder)["summary"].page_file)
