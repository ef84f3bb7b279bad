"""Reading the file that ``--use-plugin`` names."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import yaml

from ...errors import InputError
from .tables import parse_number
from .text import read_text, shown


def read_plugin_file(path: str | Path) -> tuple[str, dict[str, Any]]:
    """Return a Nipype plugin's name and arguments from a YAML or JSON file, in fMRIPrep's format."""
    example = "Write, for example: {plugin: MultiProc, plugin_args: {n_procs: 4}}"
    try:
        content = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}. {example}") from error
    if not isinstance(content, dict) or not isinstance(content.get("plugin"), str):
        raise InputError(f"{path} has no 'plugin' entry to name the Nipype plugin. {example}")
    arguments = content.get("plugin_args") or {}
    if not isinstance(arguments, dict):
        raise InputError(f"{path}: plugin_args must map argument names to values. {example}")
    for key, kind in (("n_procs", int), ("memory_gb", float)):
        if (value := arguments.pop(key, None)) is not None:
            arguments[key] = kind(parse_number(str(value)) or 0)
            if arguments[key] <= 0:
                raise InputError(f"{path}: {key} is {shown(value)}; give a number above 0. {example}")
    return content["plugin"].strip(), arguments
