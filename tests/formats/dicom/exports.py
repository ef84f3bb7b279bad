"""Visits as dcm2niix exports them, which are quick to write and to import."""

import json

import nibabel as nib
import numpy as np
from scanner import head, noisy, pairs

from aslflow.pipelines import import_scans

VALUES = {
    "ArterialSpinLabelingType": "PCASL",
    "PostLabelingDelay": 1.8,
    "LabelingDuration": 1.8,
    "BackgroundSuppressionNumberPulses": 2,
}
SETS = [word for key, value in VALUES.items() for word in ("--set", f"{key}={value}")]
PLAIN = ["ORIGINAL", "PRIMARY", "M", "ND"]
NORM = {"ImageType": [*PLAIN, "NORM"]}
SHIMS = [{"ShimSetting": [900, -40, 70, n, 0, 0, 0, 0]} for n in (1, 200, 300)]


def at(hour, minute):
    return {"AcquisitionTime": f"{hour:02}:{minute:02}:00.000000"}


class Visit:
    """Writes series into a folder. No two have the same noise."""

    def __init__(self, folder, seed=0):
        self.folder, self.seed = folder, 1000 * seed
        self.bids = folder.with_name("bids")
        folder.mkdir(parents=True, exist_ok=True)

    def series(self, number, name, volumes, shift=0, **fields):
        affine = np.diag([-7.0, 7, 12, 1])
        affine[2, 3] = shift
        data = np.stack(noisy(volumes, self.seed + number), 3).astype("f4")
        nib.Nifti1Image(data, affine).to_filename(self.folder / f"{number}.nii")
        fields = {
            "Manufacturer": "Siemens", "SeriesNumber": number, "SeriesDescription": name, "ImageType": PLAIN,
            "MagneticFieldStrength": 3, "MRAcquisitionType": "3D", "EchoTime": 0.012, "RepetitionTime": 4.5,
            "FlipAngle": 90, "PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.03,
        } | fields  # fmt: skip
        (self.folder / f"{number}.json").write_text(json.dumps(fields))
        return self

    def asl(self, number, count=8, name="pcasl", **fields):
        return self.series(number, name, pairs([1.8] * 4, lambda delay: 0.15)[:count], **fields)

    def m0(self, number, gain=None, name="pcasl_m0", **fields):
        """Unless a ``gain`` is given, each M0 has a brightness of its own."""
        return self.series(number, name, [(gain or 1 + number / 10) * head()], **fields)

    def field_map(self, number, **fields):
        """A magnitude, and as the next series a phase difference."""
        fields |= {"MRAcquisitionType": "2D", "ScanningSequence": "GR"}
        self.series(number - 1, "field_map", [head()], EchoTime=0.005, **fields)
        phase = {"ImageType": ["ORIGINAL", "PRIMARY", "P"], "EchoTime1": 0.005, "EchoTime2": 0.0075}
        return self.series(number, "field_map", [head() / 10], **fields | phase)

    def structural(self, number, name, grid=(40, 40, 40), **fields):
        return self.series(number, name, [head(grid)], **fields)

    def imported(self, values=(), **options):
        """The results, by series number."""
        results = import_scans(self.folder, self.bids, "01", values=VALUES | dict(values), **options)
        return {result.number: result for result in results}

    def partners(self, pattern="perf/*_m0scan"):
        """For each ASL series' number, those of the written images that are intended for it."""
        found = {}
        for path in sorted(self.bids.glob(f"sub-01/{pattern}.json")):
            sidecar = json.loads(path.read_text())
            for link in (link for link in sidecar.get("IntendedFor", ()) if "_asl" in link):
                run = json.loads((self.bids / link[6:].replace(".nii.gz", ".json")).read_text())
                found.setdefault(run["SeriesNumber"], []).append(sidecar["SeriesNumber"])
        return found

    def names(self, folder):
        return {path.name[7:-7] for path in self.bids.glob(f"sub-01/{folder}/*.nii.gz")}


def codes(result):
    return [text.code for text in (*result.warnings, *result.notes)]
