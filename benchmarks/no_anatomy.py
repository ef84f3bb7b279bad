"""Registration straight to the template, beside the route through the T1w, on the real scans."""

from __future__ import annotations

import csv
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import ASLFLOW, measure_command, parser, print_table

from aslflow.formats.anatomy.template import load_template
from aslflow.formats.derivatives.folder import TO_ASL, TO_TEMPLATE
from aslflow.formats.io.images import load_image
from aslflow.formats.io.transforms import map_points, read_itk_affine
from aslflow.models.anatomy.direct_registration import register_to_template
from aslflow.models.anatomy.volume import Volume, correlation
from aslflow.models.numerics.resampling import transform_points

WITH_T1W = ("ds000240_pcasl3d_t1w", "siemens_xa30_fieldmap")
Case = tuple[
    str, Volume, np.ndarray, np.ndarray
]  # a name, the static image, the mask and the perfusion image


def one(folder: Path, ending: str) -> Path:
    """Return the file below a folder whose name has this ending."""
    return next(folder.rglob(f"*{ending}"))


def cases(work: Path, altered: bool) -> Iterator[Case]:
    """Yield a run's images from its work folder and, if ``altered``, harder versions of them."""
    image = load_image(next(work.rglob("mask/reference.nii")), 3)
    reference, perfusion = Volume(image.data, image.affine), load_image(one(work, "mean_deltam.nii"), 3).data
    mask = load_image(next(work.rglob("mask/desc-brain_mask.nii.gz")), 3).data > 0
    yield "as acquired", reference, mask, perfusion
    if not altered:
        return
    middle = int(np.median(np.argwhere(mask)[:, 2]))
    for name, slices in (("upper half", slice(middle, None)), ("lower half", slice(0, middle + 1))):
        box = (slice(0, None), slice(0, None), slices)
        yield name, reference.cropped(box), mask[box], perfusion[box]
    x = reference.points()[..., 0]
    yield "left flow at 30%", reference, mask, np.where(x < x[mask].mean(), 0.3, 1) * perfusion
    for name, signs in (("header back to front", [1, -1, 1, 1]), ("header upside down", [1, 1, -1, 1])):
        yield name, Volume(reference.data, np.diag(signs) @ reference.affine), mask, perfusion


def regional_agreement(first: Path, second: Path) -> list[float]:
    """Correlate three CBF columns between two output folders, over the AAL regions that both half cover."""
    tables = []
    for folder in (first, second):
        with one(folder, "atlas-aal_cbf.tsv").open() as file:
            tables.append(list(csv.DictReader(file, delimiter="\t")))
    pairs = [pair for pair in zip(*tables, strict=True) if all(float(row["coverage"]) >= 0.5 for row in pair)]
    columns = (
        np.array(
            [[float(row[name]) for row in pair] for pair in pairs if all(row[name] != "n/a" for row in pair)]
        )
        for name in ("cbf", "cbf_gm", "cbf_pvc_gm")
    )
    return [correlation(*values.T) for values in columns]


def main() -> None:
    """Needs the extra ``atlases``."""
    options = parser(__doc__)
    options.add_argument("--scans", nargs="+")
    chosen, template, scores, regions = options.parse_args(), load_template(), [], []
    points = template.t1w.points(template.brain)[::7]
    for name in chosen.scans or sorted(path.name for path in (chosen.data / "real").glob("[dps]*")):
        with tempfile.TemporaryDirectory() as temporary:
            folder, source, truth = Path(temporary), chosen.data / "real" / name, None
            bids = shutil.copytree(source, folder / "bids", ignore=shutil.ignore_patterns("anat"))

            def process(dataset: Path, out: Path, *more: object) -> float:
                return measure_command([*ASLFLOW, dataset, out, "participant", "--nprocs", "1", *more]).cpu_s

            process(bids, folder / "first", "-w", folder / "work", "--output-spaces", "asl")
            if name in WITH_T1W:
                native = process(bids, folder / "native", "--output-spaces", "asl")
                added = process(bids, folder / "default") - native
                process(bids, folder / "direct", "--atlas", "aal")
                process(source, t1w := folder / "t1w", "--atlas", "aal")
                regions.append([name, *regional_agreement(t1w, folder / "direct"), native, added])
                truth = transform_points(
                    read_itk_affine(one(t1w, TO_ASL)), map_points(one(t1w, TO_TEMPLATE), points)
                )
            for case, reference, mask, perfusion in cases(folder / "work", name in WITH_T1W):
                result = register_to_template(reference, mask, perfusion, template)
                distance: float | str = "rejected" if result.problem else ""
                if truth is not None and not result.problem:
                    found = result.normalisation
                    errors = transform_points(found.matrix, points + found.field.sample(points)) - truth
                    covered = reference.with_data(mask).sample(truth, order=0) > 0
                    distance = float(np.linalg.norm(errors[covered], axis=1).mean())
                scores.append([name, case, result.overlap, result.agreement, distance])
    print_table(["Scan", "Case", "Dice", "Tissue correlation", "Mean distance, mm"], scores)
    print_table(["Scan", "r of cbf", "cbf_gm", "cbf_pvc_gm", "CPU s, native only", "CPU s added"], regions)


if __name__ == "__main__":
    main()
