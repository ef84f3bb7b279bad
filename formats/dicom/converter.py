"""Running dcm2niix on one series, and finding out where it put each frame."""

from __future__ import annotations

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import dcm2niix
import numpy as np
from pydicom.uid import ExplicitVRLittleEndian

from ...errors import InputError
from ..images import load_image, read_header
from .headers import frames_of, read_dataset, reading
from .series import Frame, Volume

# Ignore the user's defaults file, use Philips's floating-point values, and keep the slices as acquired.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-p", "y", "-x", "i", "-z", "n", "-f", "image")
_MOST_FRAMES = 32_000


def convert(files: Sequence[Path], folder: Path) -> list[Path]:
    """The NIfTI images of these files, each with its sidecar."""
    (inputs := folder / "dicom").mkdir(parents=True)
    for number, file in enumerate(files):
        link = inputs / f"{number:06}.dcm"
        try:
            link.symlink_to(file.absolute())
        except OSError:
            shutil.copyfile(file, link)
    return _run(inputs, folder / "nifti")


def _run(inputs: Path, outputs: Path) -> list[Path]:
    outputs.mkdir()
    command = [dcm2niix.bin, *_OPTIONS, "-o", str(outputs), str(inputs)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    shutil.rmtree(inputs)
    images = sorted(path for path in outputs.glob("*.nii") if path.with_suffix(".json").is_file())
    if result.returncode or not images:
        lines = (result.stdout + result.stderr).replace(f"{inputs}/", "").splitlines()
        causes = [line for line in lines if line.startswith("Error")] or ["it found no whole image"]
        raise InputError(
            f"dcm2niix cannot convert it ({causes[0]}). Export the series again, with all its files."
        )
    return images


def trace(files: Sequence[Path], images: Sequence[Path], folder: Path) -> dict[Path, list[Volume]]:
    """Each image's volumes, with the frames that they were made of.

    dcm2niix's order of volumes differs between vendors, classic and enhanced files, and its own versions.
    So it converts a copy in which each frame holds its own number, which also needs no decompression.
    """
    (inputs := folder / "numbered").mkdir()
    frames: list[Frame] = []
    for number, file in enumerate(files):
        with reading(file):
            dataset = read_dataset(file)
            own = list(frames_of(dataset))
            if len(frames) + len(own) > _MOST_FRAMES:
                raise InputError(
                    f"It has over {_MOST_FRAMES:,} frames. Convert it with dcm2niix, and import that."
                )
            size = dataset.Rows * dataset.Columns
            # Three values keep their ratio through any flip and any rescaling.
            pixels = [np.resize(np.array([0, 1, len(frames) + i + 2], "<u2"), size) for i in range(len(own))]
            syntax = dataset.file_meta.get("TransferSyntaxUID")
            if syntax and (syntax.is_compressed or syntax.is_deflated):
                dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            order = "<u2" if not syntax or syntax.is_little_endian else ">u2"
            dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
            dataset.add_new("PixelData", "OW", np.concatenate(pixels).astype(order).tobytes())
            dataset.save_as(inputs / f"{number:06}.dcm")
            frames += own
    copies = {path.name: path for path in _run(inputs, folder / "traced")}
    if {name: read_header(path).shape for name, path in copies.items()} != {
        path.name: read_header(path).shape for path in images
    }:
        raise InputError("Some of its files are cut short. Export the series again.")
    return {image: _volumes(image, load_image(copies[image.name], 4).data, frames) for image in images}


def _volumes(image: Path, numbered: np.ndarray, frames: Sequence[Frame]) -> list[Volume]:
    volumes = []
    for index in range(numbered.shape[3]):
        own = []
        for plane in np.moveaxis(numbered[..., index], 2, 0):
            values = np.unique(plane).astype(float)
            number = round(np.ptp(values) / (values[1] - values[0])) - 2 if len(values) == 3 else -1
            if not 0 <= number < len(frames):
                raise InputError(
                    "dcm2niix resampled its slices, so some are missing. Export the series again."
                )
            own.append(frames[number])
        if len({(frame.context, frame.phase, frame.dynamic if frame.context else 0) for frame in own}) > 1:
            raise InputError(
                "Its volumes mix slices of different repeats, so files are missing. Export it again."
            )
        volumes.append(Volume(image, index, tuple(own)))
    return volumes
