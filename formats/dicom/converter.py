"""Running dcm2niix on one series, and finding out where it put each frame."""

from __future__ import annotations

import math
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
import pydicom
from pydicom.dataset import Dataset
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRLittleEndian, ImplicitVRLittleEndian

from ...errors import InputError
from ..io.images import load_image, read_header
from .headers import frames_of, read_dataset, read_frames, reading
from .series import Frame, Volume
from .sources import link_or_copy

# Ignore the user's defaults file, use Philips's floating-point values, and keep the slices as acquired.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-p", "y", "-x", "i", "-z", "n", "-f", "image")
_MAX_FRAMES = 32_000
_MAX_GAP_RATIO = 1.5  # widest to narrowest; a lost slice doubles a gap, and rounding changes it far less
_UNEVEN = "The slices are unevenly spaced, so some are missing. Export the series again, with all its files."
_META_BYTES = 512  # the transfer syntax follows the preamble and two UIDs of at most 64 bytes
# The frames, and by image the number of the frame in each volume and slice.
_Traced = tuple[list[Frame], dict[Path, list[list[int]]]]


def convert(files: Sequence[Path], folder: Path) -> list[Path]:
    """Convert one series' DICOM files in ``folder``, and return the NIfTI images, each with a sidecar."""
    (inputs := folder / "dicom").mkdir(parents=True)
    for number, file in enumerate(files):
        link = inputs / f"{number:06}.dcm"
        if _needs_rewriting(file):
            with reading(file):
                _save_as_standard_file(pydicom.dcmread(file, force=True), link)
        else:
            link_or_copy(file, link)
    return _run_dcm2niix(inputs, folder / "nifti")


def _needs_rewriting(file: Path) -> bool:
    """Return whether a file is deflated or lacks the DICOM preamble, which dcm2niix may fail to read."""
    with reading(file), open(file, "rb") as stream:
        start = stream.read(_META_BYTES)
    return start[128:132] != b"DICM" or DeflatedExplicitVRLittleEndian.encode() in start


def _save_as_standard_file(dataset: Dataset, path: Path) -> None:
    syntax = dataset.file_meta.get("TransferSyntaxUID")
    if not syntax or syntax.is_deflated:
        implicit = dataset.original_encoding[0]
        dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian if implicit else ExplicitVRLittleEndian
    dataset.preamble = bytes(128)
    dataset.save_as(path)


def _run_dcm2niix(inputs: Path, outputs: Path) -> list[Path]:
    outputs.mkdir()
    command = [dcm2niix.bin, *_OPTIONS, "-o", str(outputs), str(inputs)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    shutil.rmtree(inputs)
    images = sorted(path for path in outputs.glob("*.nii") if path.with_suffix(".json").is_file())
    if result.returncode or not images:
        lines = (result.stdout + result.stderr).replace(f"{inputs}/", "").splitlines()
        causes = [line for line in lines if line.startswith("Error")] or ["it found no complete image"]
        raise InputError(
            f"dcm2niix cannot convert the series ({causes[0]}). Export it again, with all its files."
        )
    if any(map(_is_cut_short, images)):
        raise InputError("dcm2niix did not write the whole image. Export the series again.")
    if any(outputs.glob("*_Eq_*.nii")):
        raise InputError(_UNEVEN)
    return images


def _is_cut_short(image: Path) -> bool:
    """Return whether an uncompressed NIfTI file is shorter than its header states, as on a full disk."""
    with open(image, "rb") as file:
        start = file.read(nib.Nifti1Header.sizeof_hdr)
    if len(start) < nib.Nifti1Header.sizeof_hdr:
        return True
    header = nib.Nifti1Header(start, check=False)
    size = math.prod(header.get_data_shape()) * int(header["bitpix"]) // 8
    return image.stat().st_size < header.get_data_offset() + size


def trace(files: Sequence[Path], images: Sequence[Path], folder: Path) -> dict[Path, list[Volume]]:
    """Return each image's volumes, with the DICOM frames that each was made from.

    dcm2niix's order of volumes differs between vendors, classic and enhanced files, and its own versions.
    """
    frames, numbers = _match_pixels(files, images) or _convert_numbered_copy(files, images, folder)
    return {image: _volumes(image, numbers[image], frames) for image in images}


def _match_pixels(files: Sequence[Path], images: Sequence[Path]) -> _Traced | None:
    """Recognise each frame by the sum of its stored values and of their squares, which no flip changes.

    Returns None unless frames and slices match one to one. They do not if the pixels are compressed, if
    dcm2niix rescaled them, or if two frames are alike.
    """
    frames: list[Frame] = []
    known: dict[tuple[float, ...], int] = {}
    for file in files:
        own, pixels = read_frames(file)
        if not pixels or len(pixels) % (2 * len(own)):
            return None
        for frame, sums in zip(own, _sums(np.frombuffer(pixels, "<u2"), len(own)).tolist(), strict=True):
            known[tuple(sums)] = len(frames)
            frames.append(frame)
    if len(known) < len(frames):
        return None
    numbers = {}
    for image in images:
        stored = nib.Nifti1Image.from_filename(image).dataobj.get_unscaled()  # type: ignore[attr-defined]
        if stored.dtype.itemsize != 2 or stored.ndim not in (3, 4):
            return None
        volumes = np.asarray(stored).view("<u2").T.reshape(-1, *stored.shape[2::-1])
        rows = []
        for sums in (_sums(volume, len(volume)) for volume in volumes):
            mosaic = known.get(tuple(sums.sum(axis=0).tolist()), -1)
            rows.append([known.get(tuple(one), mosaic) for one in sums.tolist()])
        numbers[image] = rows
    used = [number for rows in numbers.values() for row in rows for number in set(row)]
    return (frames, numbers) if sorted(used) == list(range(len(frames))) else None


def _sums(pixels: np.ndarray, count: int) -> np.ndarray:
    """Return the (count, 2) sums and sums of squares of equal parts of 16-bit pixels. Both are exact."""
    values = pixels.reshape(count, -1).astype(float)
    return np.column_stack([values.sum(axis=1), np.einsum("ij,ij->i", values, values)])


def _convert_numbered_copy(files: Sequence[Path], images: Sequence[Path], folder: Path) -> _Traced:
    """Convert a copy in which each frame holds its own number. This needs no decompression."""
    (inputs := folder / "numbered").mkdir()
    frames: list[Frame] = []
    for number, file in enumerate(files):
        with reading(file):
            dataset = read_dataset(file)
            own = list(frames_of(dataset))
            if len(frames) + len(own) > _MAX_FRAMES:
                raise InputError(
                    f"The series has over {_MAX_FRAMES:,} frames, which is too many to import from DICOM. "
                    "Convert it with dcm2niix, and import the result."
                )
            size = dataset.Rows * dataset.Columns
            # Three values keep their ratio through any flip and any rescaling.
            pixels = [np.resize(np.array([0, 1, len(frames) + i + 2], "<u2"), size) for i in range(len(own))]
            syntax = dataset.file_meta.get("TransferSyntaxUID")
            if syntax and syntax.is_compressed:
                dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            order = "<u2" if not syntax or syntax.is_little_endian else ">u2"
            dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
            dataset.add_new("PixelData", "OW", np.concatenate(pixels).astype(order).tobytes())
            _save_as_standard_file(dataset, inputs / f"{number:06}.dcm")
            frames += own
    copies = {path.name: path for path in _run_dcm2niix(inputs, folder / "traced")}
    if {name: read_header(path).shape for name, path in copies.items()} != {
        path.name: read_header(path).shape for path in images
    }:
        raise InputError("Some of the series' DICOM files are truncated. Export the series again.")
    numbered = {image: load_image(copies[image.name], 4).data.T for image in images}
    return frames, {
        image: [[_number_in(plane, len(frames)) for plane in volume] for volume in volumes]
        for image, volumes in numbered.items()
    }


def _number_in(plane: np.ndarray, count: int) -> int:
    """Decode which of ``count`` frames a slice of the numbered copy came from."""
    values = np.unique(plane).astype(float)
    number = round(np.ptp(values) / (values[1] - values[0])) - 2 if len(values) == 3 else -1
    if not 0 <= number < count:
        raise InputError(_UNEVEN)
    return number


def _volumes(image: Path, rows: Sequence[Sequence[int]], frames: Sequence[Frame]) -> list[Volume]:
    """Return each volume with its frames. ``rows`` has, for each volume, the frame number of each slice."""
    volumes = []
    for index, numbers in enumerate(rows):
        own = [frames[number] for number in numbers]
        _check_slice_positions([frames[number].position for number in dict.fromkeys(numbers)])
        if len({(frame.context, frame.phase, frame.dynamic if frame.context else 0) for frame in own}) > 1:
            raise InputError(
                "Some volumes combine slices of different repeats, so DICOM files are missing. Export the "
                "series again, with all its files."
            )
        volumes.append(Volume(image, index, tuple(own)))
    return volumes


def _check_slice_positions(positions: Sequence[tuple[float, ...]]) -> None:
    """Refuse a volume whose slices repeat or are unevenly spaced. A mosaic has nothing to check."""
    if len(positions) < 2 or not all(positions):
        return
    if len(set(positions)) < len(positions):
        raise InputError(
            "dcm2niix could not separate the series' volumes, and stacked them as slices. This happens "
            "when files or the vendor's private tags were removed. Export the series again, with all its "
            "files and private tags."
        )
    gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    if gaps.max() > _MAX_GAP_RATIO * gaps.min():
        raise InputError(_UNEVEN)
