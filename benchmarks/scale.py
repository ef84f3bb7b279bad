"""How time and memory grow with subjects, processes, the dataset's size, voxels and volumes."""

from __future__ import annotations

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
from harness import ASLFLOW, Cost, measure_command, parser, print_table

from aslflow.formats.derivatives.records import RunRecord, write_record
from aslflow.formats.io.images import save_image
from aslflow.pipelines.simulation import simulate_dataset

TYPICAL = {"grid": (64, 64, 24), "repeats": 8}
SMALL = {"grid": (32, 32, 16), "repeats": 2}
TINY = {"grid": (10, 10, 6), "repeats": 2}
TEMPLATE_GRID = (99, 117, 95)
Row = tuple[str, str, str, float | str]


def process(bids: Path, *options: str, nprocs: int = 1) -> Cost:
    """Measure the cost of the participant level, writing into a new folder."""
    out = bids.with_name("out")
    cost = measure_command([*ASLFLOW, bids, out, "participant", "--nprocs", nprocs, *options])
    shutil.rmtree(out)
    return cost


def cohort(one: Path, count: int) -> Path:
    """Write a dataset of ``count`` copies of one subject."""
    bids = one.with_name(f"{one.name}-{count}")
    bids.mkdir()
    shutil.copy(one / "dataset_description.json", bids)
    for number in range(1, count + 1):
        subject = f"sub-{number:04d}"
        (bids / subject / "perf").mkdir(parents=True)
        for file in one.glob("sub-01/perf/*"):
            copy = bids / subject / "perf" / file.name.replace("sub-01", subject)
            if file.suffix == ".json":
                copy.write_text(file.read_text().replace("sub-01", subject))
            else:
                os.link(file, copy)
    return bids


def growth(name: str, few: Cost, many: Cost, memory_target: str) -> list[Row]:
    """Return the rows that compare CPU time and memory between a dataset and one ten times as large."""
    memory = f"{few.peak_gb:.2f} GB to {many.peak_gb:.2f} GB"
    return [
        (f"{name}: CPU", f"{few.cpu_s:.1f} s to {many.cpu_s:.1f} s", "at most 10", many.cpu_s / few.cpu_s),
        (f"{name}: memory", memory, memory_target, many.peak_gb / few.peak_gb),
    ]


def subjects(folder: Path) -> list[Row]:
    """Compare 5 with 50 subjects, and 1 with 2 processes."""
    one = simulate_dataset(folder / "small", "multi-delay", **SMALL)
    first, few, many = process(one), process(cohort(one, 5)), process(fifty := cohort(one, 50))
    alone, shared = many.wall_s, process(fifty, nprocs=2).wall_s
    early, late = (few.cpu_s - first.cpu_s) / 4, (many.cpu_s - few.cpu_s) / 45
    return [
        *growth("5 to 50 subjects", few, many, "about 1"),
        ("CPU of a further subject, to 5 and to 50", f"{early:.2f} s, {late:.2f} s", "about 1", late / early),
        ("Throughput of 2 processes", f"{alone:.0f} s to {shared:.0f} s", "at least 1.7", alone / shared),
    ]


def start(folder: Path) -> list[Row]:
    """Time one subject in a dataset of 5 and of 5,000, taking the best of three runs."""
    one = simulate_dataset(folder / "start", "multi-delay", **TINY)
    few, many = (
        min(process(bids, "--participant-label", "0003").wall_s for _ in range(3))
        for bids in (cohort(one, 5), cohort(one, 5000))
    )
    return [
        ("One subject of 5,000 less one of 5, in s", f"{few:.1f} s to {many:.1f} s", "at most 2", many - few)
    ]


def size(folder: Path) -> list[Row]:
    """Compare a typical scan with ten times its voxels or volumes, with and without the start-up time."""

    def cost(name: str, case: dict) -> Cost:
        """Return the best of three runs, since the time that the system takes to supply memory varies."""
        bids = simulate_dataset(folder / name, "multi-delay", **case)
        return min((process(bids, "--output-spaces", "asl") for _ in range(3)), key=lambda cost: cost.cpu_s)

    fixed, usual, rows = cost("tiny", TINY).cpu_s, cost("usual", TYPICAL), []
    for name, change in {"voxels": {"grid": (138, 138, 52)}, "volumes": {"repeats": 80}}.items():
        large, title = cost(name, {**TYPICAL, **change}), f"10 times the {name}"
        net = (large.cpu_s - fixed) / (usual.cpu_s - fixed)
        rows += growth(title, usual, large, "at most 10")
        rows.append((f"{title}: CPU less start-up", f"start-up {fixed:.1f} s", "about 10", net))
    return rows


def group(folder: Path) -> list[Row]:
    """Measure the group level, with synthetic maps on a 2 mm template grid."""
    one, costs = simulate_dataset(folder / "group", "single-delay", **TINY), []
    brain = np.linalg.norm(np.indices(TEMPLATE_GRID) - 50, axis=0) < 40
    maps = {"desc-brain_mask": brain, "cbf": brain * np.random.default_rng(0).normal(50, 10, brain.shape)}
    files = [
        save_image(folder / f"space-MNI_{name}.nii.gz", data, np.diag([2, 2, 2, 1]))
        for name, data in maps.items()
    ]
    for count in (5, 50):
        bids, out = cohort(one, count), folder / f"results-{count}"
        for subject in (path.name for path in bids.glob("sub-*")):
            (out / subject / "perf").mkdir(parents=True)
            names = tuple(f"{subject}/perf/{subject}_{file.name}" for file in files)
            for file, name in zip(files, names, strict=True):
                os.link(file, out / name)
            write_record(out, RunRecord(source=f"{subject}/perf/{subject}_asl.nii.gz", files=names))
        costs.append(measure_command([*ASLFLOW, bids, out, "group"]))
    return growth("Group of 5 to 50", costs[0], costs[1], "about 1")


def main() -> None:
    """Print the table."""
    parts = {part.__name__: part for part in (subjects, start, size, group)}
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    chosen = options.parse_args().only
    with tempfile.TemporaryDirectory(prefix="aslflow-scale-") as name:
        folder = Path(name)
        process(simulate_dataset(folder / "warm-up", "multi-delay", **TINY))  # compiles the kernels
        rows = [row for part in chosen for row in parts[part](folder)]
    print_table(("Check", "Costs", "Limit", "Measured"), rows)


if __name__ == "__main__":
    main()
