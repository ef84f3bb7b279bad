"""The group level on made-up maps: how often it errs, what it finds, lmerTest's figures, and its cost."""

from __future__ import annotations

import csv
import io
import os
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import ASLFLOW, cpu_seconds, measure_command, parser, print_table
from scipy import ndimage

from aslflow.formats.anatomy.placement import between
from aslflow.formats.anatomy.spaces import TEMPLATE
from aslflow.formats.anatomy.template import load_template
from aslflow.formats.atlases.atlas import describe_atlas, load_atlas
from aslflow.formats.atlases.catalogue import find_atlas
from aslflow.formats.derivatives.folder import TO_ASL, TO_TEMPLATE
from aslflow.formats.derivatives.records import RunRecord, write_record
from aslflow.formats.io.images import save_image
from aslflow.formats.io.transforms import write_itk_composite, write_itk_transforms
from aslflow.models.group.inference import fit_regions, fit_voxels
from aslflow.models.group.options import GroupOptions
from aslflow.models.group.specification import build_design, build_model

REGION = "Temporal_Mid_L"
NULL_REGIONS = 5  # independent regions in each null study
# By title: the model, the group sizes, the first group's SD over the others', and the share of lost visits.
NULL_STUDIES = {
    "10 against 30, SD 3:1": ("group", (10, 30), 3, None),
    "10 against 30, SD 1:3": ("group", (10, 30), 1 / 3, None),
    "10, 20 and 30, SD 2:1:1, overall test": ("group", (10, 20, 30), 2, None),
    "20 against 20, confounded site coded 1, 2, 3": ("group + site", (20, 20), 1, None),
    "20 against 20, 30% lose a visit": ("group * session", (20, 20), 1, 0.3),
    "15 against 45, all of the above": ("group * session + age + site", (15, 45), 3, 0.3),
}


def null_study(rng: np.random.Generator, model: str, sizes: tuple, ratio: float, lost: float | None) -> tuple:
    """Return the runs and (runs, regions) values of a study in which the groups do not differ.

    Noise has heavy tails. Site 2 reads 20 higher, and scans most of the first group.
    """
    rows, values = [], []
    for number, group in enumerate(np.repeat(np.arange(len(sizes)), sizes)):
        site = rng.choice([1.0, 2, 3], p=[0.4, 0.2, 0.4] if group else [0.2, 0.6, 0.2])
        person = {
            "participant_id": str(number),
            "group": "abc"[group],
            "site": site,
            "age": rng.uniform(20, 80),
        }
        level = 50 + 20 * (site == 2) * ("site" in model) - 0.2 * person["age"] * ("age" in model)
        own, scale = 6 * rng.normal(size=NULL_REGIONS), 1 if group else ratio
        for session in ("pre",) if lost is None or rng.random() < lost else ("pre", "post"):
            rows.append(person | {"session": session})
            values.append(
                level - 3 * (session == "post") + scale * (own + 3 * rng.standard_t(6, NULL_REGIONS))
            )
    return rows, np.array(values)


def error_rates(count: int) -> None:
    """Count false positives at 0.05, with a new design for every study."""
    rng, table = np.random.default_rng(0), []
    for title, (model, *study) in NULL_STUDIES.items():
        p = []
        for _ in range(count):
            rows, values = null_study(rng, model, *study)
            design = build_model(model, rows)
            tested = design.hypotheses[-1 if "*" in model else 0]
            p.append(fit_regions(design, values, GroupOptions(), hypotheses=[tested])[0].p)
        table.append([title, tested.label, count, f"{np.mean(np.array(p) <= 0.05):.3f}"])
    # Eight of 28 regions are covered in only 4 or 6 of 24 people. The six real effects are of 2 SDs.
    design = build_design("group:b-a", [{"participant_id": str(n), "group": "ab"[n % 2]} for n in range(24)])
    options, tally = GroupOptions(correction="permutation", permutations=199), []
    for seed in range(count):
        values = rng.normal(size=(24, 28))
        values[4:, 20:24] = values[6:, 24:] = np.nan
        (null,) = fit_regions(design, values, options, seed)
        values[1::2, :6] += 2
        found = fit_regions(design, values, options, seed)[0].p_corrected[:6] <= 0.05
        thin = (null.p[20:] <= 0.05).reshape(2, 4).mean(axis=1)
        tally.append([null.p_corrected.min() <= 0.05, (null.p <= 0.05).mean(), *thin, found.mean()])
    titles = (
        "any region, by permutation",
        "all regions",
        "regions of 4",
        "regions of 6",
        "real effects found",
    )
    for title, rate in zip(titles, np.mean(tally, axis=0), strict=True):
        table.append(["12 against 12, thinly covered", title, count, f"{rate:.3f}"])
    print_table(("Study", "Test", "Studies", "Rate"), table)


def against_lmertest() -> None:
    """Fit lme4's sleepstudy, whole and with a fifth of its visits removed. Needs R's lmerTest."""
    table = []
    for visits, subset in (("all", "TRUE"), ("82%", "(seq_len(180) * 7) %% 11 > 1")):
        for random in ("1", "Days"):
            script = (
                f"d <- lme4::sleepstudy[{subset}, ]; write.csv(d); cat('#', coef(summary(lmerTest::lmer("
                f"Reaction ~ Days + ({random} | Subject), d)))[2, -4])"
            )
            text, theirs = subprocess.check_output(["Rscript", "-e", script], text=True).split("#")
            data = list(csv.DictReader(io.StringIO(text)))
            rows = [
                {"participant_id": r["Subject"], "session": r["Days"], "Days": float(r["Days"])} for r in data
            ]
            values, formula = np.array([[float(r["Reaction"])] for r in data]), f"Days + ({random} | subject)"
            results = {("lmerTest", formula): [float(word) for word in theirs.split()]}
            for own in [formula, "Days"] if random == "Days" else [formula]:
                (found,) = fit_regions(build_model(own, rows), values, GroupOptions())
                results["aslflow", own] = [found.effect[0], found.standard_error[0], found.df[0], found.p[0]]
            for (program, model), figures in results.items():
                escaped = model.replace("|", r"\|")  # a bare bar would end the cell
                cells = map(format, figures, (".3f", ".4f", ".1f", ".2e"))
                table.append([visits, f"`{escaped}`", program, *cells])
    print_table(("Visits", "Formula", "Program", "Effect", "Standard error", "df", "p"), table)


class Brains:
    """People whose flow differs overall and in patches, on a log scale, under noise with heavy tails."""

    def __init__(self, spacing: float) -> None:
        template = load_template()
        tissues = template.t1w.with_data(template.tissues)
        self.grid = tissues.coarsened(spacing) if spacing > 2 else tissues
        self.mask, self.cbf = self.grid.data.sum(axis=-1) > 0.5, self.grid.data @ np.array([60.0, 20, 0])
        atlas = describe_atlas(find_atlas("aal"))
        labels, names = load_atlas(atlas)
        self.labels = labels.sample(between(TEMPLATE, str(atlas.space), self.grid.points()), order=0).astype(
            int
        )
        self.target = next(index for index, name in names.items() if name == REGION)

    def one(self, rng: np.random.Generator, effect: float = 0, overall: float = 0.05) -> np.ndarray:
        patches, noise = (
            ndimage.gaussian_filter(rng.standard_t(5, self.mask.shape), mm / self.grid.spacing)
            for mm in (10, 3)
        )
        flow = self.cbf * np.exp(overall * rng.normal() + 0.05 * patches / patches.std())
        return (flow * (1 - effect * (self.labels == self.target)) + 4 * noise / noise.std()) * self.mask


def studies(count: int) -> None:
    """Ten patients and ten controls, adjusted for age, on a 6 mm grid."""
    brains, rng, rows = Brains(6.0), np.random.default_rng(0), []
    labels = brains.labels[brains.mask]
    indices = np.unique(labels[labels > 0])
    for effect, overall, repeats in ((0.0, 0.05, count), (0.15, 0.05, count // 2), (0.15, 0.15, count // 2)):
        tally: dict[tuple[str, str], list] = {}
        for seed in range(repeats):
            people = [
                {"participant_id": str(n), "group": "ab"[n % 2], "age": rng.uniform(20, 80)}
                for n in range(20)
            ]
            design = build_design("group:b-a", people, ["age"])  # type: ignore[arg-type]
            maps = np.array([brains.one(rng, effect * (n % 2), overall)[brains.mask] for n in range(20)])
            means = np.array([ndimage.mean(values, labels, indices) for values in maps])
            for unit, values, places in (("region", means, indices), ("voxel", maps, labels)):
                for correction in ("fdr", "permutation"):
                    options = GroupOptions(correction=correction, permutations=200)
                    passed = fit_voxels(design, [values], options, seed)[0].p_corrected <= options.alpha
                    true = (places == brains.target) & bool(effect)
                    wrong = (passed & ~true).sum() / max(passed.sum(), 1)
                    tally.setdefault((unit, correction), []).append(((passed & true).any(), wrong > 0, wrong))
        for key, results in tally.items():
            hits, errors, share = np.sum(results, axis=0).tolist()
            rows.append(
                [f"{effect:.0%}", f"{overall:.0%}", *key, repeats, int(hits), int(errors), share / repeats]
            )
    header = (
        "Effect",
        "SD between people",
        "By",
        "Correction",
        "Studies",
        "Found there",
        "With a false finding",
    )
    print_table((*header, "Mean false share"), rows)


def write_run(out: Path, stem: str, brains: Brains, cbf: np.ndarray, transforms: bool) -> list[Path]:
    """CBF and ATT in the template; with ``transforms``, also on a usual ASL grid, with the way to it."""
    files, native = [], brains.grid.grid(np.array([3.5, 3.5, 5.0]))
    for ending, values in {
        "cbf": cbf,
        "att": (2 - cbf / 100) * brains.mask,
        "desc-brain_mask": brains.mask,
    }.items():
        files.append(save_image(out / f"{stem}_space-{TEMPLATE}_{ending}.nii.gz", values, brains.grid.affine))
        if transforms:
            own = brains.grid.with_data(values).resampled_to(native, order=0).data.astype(values.dtype)
            files.append(save_image(out / f"{stem}_{ending}.nii.gz", own, native.affine))
    if transforms:
        files.append(write_itk_transforms(out / f"{stem}_{TO_ASL}", [np.eye(4)]))
    return files


def write_study(folder: Path, subjects: int, transforms: bool, distinct: int = 40) -> tuple[Path, Path]:
    """Two sessions each; beyond ``distinct`` runs, the files are links to earlier ones."""
    bids, out, rng, first = folder / "bids", folder / "out", np.random.default_rng(0), []
    brains, people = Brains(2.0), ["participant_id\tgroup\tage\tsite"]
    shifts = ndimage.gaussian_filter(rng.normal(0, 40, (*brains.mask.shape, 3)), (4, 4, 4, 0))
    warp = write_itk_composite(folder / "warp.h5", np.eye(4), shifts, brains.grid.affine, field_first=True)
    for number in range(2 * subjects):
        subject, session, patient = f"sub-{number // 2:04}", f"ses-{'ab'[number % 2]}", number // 2 % 2
        stem = f"{subject}/{session}/perf/{subject}_{session}"
        for root in (bids, out):
            (root / stem).parent.mkdir(parents=True)
        (bids / f"{stem}_asl.nii.gz").touch()
        if number < distinct:
            first.append(files := write_run(out, stem, brains, brains.one(rng, 0.15 * patient), transforms))
        else:
            sources = first[number % distinct]
            files = [out / f"{stem}_{source.name.split('_', 2)[2]}" for source in sources]
            for source, file in zip(sources, files, strict=True):
                os.link(source, file)
        if transforms and number % 2:
            (out / subject / "anat").mkdir()
            os.link(warp, out / subject / "anat" / f"{subject}_{TO_TEMPLATE}")
        names = tuple(file.relative_to(out).as_posix() for file in files)
        write_record(out, RunRecord(source=f"{stem}_asl.nii.gz", files=names))
        people += [
            f"{subject}\t{('control', 'patient')[patient]}\t{rng.integers(20, 80)}\t{rng.integers(1, 4)}"
        ] * (number % 2)
    (bids / "participants.tsv").write_text("\n".join(people))
    return bids, out


def cost(runs: int) -> None:
    """Against only reading the same maps."""
    rows = []
    for transforms in (False, True):
        with tempfile.TemporaryDirectory(prefix="aslflow-group-") as name:
            bids, out = write_study(Path(name), runs // 2, transforms)
            maps = list(out.glob("sub-0000/ses-a/perf/*.nii.gz"))
            reading = (
                runs * cpu_seconds(lambda maps=maps: [nib.load(path).get_fdata() for path in maps], 5)[0]
            )
            options = ["--atlas", "aal", "--model", "group * session + age + site"]
            used = measure_command([*ASLFLOW, bids, out, "group", *options])
        laid = "on the ASL grid, through each run's transforms" if transforms else "in the template"
        rows.append([runs, laid, used.wall_s, used.cpu_s, used.cpu_s / reading, used.peak_gb])
    print_table(
        ("Runs", "AAL is measured", "Wall s", "CPU s", "CPU over only reading the maps", "Peak GB"), rows
    )


def main() -> None:
    """Print the tables. Needs the extra ``atlases``."""
    options = parser(__doc__)
    options.add_argument("--null", type=int, default=1000, help="null studies of each kind; 0 skips them")
    options.add_argument("--no-r", action="store_true", help="skip the comparison with lmerTest")
    options.add_argument("--studies", type=int, default=40, help="without an effect; 0 skips them")
    options.add_argument("--runs", type=int, default=600, help="0 skips the cost")
    chosen = options.parse_args()
    if chosen.null:
        error_rates(chosen.null)
    if not chosen.no_r:
        against_lmertest()
    if chosen.studies:
        studies(chosen.studies)
    if chosen.runs:
        cost(chosen.runs)


if __name__ == "__main__":
    main()
