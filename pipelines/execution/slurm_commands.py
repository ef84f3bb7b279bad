"""Slurm's own commands."""

from __future__ import annotations

import re
import shlex
import subprocess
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


def array_limit() -> int:
    """The most tasks that the cluster takes in one array."""
    limits = re.findall(
        r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", _run(["scontrol", "show", "config"])
    )
    limit = min(map(int, limits), default=DEFAULT_ARRAY_LIMIT)
    if limit < 1:
        raise UsageError("This cluster has job arrays switched off (MaxArraySize is 0).")
    return limit


def task_states() -> dict[tuple[str, int | None], str]:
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


def _run(command: Sequence[str]) -> str:
    try:
        result = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
    except FileNotFoundError:
        raise UsageError(
            f"Slurm's {command[0]} is not on PATH. Submit from a cluster's login node, or use --dry-run."
        ) from None
    if result.returncode:
        raise AslflowError(f"Slurm refused {shlex.join(command)}\n{result.stderr.strip()}")
    return result.stdout
