"""Two real scans, from BIDS to report, beside an earlier revision of this repository on the same machine."""

from __future__ import annotations

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from harness import ASLFLOW, measure_command, parser, print_table

CHECKOUT = Path(__file__).resolve().parents[1]
SCANS = ("siemens_pcasl2d_multipld", "ds000240_pcasl3d_t1w")


def main() -> None:
    """The two versions take turns, after a run each that compiles. 0.1.0 needs SimpleITK."""
    options = parser(__doc__)
    options.add_argument("--revision", default="a4daa5d", help="default: that of 0.2.0")
    options.add_argument("--repeats", type=int, default=3)
    options.add_argument("--scans", nargs="+", choices=SCANS, default=SCANS)
    chosen, rows = options.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        earlier = Path(folder, "earlier", "aslflow")
        earlier.mkdir(parents=True)
        archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", chosen.revision])
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        versions = ({**os.environ, "PYTHONPATH": str(earlier.parent)}, os.environ)
        for scan in chosen.scans:
            costs = [
                measure_command(
                    [*ASLFLOW, chosen.data / "real" / scan, tempfile.mkdtemp(dir=folder), "participant"],
                    env=environment,
                    cwd=folder,
                )
                for environment in versions * (chosen.repeats + 1)
            ]
            table = np.array([(cost.wall_s, cost.cpu_s, cost.peak_gb) for cost in costs[2:]])
            before, now = np.median(table.reshape(-1, 2, 3), axis=0)
            rows.append([scan, *before.tolist(), *now.tolist(), float(now[0] / before[0])])
    header = ("Scan", "Earlier: wall s", "CPU s", "Peak GB", "Now: wall s", "CPU s", "Peak GB", "Wall ratio")
    print_table(header, rows)


if __name__ == "__main__":
    main()
