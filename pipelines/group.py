"""The group level."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from ..formats.bids.layout import Selection, dataset_folder
from ..formats.bids.participants import read_participants
from ..interfaces.group.runs import RUN_COLUMNS, outer_name
from ..messages import Message
from ..models.group.design import find_column
from ..models.group.options import GroupOptions as GroupOptions
from .execution.running import run_workflow, work_folder
from .workflows.group import init_group_wf


def run_group(
    output_dir: str | Path,
    selection: Selection | None = None,
    bids_dir: str | Path | None = None,
    *,
    options: GroupOptions | None = None,
    atlas: Sequence[str | Path] = (),
    random_seed: int = 0,
    work_dir: str | Path | None = None,
    on_message: Callable[[str, Message], None] | None = None,
) -> Path:
    """Write the group's tables, maps, contrasts and page.

    Parameters
    ----------
    output_dir
        The participant level's results. The group's go there too.
    selection
        Which runs; by default all.
    bids_dir
        The dataset, for participants.tsv, sessions.tsv and the runs that have no result.
    options
        What to leave out, average and test.
    atlas
        Files or names of atlases to add to those of the participant level.
    random_seed
        Of the permutations.
    work_dir
        Where a contrast keeps about 1 MB a subject while it runs; by default a temporary folder.
    on_message
        Called with ``Warning`` or ``Note`` and each such message.

    Returns
    -------
    Path
        Of ``group.html``.

    Examples
    --------
    >>> options = GroupOptions(contrast=["group:patient-control"], covariates=["age"])
    >>> run_group("out", bids_dir="bids", options=options, atlas=["aal"])  # doctest: +SKIP
    """
    workflow = init_group_wf(
        output_dir, selection, bids_dir, options=options, atlas=atlas, random_seed=random_seed
    )
    with work_folder(work_dir) as folder:
        summary = run_workflow(workflow, folder)["summary"]
    if on_message:
        for kind in ("Note", "Warning"):
            for message in summary.record[f"{kind}s"]:
                on_message(kind, message)
    return Path(summary.page_file)


def check_columns(bids_dir: str | Path, options: GroupOptions) -> None:
    """Refuse a column that the dataset lacks now, and not when the last subject has been processed."""
    named = [("--contrast", spec.partition(":")[0]) for spec in options.contrast]
    named += [("--covariates", name) for name in options.covariates]
    named += [("--group-by", name) for name in options.group_by]
    if named:
        dataset = dataset_folder(bids_dir)
        subjects = [folder.name.removeprefix("sub-") for folder in dataset.glob("sub-*")]
        columns = (*RUN_COLUMNS, *map(outer_name, read_participants(dataset, subjects).meanings))
        for flag, name in named:
            find_column(name, [dict.fromkeys(columns)], flag)
