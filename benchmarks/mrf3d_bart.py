"""The subspace reconstruction beside ``bart pics``, on one thread (Linux only).

BART is given the same k-space, and aslflow's own coil maps, basis and density weights, so that only the
solvers differ. It runs for more and more iterations, until its error is aslflow's; aslflow's filter of
k-space is applied to its images for free. aslflow's time and memory are those of its whole command.
"""

from __future__ import annotations

import json
import os
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import ASLFLOW, measure_command, parser, print_table
from mrf3d_accuracy import map_errors, pair

from aslflow.formats.mrf3d.simulated import write_scan, write_truth
from aslflow.formats.raw.arrays import read_cfl, write_cfl
from aslflow.formats.raw.kspace import write_kspace
from aslflow.models.mrf3d import reconstruction
from aslflow.models.mrf3d.coils import estimate_coil_maps
from aslflow.models.mrf3d.dictionary import find_subspace, group_states
from aslflow.models.mrf3d.encoding import subspace_weights
from aslflow.models.mrf3d.grid import Grid
from aslflow.models.mrf3d.matching import match_maps
from aslflow.models.mrf3d.options import ReconOptions
from aslflow.models.mrf3d.protocol import Protocol, PulseTrain, default_flip_angles
from aslflow.models.mrf3d.simulation import band_limited_truth, noisy_kspace
from aslflow.models.mrf3d.toeplitz import ToeplitzNormal
from aslflow.pipelines.mrf3d_scans import brain_phantom

OPTIONS = ReconOptions()
# BART's iterations, as multiples of aslflow's; and how near its error must come.
LADDER, NEAR = (0.8, 1.2, 2, 4), 1.05


def run_bart(
    folder: Path, problem: reconstruction.SubspaceProblem, strength: float, iterations: int
) -> tuple[float, float, float]:
    """CPU seconds in all and for an iteration, and peak GiB. The images are left in ``out.cfl``."""
    voxels = problem.coil_maps[0].size
    write_cfl(folder / "maps.cfl", np.moveaxis(problem.coil_maps, 0, -1))
    write_cfl(folder / "basis.cfl", problem.basis[0].reshape(1, 1, 1, 1, 1, -1, OPTIONS.rank))
    write_kspace(folder / "weights.cfl", np.sqrt(problem.weights * voxels)[None])
    penalty = strength * reconstruction.noise_level(problem) * voxels**0.5
    command = (
        f"bart pics -d4 -S -w 1 -e -i {iterations} -R L:7:7:{penalty} -b {OPTIONS.block_size} "
        "-p weights -B basis -t trajectory kspace maps out"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(["stdbuf", "-oL", *command.split()], cwd=folder, text=True, **pipes) as bart:
        # BART prints this word as it starts to iterate, and again when it has finished.
        marks = [process_seconds(bart.pid) for line in bart.stdout if "FISTA" in line]
        usage = os.wait4(bart.pid, 0)[2]
    start, end = marks
    return usage.ru_utime + usage.ru_stime, (end - start) / iterations, usage.ru_maxrss / 2**20


def process_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().split()[13:15]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def seconds_an_iteration(problem: reconstruction.SubspaceProblem) -> float:
    normal = ToeplitzNormal(problem.trajectory, problem.basis, problem.weights, problem.coil_maps.shape[1:])
    steps = reconstruction.iterate_reconstruction(
        reconstruction.Reconstruction(), problem, normal, replace(OPTIONS, iterations=4)
    )
    times = [time.process_time() for _ in steps]
    # The first iteration loads compiled code.
    return float(np.diff(times[1:]).mean())


def compare(folder: Path, matrix: int, strength: float) -> None:
    train = PulseTrain.from_settings({"flip_angles": default_flip_angles()})
    protocol = Protocol(train=train, matrix=matrix, acceleration=6, dwell=8e-6)
    # BART takes one basis for all groups, so they must all be in the steady state.
    brain = replace(brain_phantom(matrix), at_equilibrium=False)
    kspace, trajectory = noisy_kspace(protocol, brain, n_coils=4), protocol.trajectory()
    truth, mask = band_limited_truth(protocol, brain)
    source, *arguments = write_scan(folder, "bart", kspace, protocol)
    space = find_subspace(train, group_states(protocol.n_groups, from_equilibrium=False))
    write_truth(folder, truth, mask, protocol.fov)
    grid = Grid.spanning(matrix, protocol.fov)
    maps, box = estimate_coil_maps(kspace, trajectory, space.basis[..., 0], grid)
    maps = np.array([box.interpolate(coil_map, grid) for coil_map in maps])
    weights = subspace_weights(trajectory, matrix, space.basis)
    problem = reconstruction.SubspaceProblem(lambda: kspace, trajectory, space.basis, weights, maps)

    each = seconds_an_iteration(problem)
    ours = measure_command([*ASLFLOW, "recon", source, folder / "aslflow", *arguments, "--nprocs", 1])
    own = map_errors(folder, folder / "aslflow")
    count = json.loads((folder / "aslflow/sub-01/anat/sub-01_T1map.json").read_text())["Iterations"]
    for iterations in (round(factor * count) for factor in LADDER):
        total, bart_each, peak = run_bart(folder, problem, strength, iterations)
        images = np.moveaxis(np.array(read_cfl(folder / "out.cfl")).squeeze(), -1, 0)
        reconstruction.filter_to_sampled_sphere(images, trajectory, grid.shape)
        found = match_maps(images, train, space.projection)
        pairs = (found.t1, truth.t1), (found.t2, truth.t2)
        error = np.array([100 * np.abs(got[mask] / true[mask] - 1).mean() for got, true in pairs])
        print(f"BART, {iterations} iterations: {pair(error, 2)} in {total:.0f} CPU s\n", flush=True)
        if reached := (error <= NEAR * own).all():
            break
    set_up = total - iterations * bart_each
    rows = [
        ["Iterations", iterations, count, "", ""],
        ["T1 / T2 error", pair(error, 2), pair(own, 2), "the same" if reached else "BART's stays higher", ""],
        ["Time to that error, CPU s", total, ours.cpu_s, f"{total / ours.cpu_s:.1f} times faster", "6"],
        ["Of which before and after the iterations", set_up, "", "", ""],
        ["One iteration, CPU s", bart_each, each, f"{bart_each / each:.1f} times faster", "2.5"],
        ["Peak memory, GiB", peak, ours.peak_gb, f"{ours.peak_gb / peak:.2f} of it", "0.5"],
    ]
    print_table([f"{matrix}^3", "`bart pics`", "aslflow", "Ratio", "Limit"], rows)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--matrix", type=int, default=72)
    options.add_argument("--bart-regularization", type=float, default=OPTIONS.regularization)
    arguments = options.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        compare(Path(folder), arguments.matrix, arguments.bart_regularization)


if __name__ == "__main__":
    main()
