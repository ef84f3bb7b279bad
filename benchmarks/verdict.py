"""False alarms on varied clean simulations, and the grades of the real scans."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from harness import parser, print_table

from aslflow.formats import RunRecord
from aslflow.pipelines import Settings, process_dataset, simulate_dataset

KINDS = ("single-delay", "multi-delay", "pasl", "time-encoded")
GRIDS = ((20, 24, 12), (24, 28, 14), (28, 28, 18), (32, 36, 16))


def clean_options(seed: int) -> dict[str, Any]:
    """Draw the options of a faultless scan, with random readout, dispersion, arteries, noise and motion."""
    rng = np.random.default_rng(seed)
    return {
        "kind": KINDS[seed % len(KINDS)],
        "grid": GRIDS[rng.integers(len(GRIDS))],
        "noise": float(rng.uniform(0.0003, 0.0015)),
        "motion": float(rng.choice([0, 0.3, 0.8])),
        "repeats": int(rng.integers(8, 21) if seed % len(KINDS) == 0 else rng.integers(2, 7)),
        "slice_time": [None, 0.03][rng.integers(2)],
        "suppression": bool(rng.integers(2)),
        "lesions": bool(rng.integers(2)),
        "dispersion": float(rng.uniform(0, 0.25)),
        "labeling_noise": float(rng.uniform(0, 0.08)),
        "arteries": float(rng.uniform(0, 0.01)),
        "seed": seed,
    }


def processed(bids: Path, out: Path) -> RunRecord:
    """Process a dataset's only run, in this process."""
    return process_dataset(bids, Settings(output_dir=out, ignore=("anat",)), nprocs=1, plugin="Linear")[0]


def verdict(record: RunRecord) -> tuple[str, str]:
    """Return the grade, and the codes of its reasons and of the warnings."""
    found = [*record.facts.get("GradeReasons", ()), *record.facts.get("Warnings", ())]
    return record.facts.get("Grade", "refused"), ", ".join(dict.fromkeys(message.code for message in found))


def main() -> None:
    """Print the simulations that drew an alarm, and then the real scans."""
    options = parser(__doc__)
    options.add_argument("--count", type=int, default=50)
    options.add_argument("--first", type=int, default=0, help="seed")
    options.add_argument("--no-real", action="store_true")
    args = options.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, alarms = Path(name), []
        for seed in range(args.first, args.first + args.count):
            bids = simulate_dataset(folder / f"bids{seed}", **clean_options(seed))
            if (found := verdict(processed(bids, folder / f"out{seed}"))) != ("good", ""):
                alarms.append((clean_options(seed), *found))
        print(f"{len(alarms)} of {args.count} clean simulations drew a warning or a grade below good.\n")
        print_table(["Simulation", "Grade", "Codes"], alarms)
        scans = [] if args.no_real else sorted((args.data / "real").iterdir())
        rows = [(scan.name, *verdict(processed(scan, folder / scan.name))) for scan in scans]
        print_table(["Scan", "Grade", "Codes"], rows)


if __name__ == "__main__":
    main()
