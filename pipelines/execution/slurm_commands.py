"""Call Slurm's commands (sbatch, squeue, scancel and scontrol), and parse their output."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
from bisect import bisect_left
from collections.abc import Sequence
from pathlib import Path

from ...errors import AslflowError, UsageError

DEFAULT_ARRAY_LIMIT = 1001  # Slurm's default MaxArraySize
# The states of a job that is no longer pending or running.
ENDED = frozenset(
    {
        "BOOT_FAIL",
        "CANCELLED",
        "COMPLETED",
        "DEADLINE",
        "FAILED",
        "NODE_FAIL",
        "OUT_OF_MEMORY",
        "PREEMPTED",
        "TIMEOUT",
    }
)
# Defaults from a user's profile that would hide our jobs, hold up sbatch, or make the group job an array.
_IGNORED_VARIABLES = re.compile(r"SQUEUE_.*|SCANCEL_.*|SBATCH_(WAIT|ARRAY_INX|ERROR)")
_MAX_FAILED_POLLS = 10  # in a row

States = dict[tuple[str, int | None], str]  # by job ID and array index, which is None outside an array


class SubmitLimitError(AslflowError):
    """The cluster's limit on queued jobs has been reached. Each task of an array counts as a job."""


class QueueWatch:
    """A poller of the queue that tolerates occasional timeouts of a busy Slurm controller."""

    def __init__(self) -> None:
        self._failures = 0

    def states(self) -> States | None:
        """Return ``task_states()``, or None if Slurm did not answer. Too many failures in a row raise."""
        try:
            states = task_states()
        except AslflowError:
            self._failures += 1
            if self._failures >= _MAX_FAILED_POLLS:
                raise
            return None
        self._failures = 0
        return states


def environment() -> dict[str, str]:
    """Return the environment for Slurm's commands, adjusted so that they all see the same jobs."""
    kept = {name: value for name, value in os.environ.items() if not _IGNORED_VARIABLES.fullmatch(name)}
    if "SBATCH_CLUSTERS" in kept:  # which squeue does not read
        kept.setdefault("SLURM_CLUSTERS", kept["SBATCH_CLUSTERS"])
    return kept


def array_limit() -> int:
    """Return the largest number of tasks that the cluster accepts in one job array."""
    limits = re.findall(
        r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", _run(["scontrol", "show", "config"])
    )
    limit = min(map(int, limits), default=DEFAULT_ARRAY_LIMIT)
    if limit < 1:
        raise UsageError(
            "This cluster does not allow job arrays (MaxArraySize is 0), which aslflow submit needs. Submit "
            "one job for each subject yourself, with --participant-label."
        )
    return limit


def task_states() -> States:
    """Return the state of each of this user's tasks. Slurm forgets a task some minutes after it ends."""
    listing = _run(["squeue", "--me", "--all", "--noheader", "--array", "--states=all", "--format=%F %K %T"])
    rows = (fields for line in listing.splitlines() if len(fields := line.split()) == 3)
    return {(job, int(index) if index.isdigit() else None): state for job, index, state in rows}


def output_option(folder: Path, pattern: str) -> str:
    """Return sbatch's ``--output`` option. Slurm expands % codes in ``pattern``, but not in ``folder``."""
    if "\\" in str(folder):
        raise UsageError(
            f"{folder}: Slurm cannot write logs under a path with a backslash. Rename the folder."
        )
    return f"--output={str(folder).replace('%', '%%')}/{pattern}"


def sbatch(command: Sequence[str]) -> str:
    """Run a whole ``sbatch --parsable`` command and return the job's ID."""
    answer = _run(command)
    if not (match := re.search(r"^(\d+)(;.*)?$", answer, re.MULTILINE)):
        raise AslflowError(
            f"{shlex.join(command)} printed {answer.strip()!r} instead of a job ID. Check --sbatch-args."
        )
    return match[1]


def room_for_tasks(command: Sequence[str], most: int) -> int:
    """Return the size of the largest array, up to ``most`` tasks, that the limit on queued jobs allows.

    It is found by bisection, running the ``sbatch`` command with ``--test-only``.
    """

    def refused(count: int) -> bool:
        try:
            _run([*command[:-1], "--test-only", f"--array=0-{count - 1}", command[-1]])
        except AslflowError as error:
            return isinstance(error, SubmitLimitError)
        return False

    return bisect_left(range(1, most + 1), True, key=refused)


def cancel(numbers: Sequence[str]) -> None:
    """Cancel the jobs with these IDs, whether they are pending or running."""
    if numbers:
        _run(["scancel", *numbers])


def _run(command: Sequence[str]) -> str:
    """Run a Slurm command and return its output. If it fails, raise an error with Slurm's explanation."""
    try:
        result = subprocess.run(
            command,
            env=environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except FileNotFoundError:
        raise UsageError(
            f"Slurm's {command[0]} is not on PATH. Submit from a cluster's login node, or use --dry-run."
        ) from None
    if result.returncode:
        # As in AssocMaxSubmitJobLimit, QOSGrpSubmitJobsLimit and MaxSubmitJobsPerAccount.
        if limit := re.search(r"\w*(Max|Grp)SubmitJob\w*", result.stderr):
            raise SubmitLimitError(limit[0])
        raise AslflowError(f"Slurm refused {shlex.join(command)}\n{result.stderr.strip()}")
    return result.stdout
