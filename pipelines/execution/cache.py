"""Keep Nipype from reusing a step's result after some of its files were deleted.

Clusters purge old files from their scratch space one by one. Nipype still counts such a step as finished, and
leaves its outputs undefined, so a later step would run without an optional input such as the head's motion.
"""

from __future__ import annotations

import os
import re
from pathlib import Path

_HASH_FILE = re.compile(r"_0x[0-9a-f]+\.json")  # Nipype's mark of a finished node
_LISTING = "_files.txt"


def list_files(node_folder: Path) -> None:
    """Record which files a finished node has, unless an earlier call did."""
    if node_folder.is_dir() and not (node_folder / _LISTING).exists():
        # The names of Nipype's own files begin with an underscore, apart from that of the result.
        names = [str(path.relative_to(node_folder)) for path in node_folder.rglob("[!_]*")]
        (node_folder / _LISTING).write_text("\n".join(names), encoding="utf-8")


def forget_incomplete(workflow_folder: Path) -> None:
    """Delete the hash file of each finished node that has lost a file, so that Nipype runs it again."""
    for folder, _, names in os.walk(workflow_folder):  # unlike rglob, it allows another job to delete folders
        for name in filter(_HASH_FILE.fullmatch, names):
            if not _is_complete(Path(folder)):
                Path(folder, name).unlink(missing_ok=True)


def _is_complete(node_folder: Path) -> bool:
    """Decide whether a node's folder still has its listing, and every file in that listing."""
    try:
        names = (node_folder / _LISTING).read_text(encoding="utf-8").splitlines()
    except FileNotFoundError:
        return False
    return bool(names) and all((node_folder / name).exists() for name in names)
