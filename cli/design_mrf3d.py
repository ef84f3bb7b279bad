"""``aslflow design mrf3d``: design a spiral-projection fingerprinting protocol."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..formats.pulseq.files import SEQUENCE_FILE
from ..models.pulses.scanner import Scanner
from .design import add_pulseq_options, scanner_from, sequence_notice
from .mrf3d_options import add_options, add_protocol_options, describe, protocol_from
from .terminal import say

# Scanner limits that shape the spiral, and so apply even without --pulseq.
_SHARED = ("max_gradient", "max_slew", "gradient_raster")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of this command's arguments."""
    parser = argparse.ArgumentParser(
        prog="aslflow design mrf3d",
        description="Design the spirals, rotations and flip angles of a 3D fingerprinting scan.",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="folder for the design's files"
    )
    add_protocol_options(parser, matrix=220)
    raster = ("--gradient-raster", float, "S", "gradient raster time in seconds (default: 1e-5)")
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
            f"Warning: Samples are up to {protocol.largest_step:.2f}/FOV apart along the spiral, which "
            "exceeds the Nyquist limit of 1/FOV. The receiver's filter would cut off the edge of the image. "
            f"Give --dwell {protocol.arm.default_dwell():g}."
        )
    return 0
