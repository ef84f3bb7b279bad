"""``aslflow simulate mrf3d``: simulate raw k-space of a brain with known T1, T2 and proton density."""

from __future__ import annotations

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import UsageError
from .mrf3d_options import (
    INVERSION_OPTION,
    Option,
    add_options,
    add_protocol_options,
    describe,
    fields_of,
    protocol_from,
)
from .terminal import progress_bar, say

_DEFAULT_MATRIX = 48
_SCAN_OPTIONS: tuple[Option, ...] = (
    ("--design", Path, "DIR", "start from the protocol in this folder, which aslflow design mrf3d wrote"),
    ("--format", str, "NAME", "file format: bart (default), ismrmrd, or npy with a .mat trajectory"),
    ("--coils", int, "N", "number of receive coils (default: 4)"),
    ("--noise", float, "X", "noise in each image, as a fraction of its mean magnitude (default: 0.25)"),
    ("--b0-peak", float, "HZ", "largest off-resonance frequency (default: 0)"),
    (
        "--b1-variation",
        float,
        "X",
        "largest B1 deviation, as a fraction of the nominal flip angle (default: 0)",
    ),
    INVERSION_OPTION,
    ("--gradient-delay", float, "SAMPLES", "delay of the gradients behind the receiver (default: 0)"),
    ("--random-seed", int, "N", "seed of the noise (default: 0)"),
)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of this command's arguments."""
    parser = argparse.ArgumentParser(
        prog="aslflow simulate mrf3d",
        description="Simulate a 3D fingerprinting scan of a brain, with its true maps in derivatives/truth.",
    )
    parser.add_argument("output_dir", type=Path, metavar="OUT_DIR", help="a new or empty folder")
    add_options(parser, "scan", _SCAN_OPTIONS)
    add_protocol_options(parser, _DEFAULT_MATRIX)
    return parser


def main(arguments: Sequence[str]) -> int:
    """Simulate, and print the command that reconstructs the result."""
    options = build_parser().parse_args(arguments)
    from ..pipelines.mrf3d_scans import SimulationOptions, simulate_scan

    protocol = protocol_from(
        options, _read_design(options.design) if "design" in options else {"matrix": _DEFAULT_MATRIX}
    )
    scan = SimulationOptions(**fields_of(SimulationOptions, vars(options)))
    say(describe(protocol))
    with progress_bar("Simulating") as progress:
        kspace, *others = simulate_scan(protocol, options.output_dir, scan, progress)
    command = ["aslflow", "recon", kspace, options.output_dir / "derivatives" / "aslflow", *others]
    say(f"Reconstruct it with:\n{shlex.join(map(str, command))}")
    return 0


def _read_design(folder: Path) -> dict[str, Any]:
    """Read the protocol settings and flip angles of a design folder."""
    from ..formats.mrf3d.design import FLIP_ANGLE_FILE, read_design_settings, read_flip_angles

    if not (settings := read_design_settings(folder)):
        raise UsageError(
            f"--design {folder} is not a folder that aslflow design mrf3d wrote. Give the --out folder of "
            "that command."
        )
    return settings | read_flip_angles(folder / FLIP_ANGLE_FILE)
