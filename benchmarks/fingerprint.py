"""Accuracy, speed and memory of the fingerprinting estimators and of two-stage."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from fingerprint_baseline import VoxelFit
from harness import ASLFLOW, cpu_seconds, measure_command, parser, print_table

from aslflow.formats.bids.sidecar import read_acquisition
from aslflow.formats.derivatives.network import read_networks
from aslflow.formats.io.images import load_image
from aslflow.models.estimators.contract import FitInput
from aslflow.models.estimators.fingerprint.estimators import fit_network, fit_network_paper
from aslflow.models.estimators.fingerprint.likelihood import drift_basis
from aslflow.models.estimators.fingerprint.networks import Networks
from aslflow.models.estimators.two_stage.fit import fit_two_stage
from aslflow.models.kinetics.two_compartment import PARAMETERS, FingerprintModel
from aslflow.models.scan.constants import Constants
from aslflow.pipelines.simulation import simulate_dataset

Maps = dict[str, np.ndarray]
PARTS = ("accuracy", "speed", "other-scans", "whole-brain")
# Lahiri 2020: Table 3 on its own phantom, and coefficients of variation in volunteers.
PAPER_RMSE = (11.2, 0.14, 0.001, 0.003, 0.015, 1.66)
PAPER_CORRELATION = (86.7, 91.7, 86.7, 98.4, 98.6, 99.7)
PAPER_VARIATION = {"networks": (0.27, 0.16), "two-stage": (0.54, 1.19)}
HEADINGS = ("CBF", "ATT, s", "aBV", "MT rate, 1/s", "T1, s", "Flip, degrees")  # of PARAMETERS
SIDECAR = "sub-01/perf/sub-01_asl.json"
OTHER_SCANS = {
    "one slice": {},
    "one slice, 1 mm motion": {"motion": 1.0},
    "one slice, 3% drift, another seed": {"drift": 0.03, "seed": 1},
    "six 2D slices, 500 frames": {"grid": (48, 48, 6), "slice_time": 0.035, "frames": 500},
    "the same, 1 mm motion": {"grid": (48, 48, 6), "slice_time": 0.035, "frames": 500, "motion": 1.0},
}


def load(dataset: Path, subject: str) -> tuple[FitInput, Maps]:
    """A shared scan over its true mask, and its truth."""
    truth = {path.name[:-7]: load_image(path, 3).data for path in dataset.glob("derivatives/truth/*.nii.gz")}
    mask, stem = truth["mask"] > 0, dataset / subject / "perf" / f"{subject}_asl"
    image, timing = load_image(f"{stem}.nii.gz", 4), read_acquisition(f"{stem}.json")
    series = image.data[mask]
    data = FitInput(
        mask=mask, constants=Constants(), voxel_size=image.voxel_size, series=series, series_timing=timing
    )
    if not timing.fingerprinting:
        labels, controls = timing.indices("label"), timing.indices("control")
        differences = (series[:, controls] - series[:, labels]) / series[:, controls].mean(axis=1)[:, None]
        pairs = replace(timing.select(labels), volume_types=["deltam"] * len(labels))
        data = replace(data, differences=differences, difference_timing=pairs)
    return data, {name: values[mask] for name, values in truth.items()}


def rmse(maps: Maps, truth: Maps) -> list:
    """Of each of the six maps."""
    return [float(np.sqrt(np.mean((maps[n] - truth[n]) ** 2))) if n in maps else "" for n in PARAMETERS]


def correlation(maps: Maps, truth: Maps) -> list:
    """Of each of the six maps, in percent."""
    return [f"{100 * np.corrcoef(maps[n], truth[n])[0, 1]:.1f}" if n in maps else "" for n in PARAMETERS]


def regional(cbf: np.ndarray, truth: Maps) -> list:
    """RMSE, bias and coefficient of variation in healthy grey and white matter; and the lesions' means."""
    healthy, errors, row = truth["lesions"] == 0, cbf - truth["cbf"], []
    for tissue in (healthy & (truth["gm_fraction"] > 0.8), healthy & (truth["gm_fraction"] < 0.1)):
        row += [f"{np.sqrt(np.mean(errors[tissue] ** 2)):.1f}", f"{errors[tissue].mean():+.1f}"]
        row.append(f"{cbf[tissue].std() / cbf[tissue].mean():.2f}")
    return [*row, *(f"{cbf[truth['lesions'] == label].mean():.1f}" for label in (2, 1))]


def mixed_tissues(data: FitInput, truth: Maps) -> FitInput:
    """The phantom with each voxel a sum of grey and white signals: two T1s and two arrival times."""
    grey, tissues = truth["gm_fraction"], []
    healthy = truth["lesions"] == 0
    for share in (1, 0):
        columns = []
        for name in PARAMETERS:
            line = np.polyfit(grey[healthy], truth[name][healthy], 1)
            factor = np.polyval(line, share) / np.polyval(line, grey)
            columns.append(truth[name] * (1 if name == "flip" else factor))
        tissues.append(FingerprintModel(data.series_timing).signals(np.column_stack(columns)))
    series = grey[:, None] * tissues[0] + (1 - grey[:, None]) * tissues[1]
    return replace(data, series=series + np.random.default_rng(0).normal(0, 0.01, series.shape))


def accuracy(folder: Path, networks: Networks) -> None:
    """Every estimator on the independent phantoms, beside the paper."""
    results = {}
    for subject in ("sub-01", "sub-02"):
        data, truth = load(folder / "mrf_asl", subject)
        results[f"`network`, {subject}"] = fit_network(data, networks).maps, truth
        results[f"`network-paper`, {subject}"] = fit_network_paper(data, networks).maps, truth
    data, truth = load(folder / "mrf_asl", "sub-01")
    results["`network`, no prior, sub-01"] = fit_network(data, networks, spatial_prior=False).maps, truth
    results["`network`, mixed tissues"] = fit_network(mixed_tissues(data, truth), networks).maps, truth
    data, forty = load(folder / "forty_delays", "sub-02")
    results["`two-stage`, sub-02"] = fit_two_stage(data).maps, forty
    results["`two-stage`, single pass, sub-02"] = fit_two_stage(data, single_pass=True).maps, forty
    for title, measure, paper in (
        ("RMSE", rmse, PAPER_RMSE),
        ("Correlation, %", correlation, PAPER_CORRELATION),
    ):
        rows = [[name, *measure(*result)] for name, result in results.items()]
        print_table([title, *HEADINGS], [["The paper", *paper], *rows])
    columns = [f"{tissue} {measure}" for tissue in ("GM", "WM") for measure in ("RMSE", "bias", "CoV")]
    rows = [
        [f"The paper, {name}", "", "", gm, "", "", wm, "", ""] for name, (gm, wm) in PAPER_VARIATION.items()
    ]
    rows += [[name, *regional(maps["cbf"], truth)] for name, (maps, truth) in results.items()]
    print_table(
        ["CBF", *columns, "Low lesion", "High lesion"], [["Truth", *regional(truth["cbf"], truth)], *rows]
    )
    data, truth = load(folder / "forty_delays", "sub-01")
    maps, limits = fit_two_stage(data).maps, {"cbf": 3, "att": 3, "abv": 5, "T1map": 1}
    errors = [f"{100 * np.median(np.abs(maps[name] / truth[name] - 1)):.2f}" for name in limits]
    print_table(
        ["`two-stage`, noise-free", *limits], [["Median error, %", *errors], ["Limit", *limits.values()]]
    )


def speed(folder: Path, networks: Networks) -> None:
    """CPU time a voxel against SciPy's on every 25th voxel."""
    scan = load(folder / "mrf_asl", "sub-01")[0]
    forty = load(folder / "forty_delays", "sub-01")[0]
    model, voxels = FingerprintModel(scan.series_timing), len(scan.series)
    drift, fingerprint, delays = (
        drift_basis(model.excitations),
        VoxelFit(scan.series_timing),
        VoxelFit(forty.series_timing),
    )
    rows = []
    for name, ours, data, loop, limit in (
        (
            "`network`",
            lambda: fit_network(scan, networks),
            scan,
            lambda y: fingerprint.fingerprint(y, drift),
            50,
        ),
        (
            "the same; SciPy without drift terms",
            lambda: fit_network(scan, networks),
            scan,
            lambda y: fingerprint.fingerprint(y, drift[:, :0]),
            "",
        ),
        (
            "`two-stage`; SciPy for four rounds",
            lambda: fit_two_stage(forty),
            forty,
            lambda y: delays.two_stage(y, 4),
            200,
        ),
        (
            "`two-stage`, single pass for both",
            lambda: fit_two_stage(forty, single_pass=True),
            forty,
            lambda y: delays.two_stage(y, 1),
            "",
        ),
    ):
        sample = data.series[::25].astype(float)
        theirs = cpu_seconds(lambda loop=loop, sample=sample: list(map(loop, sample)), 2)[0] / len(sample)
        own = cpu_seconds(ours, 4)[0] / voxels
        rows.append([name, own * 1e3, theirs * 1e3, theirs / own, limit])
    print_table(["CPU ms a voxel", "aslflow", "SciPy", "Ratio", "Limit"], rows)
    full = np.resize(scan.series, (64 * 64, scan.series.shape[1]))
    draws = np.random.default_rng(0).uniform(*networks.ranges.T, (20_000, len(PARAMETERS)))
    inference = cpu_seconds(lambda: networks.predict(full, np.zeros(len(full))), 3)[0]
    simulation = cpu_seconds(lambda: model.signals(draws, dtype=np.float32), 3)[0]
    rows = [
        ["Six 64 x 64 maps by the networks, CPU s", inference],
        ["Signals a CPU s", len(draws) / simulation],
    ]
    print_table(["", "Measured"], rows)


def through_the_app(folder: Path, options: dict) -> list:
    """Simulate with the default schedule and run the app, training apart: errors, coverage and cost."""
    bids, out, network = folder / "bids", folder / "out", folder / "network.npz"
    simulate_dataset(bids, "mrf-asl", lesions=True, **options)
    measure_command([*ASLFLOW, "train", bids / SIDECAR, "--out", network, "--samples", 100_000])
    cost = measure_command([*ASLFLOW, bids, out, "participant", "--network", network, "--nprocs", 1])

    def read(root: Path, name: str) -> np.ndarray:
        return load_image(root / "sub-01" / "perf" / f"sub-01_{name}.nii.gz", 3).data

    true = bids / "derivatives" / "truth"
    brain = read(true, "desc-brain_mask") > 0
    mask = brain & (read(out, "desc-brain_mask") > 0)
    maps, truth = ({name: read(root, name)[mask] for name in PARAMETERS} for root in (out, true))
    if "slice_profile" in options:
        del maps["flip"]  # it is the mean angle over the slice, and the truth is the peak angle
    covered = np.mean(np.abs(maps["cbf"] - truth["cbf"]) < 1.96 * read(out, "desc-sd_cbf")[mask])
    low = read(true, "desc-lesions_dseg")[mask] == 2
    lesion = f"{maps['cbf'][low].mean():.0f} ({truth['cbf'][low].mean():.0f})"
    return [
        f"{mask.sum():,} ({(brain & ~mask).sum()})",
        *rmse(maps, truth),
        lesion,
        f"{covered:.0%}",
        cost.cpu_s,
        cost.peak_gb,
    ]


def main() -> None:
    """Print the tables."""
    options = parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options.add_argument("--samples", type=int, help="to train on; by default, as many as the app uses")
    args = options.parse_args()
    folder = args.data / "simulated"
    with tempfile.TemporaryDirectory() as scratch:
        if {"accuracy", "speed"} & set(args.parts):
            path, samples = Path(scratch, "network.npz"), ["--samples", args.samples] if args.samples else []
            cost = measure_command([*ASLFLOW, "train", folder / "mrf_asl" / SIDECAR, "--out", path, *samples])
            networks = read_networks(path)
            row = [f"{networks.samples:,}", cost.cpu_s, cost.wall_s, cost.peak_gb]
            print_table(
                ["`aslflow train` samples", "CPU s", "Wall s (limit 300)", "Peak GB (limit 2)"], [row]
            )
        if "accuracy" in args.parts:
            accuracy(folder, networks)
        if "speed" in args.parts:
            speed(folder, networks)
        scans = dict(OTHER_SCANS) if "other-scans" in args.parts else {}
        if "whole-brain" in args.parts:
            brain = {"grid": (64, 64, 32), "dispersion": 0.15}
            scans["whole brain, 64 x 64 x 32, dispersion 0.15"] = brain
            scans["the same, with a slice profile"] = brain | {"slice_profile": "hamming:3"}
        rows = [[name, *through_the_app(Path(scratch, str(i)), scans[name])] for i, name in enumerate(scans)]
        header = [
            "RMSE, `network`",
            "Voxels (missed by the mask)",
            *HEADINGS,
            "Low lesion (truth)",
            "CBF covered",
        ]
        if rows:
            print_table([*header, "CPU s", "Peak GB"], rows)


if __name__ == "__main__":
    main()
