"""Run the group level on the results of the participant level."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from ..formats.bids.layout import Selection, dataset_folder
from ..formats.bids.participants import read_participants
from ..formats.io.locks import locked
from ..interfaces.group.designs import named_columns
from ..interfaces.group.outputs import LOCK
from ..interfaces.group.runs import RUN_COLUMNS, participant_column
from ..messages import Message
from ..models.group.options import GroupOptions as GroupOptions
from ..models.group.variables import find_column
from ..models.parameters import PARAMETERS
from ..models.quality.catalogue import MEASURES
from .execution.resources import available_cpus
from .execution.running import run_workflow, work_folder
from .workflows.group import init_group_wf

# The regional columns are known only once the runs are processed, so any name of this form is accepted.
_REGIONAL_COLUMN = re.compile(rf"(relative_)?({'|'.join(PARAMETERS)}|change|voxels|gm)(_\w+)?")


def run_group(
    output_dir: str | Path,
    selection: Selection | None = None,
    bids_dir: str | Path | None = None,
    *,
    options: GroupOptions | None = None,
    atlas: Sequence[str | Path] = (),
    random_seed: int = 0,
    nprocs: int | None = None,
    work_dir: str | Path | None = None,
    on_message: Callable[[str, Message], None] | None = None,
) -> Path:
    """Write the group's tables, maps, tests and page.

    Parameters
    ----------
    output_dir
        The folder of the participant level's results. The group's results are written there too.
    selection
        The runs to use; by default all.
    bids_dir
        The dataset. It supplies participants.tsv and sessions.tsv, and reveals runs that have no result.
    options
        Which runs to exclude, and what to average and test.
    atlas
        Files or names of atlases to add to those of the participant level.
    random_seed
        The random seed of the permutations.
    nprocs
        The number of CPUs on which to measure the added atlases; by default all, up to four.
    work_dir
        A folder for intermediate files; by default a temporary one. A test needs about 1 MB per visit.
    on_message
        Called for each note and warning, with the word ``Note`` or ``Warning`` and the message.

    Returns
    -------
    Path
        The path of ``group.html``.

    Examples
    --------
    >>> options = GroupOptions(contrast=["group:patient-control"], covariates=["age"])
    >>> run_group("out", bids_dir="bids", options=options, atlas=["aal"])  # doctest: +SKIP
    """
    workflow = init_group_wf(
        output_dir,
        selection,
        bids_dir,
        options=options,
        atlas=atlas,
        random_seed=random_seed,
        nprocs=nprocs or available_cpus(),
    )
    if on_message and Path(output_dir, "logs").is_dir():
        # The workflow takes this lock itself, but its messages arrive only when it has finished.
        waiting = Message("group-waiting", f"Waiting for another group call in {output_dir} to finish.")
        with locked(output_dir, LOCK, lambda: on_message("Note", waiting)):
            pass
    with work_folder(work_dir) as folder:
        summary = run_workflow(workflow, folder)["summary"]
    if on_message:
        for kind in ("Note", "Warning"):
            for message in summary.record[f"{kind}s"]:
                on_message(kind, message)
    return Path(summary.page_file)


def check_columns(bids_dir: str | Path, options: GroupOptions) -> None:
    """Raise a ``UsageError`` if the options name a column that the dataset does not have.

    ``aslflow submit`` calls this first, so that a typing error does not wait until all subjects are
    processed.
    """
    if named := named_columns(options):
        dataset = dataset_folder(bids_dir)
        subjects = [folder.name.removeprefix("sub-") for folder in dataset.glob("sub-*")]
        participants = map(participant_column, read_participants(dataset, subjects).meanings)
        columns = dict.fromkeys([*RUN_COLUMNS, *participants, *MEASURES, "overlap"])
        for flag, name in named:
            if not (flag in ("--model", "--covariates") and _REGIONAL_COLUMN.fullmatch(name)):
                find_column(name, [columns], flag)
