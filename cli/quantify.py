"""``aslflow quantify``: process one NIfTI series, with its timing given by oxford_asl's flags."""

from __future__ import annotations

import argparse
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path

from ..errors import UsageError
from ..options import parse_numbers
from . import app, options
from .terminal import announce, say

# Flags of oxford_asl that aslflow lacks, and what to do instead.
_INSTEAD = {
    "--spatial": "multi-delay fits use a spatial prior by default, and --no-spatial-prior turns it off",
    "--fixbolus": "the bolus duration is always fixed",
    "--csf": "the ventricles are segmented from the T1w image given with -s",
    "--fslanat": "give the T1w with -s, or fMRIPrep's outputs with --derivatives",
    "--sbrain": "give the whole-head T1w image with -s",
    "--taus": "give the list to --bolus",
    "--fmap": "field maps need a BIDS dataset, which `aslflow import` can create",
}
_CALIBRATIONS = {"voxel": "voxelwise", "single": "csf"}
_SAME_OPTION = {"alpha": "labeling_efficiency", "t1": "t1_tissue", "t1b": "t1_blood"}


def _image(text: str) -> Path:
    """Return the absolute path of an image, for argparse. As in FSL, the extension may be omitted."""
    found = (
        [text]
        if Path(text).is_file()
        else [text + end for end in (".nii.gz", ".nii") if Path(text + end).is_file()]
    )
    if len(found) != 1:
        raise argparse.ArgumentTypeError(
            f"{text} exists as both .nii and .nii.gz; add the extension" if found else f"{text} is not a file"
        )
    return Path(found[0]).absolute()


def _numbers(flag: str) -> Callable[[str], tuple[float, ...]]:
    """Return an argparse type that parses a list of numbers for this flag."""

    def numbers(text: str) -> tuple[float, ...]:
        try:
            return parse_numbers(text, flag)
        except UsageError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return numbers


def build_parser() -> argparse.ArgumentParser:
    """Return a parser of oxford_asl's flags, followed by the options of the participant level."""
    parser = argparse.ArgumentParser(
        prog="aslflow quantify",
        usage="aslflow quantify -i ASL -o OUT --iaf tc --casl --plds S,S --bolus S [-c M0 --tr S] ...",
        description="Compute maps and a report from one NIfTI series, using oxford_asl's flags. Times are in "
        "seconds, except for --te.",
        epilog="The exit status is 0 on success, 1 if the data cannot be used, and 2 for invalid arguments, "
        "which include any oxford_asl flag that aslflow does not support.",
        allow_abbrev=False,
    )
    add = parser.add_argument_group("images").add_argument
    add(
        "-i", dest="asl", required=True, type=_image, metavar="ASL", help="the ASL series, without M0 volumes"
    )
    add(
        "-o",
        dest="output_dir",
        required=True,
        type=Path,
        metavar="OUT",
        help="folder for the maps and the report",
    )
    add("-m", dest="mask", type=_image, metavar="MASK", help="a brain mask (default: computed)")
    add("-s", dest="structural", type=_image, metavar="T1W", help="a whole-head T1w image")
    add(
        "-c",
        dest="m0",
        type=_image,
        metavar="M0",
        help="the calibration (M0) image; without it, CBF is in arbitrary units",
    )
    add(
        "--cblip",
        type=_image,
        metavar="M0",
        help="a calibration image with reversed phase encoding, for distortion correction",
    )
    add = parser.add_argument_group("the protocol").add_argument
    add("--casl", action="store_true", help="the labeling is PCASL (default: PASL)")
    add(
        "--iaf",
        choices=("diff", "tc", "ct"),
        help="the volumes are differences (diff, the default), or pairs with the label first (tc) or the "
        "control first (ct)",
    )
    add(
        "--ibf",
        choices=("rpt", "tis"),
        help="the delays are acquired in turn (rpt), or all repeats of each together (tis) (default: "
        "inferred from the images)",
    )
    for flag, text in (
        ("--plds", "post-labeling delays"),
        ("--tis", "inversion times; for PCASL, the post-labeling delay plus the label duration"),
        ("--bolus", "label duration, or PASL's bolus cut-off time; one value, or one per delay"),
        ("--rpts", "number of repeats at each delay (default: the same at all delays)"),
        ("--tes", "echo times, if there are several; the echoes of a volume must be consecutive"),
    ):
        add(flag, type=_numbers(flag), default=(), metavar="X[,X...]", help=text)
    add("--fa", type=float, metavar="DEGREES", help="flip angle of a Look-Locker readout")
    add("--calib-fa", type=float, metavar="DEGREES", help="with --fa: flip angle of the calibration image")
    add("--slicedt", type=float, metavar="S", help="time between ascending slices (default: a 3D readout)")
    add(
        "--sliceband",
        type=options.positive_integer,
        metavar="N",
        help="slices in each band of a multiband readout",
    )
    add("--tr", type=float, metavar="S", help="TR of the calibration image")
    add("--te", type=float, metavar="MS", help="echo time in milliseconds, which --cmethod single needs")
    add(
        "--asl-tr",
        type=float,
        metavar="S",
        help="TR of the ASL series; only the two-stage estimator needs it",
    )
    add(
        "--pedir",
        metavar="DIR",
        help="with --cblip: the series' phase encoding direction, x, y, z, -x, -y or -z",
    )
    add("--echospacing", type=float, metavar="S", help="with --cblip: the effective echo spacing")
    add(
        "--trust-order",
        action="store_true",
        help="accept --iaf and --ibf even if the image intensities contradict them",
    )
    add = parser.add_argument_group("the analysis").add_argument
    add(
        "--cmethod",
        choices=_CALIBRATIONS,
        help="calibrate each voxel by its own M0 (voxel, the default), or by the M0 of CSF (single, "
        "which needs -s and --te)",
    )
    add("--cgain", type=float, metavar="X", help="gain of the series relative to the calibration image")
    add(
        "--alpha",
        type=float,
        metavar="X",
        help="labeling efficiency, including any loss to background suppression",
    )
    add("--t1", metavar="S", help="tissue T1 (default: 1.3)")
    add("--t1b", type=float, metavar="S", help="blood T1 (default: 1.65, for 3 T)")
    add(
        "--wp",
        action="store_true",
        help="use the white paper's formula (Alsop 2015); the same as --estimator consensus",
    )
    add("--mc", action="store_true", help="correct motion (default: off, as in oxford_asl)")
    options.add_processing_options(parser)
    options.add_running_options(parser)
    return parser


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments, and translate oxford_asl's flags to aslflow's equivalent options."""
    words = list(arguments)
    # argparse would take the direction -y for a flag.
    if "--pedir" in words[:-1] and re.fullmatch(r"-[xyz]", words[(at := words.index("--pedir")) + 1]):
        words[at : at + 2] = [f"--pedir={words[at + 1]}"]
    args, unknown = build_parser().parse_known_args(words)
    if unknown:
        flags = [word.partition("=")[0] for word in unknown if word.startswith("-")] or unknown
        named = ", ".join(f"{flag} ({_INSTEAD[flag]})" if flag in _INSTEAD else flag for flag in flags)
        raise UsageError(
            f"aslflow quantify does not support {named}. Remove {'it' if len(flags) == 1 else 'them'}."
        )
    for theirs, ours in _SAME_OPTION.items():
        if getattr(args, theirs) is not None:
            if getattr(args, ours) is not None:
                raise UsageError(
                    f"--{theirs} and --{ours.replace('_', '-')} set the same thing. Give only one of them."
                )
            setattr(args, ours, getattr(args, theirs))
    if args.cmethod == "voxel" and args.calibration == "csf":
        raise UsageError("--cmethod and --calibration set the same thing. Give only one of them.")
    args.calibration = _CALIBRATIONS.get(args.cmethod, args.calibration)
    if args.calibration == "csf" and not (args.m0 and (args.te is not None or args.tes)):
        raise UsageError(
            "Calibration by CSF needs the calibration image (-c) and the echo time (--te, in milliseconds)."
        )
    if args.cgain is not None:
        if not args.cgain > 0:
            raise UsageError(f"--cgain is {args.cgain:g}; it must be above 0.")
        if args.m0_scale != 1:
            raise UsageError("--cgain and --m0-scale set the same thing. Give only one of them.")
        if not args.m0:
            raise UsageError("--cgain scales the calibration image, but there is none. Add -c.")
        args.m0_scale = args.cgain
    if args.wp:
        if args.estimator not in ("auto", "consensus"):
            raise UsageError(
                f"--wp selects the consensus estimator, which contradicts --estimator {args.estimator}. Give "
                "only one of them."
            )
        args.estimator = "consensus"
    if not args.mc:
        args.ignore = [*args.ignore, "motion"]
    return args


def main(arguments: Sequence[str]) -> int:
    """Quantify one series."""
    args, start = _parse(arguments), time.monotonic()
    announce(f"quantifying {args.asl}")
    settings, running = options.settings_from(args), app.running_from(args)
    app.exit_on_sigterm()

    from ..formats.bids.typed_scan import TypedScan

    scan = TypedScan(
        **{field.name: getattr(args, field.name) for field in fields(TypedScan)} | {"calibration": args.m0}
    )

    from ..pipelines.participant import write_graph
    from ..pipelines.quantifying import INPUT_FOLDER, quantify
    from .summary import show_summary

    if not args.mc:
        say("note: Head motion is not corrected. Add --mc to correct it.")
    kinds = {"quantify-assumed": "note", "import-order-unchecked": "note"}
    record = quantify(
        scan, settings, on_message=lambda text: say(f"{kinds.get(text.code, 'warning')}: {text}"), **running
    )
    if args.write_graph and record.error is None:
        say(f"Graph: {write_graph(args.output_dir / INPUT_FOLDER, record.source, settings)}")
    show_summary([record], args.output_dir, time.monotonic() - start)
    return int(record.error is not None)
