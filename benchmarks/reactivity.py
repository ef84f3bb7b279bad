"""Reactivity between two runs and to CO2, and the false positives of the task model.

Responses are simulated on the phantom, and also imposed on real resting scans without any signal model.
"""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from harness import parser, print_table
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

from aslflow.formats.derivatives.time_series import SAMPLING_TABLE, read_sampling
from aslflow.formats.io.tables import read_table
from aslflow.models.anatomy.volume import Volume
from aslflow.models.preprocessing.conditions import Event
from aslflow.models.reactivity.percent_maps import WIDTHS, Smoother
from aslflow.models.reactivity.regression import discoveries, p_values
from aslflow.models.reactivity.task import TaskModel
from aslflow.models.reactivity.time_series import Sampling
from aslflow.pipelines import Settings, process_dataset, simulate_dataset

PHANTOM = {"grid": (48, 48, 24), "moyamoya": True, "motion": 0.5, "dispersion": 0.2, "exchange_time": 0.4}
REAL, NULL_SCANS = "ds000240_pcasl3d_t1w", ("ds000240_pcasl3d_t1w", "siemens_pasl2d_q2tips")
TERRITORIES = "atlas-arterialterritories"
Row = list[Any]


class Results:
    """The outputs of the last run of a dataset whose name starts with ``stem``."""

    def __init__(self, bids: Path, stem: str, **options: Any) -> None:
        self.prefix = f"{bids}_out/sub-01/perf/{stem}_"
        process_dataset(bids, Settings(output_dir=Path(f"{bids}_out"), **options), nprocs=1)

    def image(self, ending: str) -> np.ndarray:
        return nib.load(f"{self.prefix}{ending}.nii.gz").get_fdata()

    def value(self, ending: str, region: str, column: str) -> str:
        table = read_table(f"{self.prefix}{ending}.tsv")
        value, error = (
            float(table[name][table["name"].index(region)]) for name in (column, f"{column}_error")
        )
        return f"{value:.2f} ± {error:.2f}"

    def sides(self, ending: str, column: str) -> list[str]:
        return [self.value(f"{TERRITORIES}_{ending}", f"MCA {side}", column) for side in ("left", "right")]


def truth(bids: Path, stem: str, ending: str) -> np.ndarray:
    return nib.load(bids / f"derivatives/truth/sub-01/perf/{stem}_{ending}.nii.gz").get_fdata()


def in_grey_matter(found: Results, ending: str, sd_ending: str, true: np.ndarray, grey: np.ndarray) -> Row:
    """The map's mean on each side, away from the boundary, and the share of 95% intervals with the truth."""
    values, sd = found.image(ending), found.image(sd_ending)
    sides = [
        grey & (sd > 0) & ~ndimage.binary_dilation(other, iterations=2) for other in (true > 0, true < 0)
    ]
    cover = np.mean((np.abs(values - true) < 1.96 * sd)[sides[0] | sides[1]])
    return [*(float(values[side].mean()) for side in sides), f"{cover:.0%}"]


class RealScan:
    """A real run, from which others are made."""

    def __init__(self, folder: Path) -> None:
        self.perf = folder / "sub-01/perf"
        self.image = nib.load(self.perf / "sub-01_asl.nii.gz")
        self.types = np.array(read_table(self.perf / "sub-01_aslcontext.tsv")["volume_type"])
        self.data = self.image.get_fdata()
        self.is_left = Volume(self.data, self.image.affine).points()[..., 0] < self.midline()
        mean = {kind: self.data[..., self.types == kind].mean(axis=-1) for kind in ("control", "label")}
        self.difference = mean["control"] - mean["label"]

    def midline(self) -> float:
        mean = Volume(self.data.mean(axis=-1), self.image.affine)
        return float(mean.points(mean.data > mean.data.mean())[:, 0].mean())

    def changed(self, change: np.ndarray) -> np.ndarray:
        """The series with its perfusion signal changed by an (X, Y, Z, N or 1) fraction."""
        return self.data - self.difference[..., None] * change * (self.types == "label")

    def write(self, bids: Path, stem: str, data: np.ndarray, volumes: np.ndarray) -> None:
        (perf := bids / "sub-01/perf").mkdir(parents=True, exist_ok=True)
        nib.save(
            nib.Nifti1Image(data[..., volumes].astype("f4"), self.image.affine), perf / f"{stem}_asl.nii"
        )
        shutil.copyfile(self.perf / "sub-01_asl.json", perf / f"{stem}_asl.json")
        (perf / f"{stem}_aslcontext.tsv").write_text("\n".join(["volume_type", *self.types[volumes], ""]))


def moved(series: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Turn a series by 4 degrees and shift it by 5 mm, with splines of the fifth order."""
    matrix = np.linalg.inv(affine[:3, :3]) @ Rotation.from_rotvec([1.5, 1, 3.5], degrees=True).as_matrix()
    matrix, centre = matrix @ affine[:3, :3], (np.array(series.shape[:3]) - 1) / 2
    offset = centre - matrix @ centre + np.linalg.solve(affine[:3, :3], [3, -3.5, 2])
    volumes = np.moveaxis(series, -1, 0)
    return np.stack(
        [ndimage.affine_transform(v, matrix, offset, order=5, mode="nearest") for v in volumes], -1
    )


def two_runs(work: Path, data: Path) -> Iterator[Row]:
    stem, maps = "sub-01_task-acz", ("desc-change_cbf", "desc-changesd_cbf")
    for kind, seed in (("multi-delay", 1), ("multi-delay", 2), ("single-delay", 3)):
        bids = simulate_dataset(work / f"acz{seed}", kind, challenge="acetazolamide", seed=seed, **PHANTOM)
        found, true = Results(bids, stem, reactivity="acz-baseline"), truth(bids, stem, maps[0])
        steal = found.image("desc-steal_mask") > 0
        grey = in_grey_matter(found, *maps, true, truth(bids, stem, "label-GM_probseg") > 0.7)
        shares = f"{steal[true < 0].mean():.0%}, {steal[true > 0].mean():.1%}"
        yield [f"Phantom, {kind}, seed {seed}", *found.sides(maps[0], "change"), *grey, shares]
    scan = RealScan(data / "real" / REAL)
    # Alternate pairs make two runs with independent noise and the same flow. They share the M0 volumes.
    halves = [(scan.types == "m0scan") | (np.arange(len(scan.types)) // 2 % 2 == n) for n in (0, 1)]
    for name, sides in (("imposed", (-0.1, 0.35)), ("no change", (0, 0))):
        bids, change = work / name.replace(" ", ""), np.where(scan.is_left, *sides)
        scan.write(bids, stem, scan.changed(change[..., None]), halves[0])
        scan.write(bids, "sub-01_task-baseline", moved(scan.data, scan.image.affine), halves[1])
        found = Results(bids, stem, reactivity="acz-baseline")
        steal, mask = found.image("desc-steal_mask") > 0, found.image("desc-brain_mask") > 0
        true = np.where(change, 100 * change, np.where(scan.is_left, -1e-9, 1e-9))
        grey = in_grey_matter(found, *maps, true, found.image("label-GM_probseg") > 0.6)
        shares = f"{steal[mask & scan.is_left].mean():.0%}, {steal[mask & ~scan.is_left].mean():.1%}"
        yield [f"Real, {name}", *found.sides(maps[0], "change"), *grey, shares]


def co2(work: Path, data: Path) -> Iterator[Row]:
    stem = "sub-01_task-co2"
    cases: dict[str, dict[str, Any]] = {
        "no suppression, labeling varies": {"labeling_noise": 0.05},
        "suppression, labeling varies": {"labeling_noise": 0.05, "suppression": True},
        "no suppression": {},
        "suppression": {"suppression": True},
    }
    for seed, (name, options) in enumerate(cases.items()):
        options = {"repeats": 60, "drift": 0.03, "seed": seed, **options, **PHANTOM}
        bids = simulate_dataset(work / f"co2{seed}", "single-delay", challenge="co2", **options)
        found, grey = Results(bids, stem), truth(bids, stem, "label-GM_probseg") > 0.7
        maps = in_grey_matter(found, "cvr", "desc-sd_cvr", truth(bids, stem, "cvr"), grey)
        yield [f"Phantom, {name}", *found.sides("cvr", "cvr"), *maps, found.sides("cvr", "lag")[1]]
    scan, bids, times = RealScan(data / "real" / REAL), work / "realco2", np.arange(-60, 450, 0.5)
    excess = signal.lfilter([0.06], [1, -0.94], 10.0 * (times % 130 > 75) * (times > 0))
    # The brain follows 12 s later, with a Gaussian dispersion that the fitted model does not have.
    stimulus = np.interp(
        (np.arange(len(scan.types)) + 0.5) * 3.5 - 12, times, ndimage.gaussian_filter(excess, 8)
    )
    true = np.where(scan.is_left, -1.0, 3.5)
    change = true[..., None] / 100 * stimulus
    series = scan.changed(change) * (1 + 0.05 * change) * np.linspace(1, 1.03, len(stimulus))
    scan.write(bids, stem, series, np.ones(len(stimulus), bool))
    np.savetxt(bids / f"sub-01/perf/{stem}_physio.tsv.gz", (37 + excess) / 7.50062)
    sidecar = {"SamplingFrequency": 2, "StartTime": -60, "Columns": ["petco2"], "petco2": {"Units": "kPa"}}
    (bids / f"sub-01/perf/{stem}_physio.json").write_text(json.dumps(sidecar))
    found = Results(bids, stem)
    maps = in_grey_matter(found, "cvr", "desc-sd_cvr", true, found.image("label-GM_probseg") > 0.6)
    yield ["Real, imposed", *found.sides("cvr", "cvr"), *maps, found.sides("cvr", "lag")[1]]


def designs(duration: float, count: int) -> Iterator[list[Event]]:
    """Alternating blocks of 20 to 60 s, from a random start."""
    rng = np.random.default_rng(0)
    for block in rng.uniform(20, 60, count):
        yield [Event(t, block, "task") for t in np.arange(-rng.uniform(0, 2 * block), duration, 2 * block)]


def white_noise_p(series: np.ndarray, model: TaskModel) -> np.ndarray:
    """P-values of ordinary least squares, which ignores the autocorrelation."""
    from scipy import stats

    design = np.column_stack([model._design, model._nuisance])
    coefficients, squares, *_ = np.linalg.lstsq(design, series.T, rcond=None)
    dof = len(design) - design.shape[1]
    t = coefficients[1] / np.sqrt(squares / dof * np.linalg.inv(design.T @ design)[1, 1] + 1e-30)
    return 2 * stats.t.sf(np.abs(t), dof)


def false_positives(voxels: np.ndarray, regions: np.ndarray, sampling: Sampling, pooling: Any, n: int) -> Row:
    rates = []
    for events in designs(sampling.volume_times[-1], n):
        model = TaskModel(events, sampling)
        p, regional = p_values(model.fit(voxels, pooling).z[:, 1]), p_values(model.fit(regions).z[:, 1])
        found = (
            p < 0.05,
            p < 0.001,
            discoveries(p).any(),
            regional < 0.05,
            white_noise_p(voxels, model) < 0.05,
        )
        rates.append([100 * np.mean(each) for each in found])
    return [float(rate) for rate in np.mean(rates, axis=0)]


def null(work: Path, data: Path) -> Iterator[Row]:
    rng, times = np.random.default_rng(1), 8.0 * np.arange(50) + 4
    sampling = Sampling(times, np.eye(50), np.zeros((50, 50)))
    white = rng.normal(size=(2, 3000, 250))
    spectrum = np.fft.rfft(white[0]) / np.sqrt(np.maximum(np.arange(126), 1))
    noises = {
        "white": white[0],
        "AR(1), 0.3": signal.lfilter([1], [1, -0.3], white[0]),
        "AR(1), 0.6": signal.lfilter([1], [1, -0.6], white[0]),
        "AR(2), 0.5 and 0.25, plus white": signal.lfilter([1], [1, -0.5, -0.25], white[0]) + white[1],
        "1/f": np.fft.irfft(spectrum),
    }
    for name, noise in noises.items():
        series = 50 + noise[:, -50:]
        yield [f"Simulated: {name}", *false_positives(series, series, sampling, lambda w: w.mean(axis=0), 20)]
    for name in NULL_SCANS:
        shutil.copytree(data / "real" / name / "sub-01/perf", work / name / "sub-01/perf")
        found = Results(work / name, "sub-01", cbf_timeseries=True, ignore=["anat"])
        image = nib.load(f"{found.prefix}desc-brain_mask.nii.gz")
        mask = Volume(image.get_fdata() > 0, image.affine)
        series, smoother = found.image("desc-timeseries_cbf")[mask.data], Smoother(mask)
        points = mask.points(mask.data)
        octant = (points > np.median(points, axis=0)) @ [1, 2, 4]
        regions = np.array([series[octant == n].mean(axis=0) for n in range(8)])
        sampling = read_sampling(Path(found.prefix + SAMPLING_TABLE))
        yield [
            f"Real: {name}",
            *false_positives(smoother(series, WIDTHS[0]), regions, sampling, smoother, 40),
        ]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("parts", nargs="*", default=["two-runs", "co2", "null"])
    args = options.parse_args()
    sides = ("Scan", "Left MCA", "Right MCA", "Map, left GM", "Map, right GM", "Covered")
    parts = {
        "two-runs": (two_runs, (*sides, "Steal: left, right")),
        "co2": (co2, (*sides, "Lag (s)")),
        "null": (null, ("Noise", "p < 0.05", "p < 0.001", "Any discovery", "Regions", "If white")),
    }
    with tempfile.TemporaryDirectory() as work:
        for name in args.parts:
            measure, header = parts[name]
            print_table(header, measure(Path(work), args.data))


if __name__ == "__main__":
    main()
