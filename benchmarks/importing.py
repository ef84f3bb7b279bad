"""Imported DICOM and ``quantify`` beside the same scans as datasets written from their protocol sheets.

With ``--people N`` it instead imports a study of that size, beside dcm2niix alone.
"""

from __future__ import annotations

import json
import os
import runpy
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
from harness import ASLFLOW, measure_command, parser, print_table

RUN = "sub-01/perf/sub-01_"
ARCHIVES = {
    "siemens_oxford_pcasl2d": "siemens_pcasl2d_multipld",
    "siemens_pasl2d": "siemens_pasl2d_q2tips",
    "siemens_xa30": "siemens_xa30_fieldmap",
}
PHILIPS = ["PostLabelingDelay=2", "LabelingDuration=1.8"]
LOOK_LOCKER = ["ArterialSpinLabelingType=PASL", "BolusCutOffFlag=false", "BackgroundSuppression=false"]
PHANTOMS = [
    ("philips_phantom_classic", 402, "philips_pcasl3d_phantom", PHILIPS),
    ("philips_phantom_enhanced", 402, "philips_pcasl3d_phantom", PHILIPS),
    ("philips_phantom_classic", 302, "philips_looklocker_phantom", LOOK_LOCKER),
]


def validator_errors(dataset: Path) -> int:
    command = [str(Path(sys.executable).with_name("bids-validator-deno")), "--json", str(dataset)]
    issues = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)["issues"]["issues"]
    return sum(issue["severity"] == "error" for issue in issues)


def cut(dataset: Path, count: int, target: Path) -> Path:
    """The reference's first volumes."""
    (target / RUN).parent.mkdir(parents=True)
    nib.load(dataset / f"{RUN}asl.nii.gz").slicer[..., :count].to_filename(target / f"{RUN}asl.nii.gz")
    fields = json.loads((dataset / f"{RUN}asl.json").read_text())
    for key in ("PostLabelingDelay", "LabelingDuration"):
        if isinstance(fields.get(key), list):
            fields[key] = fields[key][:count]
    (target / f"{RUN}asl.json").write_text(json.dumps(fields))
    rows = (dataset / f"{RUN}aslcontext.tsv").read_text().splitlines()
    (target / f"{RUN}aslcontext.tsv").write_text("\n".join(rows[: count + 1]))
    return target


def split(dataset: Path, target: Path) -> Path:
    """The reference with its first volume as a separate M0, as ``quantify`` is given it."""
    (target / RUN).parent.mkdir(parents=True)
    image = nib.load(dataset / f"{RUN}asl.nii.gz")
    image.slicer[..., 1:].to_filename(target / f"{RUN}asl.nii.gz")
    image.slicer[..., 0].to_filename(target / f"{RUN}m0scan.nii.gz")
    fields = json.loads((dataset / f"{RUN}asl.json").read_text())
    fields |= {key: fields[key][1:] for key in ("PostLabelingDelay", "LabelingDuration")}
    (target / f"{RUN}asl.json").write_text(json.dumps(fields | {"M0Type": "Separate"}))
    m0 = {"RepetitionTimePreparation": fields["RepetitionTimePreparation"]}
    (target / f"{RUN}m0scan.json").write_text(json.dumps(m0 | {"IntendedFor": f"bids::{RUN}asl.nii.gz"}))
    header, _, *rows = (dataset / f"{RUN}aslcontext.tsv").read_text().splitlines()
    (target / f"{RUN}aslcontext.tsv").write_text("\n".join([header, *rows]))
    return target


def voxels(folder: Path, suffix: str) -> np.ndarray:
    return nib.load(folder / f"{RUN}{suffix}.nii.gz").get_fdata()


def process(dataset: Path) -> Path:
    output = dataset.with_name(f"{dataset.name}_out")
    measure_command([*ASLFLOW, dataset, output, "participant", "--ignore", "anat"])
    return output


def agreement(ours: Path, theirs: Path) -> list[float]:
    """Both medians, and the RMS difference as a percentage of the reference's RMS."""
    mask = (voxels(ours, "desc-brain_mask") > 0) & (voxels(theirs, "desc-brain_mask") > 0)
    found, wanted = voxels(ours, "cbf")[mask], voxels(theirs, "cbf")[mask]
    return [
        float(np.median(found)),
        float(np.median(wanted)),
        float(100 * np.linalg.norm(found - wanted) / np.linalg.norm(wanted)),
    ]


def brains(data: Path, work: Path) -> None:
    rows = []
    for name, reference in ARCHIVES.items():
        with tarfile.open(data / f"dicom/{name}.tar.xz") as archive:
            archive.extractall(work / "dicom", filter="data")
        source, dataset = work / "dicom" / name, work / name
        cost = measure_command([*ASLFLOW, "import", source, dataset, "--participant-label", "01"])
        alone = measure_command([dcm2niix.bin, "-z", "i", "-o", work / "dicom", source])
        built = cut(data / "real" / reference, voxels(dataset, "asl").shape[3], work / reference)
        found = agreement(process(dataset), process(built))
        rows.append([name, validator_errors(dataset), *found, cost.cpu_s, alone.cpu_s])
    print_table(
        [
            "Archive",
            "Validator errors",
            "Median CBF",
            "Reference",
            "RMS difference, %",
            "CPU s",
            "dcm2niix alone",
        ],
        rows,
    )


def phantoms(data: Path, work: Path) -> None:
    rows = []
    for name, number, reference, values in PHANTOMS:
        dataset, words = work / f"{name}_{number}", [word for value in values for word in ("--set", value)]
        source = data / f"dicom/{name}.tar.xz"
        measure_command(
            [*ASLFLOW, "import", source, dataset, "--participant-label", "01", "--series", number, *words]
        )
        built = cut(
            data / "real" / reference, voxels(dataset, "asl").shape[3], work / f"{dataset.name}_built"
        )
        ours, theirs = (json.loads((root / f"{RUN}asl.json").read_text()) for root in (dataset, built))
        keys = {"PostLabelingDelay", "LabelingDuration", "RepetitionTimePreparation", "SliceTiming"} & set(
            theirs
        )
        timing = max(float(np.abs(np.subtract(ours[key], theirs[key])).max()) for key in keys)
        same = (
            len({tuple((root / f"{RUN}aslcontext.tsv").read_text().split()) for root in (dataset, built)})
            == 1
        )
        error = np.abs(voxels(dataset, "asl") - voxels(built, "asl")).max() / voxels(built, "asl").max()
        rows.append([f"{name}, {number}", validator_errors(dataset), same, 1000 * timing, float(error)])
    print_table(
        ["Series", "Validator errors", "Same context", "Timing error, ms", "Voxel error / peak"], rows
    )


def typed(data: Path, work: Path) -> None:
    reference = ARCHIVES["siemens_oxford_pcasl2d"]
    image = nib.load(data / "real" / reference / f"{RUN}asl.nii.gz")
    image.slicer[..., 1:].to_filename(work / "asl.nii")
    image.slicer[..., 0].to_filename(work / "m0.nii")
    flags = "--casl --iaf tc --ibf rpt --plds 0.25,0.5,0.75,1,1.25,1.5 --bolus 1.4 --slicedt 0.0465 --tr 4.1"
    images = ["-i", work / "asl.nii", "-c", work / "m0.nii", "-o", work / "typed"]
    measure_command([*ASLFLOW, "quantify", *images, *flags.split(), "--mc", "--alpha", 0.85 * 0.95**2])
    outputs = {
        "in the series": work / f"{reference}_out",
        "a separate file": process(split(data / "real" / reference, work / "split")),
    }
    print_table(
        ["The app's M0 is", "quantify: median CBF", "The app", "RMS difference, %"],
        [[where, *agreement(work / "typed", output)] for where, output in outputs.items()],
    )


def built_visit(folder: Path) -> list[str]:
    """Write a small visit with one file a slice, the costliest layout, and return its missing values."""
    scanner = runpy.run_path(str(Path(__file__).resolve().parents[1] / "tests/formats/dicom/scanner.py"))
    head, noisy, write = scanner["head"], scanner["noisy"], scanner["siemens"]
    m0 = head((64, 64, 16))
    write(folder, 2, "t1_mprage", noisy([head((160, 160, 96)) / 20]), "tfl", ScanningSequence=["GR", "IR"])
    write(folder, 3, "pcasl", noisy([0.194 * m0, 0.2 * m0] * 6), "my_pcasl")
    write(folder, 4, "pcasl_m0", noisy([m0]), "my_pcasl")
    return [*PHILIPS, "ArterialSpinLabelingType=PCASL", "BackgroundSuppressionNumberPulses=2"]


def study(data: Path, work: Path, people: int) -> None:
    """Import copies of one visit, and convert each with dcm2niix to the same format, one at a time."""
    with tarfile.open(data / "dicom/siemens_pasl2d.tar.xz") as archive:
        archive.extractall(work / "real", filter="data")
    rows = []
    for name, title, values in (
        ("real", "Real Siemens PASL mosaics", []),
        ("built", "Built T1w, PCASL and M0, one file a slice", built_visit(work / "built")),
    ):
        source, converted, words = work / "source", work / "converted", [f"--set={one}" for one in values]
        for number in range(people):
            shutil.copytree(work / name, source / str(number), copy_function=os.link)
            (converted / str(number)).mkdir(parents=True)
        loop = 'for one in "$1"/*; do "$0" -z y -o "$2/${one##*/}" "$one"; done'
        alone = measure_command(["sh", "-ec", loop, dcm2niix.bin, source, converted])
        rows.append([title, "dcm2niix", people, alone.cpu_s, 1.0, alone.wall_s, 1024 * alone.peak_gb])
        for count, call in ((people // 10, "import"), (people, "import"), (people, "the same import again")):
            lines = ["source\tparticipant_id", *(f"{number}\t{number}" for number in range(count))]
            (work / "map.tsv").write_text("\n".join(lines))
            dataset, options = work / f"{name}_{count}", ["--map", work / "map.tsv", "--nprocs", 1, *words]
            cost, share = measure_command([*ASLFLOW, "import", source, dataset, *options]), count / people
            ratio = cost.cpu_s / alone.cpu_s / share
            rows.append(["", call, count, cost.cpu_s, ratio, cost.wall_s, 1024 * cost.peak_gb])
        for folder in (source, converted, dataset):
            shutil.rmtree(folder)
    print_table(
        ["Visit", "Call", "People", "CPU s", "CPU for each person, over dcm2niix's", "Wall s", "Peak MB"],
        rows,
    )


if __name__ == "__main__":
    (options := parser(__doc__)).add_argument("--people", type=int, help="the size of the study, from 10")
    arguments = options.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.people:
            study(arguments.data, Path(folder), arguments.people)
        else:
            for part in (phantoms, brains, typed):
                part(arguments.data, Path(folder))
