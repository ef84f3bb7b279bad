"""Write the tutorial's simulated study as DICOM: ``python practice_scans.py DICOM_DIR``.

Six controls and six patients each have a T1w, a six-delay PCASL series and an M0 image. Every patient has
the simulator's two lesions. DICOM_DIR also gets the true maps and participants.tsv.
"""

from __future__ import annotations

import runpy
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from aslflow.pipelines import simulate_dataset

write_series = runpy.run_path(str(Path(__file__).resolve().parents[2] / "tests/formats/dicom/scanner.py"))[
    "write_series"
]
GROUP_SIZE = 6
GAIN = 10  # DICOM stores whole numbers, and the perfusion signal is small
SERIES = {
    "anat/*_T1w": (
        "t1_mprage",
        {"RepetitionTime": 2300, "InversionTime": 900, "ScanningSequence": ["GR", "IR"]},
    ),
    "perf/*_asl": ("pcasl", {"RepetitionTime": 5000}),
    "perf/*_m0scan": ("pcasl_m0", {"RepetitionTime": 10000}),
}


def export(path: Path, folder: Path, number: int, name: str, **tags: Any) -> None:
    image = nib.as_closest_canonical(nib.load(path))
    columns, rows, slices = image.shape[:3]
    width, height, thickness = (round(float(size), 4) for size in image.header.get_zooms()[:3])
    # DICOM's axes point left and back, and its first pixel is at the right front.
    volumes = GAIN * np.moveaxis(image.get_fdata().reshape(columns, rows, slices, -1)[::-1], -1, 0)

    def place(file: Any, volume: int, z: int) -> None:
        corner = image.affine[:3] @ [columns - 1, rows - 1, z, 1] * [-1, -1, 1]
        file.ImagePositionPatient = corner.round(4).tolist()

    geometry = {"PixelSpacing": [height, width], "SliceThickness": thickness}
    write_series(folder / name, number, name, list(volumes), "Simulated", place, **geometry, **tags)


def main(target: Path) -> None:
    table = ["participant_id\tgroup"]
    for seed, group in enumerate(("control", "patient")):
        with tempfile.TemporaryDirectory() as folder:
            options = {"grid": (48, 48, 28), "repeats": 2, "motion": 1.0, "t1w": True, "seed": seed}
            study = simulate_dataset(
                folder, "multi-delay", subjects=GROUP_SIZE, lesions=group == "patient", **options
            )
            for subject in sorted(study.glob("sub-*")):
                label = f"{len(table):02}"
                person = {"PatientName": "Practice", "PatientID": label}
                for number, (pattern, (name, tags)) in enumerate(SERIES.items(), start=1):
                    export(
                        next(subject.glob(f"{pattern}.nii.gz")),
                        target / label,
                        number,
                        name,
                        **person,
                        **tags,
                    )
                (target / "truth").mkdir(exist_ok=True)
                for path in (study / "derivatives/truth" / subject.name).glob("perf/*.nii.gz"):
                    shutil.copy(path, target / "truth" / path.name.replace(subject.name, f"sub-{label}"))
                table.append(f"sub-{label}\t{group}")
    (target / "participants.tsv").write_text("\n".join(table) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
