"""The time of the whole command, including the report, beside that of a SciPy loop for the fit alone."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

from harness import ASLFLOW, measure_command, parser, print_table
from scipy_baseline import scipy_seconds_per_voxel

from aslflow.formats.bids.reader import read_run
from aslflow.formats.io.images import load_image
from aslflow.models.estimators.contract import FitInput
from aslflow.models.preprocessing.subtraction import pair_volumes


def loop_seconds(dataset: Path, out: Path) -> tuple[float, int]:
    """Return the loop's CPU seconds for the whole brain, extrapolated from a sample, and the voxel count."""
    run = read_run(dataset / "sub-01/perf/sub-01_asl.nii.gz")
    mask, series, m0 = (
        load_image(out / f"sub-01/perf/sub-01_desc-{ending}.nii.gz").data
        for ending in ("brain_mask", "preproc_asl", "calibration_M0map")
    )
    mask, timing = (mask > 0) & (m0 > 0), run.acquisition
    differences = series[mask][:, timing.indices("control")] - series[mask][:, timing.indices("label")]
    data = FitInput(
        mask=mask,
        constants=run.constants(),
        differences=differences * run.constants().partition_coefficient / m0[mask][:, None],
        difference_timing=pair_volumes(timing).timing,
    )
    return scipy_seconds_per_voxel(data, 1500) * len(differences), len(differences)


if __name__ == "__main__":
    dataset = parser(__doc__).parse_args().data / "real/siemens_pcasl2d_multipld"
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/numba"}
        costs = {
            name: measure_command([*ASLFLOW, dataset, f"{folder}/{name}", "participant"], env=environment)
            for name in ("First run after installing", "Later runs")
        }
        loop, voxels = loop_seconds(dataset, Path(folder, "Later runs"))
    print(f"SciPy loop: {loop:.0f} CPU s for {voxels:,} voxels. Limit: 8 times faster, in under 1 GB.\n")
    rows = [(name, cost.cpu_s, cost.wall_s, loop / cost.cpu_s, cost.peak_gb) for name, cost in costs.items()]
    help_cost = measure_command([*ASLFLOW, "--help"])
    rows.append(("`aslflow --help`", help_cost.cpu_s, help_cost.wall_s, "", help_cost.peak_gb))
    print_table(("Whole command", "CPU s", "Wall s", "Times faster than the loop", "Peak GB"), rows)
