"""The ``aslflow`` command: picks a subcommand, and turns expected errors into exit codes."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from ..errors import AslflowError, UsageError

# Each module has main(arguments) -> exit status, and imports the scientific stack only after parsing.
_COMMANDS = {
    ("design", "mrf3d"): "design_mrf3d",
    ("simulate", "mrf3d"): "simulate_mrf3d",
    ("check",): "check",
    ("demo",): "demo",
    ("design",): "design",
    ("import",): "import_scans",
    ("quantify",): "quantify",
    ("recon",): "recon",
    ("simulate",): "simulate",
    ("submit",): "submit",
    ("train",): "train",
    (): "app",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # OpenBLAS would start a thread for each of the host's CPUs on import, whatever the job was given.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    words = next(words for words in _COMMANDS if tuple(arguments[: len(words)]) == words)
    try:
        return import_module(f".{_COMMANDS[words]}", __package__).main(arguments[len(words) :])
    except AslflowError as error:
        print(f"aslflow: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("aslflow: interrupted", file=sys.stderr)
        return 130
