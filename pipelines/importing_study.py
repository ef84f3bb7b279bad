"""Import many people and sessions in one call, each in a process of its own."""

from __future__ import annotations

import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import AslflowError, Failure, InputError, UsageError
from ..formats.dicom import roles
from ..formats.dicom.choices import EVERY_SERIES
from ..formats.dicom.dataset import Session, earlier_runs
from ..formats.dicom.importer import ImportedSeries
from ..formats.dicom.inventory import KINDS, Inventory, differences, take_inventory
from ..formats.dicom.sources import entries_of, listing_digest, scratch_folder
from ..formats.dicom.study_map import Row, read_map, write_map
from ..formats.dicom.survey import Examination, merge, propose_rows, separate, survey
from ..formats.dicom.unfinished import RECORDS, STUDY, is_unfinished, mark_finished, mark_unfinished
from ..formats.io.locks import locked
from ..formats.io.tables import write_table
from ..messages import Message, code_of, counted, list_briefly
from .execution.resources import available_cpus, available_memory_gb
from .execution.supervisor import Task, run_tasks
from .importing import ImportRequest, import_session, require_outside

SUMMARY = RECORDS / "import_summary.tsv"
IMPORTED, UNCHANGED, INCOMPLETE, NO_ASL, FAILED = "imported", "unchanged", "incomplete", "no ASL", "failed"
_MEMORY_GB = 1.0  # for one session; its largest part is a 1 mm structural image and its copies
Progress = Callable[[float, float], None]


@dataclass(frozen=True)
class Outcome:
    """What became of one row of the map.

    Attributes
    ----------
    status
        ``imported``; ``unchanged`` since an earlier call; ``incomplete`` or ``failed``; or ``no ASL``.
    remarks
        Pairs of a kind (``error``, ``missing``, ``warning`` or ``note``) and a text.
    warnings
        The codes of the warnings, also of those from an earlier call.
    inventory, digests
        What the session now holds, and the digests of its ASL series.
    scopes
        The scopes of ``--set`` that named one of its series.
    interrupted
        Whether it failed for a reason other than its source, such as a full disk.
    """

    row: Row
    status: str
    remarks: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()
    inventory: Inventory = field(default_factory=lambda: Inventory({}, {}))
    digests: tuple[str, ...] = ()
    scopes: frozenset[str] = frozenset()
    interrupted: bool = False


@dataclass(frozen=True)
class Study:
    """Each row's outcome in the map's order, warnings about the whole call, and the summary by column."""

    outcomes: list[Outcome]
    warnings: list[Message]
    table: dict[str, list[Any]]


def import_study(
    source: Path, map_file: Path, request: ImportRequest, n_procs: int | None, progress: Progress
) -> Study:
    """Import each row of a map. A row that fails stops no other, and a finished one is not done again.

    Parameters
    ----------
    source
        The folder to which the map's sources are relative.
    map_file
        A table of ``source``, ``participant_id`` and, optionally, ``session_id``.
    request
        The dataset, and the values for every session.
    n_procs
        How many sessions to import at once; by default one for each CPU.
    progress
        Called with the number of rows that are done and their total.
    """
    require_outside(request.root, source)
    rows, warnings = read_map(map_file, source)
    if map_file.resolve().is_relative_to(request.root.resolve()):
        text = (
            f"{map_file} lies in the dataset, and may identify people. Move it before you share the dataset."
        )
        warnings.append(Message("import-map-in-dataset", text))
    done: dict[Row, Outcome] = {}

    def finish(row: Row, result: Outcome | Failure) -> Iterable[Task]:
        done[row] = result if isinstance(result, Outcome) else _failed(row, result, request.root)
        progress(len(done), len(rows))
        return ()

    with locked(request.root / RECORDS, STUDY), scratch_folder() as scratch:
        mark_unfinished(request.root, STUDY)
        _run(_tasks(rows, request, scratch, finish, warnings), n_procs)
        outcomes = [done[row] for row in rows]
        table = _summary(outcomes)
        write_table(request.root / SUMMARY, table)
        if not any(outcome.interrupted for outcome in outcomes):
            mark_finished(request.root, STUDY)
    return Study(outcomes, warnings + _doubts(outcomes, request), table)


def _run(tasks: Iterable[Task], n_procs: int | None) -> None:
    run_tasks(tasks, n_procs or available_cpus(), available_memory_gb())


def _task(work: Callable[[], Any], then: Callable[[Any], Iterable[Task]]) -> Task:
    return Task(partial(_call, work), then, lambda message: None, _MEMORY_GB)


def _call(work: Callable[[], Any], _send: Callable[[str], None]) -> Any:
    return work()


def _tasks(
    rows: Sequence[Row],
    request: ImportRequest,
    scratch: Path,
    finish: Callable[[Row, Any], Iterable[Task]],
    warnings: list[Message],
) -> Iterator[Task]:
    """Yield a task for each row. A source that rows share is first separated into its examinations.

    ``finish`` receives each row's result, and ``warnings`` gains those that concern no single row.
    """

    def importing(row: Row, files: Path, digest: str | None) -> Task:
        return _task(partial(_import_row, row, files, digest, request, scratch), partial(finish, row))

    def separated(own: Sequence[Row], folder: Path, result: Any) -> Iterator[Task]:
        digests, damaged = (dict[str, str](), []) if isinstance(result, Failure) else result
        if damaged:
            text = (
                f"{counted(len(damaged), 'file')} in {own[0].source} could not be read, so somebody's series "
                f"may lack volumes. The first is {damaged[0]}"
            )
            warnings.append(Message("import-file-unassigned", text))
        for row in own:
            if isinstance(result, Failure):
                finish(row, result)
            elif row.examination in digests:
                yield importing(row, folder / row.examination, digests[row.examination])
            else:
                text = f"{row.source} has no examination {row.examination}. Have a new map proposed."
                finish(row, Failure(text, kind=InputError))

    mixed: dict[Path, list[Row]] = defaultdict(list)
    for row in rows:
        if row.examination:
            mixed[row.source].append(row)
        else:
            yield importing(row, row.source, None)
    for number, (source, own) in enumerate(mixed.items()):
        folder, keys = scratch / f"mixed-{number}", {row.examination for row in own}
        yield _task(partial(separate, source, keys, folder), partial(separated, own, folder))


def _import_row(row: Row, files: Path, digest: str | None, request: ImportRequest, scratch: Path) -> Outcome:
    """Import one row from ``files``, unless that was done before. ``digest`` identifies their contents."""
    root, remarks, scopes, status = request.root, [], frozenset[str](), UNCHANGED
    if not files.exists():
        raise InputError(f"{files}: there is no such folder or archive. Correct this row of the map.")
    digest = digest or listing_digest(files)
    session = Session(root, row.subject, row.session)
    warnings = session.warning_codes
    if is_unfinished(root, row.name) or not session.is_current(digest, request.value_digests):
        results, scopes = import_session(files, row.subject, row.session, request, digest, scratch)
        runs = [result for result in results if result.role == roles.ASL]
        status = NO_ASL if not runs else IMPORTED if all(run.complete for run in runs) else INCOMPLETE
        remarks = [remark for result in results for remark in _remarks(result)]
        warnings = sorted({code_of(text) for result in results for text in result.warnings})
        session = Session(root, row.subject, row.session)
    inventory = take_inventory(root / session.folder)
    return Outcome(
        row, status, tuple(remarks), tuple(warnings), inventory, tuple(session.run_digests), scopes
    )


def _remarks(result: ImportedSeries) -> Iterator[tuple[str, str]]:
    """Yield a series' messages with their kinds. Its values are left out, as the record keeps them."""
    scope = result.title.partition(" (")[2][:-1] or result.title
    for question in result.questions:
        yield "missing", f"--set {shlex.quote(f'{scope}:{question.key}=')}{question.form} ({question.where})"
    for kind, texts in (("error", result.problems), ("warning", result.warnings), ("note", result.notes)):
        for text in texts:
            yield kind, f"{result.title}: {text}"


def _failed(row: Row, failure: Failure, root: Path) -> Outcome:
    """Describe a row whose import raised an error or was killed, with whatever its session holds."""
    outcome = Outcome(row, FAILED, (("error", f"{failure.message}\n{failure.details}".strip()),))
    with suppress(AslflowError):
        outcome = replace(outcome, inventory=take_inventory(root.joinpath(*row.name.split("_"))))
    return replace(outcome, interrupted=failure.kind is AslflowError)


def _summary(outcomes: Sequence[Outcome]) -> dict[str, list[Any]]:
    """Return the table of who has what. It holds nothing that identifies a person."""
    differing = differences({one.row.name: one.inventory for one in outcomes})
    table: dict[str, list[Any]] = {"participant_id": [f"sub-{one.row.subject}" for one in outcomes]}
    if any(one.row.session for one in outcomes):
        table["session_id"] = [one.row.session and f"ses-{one.row.session}" for one in outcomes]
    table["status"] = [one.status for one in outcomes]
    table |= {kind: [one.inventory.counts.get(kind, 0) for one in outcomes] for kind in KINDS}
    table["warnings"] = [", ".join(one.warnings) or None for one in outcomes]
    table["differences"] = ["; ".join(differing.get(one.row.name, ())) or None for one in outcomes]
    return table


def _doubts(outcomes: Sequence[Outcome], request: ImportRequest) -> list[Message]:
    """Warn of a scan that two sessions share, and of a ``--set`` that may name the wrong series."""
    owners: dict[str, list[str]] = defaultdict(list)
    held = {one.row.name: one.digests for one in outcomes}
    # A map that is proposed anew gives further labels to people who were imported before.
    for name, digests in (earlier_runs(request.root, held) | held).items():
        for digest in digests:
            owners[digest].append(name)
    found = [
        Message(
            "import-scan-twice",
            f"{list_briefly(names)} have the same ASL scan, voxel for voxel. One export was probably copied "
            "into another's folder, or imported under two labels. Remove the wrong session.",
        )
        for names in dict.fromkeys(tuple(names) for names in owners.values() if len(names) > 1)
    ]
    unused = set(request.typed.scopes).difference([EVERY_SERIES], *(one.scopes for one in outcomes))
    if unused and all(one.status != UNCHANGED for one in outcomes):
        text = f"--set names a series that nobody has: {', '.join(sorted(unused))}. Check the spelling."
        found.append(Message("import-set-unused", text))
    if numbers := sorted(scope for scope in request.choices.scopes if scope.isdecimal()):
        text = (
            f"Values for series {', '.join(numbers)} were applied to everybody's series of that number, "
            "which may not be the same scan in each visit. Give the series' name instead."
        )
        found.append(Message("import-set-by-number", text))
    return found


def propose_map(
    source: Path, root: Path, n_procs: int | None, progress: Progress
) -> tuple[Path, list[dict[str, str]], list[str]]:
    """Find the people in a folder, and write a map for the user to edit beside the dataset ``root``.

    Returns
    -------
    path, rows
        The map, and its rows by column.
    problems
        Why some entries of the folder have no row.

    Raises
    ------
    UsageError
        If the folder holds only one visit, which needs a label and no map.
    """
    require_outside(root, source)
    source = source.absolute()
    # Files that lie directly in the folder are surveyed together, under its own name.
    entries = [*entries_of(source), source]
    found: list[Examination] = []
    problems: list[str] = []
    seen: list[Path] = []

    def finish(entry: Path, result: list[Examination] | Failure) -> Iterable[Task]:
        if isinstance(result, Failure):
            problems.append(f"{entry}: {result.message}")
        elif not result and entry != source:
            problems.append(f"{entry}: it holds no MR images.")
        else:
            found.extend(result)
        seen.append(entry)
        progress(len(seen), len(entries))
        return ()

    with scratch_folder() as scratch:
        work = ((partial(survey, one, scratch, one == source and one.is_dir()), one) for one in entries)
        _run((_task(job, partial(finish, entry)) for job, entry in work), n_procs)
    taken = {path.name.removeprefix("sub-") for path in root.glob("sub-*")}
    rows = propose_rows(merge(found), source, taken)
    if not rows:
        raise InputError(" ".join([f"No MR images were found in {source}.", *sorted(problems)]))
    if len(rows) == 1 and not problems:
        raise UsageError(f"{source} holds one visit of one person. Name the person with --participant-label.")
    return write_map(root, rows), rows, sorted(problems)
