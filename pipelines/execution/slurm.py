"""A study as Slurm jobs: arrays whose tasks each take a subject or a few, and the group job after them."""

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

_RESERVED = {
    ("--array", "-a"): "aslflow sets the array; --array=%N limits how many tasks run at once",
    ("--wait", "-W"): "use aslflow's own --wait",
    ("--wrap",): "aslflow writes the script",
    ("--clusters", "-M"): "export SLURM_CLUSTERS, so that all of Slurm's commands follow it",
}
_THROTTLE = re.compile(r"--array=(%\d+)")
_LONGEST_POLL_S = 30.0


@dataclass(frozen=True)
class Job:
    """A batch script and how to submit it. ``tasks`` holds each task's subjects; the group job has none."""

    script: Path
    text: str
    options: tuple[str, ...]
    tasks: tuple[tuple[str, ...], ...] = ()

    def command(self, after: Sequence[str] = ()) -> list[str]:
        """The ``sbatch`` command. It starts once the jobs ``after`` have ended, well or badly."""
        dependency = [f"--dependency=afterany:{':'.join(after)}"] if after else []
        return ["sbatch", *self.options, *dependency, "--parsable", str(self.script)]


@dataclass(frozen=True, kw_only=True)
class Submission:
    """What every job of a study shares. Options go to the tasks, the group job and Slurm."""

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
                    raise UsageError(f"--sbatch-args has {option}: {reason}.")

    @property
    def log_dir(self) -> Path:
        """Where scripts and logs go."""
        return self.output_dir.absolute() / "logs" / "slurm"

    def arrays(self, subjects: Sequence[str], limit: int) -> Iterator[Job]:
        """As few arrays of at most ``limit`` tasks as hold the subjects."""
        throttle = "".join(
            [match[1] for match in map(_THROTTLE.fullmatch, self.sbatch_options) if match][-1:]
        )
        call = self._call("participant", *self.app_options)
        size = self.subjects_per_task
        for batch in _batches(subjects, limit * size):
            tasks = _batches(batch, size)
            lines = [
                f"subjects=({shlex.join(batch)})",
                f'{call} --participant-label "${{subjects[@]:SLURM_ARRAY_TASK_ID*{size}:{size}}}"',
            ]
            yield self._job("participant", lines, "%A_%a.log", tasks, f"--array=0-{len(tasks) - 1}{throttle}")

    def group(self) -> Job:
        """The group job, over the whole output folder."""
        return self._job("group", [self._call("group", *self.group_options)], "%j.log")

    def group_is_current(self) -> bool:
        """Whether the group's page is at least as new as every subject's."""
        page = self.output_dir / "group.html"
        reports = self.output_dir.glob("sub-*.html")
        return page.is_file() and all(report.stat().st_mtime <= page.stat().st_mtime for report in reports)

    def _call(self, *arguments: str) -> str:
        folders = [str(folder.absolute()) for folder in (self.bids_dir, self.output_dir)]
        # -P: a folder called aslflow in the current one must not hide the package.
        return "exec " + shlex.join([sys.executable, "-P", "-m", "aslflow", *folders, *arguments])

    def _job(
        self, level: str, lines: list[str], log: str, tasks: tuple[tuple[str, ...], ...] = (), *array: str
    ) -> Job:
        # Options may hold relative paths.
        text = "\n".join(["#!/bin/bash", "set -eu", f"cd {shlex.quote(os.getcwd())}", *lines, ""])
        name = f"{level}-{hashlib.sha256(os.fsencode(text)).hexdigest()[:8]}.sh"
        options = (
            f"--job-name=aslflow-{level}",
            slurm_commands.output_option(self.log_dir, log),
            "--open-mode=append",  # or a requeued task would empty the log that says why
            *(option for option in self.sbatch_options if not _THROTTLE.fullmatch(option)),
            *array,
        )
        return Job(self.log_dir / name, text, options, tasks)

    def submit(self, subjects: Sequence[str], limit: int, after: Sequence[str]) -> dict[str, Job]:
        """Queue the arrays, and the group job after them and the jobs ``after``. Jobs by their numbers.

        If the site's limit on queued jobs does not let them all in, none stays.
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
                    self._listing(number).unlink()
                needed = sum(len(job.tasks) for job in jobs) + 1
                raise AslflowError(_over_the_limit(str(error), needed, room, len(subjects))) from None
            write_text(self._listing(number), "".join("\t".join(task) + "\n" for task in job.tasks))
            queued[number] = job
        return queued

    def in_queue(self) -> dict[str, list[str]]:
        """This study's jobs that wait or run, with the subjects that they have left; a group job has none."""
        found: dict[str, list[str]] = {}
        states = slurm_commands.task_states() if self.log_dir.is_dir() else {}
        active = [task for task, state in states.items() if state not in slurm_commands.ENDED]
        ours = {number for number in {number for number, _ in active} if self._listing(number).is_file()}
        subjects = self.task_subjects(ours)
        for task in active:
            if task[0] in ours:
                found.setdefault(task[0], []).extend(subjects.get(task, ()))
        return found

    def task_subjects(self, numbers: set[str]) -> dict[tuple[str, int | None], list[str]]:
        """The subjects of each task of these jobs."""
        return {
            (number, index): line.split("\t")
            for number in numbers
            for index, line in enumerate(self._listing(number).read_text("utf-8").splitlines())
        }

    def _listing(self, number: str) -> Path:
        return self.log_dir / f"{number}_subjects.txt"


def _batches(labels: Sequence[str], size: int) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(labels[start : start + size]) for start in range(0, len(labels), size))


def _over_the_limit(limit: str, needed: int, room: int, subjects: int) -> str:
    cure = "Submit again when more of the jobs in the queue have ended."
    if room > 1:
        size = math.ceil(subjects / (room - 1))
        cure = (
            f"Submit again with --subjects-per-task {size}, and a --time that is enough for {size} subjects."
        )
    return (
        f"This cluster limits the jobs that you may queue ({limit}), and each task counts. There is room "
        f"for {room} and this needs {needed}, so none of them was left in the queue. {cure}"
    )


def wait_for(numbers: set[str], on_progress: Callable[[float, float], None]) -> slurm_commands.States:
    """Wait until some jobs have ended, and return the last state that was seen of each task."""
    seen: slurm_commands.States = {}
    queue, pause, reported = slurm_commands.QueueWatch(), 0.5, 0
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
        pause = min(pause * 1.1, _LONGEST_POLL_S)
