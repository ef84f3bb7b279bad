"""A study as Slurm jobs: arrays with one task a subject, and the group job after them."""

from __future__ import annotations

import hashlib
import os
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import AslflowError, UsageError
from ...formats.atomic import write_text
from ...formats.text import read_text
from . import slurm_commands

_RESERVED = {
    ("--array", "-a"): "aslflow sets the array; --array=%N limits how many tasks run at once",
    ("--wait", "-W"): "use aslflow's own --wait",
    ("--wrap",): "aslflow writes the script",
    ("--clusters", "-M"): "export SLURM_CLUSTERS, so that all of Slurm's commands follow it",
}
_THROTTLE = re.compile(r"--array=(%\d+)")
_MOST_FAILED_POLLS = 10
_LONGEST_POLL_S = 30.0


@dataclass(frozen=True)
class Job:
    """A batch script and how to submit it. The group job has no ``subjects``."""

    script: Path
    text: str
    options: tuple[str, ...]
    subjects: tuple[str, ...] = ()

    def command(self, after: Sequence[str] = ()) -> list[str]:
        """The ``sbatch`` command. It starts once the jobs ``after`` have ended, well or badly."""
        dependency = [f"--dependency=afterany:{':'.join(after)}"] if after else []
        return ["sbatch", *self.options, *dependency, "--parsable", str(self.script)]


@dataclass(frozen=True, kw_only=True)
class Submission:
    """What every job of a study shares. ``app_options`` go to the BIDS App, ``sbatch_options`` to Slurm."""

    bids_dir: Path
    output_dir: Path
    app_options: tuple[str, ...] = ()
    sbatch_options: tuple[str, ...] = ()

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
        for start in range(0, len(subjects), limit):
            batch = tuple(subjects[start : start + limit])
            lines = [
                f"subjects=({shlex.join(batch)})",
                f'{call} --participant-label "${{subjects[$SLURM_ARRAY_TASK_ID]}}"',
            ]
            yield self._job("participant", lines, "%A_%a.log", batch, f"--array=0-{len(batch) - 1}{throttle}")

    def group(self) -> Job:
        """The group job, over the whole output folder."""
        return self._job("group", [self._call("group")], "%j.log")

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
        self, level: str, lines: list[str], log: str, subjects: tuple[str, ...] = (), *array: str
    ) -> Job:
        # Options may hold relative paths.
        text = "\n".join(["#!/bin/bash", "set -eu", f"cd {shlex.quote(os.getcwd())}", *lines, ""])
        name = f"{level}-{hashlib.sha256(os.fsencode(text)).hexdigest()[:8]}.sh"
        options = (
            f"--job-name=aslflow-{level}",
            slurm_commands.output_option(self.log_dir, log),
            *(option for option in self.sbatch_options if not _THROTTLE.fullmatch(option)),
            *array,
        )
        return Job(self.log_dir / name, text, options, subjects)

    def submit(self, job: Job, after: Sequence[str] = ()) -> str:
        """Write a job's script, submit it, note which task is which subject, and return its number."""
        write_text(job.script, job.text)
        number = slurm_commands.sbatch(job.command(after))
        if job.subjects:
            write_text(
                self.log_dir / f"{number}_subjects.txt", "".join(f"{label}\n" for label in job.subjects)
            )
        return number

    def queued_subjects(self) -> dict[str, str]:
        """The subjects that an earlier submission has waiting or running, with their jobs' numbers."""
        if not self.log_dir.is_dir():
            return {}
        states = slurm_commands.task_states()
        active = [task for task, state in states.items() if state not in slurm_commands.ENDED]
        subjects = self.task_subjects({number for number, _ in active})
        return {subjects[task]: task[0] for task in active if task in subjects}

    def task_subjects(self, numbers: set[str]) -> dict[tuple[str, int | None], str]:
        """The subject of each task, for those of the jobs that are this study's arrays."""
        return {
            (number, index): label
            for number in numbers
            if (path := self.log_dir / f"{number}_subjects.txt").is_file()
            for index, label in enumerate(read_text(path).split())
        }


def wait_for(
    numbers: set[str], on_progress: Callable[[float, float], None]
) -> dict[tuple[str, int | None], str]:
    """Wait until some jobs have ended, and return the last state that was seen of each task."""
    seen: dict[tuple[str, int | None], str] = {}
    pause, failures, reported = 0.5, 0, 0
    while True:
        try:
            states = {
                task: state for task, state in slurm_commands.task_states().items() if task[0] in numbers
            }
        except AslflowError:
            # A busy controller times out now and then.
            if (failures := failures + 1) >= _MOST_FAILED_POLLS:
                raise
        else:
            failures = 0
            seen.update(states)
            active = sum(state not in slurm_commands.ENDED for state in states.values())
            if len(seen) - active != reported:
                on_progress(reported := len(seen) - active, len(seen))
            if not active:
                return seen
        time.sleep(pause)
        pause = min(pause * 1.1, _LONGEST_POLL_S)
