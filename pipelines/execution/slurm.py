"""Submit a study to Slurm: job arrays whose tasks process the subjects, and then one group job."""

from __future__ import annotations

import hashlib
import math
import os
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import AslflowError, UsageError
from ...formats.io.atomic import write_text
from . import slurm_commands

# Options of sbatch that users may not pass, and why.
_RESERVED = {
    (
        "--array",
        "-a",
    ): "aslflow sets the array indices itself. Use --array=%N to limit how many tasks run at once",
    ("--wait", "-W"): "it would block the submission. Give --wait to aslflow itself",
    ("--wrap",): "aslflow writes the job script itself",
    ("--clusters", "-M"): "only sbatch would follow it. Export SLURM_CLUSTERS instead",
}
_THROTTLE = re.compile(r"--array=(%\d+)")
# While waiting for jobs, the pause between queries grows from the first value to the longest.
_FIRST_POLL_S = 0.5
_LONGEST_POLL_S = 30.0
_POLL_GROWTH = 1.1


@dataclass(frozen=True)
class Job:
    """One Slurm job or job array.

    Attributes
    ----------
    script, text
        The path of its batch script, and the script's content.
    options
        The options for ``sbatch``.
    tasks
        The subject labels of each array task. Empty for the group job.
    """

    script: Path
    text: str
    options: tuple[str, ...]
    tasks: tuple[tuple[str, ...], ...] = ()

    def command(self, after: Sequence[str] = ()) -> list[str]:
        """Return the ``sbatch`` command. The job waits until the jobs ``after`` end, even if they fail."""
        dependency = [f"--dependency=afterany:{':'.join(after)}"] if after else []
        return ["sbatch", *self.options, *dependency, "--parsable", str(self.script)]


@dataclass(frozen=True, kw_only=True)
class Submission:
    """The Slurm jobs of one study.

    Attributes
    ----------
    bids_dir, output_dir
        The BIDS dataset, and the folder of the results.
    app_options, group_options
        The command-line arguments for the participant level, and for the group level.
    sbatch_options
        The options for ``sbatch``, which apply to every job.
    subjects_per_task
        The number of subjects that each array task processes.
    """

    bids_dir: Path
    output_dir: Path
    app_options: tuple[str, ...] = ()
    group_options: tuple[str, ...] = ()
    sbatch_options: tuple[str, ...] = ()
    subjects_per_task: int = 1

    def __post_init__(self) -> None:
        for option in self.sbatch_options:
            name = option.partition("=")[0] if option.startswith("--") else option[:2]
            for names, reason in _RESERVED.items():
                if name in names and not _THROTTLE.fullmatch(option):
                    raise UsageError(f"--sbatch-args cannot include {option}, because {reason}.")

    @property
    def log_dir(self) -> Path:
        """Return the folder for the jobs' scripts and logs."""
        return self.output_dir.absolute() / "logs" / "slurm"

    def arrays(self, subjects: Sequence[str], limit: int) -> Iterator[Job]:
        """Yield the job arrays that process these subjects, each with at most ``limit`` tasks."""
        throttle = "".join(
            [match[1] for match in map(_THROTTLE.fullmatch, self.sbatch_options) if match][-1:]
        )
        call = self._command_line("participant", *self.app_options)
        size = self.subjects_per_task
        for batch in _batches(subjects, limit * size):
            tasks = _batches(batch, size)
            lines = [
                f"subjects=({shlex.join(batch)})",
                f'{call} --participant-label "${{subjects[@]:SLURM_ARRAY_TASK_ID*{size}:{size}}}"',
            ]
            yield self._job("participant", lines, "%A_%a.log", tasks, f"--array=0-{len(tasks) - 1}{throttle}")

    def group(self) -> Job:
        """Return the group job, which summarizes the whole output folder."""
        return self._job("group", [self._command_line("group", *self.group_options)], "%j.log")

    def group_is_current(self) -> bool:
        """Return whether the group's page exists and is at least as new as every subject's report."""
        page = self.output_dir / "group.html"
        reports = self.output_dir.glob("sub-*.html")
        return page.is_file() and all(report.stat().st_mtime <= page.stat().st_mtime for report in reports)

    def _command_line(self, *arguments: str) -> str:
        """Return the line of a batch script that runs aslflow on the study, with the present Python."""
        folders = [str(folder.absolute()) for folder in (self.bids_dir, self.output_dir)]
        # -P: a folder called aslflow in the current one must not hide the package.
        return "exec " + shlex.join([sys.executable, "-P", "-m", "aslflow", *folders, *arguments])

    def _job(
        self, level: str, lines: list[str], log: str, tasks: tuple[tuple[str, ...], ...] = (), *array: str
    ) -> Job:
        """Build a job. Its script is named by a hash of its text, so that a queued script is never changed.

        Parameters
        ----------
        level
            ``participant`` or ``group``.
        lines
            The script's commands.
        log
            The name of the log file, with Slurm's % codes.
        tasks
            The subject labels of each array task.
        *array
            The ``--array`` option, if the job is an array.
        """
        # The script changes to the present folder, because options may contain relative paths.
        text = "\n".join(["#!/bin/bash", "set -eu", f"cd {shlex.quote(os.getcwd())}", *lines, ""])
        name = f"{level}-{hashlib.sha256(os.fsencode(text)).hexdigest()[:8]}.sh"
        options = (
            f"--job-name=aslflow-{level}",
            slurm_commands.output_option(self.log_dir, log),
            "--open-mode=append",  # otherwise a requeued task would erase the log of its first attempt
            *(option for option in self.sbatch_options if not _THROTTLE.fullmatch(option)),
            *array,
        )
        return Job(self.log_dir / name, text, options, tasks)

    def submit(self, subjects: Sequence[str], limit: int, after: Sequence[str]) -> dict[str, Job]:
        """Submit the job arrays, and then the group job.

        Parameters
        ----------
        subjects
            The labels of the subjects to process.
        limit
            The largest number of tasks in one array.
        after
            The IDs of earlier jobs that the group job must also wait for.

        Returns
        -------
        dict
            The submitted jobs, by their Slurm IDs.

        Raises
        ------
        AslflowError
            If the cluster's limit on queued jobs is reached. The jobs that were just submitted are cancelled.
        """
        jobs, queued = [*self.arrays(subjects, limit), self.group()], dict[str, Job]()
        for job in jobs:
            write_text(job.script, job.text)
            try:
                number = slurm_commands.sbatch(job.command(() if job.tasks else [*after, *queued]))
            except slurm_commands.SubmitLimitError as error:
                room = sum(len(array.tasks) for array in queued.values())
                room += slurm_commands.room_for_tasks(job.command(), len(job.tasks) - 1)
                slurm_commands.cancel(list(queued))
                for number in queued:
                    self._subjects_file(number).unlink()
                needed = sum(len(job.tasks) for job in jobs) + 1
                raise AslflowError(_submit_limit_message(str(error), needed, room, len(subjects))) from None
            write_text(self._subjects_file(number), "".join("\t".join(task) + "\n" for task in job.tasks))
            queued[number] = job
        return queued

    def in_queue(self) -> dict[str, list[str]]:
        """Return this study's pending or running jobs by ID, with the subjects of their unfinished tasks."""
        found: dict[str, list[str]] = {}
        states = slurm_commands.task_states() if self.log_dir.is_dir() else {}
        active = [task for task, state in states.items() if state not in slurm_commands.ENDED]
        ours = {
            number for number in {number for number, _ in active} if self._subjects_file(number).is_file()
        }
        subjects = self.task_subjects(ours)
        for task in active:
            if task[0] in ours:
                found.setdefault(task[0], []).extend(subjects.get(task, ()))
        return found

    def task_subjects(self, numbers: set[str]) -> dict[tuple[str, int | None], list[str]]:
        """Return the subject labels of each task of these jobs, by job ID and array index."""
        return {
            (number, index): line.split("\t")
            for number in numbers
            for index, line in enumerate(self._subjects_file(number).read_text("utf-8").splitlines())
        }

    def _subjects_file(self, number: str) -> Path:
        """Return the path of the file that lists a job's subjects, with one line for each task."""
        return self.log_dir / f"{number}_subjects.txt"


def _batches(labels: Sequence[str], size: int) -> tuple[tuple[str, ...], ...]:
    """Split labels into consecutive groups of ``size``. The last group may be smaller."""
    return tuple(tuple(labels[start : start + size]) for start in range(0, len(labels), size))


def _submit_limit_message(limit: str, needed: int, room: int, subjects: int) -> str:
    """Return the error text for a study that exceeds the cluster's limit on queued jobs.

    Parameters
    ----------
    limit
        Slurm's name for the limit, such as ``AssocMaxSubmitJobLimit``.
    needed, room
        The number of jobs that the study needs, and that the queue would accept. Each array task is a job.
    subjects
        The number of subjects to process.
    """
    advice = "Submit again when more of the jobs in the queue have ended."
    if room > 1:
        size = math.ceil(subjects / (room - 1))
        advice = (
            f"Submit again with --subjects-per-task {size}, and a --time that is enough for {size} subjects."
        )
    return (
        f"This cluster limits the jobs that you may queue ({limit}), and each array task counts as a "
        f"job. The study needs {needed} jobs but there is room for {room}, so none was left in the queue. "
        f"{advice}"
    )


def wait_for(numbers: set[str], on_progress: Callable[[float, float], None]) -> slurm_commands.States:
    """Wait until the jobs with these IDs have ended, and return the last observed state of each task.

    ``on_progress`` is called with the number of tasks that have ended, and the number of all tasks.
    """
    seen: slurm_commands.States = {}
    queue, pause, reported = slurm_commands.QueueWatch(), _FIRST_POLL_S, 0
    while True:
        if (listed := queue.states()) is not None:
            states = {task: state for task, state in listed.items() if task[0] in numbers}
            seen.update(states)
            active = sum(state not in slurm_commands.ENDED for state in states.values())
            if len(seen) - active != reported:
                on_progress(reported := len(seen) - active, len(seen))
            if not active:
                return seen
        time.sleep(pause)
        pause = min(pause * _POLL_GROWTH, _LONGEST_POLL_S)
