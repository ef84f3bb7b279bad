"""Time and memory of 3D fingerprinting at the size of Cao 2022: 220^3, 12 coils, 16 groups.

The whole workflow runs on one thread with two iterations, and needs 12 GB of memory and 8 GB of disk.
"""

from __future__ import annotations

import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from harness import measure_command, parser, print_table

from aslflow.formats.mrf3d.simulated import write_scan
from aslflow.models.mrf3d import phantom
from aslflow.models.mrf3d.epg import fisp_signals
from aslflow.models.mrf3d.fourier import Nufft
from aslflow.models.mrf3d.memory import memory_needed_gb
from aslflow.models.mrf3d.protocol import Protocol
from aslflow.models.mrf3d.sequence import PulseTrain, default_flip_angles
from aslflow.pipelines.mrf3d_scans import brain_phantom
from aslflow.pipelines.recon import ReconOptions, ScanFiles, reconstruct

COILS, ITERATIONS, PHANTOM_SIZE = 12, 2, 64


def write_data(folder: Path, protocol: Protocol) -> tuple[int, ...]:
    """Noise in every sample, and a coarse brain in the central ones: cost does not depend on detail."""
    trajectory = protocol.trajectory() * np.float32(protocol.matrix / PHANTOM_SIZE)
    central = int(np.sum(np.abs(protocol.spiral) * protocol.matrix < PHANTOM_SIZE / 2))
    nufft = Nufft(trajectory[..., :central], PHANTOM_SIZE)
    signals = fisp_signals(protocol.train, phantom.T1, phantom.T2)[:, 1] * phantom.PD[:, None]
    fractions = brain_phantom(PHANTOM_SIZE // 2).fractions
    shape = (COILS, *trajectory.shape[1:])
    kspace = np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    kspace *= 0.05
    for samples, coil_map in zip(kspace, phantom.coil_sensitivities(COILS, PHANTOM_SIZE), strict=True):
        for fraction, signal in zip(fractions, signals, strict=True):
            samples[..., :central] += signal[:, None] * nufft.forward(fraction * coil_map)
    write_scan(folder, "bart", kspace, protocol)
    return shape


@contextmanager
def log_times(log: Path, title: str) -> Iterator[Callable[[float, float], None]]:
    """Note the CPU time at the start of a stage, and at each report of its progress."""

    def stamp(*_: float) -> None:
        with log.open("a") as stream:
            print(json.dumps([title, time.process_time()]), file=stream)

    stamp()
    yield stamp


def run_recon(folder: Path) -> None:
    """The measured process."""
    stamps = partial(log_times, folder / "times.jsonl")
    scan = ScanFiles(folder / "kspace.cfl", folder / "trajectory.cfl", folder / "flip_angles.tsv")
    reconstruct(scan, folder / "out", ReconOptions(iterations=ITERATIONS), n_threads=1, progress=stamps)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--matrix", type=int, default=220)
    matrix = options.parse_args().matrix
    protocol = Protocol(train=PulseTrain.from_settings({"flip_angles": default_flip_angles()}), matrix=matrix)
    with tempfile.TemporaryDirectory() as name:
        shape = write_data(Path(name), protocol)
        cost = measure_command([sys.executable, __file__, "--child", name])
        stamps = [json.loads(line) for line in Path(name, "times.jsonl").read_text().splitlines()]
    start, *_, end = (seconds for title, seconds in stamps if title.endswith("iterations"))
    each, default = (end - start) / ITERATIONS, ReconOptions().iterations
    rows = [
        ["Set-up, CPU s", "", start],
        ["One iteration, CPU s", "", each],
        ["Matching and writing, CPU s", "", cost.cpu_s - end],
        [f"Whole run of {ITERATIONS} iterations, CPU s", "", cost.cpu_s],
        ["Peak memory, GiB", "at most 12", cost.peak_gb],
        ["Estimated beforehand, GiB", "", memory_needed_gb(matrix, shape, ReconOptions())],
        [
            f"{default} iterations, CPU min (extrapolated)",
            "",
            (cost.cpu_s + (default - ITERATIONS) * each) / 60,
        ],
    ]
    print_table([f"{matrix}^3", "Limit", "Measured"], rows)


if __name__ == "__main__":
    run_recon(Path(sys.argv[2])) if sys.argv[1:2] == ["--child"] else main()
