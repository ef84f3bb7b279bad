"""``aslflow demo``: simulate a subject, process it, and compare the maps with the truth."""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

from .terminal import say

_MAPS = {"cbf": ("CBF, mL/100 g/min", 1), "att": ("ATT, s", 2)}  # title and decimal places


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of this command's arguments."""
    parser = argparse.ArgumentParser(
        prog="aslflow demo",
        description="Simulate a multi-delay scan with two lesions, process it, and print how far the "
        "estimated CBF and ATT are from their true values.",
    )
    add = parser.add_argument
    add(
        "out_dir",
        metavar="OUT_DIR",
        type=Path,
        help="folder for the simulated dataset (in bids/) and its results (in results/)",
    )
    add("--grid", type=int, nargs=3, metavar=("X", "Y", "Z"), help="image size in voxels (default: 64 64 32)")
    add("--random-seed", type=int, default=0, metavar="N", help="seed of the simulation (default: 0)")
    return parser


def main(arguments: Sequence[str]) -> int:
    """Run the demonstration."""
    args, start = build_parser().parse_args(arguments), time.monotonic()
    say("Simulating a six-delay PCASL scan with noise, head motion and two lesions.")

    from ..pipelines.participant import process_dataset
    from ..pipelines.settings import Settings
    from ..pipelines.simulation import compare_with_truth, simulate_dataset
    from .summary import ProgressPrinter, show_summary

    dataset = simulate_dataset(
        args.out_dir / "bids",
        "multi-delay",
        grid=args.grid,
        seed=args.random_seed,
        lesions=True,
        suppression=True,
        motion=1.0,
    )
    results = args.out_dir.absolute() / "results"
    say(f"Processing it, as `aslflow {args.out_dir / 'bids'} {args.out_dir / 'results'} participant` does.")
    (record,) = process_dataset(dataset, Settings(output_dir=results), on_progress=ProgressPrinter())
    if record.error is None:
        say(f"\n{'':19}{'region':18}{'voxels':>7}{'truth':>10}{'estimate':>10}{'RMSE':>10}")
        for (suffix, region), score in compare_with_truth(dataset, results, record).items():
            title, digits = _MAPS[suffix]
            numbers = "".join(f"{value:10.{digits}f}" for value in (score.truth, score.estimate, score.rmse))
            say(f"{title:19}{region:18}{score.voxels:7}{numbers}")
    show_summary([record], results, time.monotonic() - start)
    return int(record.error is not None)
