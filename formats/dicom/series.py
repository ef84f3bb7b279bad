"""A converted series, with the header values of each volume and the fields that may be copied to BIDS."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...models.scan.vendors import vendor_of
from ..bids.fields import as_number
from ..io.images import Image, load_image, read_header

# No free text that an operator types, no date or time, and nothing that names a site or a scanner.
_COPIED_FIELDS = (
    "Manufacturer", "ManufacturersModelName", "SoftwareVersions", "MagneticFieldStrength", "ReceiveCoilName",
    "MRAcquisitionType", "ScanningSequence", "SequenceVariant", "ScanOptions", "SequenceName",
    "PulseSequenceType", "PulseSequenceDetails", "NonlinearGradientCorrection", "EchoTime", "EchoTime1",
    "EchoTime2", "FlipAngle", "PartialFourier", "ParallelReductionFactorInPlane", "DwellTime",
    "MultibandAccelerationFactor", "PhaseEncodingDirection", "PhaseEncodingAxis", "EffectiveEchoSpacing",
    "TotalReadoutTime", "EstimatedEffectiveEchoSpacing", "EstimatedTotalReadoutTime", "ReconMatrixPE",
    "AcquisitionVoxelSize", "LabelingPulseFlipAngle", "LabelingPulseAverageGradient",
    "LabelingPulseMaximumGradient", "Units", "SeriesNumber", "ConversionSoftware",
    "ConversionSoftwareVersion",
)  # fmt: skip


@dataclass(frozen=True)
class Frame:
    """One slice or mosaic. Times are in seconds, and None where the header has none.

    Attributes
    ----------
    context
        A BIDS volume type.
    dynamic, phase
        The repeat, and the readout within one labeling.
    time, trigger
        Since midnight or the start of the series, and since the start of the labeling cycle.
    inversion, duration
        The inversion time and the length of the labeling train.
    position
        The position of its first voxel, in mm.
    """

    context: str | None = None
    dynamic: float | None = None
    phase: float | None = None
    acquisition: float | None = None
    time: float | None = None
    trigger: float | None = None
    inversion: float | None = None
    duration: float | None = None
    repetition_time: float | None = None
    position: tuple[float, ...] = ()


@dataclass(frozen=True)
class Volume:
    """Where a volume's voxels are, and its frames in the order of its slices."""

    image: Path
    index: int
    frames: tuple[Frame, ...] = (Frame(),)


@dataclass(eq=False)
class Series:
    """The volumes of one series, echo and component, in the order acquired.

    Attributes
    ----------
    name
        The operator's name for it, without the person's or the site's. It is shown and never stored.
    visit
        Equal for series of one examination.
    fields
        dcm2niix's sidecar.
    protocol
        What dcm2niix leaves out: Siemens's protocol, GE's control variables and the standard ASL module.
    traced
        Whether the frames come from DICOM.
    given
        The values that the user gave for this series alone.
    repeat
        Its place among the source's completed scans of this name, from 1; 0 if it was aborted.
    """

    number: int | None
    name: str
    visit: str
    fields: dict[str, Any]
    volumes: list[Volume]
    grid: tuple[int, ...]
    protocol: dict[str, Any] = field(default_factory=dict)
    traced: bool = False
    given: dict[str, Any] = field(default_factory=dict)
    repeat: int = 1

    def __len__(self) -> int:
        return len(self.volumes)

    @property
    def title(self) -> str:
        """The series' number and name, as messages show them."""
        return self.name if self.number is None else f"series {self.number} ({self.name})"

    @property
    def description(self) -> str:
        """The unmasked name, which is never shown. Masking an ID such as ASL_01 hides "ASL" in ``name``."""
        return self.text("SeriesDescription") or self.text("ProtocolName") or self.name

    @property
    def vendor(self) -> str:
        """``siemens``, ``philips``, ``ge`` or empty."""
        return vendor_of(self.text("Manufacturer")).lower()

    @property
    def image_type(self) -> set[str]:
        """The words of ImageType."""
        return set(re.findall(r"\w+", f"{self.text('ImageType')} {self.text('ImageTypeText')}".upper()))

    @property
    def sequence(self) -> str:
        """The names of the pulse sequence, in lower case."""
        keys = ("PulseSequenceDetails", "SequenceName", "PulseSequenceName", "InternalPulseSequenceName")
        return " ".join([*map(self.text, keys), self.protocol.get("sequence", "")]).lower()

    @property
    def normalized(self) -> bool | None:
        """Whether the scanner removed the receive coil's shading (NORM); None without an ImageType."""
        return "NORM" in self.image_type if self.image_type else None

    @property
    def start(self) -> float | None:
        """When the acquisition began, in seconds since midnight, or None."""
        parts = re.match(r"(\d\d):?(\d\d):?(\d\d?(?:\.\d+)?)", self.text("AcquisitionTime"))
        return 3600 * int(parts[1]) + 60 * int(parts[2]) + float(parts[3]) if parts else None

    @cached_property
    def affine(self) -> np.ndarray:
        """The 4x4 matrix from voxels to world points in mm, read without the voxels."""
        return read_header(self.volumes[0].image).affine

    def text(self, key: str) -> str:
        """Return a field as text, which is empty if the field is absent."""
        return str(self.fields.get(key, ""))

    def value(self, *keys: str) -> float | None:
        """Return the first of these fields that is a number other than 0, or None."""
        return next(filter(None, (as_number(self.fields.get(key)) for key in keys)), None)

    def column(self, name: str) -> list[Any] | None:
        """Return an attribute of each volume's first frame, or None unless all have it."""
        values = [getattr(volume.frames[0], name) for volume in self.volumes]
        return None if None in values else values

    @property
    def lost(self) -> list[int]:
        """The numbers of the acquisitions or repeats that are absent before the last one."""
        counter = {"siemens": "acquisition", "philips": "dynamic"}.get(self.vendor)
        numbers = set((counter and self.column(counter)) or ())
        return sorted(set(range(1, int(max(numbers)))) - numbers) if len(numbers) > 1 else []

    @property
    def repetition_time(self) -> float | list[float] | None:
        """The protocol's TR, which dcm2niix may replace by its estimate of the time between volumes."""
        if "RepetitionTimePreparation" in self.given:
            return self.given["RepetitionTimePreparation"]
        if (times := self.column("repetition_time")) and all(times):
            return times if len(set(times)) > 1 else times[0]
        lost = self.vendor == "philips" and "PERFUSION" in self.image_type and len(self) > 1
        return self.value("RepetitionTimeExcitation") or (None if lost else self.value("RepetitionTime"))

    @cached_property
    def image(self) -> Image:
        """The 4D image. Philips's display values become floating-point ones, which compare between series."""
        files = {path: load_image(path, 4) for path in dict.fromkeys(v.image for v in self.volumes)}
        data = np.stack([files[volume.image].data[..., volume.index] for volume in self.volumes], axis=3)
        if self.fields.get("UsePhilipsFloatNotDisplayScaling") in (0, False) and "Units" not in self.fields:
            data /= (self.value("PhilipsRescaleSlope") or 1) * (self.value("PhilipsScaleSlope") or 1)
        return Image(data, files[self.volumes[0].image].affine)

    @cached_property
    def digest(self) -> str:
        """A hash of the voxel values, whatever their order, which identifies this scan."""
        volumes = np.moveaxis(self.image.data, 3, 0)
        each = sorted(hashlib.sha256(np.sort(volume, axis=None).tobytes()).digest() for volume in volumes)
        return hashlib.sha256(b"".join(each)).hexdigest()[:24]


@dataclass(frozen=True)
class Unread:
    """A series that was not converted: its number, its masked name, the reason, and if it seems to be ASL."""

    number: int | None
    name: str
    reason: str
    wanted: bool = False

    @property
    def title(self) -> str:
        """The series' number and name, as messages show them."""
        return self.name if self.number is None else f"series {self.number} ({self.name})"


def shared_fields(series: Series, *more: str) -> dict[str, Any]:
    """Return the fields of dcm2niix's sidecar that any image keeps, and those named in ``more``."""
    return {key: series.fields[key] for key in (*_COPIED_FIELDS, *more) if key in series.fields}
