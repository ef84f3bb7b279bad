"""``aslflow recon``: T1, T2 and proton density from raw 3D fingerprinting data."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .mrf3d_options import INVERSION_OPTION, SEQUENCE_OPTIONS, Option, add_options, fields_of
from .options import gigabytes, positive_integer
from .terminal import progress_bar, say


def sides(kind: type, text: str) -> Any:
    """One number, or one for each axis."""
    try:
        numbers = tuple(map(kind, re.split("[x,]", text)))
    except ValueError:
        raise argparse.ArgumentTypeError(f"give one number, or three as 220x220x160, not {text!r}") from None
    return numbers if len(numbers) > 1 else numbers[0]


_SCAN_OPTIONS: tuple[Option, ...] = (
    ("--trajectory", Path, "FILE", ".cfl within +-N/2, or .mat (k_3d) or .npy within +-0.5"),
    ("--matrix", partial(sides, int), "N", "voxels along each side, or as 220x220x160"),
    ("--fov", partial(sides, float), "MM", "field of view along each side, or as 220x220x160"),
    ("--fov-shift", str, "HOW", "apply or done: moving the data to an off-centre FOV (default auto)"),
    ("--groups", str, "LIST", "use only these groups, as 1-4,9 (default: all)"),
    ("--gradient-delay", str, "SAMPLES", "how late the gradients are, or auto to estimate it (the default)"),
    *SEQUENCE_OPTIONS,
    INVERSION_OPTION,
    ("--dwell", float, "S", "time between samples; needed with --b0"),
    ("--b0", Path, "NIFTI", "frequency offset in Hz, on any grid"),
    ("--b1", Path, "NIFTI", "flip angle relative to the nominal one, as a ratio or in percent, on any grid"),
)
_METHOD_OPTIONS: tuple[Option, ...] = (
    ("--method", str, "NAME", "subspace (default) or sliding-window"),
    ("--iterations", int, "N", "the most to run (default 40)"),
    ("--tolerance", float, "X", "stop when 5 iterations shrink the step by less (default 0.1; 0: never)"),
    ("--regularization", float, "X", "weight of the low-rank penalty, relative to the noise (default 0.2)"),
    ("--block-size", int, "N", "side of the low-rank blocks in voxels (default 8)"),
    ("--rank", int, "N", "temporal basis functions (default 5)"),
    ("--virtual-coils", int, "N", "most coils to keep (default 12)"),
    ("--b0-interpolation", str, "NAME", "least-squares (default) or linear"),
)


def build_parser() -> argparse.ArgumentParser:
    """The command's options."""
    parser = argparse.ArgumentParser(
        prog="aslflow recon",
        description="Reconstruct T1, T2 and proton density from 3D spiral-projection fingerprinting. "
        "A stopped run resumes when the command is repeated. Validated in simulation only.",
    )
    parser.add_argument(
        "kspace", type=Path, metavar="KSPACE", help="ISMRMRD (.h5, .mrd), BART (.cfl) or .npy"
    )
    parser.add_argument("output_dir", type=Path, metavar="OUT_DIR", help="folder for the BIDS derivatives")
    add_options(
        parser, "scan (default: from an ISMRMRD file, or a design.json beside the trajectory)", _SCAN_OPTIONS
    )
    add_options(parser, "reconstruction", _METHOD_OPTIONS)
    add = parser.add_argument_group("naming and running").add_argument
    add("--participant-label", "--participant_label", metavar="LABEL", help="default: KSPACE's sub-, else 01")
    add("--session-label", metavar="LABEL", help="default: KSPACE's ses-, if any")
    add(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="kept afterwards (default: hidden in OUT_DIR, removed)",
    )
    add(
        "--nprocs",
        "--omp-nthreads",
        type=positive_integer,
        metavar="N",
        help="threads (default: the job's CPUs)",
    )
    add("--mem", type=gigabytes, help="refuse to need more than this, as 16G or in MB (default: the job's)")
    return parser


def main(arguments: Sequence[str]) -> int:
    """Reconstruct one scan."""
    options = build_parser().parse_args(arguments)
    from ..pipelines.recon import ReconOptions, ScanFiles, reconstruct

    result = reconstruct(
        ScanFiles(**fields_of(ScanFiles, vars(options))),
        options.output_dir,
        ReconOptions(**fields_of(ReconOptions, vars(options))),
        subject=options.participant_label,
        session=options.session_label,
        work_dir=options.work_dir,
        n_threads=options.nprocs,
        memory_gb=options.mem,
        progress=progress_bar,
    )
    for kind, messages in (("note", result.facts["Notes"]), ("warning", result.facts["Warnings"])):
        for message in messages:
            say(f"{kind}: {message}")
    say(f"Maps: {result.maps['T1map'].parent}\nReport: {result.report}")
    return 0
