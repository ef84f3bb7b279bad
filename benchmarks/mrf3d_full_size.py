"""Time, memory and error of 3D fingerprinting at the size of Cao 2022: 220^3, 12 coils, 16 groups.

The scan has an inversion efficiency of 0.9, which is given, and a gradient delay of 1.4 samples, which is
estimated. It is simulated once and kept in ``--folder``. At full size, allow 12 GB of memory and of disk.
"""

from __future__ import annotations

import json
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from harness import cpu_seconds, measure_command, parser, print_table
from mrf3d_accuracy import TRAIN, map_errors, pair
from scipy import fft

from aslflow.formats.raw.arrays import read_npy
from aslflow.models.mrf3d.fft_plan import LANES, LARGEST_RADIX, plan_columns
from aslflow.models.mrf3d.lanes import empty_aligned
from aslflow.models.mrf3d.llvm_fft import transform_columns
from aslflow.models.mrf3d.options import memory_needed_gb
from aslflow.models.mrf3d.protocol import Protocol
from aslflow.models.mrf3d.toeplitz import padded_shape
from aslflow.pipelines.mrf3d_scans import SimulationOptions, simulate_scan
from aslflow.pipelines.recon import ReconOptions, ScanFiles, reconstruct

COILS, EFFICIENCY, DELAY = 12, 0.9, 1.4


@contextmanager
def log_times(log: Path, title: str) -> Iterator[Callable[[float, float], None]]:
    """Note the wall and CPU time at the start of a stage, and at each report of its progress."""

    def stamp(*_: float) -> None:
        with log.open("a") as stream:
            print(json.dumps([title, time.time(), time.process_time()]), file=stream)

    stamp()
    yield stamp


def run_recon(folder: Path, iterations: int, n_threads: int) -> None:
    """The measured process."""
    files = (folder / name for name in ("kspace.cfl", "trajectory.cfl", "flip_angles.tsv"))
    reconstruct(
        ScanFiles(*files, inversion_efficiency=EFFICIENCY, gradient_delay="auto"),
        folder / "run",
        ReconOptions(iterations=iterations),
        work_dir=folder / "run" / "work",
        n_threads=n_threads,
        progress=partial(log_times, folder / "run" / "times.jsonl"),
    )


def fft_seconds(coils: int, shape: tuple[int, ...]) -> tuple[float, float]:
    """CPU seconds of one iteration's FFTs alone, by aslflow and by SciPy, on planes that are in the cache."""
    (nx, _, nz), (px, py, pz), totals = shape, padded_shape(shape), np.zeros(2)
    for size, lines in ((py, nx * nz), (px, py * nz), (pz, px * py)):
        plane, spare = empty_aligned(size, 25 * LANES), empty_aligned(LARGEST_RADIX * LANES)
        plane.fill(0)
        own = partial(transform_columns, plane, plan_columns(size)[0], spare)
        each = [cpu_seconds(f, 50)[0] for f in (own, partial(fft.fft, plane, axis=0, overwrite_x=True))]
        totals += np.array(each) * lines / plane.shape[1]
    return tuple(2 * coils * ReconOptions().rank * totals)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--matrix", type=int, default=220)
    options.add_argument("--iterations", type=int, default=ReconOptions().iterations, help="the most to run")
    options.add_argument("--nprocs", type=int, default=2)
    options.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "aslflow-mrf3d"))
    arguments = options.parse_args()
    protocol = Protocol(train=replace(TRAIN, inversion_efficiency=EFFICIENCY), matrix=arguments.matrix)
    folder = arguments.folder / str(protocol.matrix)
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=arguments.folder.parent) as partial_folder:
            scan = Path(partial_folder, "scan")
            simulate_scan(protocol, scan, SimulationOptions(coils=COILS, gradient_delay=DELAY))
            arguments.folder.mkdir(exist_ok=True)
            scan.rename(folder)
    shutil.rmtree(run := folder / "run", ignore_errors=True)
    began = time.time()
    cost = measure_command(
        [sys.executable, __file__, "--child", folder, arguments.iterations, arguments.nprocs]
    )
    coils, *box = read_npy(next(run.glob("work/**/coil_maps.npy"))).shape
    shutil.rmtree(run / "work")

    facts = json.loads((run / "sub-01/anat/sub-01_T1map.json").read_text())
    stamps = map(json.loads, (run / "times.jsonl").read_text().splitlines())
    times = np.array([seconds for title, *seconds in stamps if title.endswith("iterations")]) - [began, 0]
    start, end = times[[0, facts["Iterations"]]]
    each, ffts = (end - start) / facts["Iterations"], fft_seconds(coils, tuple(box))
    whole = np.array([cost.wall_s, cost.cpu_s])
    rows = [["Set-up", *start], ["One iteration", *each], ["Matching and writing", *whole - end]]
    rows += [["An iteration's FFTs alone", "", ffts[0]], ["The same FFTs by SciPy", "", ffts[1]]]
    print_table(
        [f"{protocol.matrix}^3, {arguments.nprocs} threads", "Wall s", "CPU s"], [*rows, ["All", *whole]]
    )
    shape = (COILS, protocol.n_groups, len(TRAIN), len(protocol.spiral))
    rows = [
        ["Wall time, min", "at most 30", cost.wall_s / 60],
        ["Peak memory, GiB", "at most 12", cost.peak_gb],
        ["Estimated beforehand, GiB", "", memory_needed_gb(protocol.matrix, shape, ReconOptions())],
        ["T1 / T2 error", "", pair(map_errors(folder, run))],
        [f"Gradient delay, samples (truth {DELAY})", "", facts["GradientDelay"]],
        ["Iterations", "", facts["Iterations"]],
        ["Virtual coils", "", coils],
        ["Voxels that hold the object", "", " x ".join(map(str, box))],
        ["Warnings", "", ", ".join(facts["WarningCodes"]) or "none"],
    ]
    print_table(["", "Limit", "Measured"], rows)


if __name__ == "__main__":
    run_recon(Path(sys.argv[2]), *map(int, sys.argv[3:])) if sys.argv[1:2] == ["--child"] else main()
