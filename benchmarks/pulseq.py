"""The default designs as Pulseq files: the cost of writing them, and what they do when played.

The 3D fingerprinting file is played by blochsimulator, which is under the GPL and so is no dependency:
install it with ``pip install --no-deps --target DIR blochsimulator xarray``, and put DIR on PYTHONPATH.
It has no flow, so blood is simulated by the tests' player.
"""

from __future__ import annotations

import csv
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from harness import ASLFLOW, cpu_seconds, measure_command, parser, print_table

from aslflow.formats.design.protocols import write_design
from aslflow.formats.pulseq.tgas import TgasSequence
from aslflow.models.design.fingerprint_options import FingerprintOptions
from aslflow.models.design.kinetic_options import PcaslOptions
from aslflow.models.mrf3d.dictionary import fisp_signals
from aslflow.models.mrf3d.protocol import Protocol, PulseTrain, default_flip_angles
from aslflow.models.pulses.scanner import AslScanner, Scanner
from aslflow.pipelines import design_request, run_design

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "formats" / "pulseq"))
from player import Player, blood, gradients

TRAIN = PulseTrain.from_settings({"flip_angles": default_flip_angles()})
SLICES = {"scan_nslices": 24, "scan_slicedt": 0.045, "scan_suppression": 2}
REQUESTS = {
    "PCASL, 24 slices, suppressed": design_request(PcaslOptions, **SLICES),
    "Hadamard, likewise": design_request(PcaslOptions, protocol="hadamard", scan_npld=1, **SLICES),
    "ASL fingerprinting": design_request(FingerprintOptions, search="random"),
}
TISSUES = {"White matter": (0.85, 0.06), "Grey matter": (1.36, 0.09), "CSF": (4.0, 1.5)}
# A Fibonacci lattice over one cycle of the spoilers, so that few dephased states alias.
SPINS, LATTICE = 987, (377, 258, 1)


def kspace_error(player: Player, expected: np.ndarray, count: int) -> float:
    """The largest distance in cycles per metre from ``expected``, (readouts, samples, 3), in 200 readouts."""
    readouts, errors = [block for block in player.blocks if block.adc][-count:], []  # without any prescan
    for index in np.linspace(0, len(readouts) - 1, 200).astype(int):
        block, adc = readouts[index], readouts[index].adc
        edges = np.arange(round(block.block_duration * 2e6) + 1) / 2e6
        reached = np.cumsum(gradients(block, edges[1:] - 2.5e-7), axis=0) / 2e6
        times = adc.delay + (np.arange(adc.num_samples) + 0.5) * adc.dwell
        played = np.stack([np.interp(times, edges[1:], axis) for axis in reached.T], axis=1)
        errors.append(np.linalg.norm(played - expected[index % len(expected)], axis=1).max())
    return max(errors)


def row(name: str, path: Path, seconds: float, times: np.ndarray, kspace: np.ndarray, fov: float) -> list:
    player = Player(path)
    passed = "passes" if player.sequence.check_timing()[0] else "FAILS"
    late = np.abs(player.centres("excitation")[-len(times) :] - times).max() * 1e6
    size = player.durations.sum(), len(player.blocks), path.stat().st_size / 1e6, seconds
    return [
        name,
        *size,
        passed,
        round(late, 3),
        kspace_error(player, kspace, len(times)) * fov,
        *player.peaks(),
    ]


def read_back(root: Path) -> None:
    protocol = Protocol(train=TRAIN)
    seconds, path = cpu_seconds(lambda: TgasSequence(protocol, Scanner()).write(root / "tgas.seq"))
    times = (np.arange(16)[:, None] * TRAIN.duration + np.arange(500) * 0.012).ravel() + TRAIN.ti
    kspace = np.moveaxis(protocol.trajectory().reshape(3, 8000, -1), 0, -1) * 1000
    rows = [row("TGAS, 1 mm", path, seconds, times + Player(path).centres("inversion")[0], kspace, 0.22)]
    for name, request in REQUESTS.items():
        design, folder = run_design(request), root / name
        seconds, _ = cpu_seconds(lambda: write_design(folder, design, AslScanner()))  # noqa: B023
        with (folder / "schedule.tsv").open() as file:
            starts = [
                float(it["onset"]) + float(it["readout_start"]) for it in csv.DictReader(file, delimiter="\t")
            ]
        times = np.add.outer(starts, request.options.slice_offsets).ravel()
        kspace = np.pad(np.loadtxt(folder / "readout.tsv", skiprows=1)[:, 1:], [(0, 0), (0, 1)])
        rows.append(row(name, folder / "sequence.seq", seconds, times, kspace[None], 0.24))
    header = "Sequence", "Length, s", "Blocks", "MB", "CPU s to write", "Timing check", "Time error, us"
    print_table([*header, "k error x FOV", "mT/m", "T/m/s", "uT"], rows)


def labeling(root: Path) -> None:
    folder, speeds = root / "pair", np.linspace(0.1, 0.4, 7)
    typed = "--cost --scan-plds 1,2 --scan-lds 1 --scan-duration 12 --pulseq"
    measure_command([*ASLFLOW, "design", "pcasl", *typed.split(), "--out", folder])
    player, rows = Player(folder / "sequence.seq"), []
    with (folder / "schedule.tsv").open() as file:
        volumes = list(csv.DictReader(file, delimiter="\t"))
    starts = [
        next(float(volume["onset"]) for volume in volumes if volume["kind"] == kind)
        for kind in ("label", "control")
    ]
    cases = {"Nominal": {}, "B1 0.8": {"b1": 0.8}, "B1 1.2": {"b1": 1.2}}
    cases |= {f"{offset} Hz off": {"offset": offset} for offset in (50, 100, 200)}
    for name, conditions in cases.items():
        label, control = (blood(player, start, start + 1, speeds, **conditions) for start in starts)
        rows.append([name, *label[::2], label.mean(), np.abs(control).max()])
    print_table(["Inverted", "10 cm/s", "20", "30", "40", "Mean", "By the control, at most"], rows)


def best_match(signal: np.ndarray, t1: float, t2: float) -> Sequence[float]:
    """The errors in per cent of the dictionary's nearest entry, on a grid of 0.25%."""
    ratios = np.reshape(np.meshgrid(np.linspace(0.94, 1.04, 41), np.linspace(0.92, 1.08, 65)), (2, -1))
    entries = fisp_signals(TRAIN, t1 * ratios[0], t2 * ratios[1])[:, 1]
    return 100 * (ratios[:, np.argmax(np.abs(entries @ signal) / np.linalg.norm(entries, axis=1))] - 1)


def dictionary(root: Path) -> None:
    from blochsimulator import BlochSimulator
    from blochsimulator.sequence import load_pulseq

    # The 1 mm gradients. Only each readout's first sample is compared, so few others are taken.
    path = TgasSequence(Protocol(train=TRAIN, acceleration=12, dwell=1e-4), Scanner()).write(
        root / "four.seq"
    )
    program, times = load_pulseq(path), Player(path).first_samples()
    voxel, rows = np.outer(np.arange(SPINS), LATTICE) % SPINS / SPINS / 2000, []
    for name, (t1, t2) in TISSUES.items():
        result = BlochSimulator(use_parallel=False).simulate_sequence_probes(
            program,
            voxel,
            [0.0],
            checkpoints_s=times,
            t1_s=t1,
            t2_s=t2,
            ideal_spoiling=False,
            simulation_timestep_s=5e-6,
        )
        # CSF takes three groups to reach the dictionary's steady state.
        signal = result.mxy.reshape(4, 500, -1).mean(axis=2)[::3]
        expected = fisp_signals(TRAIN, [t1], [t2])[0]
        # Only the receiver's constant phase is fitted, not the signal's size.
        signal = signal * np.exp(-1j * np.angle(np.sum(signal * expected)))
        errors = 100 * np.linalg.norm(signal - expected, axis=1) / np.linalg.norm(expected, axis=1)
        worst = 100 * np.abs(signal - expected).max() / np.abs(expected).max()
        decay = np.exp(-TRAIN.ti / t1)
        inverted = (1 - (1 - 2 * decay) * signal[0, 0].real / expected[0, 0]) / decay - 1
        differences = (f"{value:.1f}%" for value in (*errors, worst))
        matched = (f"{value:+.2f}%" for value in best_match(signal[1], t1, t2))
        rows.append([name, *differences, *matched, f"{inverted:.3f}"])
    header = (
        "Tissue",
        "RMS difference, first group",
        "Fourth group",
        "Worst TR, of the peak",
        "T1 error",
        "T2 error",
    )
    print_table([*header, "Inversion efficiency"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (read_back, labeling, dictionary)}
    options = parser(__doc__)
    options.add_argument("--only", choices=parts)
    only = options.parse_args().only
    with tempfile.TemporaryDirectory() as scratch:
        for part in [parts[only]] if only else parts.values():
            part(Path(scratch))
