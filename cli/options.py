"""The options that say which runs to process and how, shared by the app, ``check`` and ``submit``."""

from __future__ import annotations

import argparse
import os
import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, UsageError
from ..models.estimators.catalogue import ESTIMATORS
from ..models.scan.constants import PROLONGED_T1, ConstantOverrides
from ..options import InputFile, InputFolder, Option, Options
from ..pipelines.settings import Settings

if TYPE_CHECKING:
    from ..formats.bids.layout import Selection

_LABEL = re.compile(r"(sub-|ses-)?[A-Za-z0-9+]+/?")


def positive_integer(text: str) -> int:
    """An argparse type."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def existing_file(text: str) -> Path:
    """An argparse type."""
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a file")
    return Path(text).absolute()


def gigabytes(text: str) -> float:
    """An argparse type: megabytes, as in fMRIPrep, unless a unit follows."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([KMGT]?)I?B?", text.strip().upper())
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not an amount of memory, such as 8000 or 8G")
    return float(match[1]) * 1024.0 ** ("KMGT".index(match[2] or "M") - 2)


def derivatives_folder(text: str) -> Path:
    """An argparse type. fMRIPrep also takes NAME=PATH."""
    for candidate in (text, text.partition("=")[2]):
        if candidate and Path(candidate).is_dir():
            return Path(candidate).absolute()
    raise argparse.ArgumentTypeError(f"{text} is not a folder")


_KINDS = {InputFile: (existing_file, "FILE"), InputFolder: (derivatives_folder, "DIR"), int: (int, "N")}


def add_selection_options(parser: argparse.ArgumentParser) -> None:
    """Options that pick runs."""
    add = parser.add_argument_group("which runs").add_argument
    labels: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "LABEL"}
    add("--participant-label", "--participant_label", "--subject-label", **labels,
        help="subjects, with or without sub-, or a file with one a line")  # fmt: skip
    add("--session-label", "--session_label", **labels, help="sessions, with or without ses-, or such a file")
    add("--bids-filter-file", type=existing_file, metavar="FILE", help="entity filters, as in fMRIPrep")


def _parsed(spec: Option, text: str) -> Any:
    try:
        return spec.parse(text)
    except UsageError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not {spec.metavar}; numbers take a decimal point"
        ) from None


def add_declared(group: Any, name: str, spec: Option) -> None:
    """Give a parser, or one of its groups, the flags of a declared option."""
    takers = [estimator.name for estimator in ESTIMATORS.values() if name in estimator.options]
    details: dict[str, Any] = {"dest": name, "default": spec.default}
    details["help"] = (f"{', '.join(takers)}: " * bool(takers) + spec.help).replace("%", "%%")
    if spec.kind is bool:
        details["action"] = "store_false" if spec.default else "store_true"
    else:
        details["type"], metavar = _KINDS.get(spec.kind, (spec.kind, "X"))
        if spec.words or spec.kind is tuple:
            details["type"] = partial(_parsed, spec)
        details |= {"choices": spec.choices} if spec.choices else {"metavar": spec.metavar or metavar}
    if spec.many:
        details |= {"nargs": "+", "action": "extend", "default": list(spec.default or ())}
    group.add_argument(*sorted(spec.flags, key=lambda flag: flag.startswith("--")), **details)


def add_options_of(parser: argparse.ArgumentParser, *families: type[Options]) -> None:
    """Every option of these dataclasses, under the heading of its group."""
    groups: dict[str, Any] = {}
    for name, spec in (item for family in families for item in family.specification().items()):
        if spec.group not in groups:
            groups[spec.group] = parser.add_argument_group(spec.group)
        add_declared(groups[spec.group], name, spec)


def declared_values(args: argparse.Namespace, family: type[Options]) -> dict[str, Any]:
    """What was typed for a dataclass's options, or their defaults."""
    return {name: getattr(args, name) for name in family.specification()}


def add_processing_options(parser: argparse.ArgumentParser) -> None:
    """Options that change results."""
    add_options_of(parser, Settings, ConstantOverrides)


def add_running_options(parser: argparse.ArgumentParser) -> None:
    """Options that change how the work is done, and not its results."""
    add = parser.add_argument_group("running").add_argument
    count: dict[str, Any] = {"type": positive_integer, "metavar": "N"}
    add("-w", "--work-dir", type=Path, metavar="DIR", help="keep intermediate files here, and reuse them")
    add("--nprocs", "--nthreads", "--n-cpus", "--n_cpus", **count, help="CPUs in all (default: the job's)")
    add("--omp-nthreads", **count, help="threads for one run (default: the CPUs that runs leave free)")
    add("--mem", "--mem-mb", "--mem_mb", type=gigabytes, help="as 8G, or in MB (default: the job's)")
    add("--use-plugin", type=existing_file, metavar="FILE", help="YAML with plugin and plugin_args")
    add("--write-graph", action="store_true", help="save the first run's workflow as logs/graph.dot")
    add("--skip-bids-validation", "--skip_bids_validation", action="store_true",
        help="no effect: aslflow checks what it needs, and no more")  # fmt: skip
    add("--notrack", action="store_true", help="no effect: aslflow never uses the network")
    add("-v", "--verbose", action="count", default=0, help="show every step, also when there are many runs")


def selection_from(args: argparse.Namespace) -> Selection:
    """The runs that were asked for."""
    from ..formats.bids.layout import Selection

    return Selection(_labels(args.participant_label), _labels(args.session_label), args.bids_filter_file)


def _labels(words: list[str]) -> tuple[str, ...]:
    return tuple(label for word in words for label in (_read_labels(word) if _is_list(word) else [word]))


def _is_list(word: str) -> bool:
    """A stray file called 01 or sub-01 must not change what that label means."""
    return not _LABEL.fullmatch(word) and os.path.exists(word) and not os.path.isdir(word)


def _read_labels(path: str) -> list[str]:
    from ..formats.io.text import read_text, shown

    try:
        lines = [line.strip().strip('",;') for line in read_text(path).splitlines()]
    except InputError as error:
        raise UsageError(str(error)) from error
    labels = [line for line in lines if line and line not in ("participant_id", "session_id")]
    wrong = next((label for label in labels if not _LABEL.fullmatch(label)), None)
    # No labels would mean all of them.
    if wrong or not labels:
        raise UsageError(f"{path}: it holds {shown(wrong) if wrong else 'no label'}; write one label a line.")
    return labels


def settings_from(args: argparse.Namespace) -> Settings:
    """The options as a frozen, validated object."""
    t1_tissue, t1_by_tissue, t1_map = _tissue_t1(args.t1_tissue)
    try:
        return Settings(
            output_dir=getattr(args, "output_dir", None),
            constants=ConstantOverrides(
                **declared_values(args, ConstantOverrides) | {"t1_tissue": t1_tissue}
            ),
            t1_by_tissue=t1_by_tissue,
            t1_map=t1_map,
            omp_nthreads=getattr(args, "omp_nthreads", None) or 1,
            **declared_values(args, Settings),
        )
    except InputError as error:
        raise UsageError(f"An option is out of range (times are in seconds). {error}") from error


def _tissue_t1(text: str | None) -> tuple[float | None, tuple[float, float] | None, Path | None]:
    if text is None:
        return None, None, None
    if text.lower() == "prolonged":
        return None, PROLONGED_T1, None
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) == 1:
        return numbers[0], None, None
    if len(numbers) == 2:
        if numbers[0] < numbers[1]:
            raise UsageError(f"--t1-tissue {text} gives white matter the longer T1. Write GM,WM, as 1.4,0.9.")
        return None, (numbers[0], numbers[1]), None
    if Path(text).is_file():
        return None, None, Path(text)
    raise UsageError(f"--t1-tissue is {text!r}; give seconds, GM,WM, prolonged, or a T1 map that exists.")
