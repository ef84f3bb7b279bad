"""Options that the 3D fingerprinting commands share. Those not given stay out of the parsed arguments."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import UsageError

if TYPE_CHECKING:
    from ..models.mrf3d.protocol import Protocol

# (flag, type, metavar, help)
Option = tuple[str, Callable[[str], Any], str, str]
SEQUENCE_OPTIONS: tuple[Option, ...] = (
    ("--flip-angles", Path, "FILE", "table with a column fa_deg, and optionally tr_ms"),
    ("--tr", float, "S", "repetition time (default 0.012)"),
    ("--te", float, "S", "echo time (default 0.0007)"),
    ("--ti", float, "S", "from the inversion to the first pulse (default 0.02)"),
    ("--rest", float, "S", "from the end of a group to the next inversion (default 1.2)"),
)
INVERSION_OPTION: Option = (
    "--inversion-efficiency",
    float,
    "X",
    "share of the magnetization inverted (default 1)",
)


def add_options(parser: argparse.ArgumentParser, title: str, options: Iterable[Option]) -> Any:
    """Add a titled group of options, and return it."""
    group = parser.add_argument_group(title)
    for flag, kind, metavar, text in options:
        group.add_argument(flag, type=kind, metavar=metavar, default=argparse.SUPPRESS, help=text)
    return group


def add_protocol_options(parser: argparse.ArgumentParser, matrix: int) -> None:
    """Add all that defines a protocol."""
    trajectory: tuple[Option, ...] = (
        ("--matrix", int, "N", f"voxels along each side (default {matrix})"),
        ("--fov", float, "MM", "field of view along each side (default 220)"),
        ("--scheme", str, "NAME", "order of rotations: tgas (default), tgas-methods or tga"),
        ("--acceleration", float, "R", "there are 3 x interleaves / R groups (default 3)"),
        ("--interleaves", int, "N", "undersampling of one spiral at its centre (default 16)"),
        ("--max-gradient", float, "MT/M", "gradient limit (default 40)"),
        ("--max-slew", float, "T/M/S", "slew rate limit (default 100)"),
        ("--dwell", float, "S", "time between samples (default 4e-6, or less to step by at most 1/FOV)"),
    )
    add_options(parser, "trajectory", trajectory)
    length = ("--trs", int, "N", "length of the built-in train, in place of --flip-angles (default 500)")
    add_options(parser, "sequence", (*SEQUENCE_OPTIONS, length))


def fields_of(kind: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that are named like fields of a dataclass."""
    return {field.name: settings[field.name] for field in fields(kind) if field.name in settings}


def protocol_from(arguments: argparse.Namespace, defaults: dict[str, Any]) -> Protocol:
    """The protocol of these options; ``defaults`` fill in for those not given."""
    from ..formats.mrf3d.flip_angles import read_flip_angles
    from ..models.mrf3d.protocol import Protocol, check_range
    from ..models.mrf3d.sequence import FEWEST_TRS, PulseTrain, default_flip_angles

    given = vars(arguments).copy()
    if "trs" in given and "flip_angles" in given:
        raise UsageError("--trs sets the length of the built-in train; leave it out with --flip-angles.")
    if "flip_angles" in given:
        train = read_flip_angles(given.pop("flip_angles"))
    elif "trs" in given or "flip_angles" not in defaults:
        check_range("--trs", given.setdefault("trs", 500), FEWEST_TRS, 5000)
        train = {"flip_angles": default_flip_angles(given["trs"])}
    else:
        train = {}
    settings = defaults | train | given
    return Protocol(train=PulseTrain.from_settings(settings), **fields_of(Protocol, settings))


def describe(protocol: Protocol) -> str:
    """The protocol in one line."""
    minutes, seconds = divmod(round(protocol.scan_duration), 60)
    return (
        f"{protocol.n_groups} groups of {len(protocol.train)} TRs, {protocol.fov / protocol.matrix:.3g} mm "
        f"voxels, readouts of {protocol.readout_duration * 1000:.2f} ms: {minutes} min {seconds} s"
    )
