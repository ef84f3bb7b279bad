"""The group level on made-up maps: what it finds, how often it errs, and what 1,000 runs cost."""

from __future__ import annotations

import os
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
from aslflow.models.group.design_matrix import build_design
from aslflow.models.group.inference import fit_contrast
from aslflow.models.group.options import GroupOptions

REGION = "Temporal_Mid_L"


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
                    passed = fit_contrast(design.matrix, [values], options, seed).p_corrected <= options.alpha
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


def write_study(folder: Path, subjects: int, transforms: bool, distinct: int = 8) -> tuple[Path, Path]:
    """Two sessions each; beyond ``distinct`` runs, the files are links to earlier ones."""
    bids, out, rng, first = folder / "bids", folder / "out", np.random.default_rng(0), []
    brains, people = Brains(2.0), ["participant_id\tgroup\tage"]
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
        people += [f"{subject}\t{('control', 'patient')[patient]}\t{rng.integers(20, 80)}"] * (number % 2)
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
            options = ["--atlas", "aal", "--contrast", "group:patient-control", "--covariates", "age"]
            used = measure_command([*ASLFLOW, bids, out, "group", *options])
        laid = "through each run's transforms" if transforms else "on maps in the template"
        rows.append([runs, laid, used.wall_s, used.cpu_s, used.cpu_s / reading, used.peak_gb])
    print_table(("Runs", "The atlas is laid", "Wall s", "CPU s", "Over reading the maps", "Peak GB"), rows)


def main() -> None:
    """Print the tables. Needs the extra ``atlases``."""
    options = parser(__doc__)
    options.add_argument("--studies", type=int, default=40, help="without an effect; 0 skips them")
    options.add_argument("--runs", type=int, default=1000, help="0 skips the cost")
    chosen = options.parse_args()
    if chosen.studies:
        studies(chosen.studies)
    if chosen.runs:
        cost(chosen.runs)


if __name__ == "__main__":
    main()
