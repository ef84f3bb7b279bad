"""``aslflow submit``: process a study on a Slurm cluster."""

from __future__ import annotations

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import UsageError
from .options import (
    add_processing_options,
    add_running_options,
    add_selection_options,
    selection_from,
    settings_from,
)
from .terminal import progress_bar, say

if TYPE_CHECKING:
    from ..pipelines.execution.slurm import Submission

_NOT_PASSED_ON = ("help", "sbatch_args", "wait", "dry_run", "participant_label")
_MOST_NAMED = 20


def build_parser() -> argparse.ArgumentParser:
    """The options of ``aslflow submit``: its own, and the BIDS App's."""
    parser = argparse.ArgumentParser(
        prog="aslflow submit",
        allow_abbrev=False,
        description="Submit a Slurm job array with one task for each unfinished subject, and the group job "
        "after it. The BIDS App's options are passed on to every task.",
    )
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="the dataset")
    parser.add_argument("output_dir", type=Path, metavar="OUT_DIR", help="where the results go")
    slurm = parser.add_argument_group("Slurm")
    slurm.add_argument(
        "--sbatch-args",
        action="append",
        default=[],
        metavar="ARGS",
        help='options for sbatch, in one pair of quotes: "--time=30 --mem=4G"',
    )
    slurm.add_argument("--wait", action="store_true", help="wait for the jobs; exit with 1 if any failed")
    slurm.add_argument("--dry-run", action="store_true", help="print the scripts; write and submit nothing")
    add_selection_options(parser)
    add_processing_options(parser)
    add_running_options(parser)
    return parser


def main(arguments: Sequence[str]) -> int:
    """Submit what is unfinished, and return the exit status."""
    parser, arguments = build_parser(), _bind_sbatch_args(arguments)
    args = parser.parse_args(arguments)

    from ..formats.derivatives import check_outside_dataset
    from ..pipelines.execution.slurm import Submission
    from ..pipelines.execution.slurm_commands import array_limit
    from ..pipelines.planning import check_settings, prepare_output, unfinished_subjects

    study = Submission(
        bids_dir=args.bids_dir,
        output_dir=args.output_dir,
        app_options=_app_options(parser, arguments),
        sbatch_options=_sbatch_options(args),
    )
    for role, folder in (("output folder", args.output_dir), ("work folder", args.work_dir)):
        if folder is not None:
            check_outside_dataset(folder, args.bids_dir, role)
    settings, selection = settings_from(args), selection_from(args)
    check_settings(settings)
    subjects = unfinished_subjects(args.bids_dir, settings, selection)
    if not subjects and study.group_is_current():
        say(f"Nothing to submit: every subject is finished. See {args.output_dir / 'group.html'}")
        return 0
    if args.dry_run:
        _show(study, subjects)
        return 0
    limit = array_limit()
    prepare_output(args.bids_dir, settings)
    numbers = _submit(study, subjects, limit)
    if not args.wait:
        return 0
    failures = _wait(study, numbers)
    # Slurm may have forgotten a task, so the output folder has the last word.
    left = unfinished_subjects(args.bids_dir, settings, selection)
    problems = {f"sub-{label}": "unfinished, or its anatomy failed" for label in left}
    return _conclude(problems | failures, args.output_dir)


def _conclude(problems: dict[str, str], output_dir: Path) -> int:
    for name, problem in sorted(problems.items())[:_MOST_NAMED]:
        say(f"  {name}: {problem}")
    if problems:
        say(f"{len(problems)} did not finish. Mend the cause and submit again: the rest is kept.")
    else:
        say(f"Finished. See {output_dir / 'group.html'}")
    return int(bool(problems))


def _bind_sbatch_args(arguments: Sequence[str]) -> list[str]:
    """Argparse would take the ``--mem=4G`` of ``--sbatch-args --mem=4G`` for an option of ours."""
    words = iter(arguments)
    return [f"{word}={next(words, '')}" if word == "--sbatch-args" else word for word in words]


def _app_options(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> tuple[str, ...]:
    """The BIDS App's options as typed, found by a twin of the parser that converts nothing."""
    typed: list[str] = []

    class Keep(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, values: Any, option: str | None = None) -> None:
            if option and self.dest not in _NOT_PASSED_ON:
                name = next(name for name in self.option_strings if name.startswith("--"))
                typed.extend([name, *values] if isinstance(values, list) else [f"{name}={values}"])

    twin = argparse.ArgumentParser(add_help=False)
    for action in parser._actions:
        names: dict[str, Any] = {"dest": action.dest} if action.option_strings else {}
        twin.add_argument(*(action.option_strings or [action.dest]), action=Keep, nargs=action.nargs, **names)
    twin.parse_args(arguments)
    return tuple(typed)


def _sbatch_options(args: argparse.Namespace) -> tuple[str, ...]:
    try:
        given = [word for text in args.sbatch_args for word in shlex.split(text)]
    except ValueError as error:
        raise UsageError(f"--sbatch-args is {' '.join(args.sbatch_args)!r}: {str(error).lower()}.") from error
    # The later of two options wins, so the user's follow.
    return (*([f"--cpus-per-task={args.nprocs}"] if args.nprocs else []), *given)


def _show(study: Submission, subjects: Sequence[str]) -> None:
    arrays = list(study.arrays(subjects, max(len(subjects), 1)))
    say(f"# Unfinished subjects: {len(subjects)}. An array beyond the cluster's MaxArraySize would be split.")
    for job, after in [*((job, []) for job in arrays), (study.group(), ["ARRAY_JOB"] * len(arrays))]:
        say(f"\n$ {shlex.join(job.command(after))}\n{job.text}")


def _submit(study: Submission, subjects: Sequence[str], limit: int) -> set[str]:
    queued = study.queued_subjects()
    numbers = sorted({queued[label] for label in subjects if label in queued})
    if numbers:
        count = sum(label in queued for label in subjects)
        say(f"Still in the queue, and left there: {count} subject(s), in job {', '.join(numbers)}")
    for job in study.arrays([label for label in subjects if label not in queued], limit):
        numbers.append(study.submit(job))
        say(f"Submitted array {numbers[-1]}: {len(job.subjects)} subject(s)")
    group = study.submit(study.group(), after=numbers)
    say(f"Submitted group job {group}. Scripts and logs: {study.log_dir}")
    return {*numbers, group}


def _wait(study: Submission, numbers: set[str]) -> dict[str, str]:
    """What did not complete, with its state and log."""
    from ..pipelines.execution.slurm import wait_for
    from ..pipelines.execution.slurm_commands import ENDED

    say("Waiting. Ctrl-C stops the wait and leaves the jobs running.")
    with progress_bar("Jobs") as update:
        states = wait_for(numbers, update)
    subjects, problems = study.task_subjects(numbers), {}
    for (number, index), state in states.items():
        if state in ENDED - {"COMPLETED"}:
            name = f"sub-{subjects[number, index]}" if (number, index) in subjects else f"job {number}"
            log = study.log_dir / (f"{number}.log" if index is None else f"{number}_{index}.log")
            problems[name] = f"{state}; see {log}" if log.exists() else state
    return problems
