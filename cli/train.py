"""``aslflow train``: train the neural networks for an ASL fingerprinting schedule."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, UsageError
from ..models.scan.constants import ConstantOverrides
from .options import add_declared, positive_integer
from .terminal import progress_bar, say

_CONSTANTS = ("t1_blood", "hematocrit", "labeling_efficiency", "partition_coefficient")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of this command's arguments."""
    parser = argparse.ArgumentParser(
        prog="aslflow train",
        allow_abbrev=False,
        description="Train the neural networks for an ASL fingerprinting schedule on simulated signals, for "
        "use with --network. This is optional: the participant level trains them with the default options "
        "when it first meets a schedule.",
    )
    add = parser.add_argument
    add("source", type=Path, metavar="DESIGN_DIR_OR_SIDECAR",
        help="a folder from 'aslflow design mrf-asl', or a run's _asl.json")  # fmt: skip
    add("--out", type=Path, required=True, metavar="FILE", help="the file to write, such as network.npz")
    add("--samples", type=positive_integer, metavar="N",
        help="number of simulated fingerprints (default: 500000; Lahiri 2020 used 6000000)")  # fmt: skip
    add(
        "--noise",
        type=float,
        metavar="X",
        help="noise SD of the simulated fingerprints, as a fraction of M0 (default: 0.01)",
    )
    add(
        "--random-seed",
        type=int,
        default=0,
        metavar="N",
        help="seed of the simulation and training (default: 0)",
    )
    add(
        "--nprocs",
        type=positive_integer,
        metavar="N",
        help="number of threads (default: all the CPUs that this job may use)",
    )
    group = parser.add_argument_group("constants (use the same values as when processing the runs)")
    for name in _CONSTANTS:
        add_declared(group, name, ConstantOverrides.specification()[name])
    return parser


def main(arguments: Sequence[str]) -> int:
    """Train, write the file, and print the held-out errors."""
    args = build_parser().parse_args(arguments)
    from threadpoolctl import threadpool_limits

    from ..models.parameters import PARAMETERS
    from ..pipelines.execution.resources import available_cpus
    from ..pipelines.train import train_to_file

    try:
        constants = ConstantOverrides(**{name: getattr(args, name) for name in _CONSTANTS})
    except InputError as error:
        raise UsageError(f"An option is out of range. {error}") from error
    options = {name: value for name in ("samples", "noise") if (value := getattr(args, name)) is not None}
    # The networks are too small to gain from BLAS threads, and one thread gives the app's own result.
    with threadpool_limits(1), progress_bar("Training") as progress:
        networks = train_to_file(
            args.source,
            args.out,
            constants=constants,
            seed=args.random_seed,
            n_threads=args.nprocs or available_cpus(),
            progress=progress,
            **options,
        )
    say(
        f"Trained on {networks.samples:,} fingerprints of {len(networks.schedule)} frames. RMSE on held-out "
        "ones:"
    )
    for name, error_size in networks.held_out_rmse.items():
        say(f"  {name:<7} {error_size:<8.3g} {PARAMETERS[name].units}")
    say(f"Wrote {args.out}. To use it, give it to the participant level with --network.")
    return 0
