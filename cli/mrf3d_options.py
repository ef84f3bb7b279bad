"""The options that the 3D fingerprinting commands share. One that is not given is absent from the result."""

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
    (
        "--flip-angles",
        Path,
        "FILE",
        "the flip angle train: a table with the column fa_deg, and optionally tr_ms",
    ),
    ("--tr", float, "S", "repetition time in seconds (default: 0.012)"),
    ("--te", float, "S", "echo time in seconds (default: 0.0007)"),
    ("--ti", float, "S", "seconds from the inversion to the first pulse (default: 0.02)"),
    ("--rest", float, "S", "seconds from the end of a group to the next inversion (default: 1.2)"),
)
INVERSION_OPTION: Option = (
    "--inversion-efficiency",
    float,
    "X",
    "inversion efficiency: the inversion turns M into -X times M (default: 1)",
)


def add_options(parser: argparse.ArgumentParser, title: str, options: Iterable[Option]) -> Any:
    """Add a titled group of options, and return it."""
    group = parser.add_argument_group(title)
    for flag, kind, metavar, text in options:
        group.add_argument(flag, type=kind, metavar=metavar, default=argparse.SUPPRESS, help=text)
    return group


def add_protocol_options(parser: argparse.ArgumentParser, matrix: int) -> None:
    """Add the trajectory and sequence options. ``matrix`` is the default that the help text shows."""
    trajectory: tuple[Option, ...] = (
        ("--matrix", int, "N", f"matrix size, in voxels along each side (default: {matrix})"),
        ("--fov", float, "MM", "field of view along each side (default: 220)"),
        ("--scheme", str, "NAME", "order of the spirals' rotations: tgas (default), tgas-methods or tga"),
        (
            "--acceleration",
            float,
            "R",
            "acceleration factor; the scan has 3 x interleaves / R groups (default: 3)",
        ),
        (
            "--interleaves",
            int,
            "N",
            "undersampling factor of one spiral at the centre of k-space (default: 16)",
        ),
        ("--max-gradient", float, "MT/M", "maximum gradient amplitude (default: 40)"),
        ("--max-slew", float, "T/M/S", "maximum slew rate (default: 100)"),
        (
            "--dwell",
            float,
            "S",
            "seconds between samples (default: 4e-6, or less to keep k-space steps within 1/FOV)",
        ),
    )
    add_options(parser, "trajectory", trajectory)
    length = ("--trs", int, "N", "number of TRs in the built-in flip angle train (default: 500)")
    add_options(parser, "sequence", (*SEQUENCE_OPTIONS, length))


def fields_of(kind: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """Return those settings whose names are fields of the dataclass ``kind``."""
    return {field.name: settings[field.name] for field in fields(kind) if field.name in settings}


def protocol_from(arguments: argparse.Namespace, defaults: dict[str, Any]) -> Protocol:
    """Build the protocol from the parsed options, using ``defaults`` for those that were not given."""
    from ..formats.mrf3d.design import read_flip_angles
    from ..models.mrf3d.protocol import FEWEST_TRS, Protocol, PulseTrain, check_range, default_flip_angles

    given = vars(arguments).copy()
    if "trs" in given and "flip_angles" in given:
        raise UsageError(
            "--trs sets the length of the built-in flip angle train, which --flip-angles replaces. Give only "
            "one of the two."
        )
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
    """Return a one-line summary of a protocol, with its scan time."""
    minutes, seconds = divmod(round(protocol.scan_duration), 60)
    return (
        f"{protocol.n_groups} groups of {len(protocol.train)} TRs, {protocol.fov / protocol.matrix:.3g} mm "
        f"voxels, readouts of {protocol.readout_duration * 1000:.2f} ms: {minutes} min {seconds} s"
    )
