"""Small datasets of known CBF, computed and written without any of aslflow's code."""

import json
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from aslflow.cli.main import main

SIDECAR = {
    "ArterialSpinLabelingType": "PCASL",
    "MRAcquisitionType": "3D",
    "MagneticFieldStrength": 3,
    "LabelingDuration": 1.8,
    "PostLabelingDelay": 1.8,
    "RepetitionTimePreparation": 4.1,
    "BackgroundSuppression": False,
    "M0Type": "Included",
    "EchoTime": 0.012,
}
CONTEXT = ("m0scan", "label", "control", "label", "control")


class Head:
    """An ellipsoid with a textured M0, a CBF of 40 on one side and 60 on the other, and an ATT of 1 s."""

    def __init__(self, shape=(16, 16, 8), field_of_view=(208, 208, 144)):
        size = np.divide(field_of_view, shape)
        self.affine = nib.affines.from_matvec(np.diag(size), -size * (np.array(shape) - 1) / 2)
        x, y, z = (2 * np.indices(shape).T + 1 - shape).T / np.reshape(shape, (3, 1, 1, 1))
        radius = np.sqrt((x / 0.75) ** 2 + (y / 0.85) ** 2 + (z / 0.9) ** 2)
        self.m0 = (
            1000 * np.clip((1 - radius) * 8, 0, 1) * (1 + 0.1 * np.sin(5 * x + 1) * np.cos(4 * y + 3 * z))
        )
        self.cbf = np.where(x < 0, 40.0, 60.0)
        self.core = (radius < 0.7) & (np.abs(x) > 0.2)

    def recovered(self, time):
        return self.m0 * (1 - np.exp(-time / 1.3))

    def difference(
        self, duration, delay, *, pulsed=False, kinetic=False, alpha=0.85, t1_blood=1.65, slices=0
    ):
        """By Alsop 2015, or with ``kinetic`` by summing Buxton 1998's arrivals in steps of a millisecond."""
        delay, flow = delay + np.zeros(self.m0.shape[2]) + slices, self.cbf / 6000
        if kinetic:
            arrival = 1.0 + np.arange(0.0005, duration, 0.001)
            age = (delay if pulsed else delay + duration)[:, None] - arrival
            inflow = np.exp(-(arrival if pulsed else 1.0) / t1_blood) * (age > 0) * 0.001
            slow, fast = ((inflow * np.exp(-age * (1 / 1.3 + cbf / 5400))).sum(axis=1) for cbf in (40, 60))
            curve = np.where(self.cbf == 40, slow, fast)
        else:
            curve = np.exp(-delay / t1_blood) * (
                duration if pulsed else t1_blood * (1 - np.exp(-duration / t1_blood))
            )
        return 2 * alpha * self.m0 / 0.9 * flow * curve

    def series(self, types, duration=1.8, delay=1.8, tr=4.1, *, suppressed=False, **model):
        volumes = []
        for kind, *timing, recovery in zip(*np.broadcast_arrays(types, duration, delay, tr), strict=True):
            static = self.recovered(recovery) * (0.1 if suppressed and kind != "m0scan" else 1)
            difference = self.difference(*timing, **model) if kind in ("label", "deltam") else 0
            special = {"deltam": difference, "cbf": self.cbf * (self.m0 > 0), "n/a": 0.3 * static}
            volumes.append(special.get(kind, static - difference))
        return np.stack(volumes, axis=-1).astype(np.float32)


class Dataset:
    def __init__(self, folder):
        self.root, self.output, self.head = folder / "bids", folder / "out", Head()

    def path(self, name):
        labels = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
        folder = self.root.joinpath(*labels, "perf")
        folder.mkdir(parents=True, exist_ok=True)
        return folder / name

    def image(self, name, data, affine=None):
        affine = self.head.affine if affine is None else affine
        nib.Nifti1Image(np.asarray(data, np.float32), affine).to_filename(self.path(name))
        return self.path(name)

    def run(self, stem="sub-01", context=CONTEXT, data=None, **fields):
        """Write a run and return its image. A field given as None is left out."""
        sidecar = {key: value for key, value in {**SIDECAR, **fields}.items() if value is not None}
        self.path(f"{stem}_asl.json").write_text(json.dumps(sidecar))
        self.path(f"{stem}_aslcontext.tsv").write_text("\n".join(["volume_type", *context, ""]))
        return self.image(f"{stem}_asl.nii.gz", self.head.series(context) if data is None else data)

    def m0(self, stem="sub-01", data=None, affine=None, **fields):
        self.path(f"{stem}_m0scan.json").write_text(json.dumps({"RepetitionTimePreparation": 6, **fields}))
        return self.image(f"{stem}_m0scan.nii.gz", self.head.recovered(6) if data is None else data, affine)

    def process(self, *options):
        """Run the app, and return its exit status."""
        arguments = [self.root, self.output, "participant", "--nprocs", "1", "--smooth-kernel", "0", *options]
        return main(list(map(str, arguments)))

    def result(self, ending="cbf", stem="sub-01"):
        (path,) = self.output.rglob(f"{stem}_{ending}.nii.gz")
        image, sidecar = nib.load(path), json.loads(path.with_name(f"{stem}_{ending}.json").read_text())
        remarks = " ".join(sidecar.get("Warnings", []) + sidecar.get("Notes", []))
        codes = sidecar.get("WarningCodes", []) + sidecar.get("NoteCodes", [])
        return SimpleNamespace(
            data=image.get_fdata(), image=image, sidecar=sidecar, remarks=remarks, codes=codes
        )

    def assert_true_cbf(self, *options, stem="sub-01", tolerance=0.01):
        """Process, and require the true CBF in every voxel of the core."""
        assert self.process(*options) == 0
        result, core = self.result(stem=stem), self.head.core
        np.testing.assert_allclose(result.data[core], self.head.cbf[core], rtol=tolerance)
        return result


@pytest.fixture
def dataset(tmp_path):
    return Dataset(tmp_path)


@pytest.fixture(scope="session")
def make_dataset():
    return Dataset


@pytest.fixture(scope="session")
def make_head():
    return Head
