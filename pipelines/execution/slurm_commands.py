"""Slurm's own commands."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
from bisect import bisect_left
from collections.abc import Sequence
from pathlib import Path

from ...errors import AslflowError, UsageError

DEFAULT_ARRAY_LIMIT = 1001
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
_MOST_FAILED_POLLS = 10

States = dict[tuple[str, int | None], str]


class SubmitLimitError(AslflowError):
    """The site's limit on queued jobs, in which each task of an array counts, is reached."""


class QueueWatch:
    """Repeated looks at the queue, which bear with a busy controller that times out now and then."""

    def __init__(self) -> None:
        self._failures = 0

    def states(self) -> States | None:
        """As ``task_states``, or None if Slurm did not answer this time."""
        try:
            states = task_states()
        except AslflowError:
            self._failures += 1
            if self._failures >= _MOST_FAILED_POLLS:
                raise
            return None
        self._failures = 0
        return states


def environment() -> dict[str, str]:
    """For Slurm's commands, so that they all speak of the same jobs."""
    kept = {name: value for name, value in os.environ.items() if not _IGNORED_VARIABLES.fullmatch(name)}
    if "SBATCH_CLUSTERS" in kept:  # which squeue does not read
        kept.setdefault("SLURM_CLUSTERS", kept["SBATCH_CLUSTERS"])
    return kept


def array_limit() -> int:
    """The most tasks that the cluster takes in one array."""
    limits = re.findall(
        r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", _run(["scontrol", "show", "config"])
    )
    limit = min(map(int, limits), default=DEFAULT_ARRAY_LIMIT)
    if limit < 1:
        raise UsageError("This cluster has job arrays switched off (MaxArraySize is 0).")
    return limit


def task_states() -> States:
    """The state of this user's jobs, by job number and array index. Slurm forgets ended ones in minutes."""
    listing = _run(["squeue", "--me", "--all", "--noheader", "--array", "--states=all", "--format=%F %K %T"])
    rows = (fields for line in listing.splitlines() if len(fields := line.split()) == 3)
    return {(job, int(index) if index.isdigit() else None): state for job, index, state in rows}


def output_option(folder: Path, pattern: str) -> str:
    """``--output`` for a name with Slurm's % codes, in a folder whose name is taken literally."""
    if "\\" in str(folder):
        raise UsageError(
            f"{folder}: Slurm cannot write logs under a path with a backslash. Rename the folder."
        )
    return f"--output={str(folder).replace('%', '%%')}/{pattern}"


def sbatch(command: Sequence[str]) -> str:
    """Run a whole ``sbatch --parsable`` command and return the job's number."""
    answer = _run(command)
    if not (match := re.search(r"^(\d+)(;.*)?$", answer, re.MULTILINE)):
        raise AslflowError(
            f"{shlex.join(command)} gave no job number: {answer.strip()!r}. Check --sbatch-args."
        )
    return match[1]


def room_for_tasks(command: Sequence[str], most: int) -> int:
    """The largest array of up to ``most`` tasks that the submit limit would let this ``sbatch`` queue."""

    def refused(count: int) -> bool:
        try:
            _run([*command[:-1], "--test-only", f"--array=0-{count - 1}", command[-1]])
        except AslflowError as error:
            return isinstance(error, SubmitLimitError)
        return False

    return bisect_left(range(1, most + 1), True, key=refused)


def cancel(numbers: Sequence[str]) -> None:
    """End these jobs, whether they wait or run."""
    if numbers:
        _run(["scancel", *numbers])


def _run(command: Sequence[str]) -> str:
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
