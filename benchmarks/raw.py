"""ASL from raw k-space: CBF against the same simulation in image space, the cost, and BART beside both.

The full-size scan needs 7 GB of disk. Give ``--only`` to run one of the two parts.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import ASLFLOW, measure_command, parser, print_table

from aslflow.formats.design.raw_scan import open_raw_scan
from aslflow.formats.design.sequence import read_sequence
from aslflow.formats.raw.arrays import read_cfl, write_cfl

SLICES = "--scan-nslices {} --scan-slicedt 0.04"
TYPED = f"pcasl --cost --att-step 0.1 {SLICES.format(3)} --scan-duration 240"
DESIGNS = {
    "PCASL": f"{TYPED} --scan-plds 0.5,1,1.5,2 --scan-lds 1.8 --scan-suppression 2",
    "Time-encoded": f"{TYPED} --protocol hadamard --scan-plds 0.2 --scan-lds 0.5",
    "Fingerprinting": f"mrf-asl --search random {SLICES.format(6)}",
}
RUN = "sub-01/perf/sub-01"
COMPARED_VOLUMES = 17  # the M0 and two repeats
ENOUGH_ITERATIONS = 20  # of BART's conjugate gradients
# Runs aslflow, and saves the CPU seconds of its main thread, which does all that is not done in parallel.
TIMED = (
    "import pathlib, sys, time; from aslflow.cli.main import main; code = main(sys.argv[2:]); "
    "pathlib.Path(sys.argv[1]).write_text(str(time.thread_time())); sys.exit(code)"
)


def aslflow(*words: object) -> None:
    subprocess.run([*ASLFLOW, *map(str, words)], check=True, stdout=subprocess.DEVNULL)


def load(folder: Path, ending: str) -> np.ndarray:
    return nib.load(folder / f"{RUN}_{ending}.nii.gz").get_fdata()


def prepare(root: Path, kind: str, options: str = "") -> tuple[Path, Path, Path]:
    """The folders of a design, its simulation and the import. What an earlier call made is kept."""
    design, case = root / kind, root / f"{kind}{options.replace(' ', '')}-scan"
    if not design.exists():
        aslflow("design", *DESIGNS[kind].split(), "--pulseq", "--nprocs", 1, "--out", design)
    if not (case / "bids").exists():
        aslflow("simulate", "raw", case / "sim", "--design", design, *options.split())
        words = ["import", case / "sim/raw.h5", case / "bids", "--sequence", design, "--nprocs", 2]
        measured = measure_command([sys.executable, "-c", TIMED, case / "serial.txt", *words])
        (case / "cost.json").write_text(json.dumps(vars(measured)))
    return design, case / "sim", case / "bids"


def accuracy(root: Path) -> None:
    rows = []
    for kind in DESIGNS:
        _, sim, bids = prepare(root, kind, "--coils 32" if kind == "Fingerprinting" else "")
        for dataset in (sim, bids):
            aslflow(dataset, f"{dataset}-out", "participant", "--nprocs", 1)
        for tissue in ("GM", "WM"):
            pure = load(sim / "derivatives/truth", f"label-{tissue}_probseg") > 0.8
            folders = sim / "derivatives/truth", Path(f"{sim}-out"), Path(f"{bids}-out")
            (true, images, raw), att = ([load(f, n)[pure].mean() for f in folders] for n in ("cbf", "att"))
            flows = (f"{value:.1f}" for value in (true, images, raw))
            rows.append([kind, tissue, *flows, f"{raw / images - 1:+.1%}", *(f"{one:.3f}" for one in att)])
    header = ["Scan", "Tissue", "True CBF", "CBF from images", "CBF from k-space", "Difference"]
    print_table([*header, "True ATT, s", "ATT from images", "ATT from k-space"], rows)


def bart(folder: Path, design: Path, sim: Path, volumes: list[int]) -> dict[str, tuple[np.ndarray, float]]:
    """The middle slice of these volumes, the first of which is M0, and CPU seconds, by two methods of BART.

    BART is given the true gradient delay, which it cannot estimate for a spiral. It has no B0 correction.
    """
    folder.mkdir(exist_ok=True)
    scan = open_raw_scan(sim / "raw.h5", read_sequence(design), None)
    layout, read = scan.sequence.layout, scan.readouts.read
    spiral = layout.spiral.as_played(np.full(2, layout.spiral.dwell), np.zeros(2), True)
    numbers = np.array(layout.of_volumes(layout.n_slices // 2, len(scan.acquisition)))[volumes]
    samples = read(numbers).T
    write_cfl(folder / "raw.cfl", samples.reshape(1, len(samples), 1, -1, *(1,) * 6, len(volumes)))
    write_cfl(folder / "noise.cfl", read([0])[0].T[:, None, None])
    write_cfl(folder / "traj.cfl", np.pad(spiral.trajectory * spiral.matrix, [(0, 1), (0, 0)]))
    write_cfl(folder / "w.cfl", spiral.weights[None])
    write_cfl(folder / "rootw.cfl", np.sqrt(spiral.weights / spiral.weights.mean())[None])

    def run(*commands: str) -> float:
        # OpenMP's idle threads spin, which would count against BART.
        quiet = {"cwd": folder, "stderr": subprocess.DEVNULL, "env": os.environ | {"OMP_NUM_THREADS": "1"}}
        return sum(measure_command(["bart", *line.split()], **quiet).cpu_s for line in commands)

    run(f"repmat 10 {len(volumes)} rootw pattern")
    grid = f"nufft -a -d {spiral.matrix}:{spiral.matrix}:1 traj"
    shared = run(
        *("whiten raw noise white", "slice 10 0 white m0", "cc -A -M m0 cc"),
        *(f"ccapply -p {min(samples.shape[1], 12)} white cc k", "fmac k w kw", "slice 10 0 kw m0"),
        *(f"{grid} m0 coils", "fft -u 3 coils cartesian", "ecalib -m1 -c0 cartesian maps"),
    )
    seconds = {
        "gridding": run(f"{grid} kw coils", "fmac -C -s 8 coils maps gridding"),
        "pics": run(f"pics -S -l2 -r 0.001 -i {ENOUGH_ITERATIONS} -p pattern -t traj k maps pics"),
    }
    images = {name: np.squeeze(read_cfl(folder / f"{name}.cfl")) for name in seconds}
    return {
        f"BART, {name}": ((image * np.exp(-1j * np.angle(image[..., :1]))).real, shared + seconds[name])
        for name, image in images.items()
    }


def differences(root: Path, peak: int) -> dict[str, float]:
    """Return each method's relative RMS difference from image space, at this peak off-resonance in Hz."""

    def perfusion(series: np.ndarray) -> np.ndarray:
        return (series[..., 2::2] - series[..., 1::2]).mean(axis=-1) / series[..., 0]

    # With next to no noise, the differences are the reconstructions' own.
    design, sim, bids = prepare(root, "PCASL", f"--noise 1e-5 --b0-peak {peak}")
    twin, ours = (load(folder, "asl")[:, :, 1, :COMPARED_VOLUMES] for folder in (sim, bids))
    brain = load(sim / "derivatives/truth", "desc-brain_mask")[:, :, 1] > 0
    theirs = bart(root / "bart-images", design, sim, list(range(twin.shape[-1])))
    methods = {"aslflow": ours} | {name: image for name, (image, _) in theirs.items()}
    true = perfusion(twin[brain])
    return {
        name: np.linalg.norm(perfusion(image[brain]) - true) / np.linalg.norm(true)
        for name, image in methods.items()
    }


def costs(root: Path) -> dict[str, list]:
    """Return CPU seconds at full size; for aslflow, also those that are not parallel, and its peak GiB."""
    design, sim, bids = prepare(root, "Fingerprinting", "--coils 32")
    ours = json.loads((bids.parent / "cost.json").read_text())
    serial = float((bids.parent / "serial.txt").read_text())
    found = {"aslflow": [ours["cpu_s"], serial, ours["peak_gb"]]}
    # BART's time is extrapolated, by a line through two numbers of frames of one slice.
    few, more = (bart(root / "bart", design, sim, [-1, *range(count - 1)]) for count in (4, 20))
    for name in few:
        per_frame = (more[name][1] - few[name][1]) / 16
        found[name] = [6 * (few[name][1] + 697 * per_frame), "", ""]
    return found


def beside_bart(root: Path) -> None:
    errors = [differences(root, peak) for peak in (0, 60)]
    rows = [[name, *(f"{each[name]:.1%}" for each in errors), *cost] for name, cost in costs(root).items()]
    print_table(
        ["Method", "Difference on resonance", "With 60 Hz", "CPU s", "Not in parallel", "Peak GiB"], rows
    )


PARTS = {"accuracy": accuracy, "bart": beside_bart}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    options.add_argument("--work", type=Path, help="keep the scans here, and use those that are there")
    arguments = options.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for part in arguments.only:
            PARTS[part]((arguments.work or Path(temporary)).absolute())
