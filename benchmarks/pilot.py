"""From a pilot to a study: designs from an old brain's scan, and the power of studies that a pilot sized."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import harness
import nibabel
import numpy as np
from scipy import ndimage, stats

from aslflow.formats import Selection, find_runs, read_run
from aslflow.formats.bids.writer import write_protocol
from aslflow.models.design.designer import find_design
from aslflow.models.design.kinetic_options import PcaslOptions
from aslflow.models.design.pilot import Pilot
from aslflow.models.group.design_matrix import Design
from aslflow.models.group.inference import fit_regions
from aslflow.models.group.options import GroupOptions
from aslflow.models.group.pilot_options import PowerOptions
from aslflow.models.group.power import Visits
from aslflow.models.group.power_plan import plan_regions
from aslflow.models.group.specification import build_design
from aslflow.models.scan.acquisition import Acquisition
from aslflow.pipelines.design import design_request
from aslflow.pipelines.participant import process_dataset
from aslflow.pipelines.pilot import read_pilot
from aslflow.pipelines.settings import Settings

GRID, NOISE = (24, 28, 14), 0.002  # the noise of one difference image, over blood M0
BRAIN = (
    sum(((axis - n / 2 + 0.5) / (0.42 * n)) ** 2 for axis, n in zip(np.indices(GRID), GRID, strict=True)) < 1
)
PILOTS = {"0.5 to 2.5 s": (0.5, 1, 1.5, 2, 2.5), "0.25 to 1.5 s": (0.25, 0.5, 0.75, 1, 1.25, 1.5)}
N_REGIONS = 24
# The SD of log transit time within a voxel, the seconds that label dwells in blood, and the tissue's T1.
PHYSICS = {"Buxton": (0.0, 0.0, 1.3), "Dispersed": (0.2, 0.3, 1.35)}


def old_brain(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return CBF and ATT in the brain's voxels. ATT has a median of 1.8 s, and is not log-normal."""
    rng = np.random.default_rng(seed)
    flow, arrival = (stats.zscore(ndimage.gaussian_filter(rng.normal(size=GRID), 2)[BRAIN]) for _ in range(2))
    cbf = 42 * np.exp(0.15 * rng.normal() + 0.2 * flow - 0.1 * arrival)
    return cbf, np.maximum(1.8 * np.exp(0.1 * rng.normal()) + 0.35 * arrival, 0.6)


def write_scan(bids: Path, scan: Acquisition, seed: int, physics: str) -> None:
    """Scan the old brain of this seed, by summing over the label's ages and the transit times."""
    label, (spread, dwell, t1) = str(seed), PHYSICS[physics]
    (cbf, att), rng = old_brain(seed), np.random.default_rng([seed, len(scan)])
    scan = Acquisition(
        "PCASL",
        ("m0scan", *scan.volume_types),
        (0, *scan.durations),
        (0, *scan.delays),
        (20, *scan.repetition_times),
    )
    quantiles = stats.norm.ppf((np.arange(15) + 0.5) / 15) if spread else np.zeros(1)
    transits = att[:, None, None] * np.exp(spread * quantiles - spread**2 / 2)[:, None]
    n_ages = 900 // len(quantiles)

    @cache
    def difference(duration: float, delay: float) -> np.ndarray:
        age = delay + duration * (np.arange(n_ages) + 0.5) / n_ages
        in_tissue = np.maximum(age - transits - dwell, 0)
        left = np.exp(-(age - in_tissue) / 1.65 - in_tissue / t1) * (age > transits)
        return 2 * 0.85 * cbf / 6000 * duration * left.mean(axis=(1, 2))

    series = rng.normal(0, NOISE / np.sqrt(2), (*GRID, len(scan)))
    series[BRAIN] += 0.9
    for volume in scan.indices("label"):
        series[BRAIN, volume] -= difference(scan.durations[volume], scan.delays[volume])
    folder = bids / f"sub-{label}" / "perf"
    write_protocol(folder, scan, f"sub-{label}", {"MagneticFieldStrength": 3})
    image = nibabel.Nifti1Image(1000 * series.astype("f4"), np.diag([7.0, 7, 9, 1]))
    nibabel.save(image, folder / f"sub-{label}_asl.nii")
    (bids / "dataset_description.json").write_text('{"Name": "old brains", "BIDSVersion": "1.10.0"}')


def process(bids: Path, estimator: str) -> Path:
    """Quantify a dataset, and return its output folder."""
    out = bids.with_name(f"{bids.name}-{estimator}")
    settings = Settings(output_dir=out, estimator=estimator, ignore=("anat", "motion"))
    if failures := [record.error for record in process_dataset(bids, settings, nprocs=1) if record.error]:
        raise RuntimeError(failures)
    return out


def design_for_old_brains(folder: Path, physics: str) -> Iterator[tuple[str, Acquisition]]:
    """Yield the default design and one from each pilot, all of six delays in 300 s. The pilot is brain 0."""
    pilots: dict[str, Pilot | None] = {"default": None}
    for number, (name, delays) in enumerate(PILOTS.items()):
        volumes = np.tile(np.repeat(delays, 2), 6)
        scan = Acquisition("PCASL", ["label", "control"] * (len(volumes) // 2), 1.8, volumes, volumes + 2.3)
        write_scan(folder / f"pilot{number}", scan, 0, physics)
        pilots[f"pilot of {name}"] = read_pilot(process(folder / f"pilot{number}", "bayes"))
    for name, pilot in pilots.items():
        request = design_request(PcaslOptions, pilot=pilot, scan_duration=300, scan_readout=0.5, scan_npld=6)
        chosen = find_design(request).chosen
        found = f"{pilot.late:.0%} late, noise {pilot.noise}; " if pilot else ""
        print(f"{physics}, {name}: {found}ATT {request.options.att_range}; PLDs {chosen.protocol.delays}")
        yield name, chosen.acquisition


def errors(out: Path, seed: int) -> list[float]:
    """Return one brain's RMSE of CBF and of ATT, and the mean and the SD of its errors of CBF."""
    cbf, att = (
        nibabel.load(out / f"sub-{seed}/perf/sub-{seed}_{suffix}.nii.gz").get_fdata()[BRAIN] - truth
        for suffix, truth in zip(("cbf", "att"), old_brain(seed), strict=True)
    )
    return [np.sqrt(np.mean(cbf**2)), np.sqrt(np.mean(att**2)), cbf.mean(), cbf.std()]


def designs(folder: Path, physics: str, n_brains: int) -> Iterator[list[Any]]:
    """Yield each design's errors, by each estimator, in brains that the pilot did not see."""
    seeds, baselines, styles = range(1, n_brains + 1), {}, (".2f", ".3f", "+.1f", ".1f")
    for number, (name, scan) in enumerate(design_for_old_brains(folder, physics)):
        for seed in seeds:
            write_scan(folder / f"study{number}", scan, seed, physics)
        for estimator in ("nle2", "bayes"):
            out = process(folder / f"study{number}", estimator)
            found = np.array([errors(out, seed) for seed in seeds])
            wins = (found < baselines.setdefault(estimator, found)).sum(axis=0)
            improved = f"{wins[0]}, {wins[1]}" if number else ""
            yield [physics, f"`{estimator}`", name, *map(format, found.mean(axis=0), styles), improved]


def halves(data: Path, folder: Path) -> Iterator[list[Any]]:
    """Split a real scan in two, and compare the SDs that one half predicts with those between the halves."""
    source = data / "real/siemens_pcasl2d_multipld"
    run = read_run(find_runs(source)[0])
    image, repeat = nibabel.load(run.image), (np.arange(len(run.acquisition)) - 1) // 12
    extras = {
        "MagneticFieldStrength": 3,
        "BackgroundSuppression": True,
        "BackgroundSuppressionNumberPulses": 2,
    }
    for half in (0, 1):
        kept, perf = np.flatnonzero((repeat < 0) | (repeat % 2 == half)), folder / f"halves/sub-{half}/perf"
        write_protocol(perf, run.acquisition.select(kept), f"sub-{half}", extras)
        nibabel.save(
            nibabel.Nifti1Image(image.get_fdata(dtype="f4")[..., kept], image.affine),
            perf / f"sub-{half}_asl.nii",
        )
    shutil.copy(source / "dataset_description.json", folder / "halves")
    out = process(folder / "halves", "nle2")
    request = design_request(PcaslOptions, pilot=read_pilot(out, Selection(["0"])), score_only=True)
    predicted = find_design(request).chosen.sds

    def both(ending: str) -> np.ndarray:
        return np.array(
            [nibabel.load(out / f"sub-{n}/perf/sub-{n}_{ending}.nii.gz").get_fdata() for n in (0, 1)]
        )

    brain = both("desc-brain_mask").all(axis=0)
    for name in ("CBF", "ATT"):
        first, second = both(name.lower())[:, brain]
        yield [name, predicted[name], stats.median_abs_deviation(first - second, scale="normal") / np.sqrt(2)]


def people(
    rng: np.random.Generator, n: int, visits: int, noise_ratio: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return (people x visits, regions) CBF and its squared errors: skewed, and correlated by lobe."""

    def factor(shape: tuple[int, int], whole: float, lobe: float, own: float) -> np.ndarray:
        lobes = np.repeat(rng.normal(size=(*shape, 4)), N_REGIONS // 4, axis=-1)
        return np.exp(
            whole * rng.normal(size=(*shape, 1)) + lobe * lobes + own * rng.normal(size=lobes.shape)
        )

    true = 50 * factor((n, 1), 0.12, 0.05, 0.04) * factor((n, visits), 0.05, 0.02, 0.02)
    sd = np.linspace(4, 2, N_REGIONS) * np.exp(0.2 * rng.normal(size=(n, visits, 1))) * np.sqrt(noise_ratio)
    errors = sd**2 * rng.chisquare(20, true.shape) / 20
    return (true + sd * rng.normal(size=true.shape)).reshape(-1, N_REGIONS), errors.reshape(-1, N_REGIONS)


@cache
def study_design(n: int, paired: bool) -> Design:
    """Return the group level's design for two groups of n, or n people seen twice, in alternating rows."""
    rows = [{"participant_id": f"sub-{i // 2 if paired else i}", "arm": "ab"[i % 2]} for i in range(2 * n)]
    return build_design("arm:b-a", rows)


def power(
    between: str, n_pilot: int, correction: str, affected: int, ratio: float, n_pilots: int
) -> list[Any]:
    """Size studies from simulated pilots, and count how often the group level finds the first effect.

    Parameters
    ----------
    between, correction
        As the options of ``aslflow power``.
    n_pilot, n_pilots
        People in a pilot, and the number of pilots. Each sizes four studies.
    affected, ratio
        The number of regions that have the effect, and the study's noise variance over the pilot's.
    """
    rng, paired = np.random.default_rng([n_pilot, affected, 1]), between == "visits"
    options = PowerOptions(effect="10%", between=between, correction=correction, regions=["named"])
    n_visits, test = 1 + paired, GroupOptions(correction=correction.replace("none", "fdr"), permutations=300)
    person, session = np.divmod(np.arange(n_pilot * n_visits), n_visits)
    found, sizes, named = [], [], {column: (column, "") for column in range(affected)}
    for _ in range(n_pilots):
        visits = Visits(person, session, np.empty((len(person), 0)))
        _, plans = plan_regions(options, visits, *people(rng, n_pilot, n_visits, 1), named, [ratio])
        sizes.append(n := int(plans[0].sizes[0].people))
        for seed in range(4):
            values = people(rng, n if paired else 2 * n, n_visits, ratio)[0]
            values[1::2, :affected] -= 0.1 * 50.5  # the population's mean is 50.5
            (result,) = fit_regions(
                study_design(n, paired), values[:, : 1 if correction == "none" else None], test, seed
            )
            found.append(result.p_corrected[0] <= 0.05)
    return [between, n_pilot, correction, affected, 1 / ratio, int(np.median(sizes)), f"{np.mean(found):.1%}"]


POWER_CASES = (
    ("groups", 6, "none", 1, 1), ("groups", 12, "fdr", 1, 1), ("groups", 30, "fdr", 4, 1),
    ("groups", 12, "permutation", 1, 1), ("visits", 6, "none", 1, 1), ("visits", 12, "fdr", 4, 1),
    ("visits", 12, "fdr", 1, 0.25), ("visits", 30, "permutation", 1, 2),
)  # fmt: skip


def main() -> None:
    """Print the tables."""
    parser = harness.parser(__doc__)
    parser.add_argument("--only", choices=["design", "real", "power"])
    parser.add_argument("--brains", type=int, default=5)
    parser.add_argument("--pilots", type=int, default=120)
    chosen = parser.parse_args()
    if chosen.only in (None, "design"):
        population = np.quantile([old_brain(seed)[1] for seed in range(1, 200)], [0.025, 0.975])
        print("The middle 95% of the population's true ATT:", population.round(2))
        header = [
            "Physics",
            "Estimator",
            "Design",
            "CBF RMSE",
            "ATT RMSE, s",
            "CBF bias",
            "CBF SD",
            "Brains improved: CBF, ATT",
        ]
        for physics in PHYSICS:
            with tempfile.TemporaryDirectory() as folder:
                harness.print_table(header, sorted(designs(Path(folder), physics, chosen.brains)))
    if chosen.only in (None, "real"):
        with tempfile.TemporaryDirectory() as folder:
            harness.print_table(["", "Predicted SD", "SD between halves"], halves(chosen.data, Path(folder)))
    if chosen.only in (None, "power"):
        header = [
            "Between",
            "People in the pilot",
            "Correction",
            "Regions affected",
            "Scan time over the pilot's",
            "Median size",
            "Power",
        ]
        harness.print_table(header, (power(*case, chosen.pilots) for case in POWER_CASES))


if __name__ == "__main__":
    main()
