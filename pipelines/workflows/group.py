"""The group-level workflow."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from nipype import Node, Workflow

from ...errors import UsageError
from ...formats.atlases.atlas import check_atlases, describe_atlas
from ...formats.atlases.catalogue import find_atlas
from ...formats.bids.layout import Selection, dataset_folder, find_runs
from ...interfaces.group.outputs import GroupSummary
from ...models.group.options import GroupOptions


def init_group_wf(
    output_dir: str | Path,
    selection: Selection | None = None,
    bids_dir: str | Path | None = None,
    name: str = "group_wf",
    *,
    options: GroupOptions | None = None,
    atlas: Sequence[str | Path] = (),
    random_seed: int = 0,
) -> Workflow:
    """Summarize an output folder. With ``bids_dir``, runs that have no result are listed too."""
    selection = selection or Selection()
    images = list(dict.fromkeys(map(find_atlas, atlas)))
    check_atlases(images, any_space=True)
    summary = GroupSummary(
        options=options or GroupOptions(),
        atlases=[describe_atlas(image) for image in images],
        random_seed=random_seed,
        output_dir=Path(output_dir).absolute(),
        subjects=list(selection.participants),
        only_sources=bool(selection.sessions or selection.filter_file),
    )
    if bids_dir is not None:
        summary.inputs.bids_dir = str(dataset_folder(bids_dir))
        summary.inputs.sources = [_within_dataset(image) for image in find_runs(bids_dir, selection)]
    elif summary.inputs.only_sources:
        raise UsageError("Selecting by session or by a filter file needs bids_dir.")
    workflow = Workflow(name)
    workflow.add_nodes([Node(summary, name="summary")])
    return workflow


def _within_dataset(image: Path) -> str:
    depth = 4 if image.parents[1].name.startswith("ses-") else 3
    return "/".join(image.parts[-depth:])
