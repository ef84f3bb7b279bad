"""Distortion correction: fields beside PyHySCO's, if that is installed, and what they do for whole runs."""

from __future__ import annotations

import contextlib
import importlib.util
import io
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import cpu_seconds, parser, print_table
from threadpoolctl import threadpool_limits

from aslflow.formats.io.images import load_image
from aslflow.models.anatomy.volume import Volume, correlation
from aslflow.models.preprocessing.distortion.field import Readout, head_mask, unwarp
from aslflow.models.preprocessing.distortion.pair import fit_pair
from aslflow.pipelines import Settings, process_dataset

READOUT = 0.028  # the simulation's; for the real pairs it only scales the field
READOUTS = Readout(1, 1, READOUT), Readout(1, -1, READOUT)
M0, REVERSED = "sub-01/perf/sub-01_m0scan", "sub-01/fmap/sub-01_dir-AP_m0scan"


def volume(path: Path) -> Volume:
    """A 3D image as it is stored."""
    image = load_image(f"{path}.nii.gz", 3)
    return Volume(image.data, image.affine)


def own(first: Path, second: Path) -> np.ndarray:
    """The shift in voxels."""
    return fit_pair(volume(first), volume(second), READOUTS).field.hertz * READOUT


def pyhysco(first: Path, second: Path, scratch: Path) -> np.ndarray:
    """Likewise, with the defaults of its command line."""
    import torch
    from EPI_MRI.EPIMRIDistortionCorrection import DataObject, EPIMRIDistortionCorrection
    from optimization.GaussNewton import GaussNewton

    torch.set_num_threads(1)
    with contextlib.redirect_stdout(io.StringIO()):
        data = DataObject(f"{first}.nii.gz", f"{second}.nii.gz", 2, device="cpu", dtype=torch.float32)
        loss = EPIMRIDistortionCorrection(data, alpha=300, beta=1e-4)
        optimiser = GaussNewton(loss, max_iter=50, verbose=False, path=f"{scratch}/hysco")
        optimiser.run_correction(loss.initialize(blur_result=True))
        optimiser.apply_correction()
    faces = nib.load(scratch / "hysco-EstFieldMap.nii.gz").get_fdata()  # mm, between the voxels
    return (faces[:, 1:] + faces[:, :-1]) / 2 / volume(first).spacing[1]


def truth(bids: Path) -> tuple[np.ndarray, np.ndarray]:
    """The true shift, and the tissue that it moves by over a voxel."""
    hertz, grey, white = (volume(bids / "derivatives/truth" / name).data for name in ("hertz", "gm", "wm"))
    return hertz * READOUT, (grey + white > 0.7) & (np.abs(hertz) * READOUT > 1)


def fields(bids: Path | None, data: Path, scratch: Path) -> Iterator[list]:
    """Score the simulated pair in ``bids``, or else the real pairs.

    Both methods' fields go through the same unwarping, without the motion that aslflow finds.
    """
    pairs = {"`distorted`": (bids / M0, bids / REVERSED)} if bids else {}
    for name in () if bids else ("uih", "canon"):
        stem = data / f"reversed_pairs/sub-{name}/fmap/sub-{name}"
        pairs[f"`sub-{name}`"] = Path(f"{stem}_dir-PA_epi"), Path(f"{stem}_dir-AP_epi")
    methods: dict = {"none": lambda first, _: 0 * volume(first).data, "aslflow": own}
    if importlib.util.find_spec("EPI_MRI"):
        methods["PyHySCO"] = partial(pyhysco, scratch=scratch)
    true, shifted = truth(bids) if bids else (None, None)
    for name, paths in pairs.items():
        images = [volume(path) for path in paths]
        head = head_mask(images[0].data + images[1].data)
        for method, estimate in methods.items():
            seconds, shift = cpu_seconds(partial(estimate, *paths), repeats=2)
            both = zip(images, READOUTS, strict=True)
            found = [unwarp(image.data, image.affine, shift / READOUT, way)[head] for image, way in both]
            error = float(np.sqrt(np.mean((shift - true)[shifted] ** 2))) if bids else ""
            slopes = np.array(np.gradient(shift))[:, head]
            rough, steepest = float(np.sqrt(np.mean(slopes**2))), float(np.abs(slopes[1]).max())
            of_field = [f"{rough:.3f}", f"{steepest:.2f}", f"{seconds:.1f}"] if method != "none" else [""] * 3
            yield [name, method, error, f"{correlation(*found):.3f}", *of_field]


def runs(bids: Path, flat: Path, scratch: Path) -> Iterator[list]:
    """``flat`` has no field, but claims the same two encodings."""
    shifted, true_cbf = truth(bids)[1], volume(bids / "derivatives/truth/cbf").data
    grey = volume(bids / "derivatives/truth/gm").data > 0.7
    for name, dataset in (("`distorted`", bids), ("No field", flat)):
        for ignored in (["fieldmaps"], []):
            out = scratch / f"{dataset.name}{len(ignored)}"
            settings = Settings(output_dir=out, ignore=("anat", *ignored))
            process_dataset(dataset, settings, nprocs=1)
            cbf = volume(out / "sub-01/perf/sub-01_cbf").data
            error = float(np.sqrt(np.mean((cbf - true_cbf)[shifted] ** 2)))
            yield [name, "no" if ignored else "yes", error, f"{cbf[grey].mean():.2f}"]


def real(dataset: Path, scratch: Path) -> Iterator[list]:
    """The T1w takes no part in the correction, so it is an independent judge."""
    for ignored, derivatives in ((("fieldmaps",), ()), ((), (scratch / "real1",))):
        settings = Settings(
            output_dir=scratch / f"real{len(ignored)}", ignore=ignored, derivatives=derivatives
        )
        fit = process_dataset(dataset, settings, nprocs=1)[0].facts["Coregistration"]
        yield ["no" if ignored else "yes", fit["Overlap"], fit["TissueCorrelation"]]


def simulate(tool: Path, scratch: Path) -> tuple[Path, Path]:
    """The same person with a field and without."""
    bids, flat = scratch / "distorted", scratch / "healthy_2d"
    for folder in (bids, flat):
        subprocess.run([sys.executable, tool, "make", folder.name, folder], check=True)
    m0 = volume(flat / M0)
    (flat / REVERSED).parent.mkdir()
    noise = np.random.default_rng(0).normal(0, 2.5 * np.sqrt(2), m0.shape)  # as two scans would differ
    nib.Nifti1Image(np.float32(np.abs(m0.data + noise)), m0.affine).to_filename(flat / f"{REVERSED}.nii.gz")
    for name in (M0, REVERSED, "sub-01/perf/sub-01_asl"):
        shutil.copyfile(bids / f"{name}.json", flat / f"{name}.json")
    return bids, flat


def main() -> None:
    """Print the tables."""
    options = parser(__doc__)
    options.add_argument(
        "--only", nargs="+", default=["fields", "pairs", "runs", "real"], help="which tables"
    )
    arguments = options.parse_args()
    data = arguments.data
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        scratch = Path(folder)
        if {"fields", "runs"} & set(arguments.only):
            bids, flat = simulate(data.parent / "tools/lifelike.py", scratch)
        header = ["Pair", "Method", "Error, voxels", "Correlation", "RMS slope", "Steepest", "CPU s"]
        if "fields" in arguments.only:
            print_table(header, fields(bids, data, scratch))
        if "pairs" in arguments.only:
            print_table(header, fields(None, data, scratch))
        if "runs" in arguments.only:
            print_table(["Scan", "Corrected", "CBF RMSE where shifted", "GM CBF"], runs(bids, flat, scratch))
        if "real" in arguments.only:
            rows = real(data / "real/siemens_xa30_fieldmap", scratch)
            print_table(["XA30 corrected", "Overlap", "Tissue correlation"], rows)


if __name__ == "__main__":
    main()
