"""``aslflow design``: the best protocol for a scan time, or the score of one that you have."""

from __future__ import annotations

import argparse
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import AslflowError, UsageError
from ..models.design.fingerprint_options import FingerprintOptions
from ..models.design.kinetic_options import KineticOptions, PaslOptions, PcaslOptions
from ..models.design.options import PHYSIOLOGY, PRIOR, SCAN, SEARCH, DesignOptions
from ..models.pulses.scanner import AslScanner
from ..options import parse_numbers
from .options import positive_integer
from .pulseq_options import add_pulseq_options, scanner_from, sequence_notice
from .terminal import progress_bar, say

_FAMILIES: dict[type[DesignOptions], str] = {
    PcaslOptions: "sequential or time-encoded PCASL; takes the options of oxasl_optpcasl",
    PaslOptions: "multi-TI PASL",
    FingerprintOptions: "ASL fingerprinting",
}


def build_parser() -> argparse.ArgumentParser:
    """The command's options."""
    parser = argparse.ArgumentParser(
        prog="aslflow design",
        allow_abbrev=False,
        description="Find the protocol that measures best in a given scan time, or score your own.",
        epilog="'aslflow design FAMILY --help' lists a family's options.",
    )
    parser.add_argument("--serve", action="store_true", help="serve the PCASL designer page on this computer")
    parser.add_argument("--port", type=int, default=0, metavar="N", help="its port (default: any free one)")
    parser.add_argument("--no-browser", action="store_true", help="only print its address")
    commands = parser.add_subparsers(title="families", metavar="FAMILY")
    for family, summary in _FAMILIES.items():
        command = commands.add_parser(family.family, help=summary, description=f"Design {summary}.")
        command.allow_abbrev = False
        command.set_defaults(family=family)
        _add_common_options(command, family)
        _add_design_options(command, family)
        if family.labeling == "PCASL":
            add_pulseq_options(command, AslScanner)
    commands.add_parser(
        "mrf3d", help="3D spiral-projection fingerprinting for T1 and T2"
    )  # has its own module
    return parser


def _add_common_options(parser: argparse.ArgumentParser, family: type[DesignOptions]) -> None:
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", required=family is FingerprintOptions,
        help="folder for the design's files")  # fmt: skip
    add("--preset", choices=list(family.presets), help="a paper's options, of which you may override any")
    add("--sidecar", type=Path, metavar="FILE",
        help="your protocol, as a BIDS _asl.json or a design folder; it sets the scan time")  # fmt: skip
    add("--cost", action="store_true", help="only score the given protocol")
    add("--nprocs", type=positive_integer, metavar="N", help="searches at once (default: all allowed CPUs)")
    add("--debug", action="store_true", help="show where an error arose")


def _add_design_options(parser: argparse.ArgumentParser, family: type[DesignOptions]) -> None:
    groups = {name: parser.add_argument_group(name.lower()) for name in (SCAN, SEARCH, PRIOR, PHYSIOLOGY)}
    for name, spec in family.specification().items():
        details: dict[str, Any] = {"action": argparse.BooleanOptionalAction, "help": spec.help}
        if spec.kind is not bool:
            default = spec.show(spec.default)
            remarks = "; ".join(filter(None, (spec.unit, default and f"default: {default}")))
            details = {
                "metavar": "|".join(map(str, spec.choices)) or ("N" if spec.kind is int else "X"),
                "nargs": "+" if spec.kind is tuple else None,
                "help": f"{spec.help} ({remarks})" if remarks else spec.help,
            }
        groups[spec.group].add_argument(*spec.flags, dest=name, **details)
    if issubclass(family, KineticOptions):
        groups[PHYSIOLOGY].add_argument("-f", metavar="X", help="CBF in mL/g/s, such as 50/6000")


def _values(args: argparse.Namespace) -> dict[str, Any]:
    """The design options that were typed."""
    typed = {name: getattr(args, name) for name in args.family.specification()}
    words = {
        name: " ".join(v) if isinstance(v, list) else str(v) for name, v in typed.items() if v is not None
    }
    values = args.family.parse(words)
    if getattr(args, "f", None) is not None:
        from ..models.kinetics.model import CBF_PER_FLOW

        flow = parse_numbers(args.f, "-f")
        if "cbf" in values or len(flow) != 1 or not 1 <= flow[0] * CBF_PER_FLOW <= 500:
            raise UsageError(
                f"-f is {args.f}; give either -f in mL/g/s (50/6000) or --cbf in mL/100 g/min (50)."
            )
        values["cbf"] = round(flow[0] * CBF_PER_FLOW, 9)
    return values


def main(arguments: Sequence[str]) -> int:
    """Design or score a protocol and print its summary, or serve the designer page."""
    parser = build_parser()
    args = parser.parse_args(arguments)
    if args.serve == ("family" in args):
        parser.error("give either a family (pcasl, pasl, mrf-asl, mrf3d) or --serve")
    if args.serve:
        from .design_server import serve

        return serve(args.port, open_browser=not args.no_browser)
    try:
        _design(args)
    except AslflowError:
        if args.debug:
            traceback.print_exc()
        raise
    return 0


def _design(args: argparse.Namespace) -> None:
    values, scanner = _values(args), scanner_from(args, AslScanner)
    from ..formats.design.protocols import PAGE_FILE, check_destination
    from ..pipelines.design import design_request, run_design
    from ..pipelines.execution.resources import available_cpus
    from ..reports.design.summary import text_summary

    request = design_request(
        args.family, preset=args.preset, sidecar=args.sidecar, score_only=args.cost, pulseq=scanner, **values
    )
    if args.out and args.sidecar:
        check_destination(args.out, args.sidecar)
    with progress_bar("Searching") as progress:
        design = run_design(request, args.out, nprocs=args.nprocs or available_cpus(), on_progress=progress)
    say(text_summary(design))
    say(f"Design: {args.out / PAGE_FILE}" if args.out else "Add --out DIR to keep the design's files.")
    if scanner:
        say(sequence_notice(args, design.options.scan_nslices))
    say("DONE")
