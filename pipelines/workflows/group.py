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

_MAX_THREADS = 4  # each holds one run's images and its transform to the template


def init_group_wf(
    output_dir: str | Path,
    selection: Selection | None = None,
    bids_dir: str | Path | None = None,
    name: str = "group_wf",
    *,
    options: GroupOptions | None = None,
    atlas: Sequence[str | Path] = (),
    random_seed: int = 0,
    nprocs: int = 1,
) -> Workflow:
    """Build a workflow that summarizes the results of the participant level.

    Parameters
    ----------
    output_dir
        The folder of those results. The group's results are written there too.
    selection
        The runs to use; by default all. Selecting by session or by a filter file needs ``bids_dir``.
    bids_dir
        The dataset. It supplies participants.tsv and sessions.tsv, and reveals runs that have no result.
    name
        The workflow's name.
    options
        Which runs to exclude, and what to average and test.
    atlas
        Files or names of atlases to add to those of the participant level.
    random_seed
        The random seed of the permutations.
    nprocs
        The number of CPUs on which to measure the added atlases. At most four are used.

    Returns
    -------
    Workflow
        It has one node, ``summary``, with the outputs ``table_file`` and ``page_file``.
    """
    selection = selection or Selection()
    images = list(dict.fromkeys(map(find_atlas, atlas)))
    check_atlases(images, any_space=True)
    summary = GroupSummary(
        options=options or GroupOptions(),
        atlases=[describe_atlas(image) for image in images],
        random_seed=random_seed,
        num_threads=min(nprocs, _MAX_THREADS),
        output_dir=Path(output_dir).absolute(),
        subjects=list(selection.participants),
        only_sources=bool(selection.sessions or selection.filter_file),
    )
    if bids_dir is not None:
        summary.inputs.bids_dir = str(dataset_folder(bids_dir))
        summary.inputs.sources = [_relative_to_dataset(image) for image in find_runs(bids_dir, selection)]
    elif summary.inputs.only_sources:
        raise UsageError("Runs can be selected by session or by a filter file only if bids_dir is given.")
    workflow = Workflow(name)
    workflow.add_nodes([Node(summary, name="summary")])
    return workflow


def _relative_to_dataset(image: Path) -> str:
    """Return an ASL file's path from its subject folder on: ``sub-X/[ses-Y/]perf/NAME``."""
    depth = 4 if image.parents[1].name.startswith("ses-") else 3
    return "/".join(image.parts[-depth:])
