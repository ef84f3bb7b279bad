"""Finding the protocol in a design's folder."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ...errors import InputError, UsageError
from ..io.text import read_json
from ..io.versions import check_format_version

FORMAT_VERSION = 1
DESIGN_FILE, SIDECAR_FILE = "design.json", "asl.json"
SCANNER_KEY = "Pulseq"


class NewerDesignError(UsageError, InputError):
    """A design's FormatVersion cannot be read.

    It is both kinds of error, since a design is an option of some commands and the input of others.
    """


def read_description(folder: Path) -> dict[str, Any]:
    """Return the content of a folder's ``design.json``, or {} if it has none. A newer format is refused."""
    path = folder / DESIGN_FILE
    content = read_json(path) if path.is_file() else {}
    if (version := content.get("FormatVersion")) is not None:
        check_format_version(path, version, FORMAT_VERSION, error=NewerDesignError)
    return content


def find_sidecar(source: str | Path) -> Path:
    """Return the ASL sidecar of a design folder. A path that is not a folder is returned as it is."""
    source = Path(source)
    if not source.is_dir():
        return source
    if read_description(source).get("Kind") == "mrf3d":
        raise UsageError(
            f"{source} is a 3D fingerprinting design, not an ASL design. To use it, run: aslflow simulate "
            "mrf3d OUT_DIR --design DIR"
        )
    return source / SIDECAR_FILE


def stored_options(source: str | Path, key: str) -> dict[str, float]:
    """Return the numeric options that a design stores under ``key``. ``source`` is its folder or sidecar."""
    sidecar = find_sidecar(source)
    stored = read_description(sidecar.parent).get(key) if sidecar.name == SIDECAR_FILE else None
    items = stored.items() if isinstance(stored, dict) else ()
    return {flag.replace("-", "_"): value for flag, value in items if isinstance(value, int | float)}
