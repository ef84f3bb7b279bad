"""Writing files atomically, so that an interrupted write never leaves half a file under its final name."""

from __future__ import annotations

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...errors import AslflowError

PARTIAL_PREFIX = ".partial-"


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a hidden temporary path beside ``path``, and rename it to ``path`` when the block succeeds."""
    path = Path(path)
    partial = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(4)}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        cause = error.strerror or error
        raise AslflowError(
            f"{path}: cannot write the file: {cause}. Check the free space and the folder's permissions."
        ) from error


def remove_partial_files(path: Path) -> None:
    """Delete the temporary files that a killed process left while it was writing ``path``."""
    for partial in path.parent.glob(f"{PARTIAL_PREFIX}*"):
        if partial.name.endswith(f"-{path.name}"):
            partial.unlink(missing_ok=True)


def write_bytes(path: str | Path, content: bytes) -> Path:
    """Write atomically. A file that already has this content is left untouched."""
    path = Path(path)
    if not (path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content):
        with atomic_path(path) as partial:
            partial.write_bytes(content)
    return path


def write_text(path: str | Path, text: str) -> Path:
    """Write UTF-8 atomically."""
    return write_bytes(path, text.encode("utf-8", "surrogateescape"))


def write_json(path: str | Path, content: Any) -> Path:
    """Write strict JSON atomically; arrays become lists and paths become text."""
    return write_text(path, json.dumps(content, indent=2, allow_nan=False, default=_to_json) + "\n")


def _to_json(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)
