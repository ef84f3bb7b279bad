"""The BIDS App's Boutiques descriptor, read from its parser so that the two cannot differ."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from .. import __version__
from . import app, execution_spec, options

# The specification fixes these names; any other is its flag in CamelCase.
_IDS = {"--participant-label": "SubjectLabel", "--version": "ToolVersion"}
_PATHS = (Path, options.existing_file, options.derivatives_folder, execution_spec.location)
_INTEGERS = (int, options.positive_integer)
_SPECIFICATION = "0.1.0.dev"


def describe() -> dict[str, Any]:
    """What ``aslflow --bids-exec-spec`` prints."""
    parser = app.build_parser()
    actions = (*execution_spec.build_parser()._actions, *parser._actions)
    inputs = [_input(action) for action in actions if action.option_strings]
    return {
        "name": "aslflow",
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join(["aslflow", *(item["value-key"] for item in inputs)]),
        "inputs": inputs,
        "output-files": [
            {
                "id": "Results",
                "name": "Results",
                "description": "A BIDS derivative dataset of maps, tables and reports",
                "path-template": "[OutputLocation]",
            }
        ],
        "error-codes": [
            {"code": code, "description": text} for code, text in execution_spec.EXIT_CODES.items()
        ],
        "suggested-resources": {"cpu-cores": 2, "ram": 4},
        # The specification's table and its example name this key differently.
        "custom": {"BIDSAppSpecVersion": _SPECIFICATION, "BIDSApplicationVersion": _SPECIFICATION},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    flag = next(flag for flag in action.option_strings if flag.startswith("--"))
    name = _IDS.get(flag, flag.title().replace("-", ""))
    item: dict[str, Any] = {
        "id": name,
        "name": flag[2:].replace("-", " ").capitalize(),
        "description": (action.help or "").replace("%%", "%"),
        "type": "Flag" if action.nargs == 0 else "File" if action.type in _PATHS else "String",
        "optional": not action.required,
        "command-line-flag": flag,
        "value-key": f"[{name}]",
    }
    if action.type is float or action.type in _INTEGERS:
        item |= {"type": "Number", "integer": action.type is not float}
    if action.nargs in ("+", "*"):
        item["list"] = True
    if choices := execution_spec.LEVELS if name == "AnalysisLevel" else action.choices:
        item["value-choices"] = list(choices)
    return item
