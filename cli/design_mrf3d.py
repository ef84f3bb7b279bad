"""``aslflow design mrf3d``: a spiral-projection fingerprinting protocol."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..formats.pulseq.extra import SEQUENCE_FILE
from ..models.pulses.scanner import Scanner
from .mrf3d_options import add_options, add_protocol_options, describe, protocol_from
from .pulseq_options import add_pulseq_options, scanner_from, sequence_notice
from .terminal import say

_SHARED = ("max_gradient", "max_slew", "gradient_raster")


def build_parser() -> argparse.ArgumentParser:
    """The command's options."""
    parser = argparse.ArgumentParser(
        prog="aslflow design mrf3d",
        description="Design the spirals, rotations and flip angles of a 3D fingerprinting scan.",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the design")
    add_protocol_options(parser, matrix=220)
    raster = ("--gradient-raster", float, "S", "time between the gradients' values (default 1e-5)")
    add_options(parser, "scanner", [raster])
    add_pulseq_options(parser, Scanner, _SHARED)
    return parser


def main(arguments: Sequence[str]) -> int:
    """Write the design and print its scan time."""
    options = build_parser().parse_args(arguments)
    from ..pipelines.mrf3d_scans import export_design

    protocol = protocol_from(options, {})
    sequence = None
    if scanner := scanner_from(options, Scanner, _SHARED):
        from ..formats.pulseq.tgas import TgasSequence, with_samples_in_fours

        protocol = with_samples_in_fours(protocol)
        sequence = TgasSequence(protocol, scanner)
    page = export_design(protocol, options.out)
    say(f"{describe(protocol)}\nDesign: {page}")
    if sequence:
        sequence.write(options.out / SEQUENCE_FILE)
        say(sequence_notice(options))
    if protocol.largest_step > 1:
        say(
            f"Warning: samples lie up to {protocol.largest_step:.2f}/FOV apart along the spiral, so a "
            f"receiver would cut off the image's edge. Give --dwell {protocol.arm.default_dwell():g}."
        )
    return 0
