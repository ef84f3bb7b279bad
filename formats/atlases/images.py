"""An atlas's voxels as labels, from a label image or from probability maps."""

from __future__ import annotations

import gzip
from functools import lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...errors import InputError
from ...models.anatomy.volume import Volume
from ..anatomy.manifest import load_volume, upright
from ..io.images import Header, read_header

LEAST_PROBABILITY = 0.25  # as in FSL's own label images
# Images are read in single precision.
_LARGEST_LABEL = 2**24 - 1
# Every adult MNI brain lies within these corners, with 10 mm to spare.
_TEMPLATE_BOX = np.array([[-85, -120, -85], [85, 85, 95]])


def load_labels(image: Path) -> Volume:
    """Integers, with 0 for the background. Of probability maps, each voxel's likeliest, counted from 1."""
    read_header(image)
    status = image.stat()
    return _load(image, status.st_mtime_ns, status.st_size)


def check_in_template(image: Path, labels: Volume) -> None:
    """Refuse an atlas that is said to be in MNI space, but whose header puts it elsewhere."""
    points = labels.points(labels.data > 0)
    outside = ((points < _TEMPLATE_BOX[0]) | (points > _TEMPLATE_BOX[1])).any(axis=1).mean()
    if outside > 0.05:
        raise InputError(
            f"{image}: its header puts {outside:.0%} of its regions outside any MNI template's brain. "
            "Copy the header from the template that it was drawn on, or name its real space."
        )


@lru_cache(maxsize=4)
def _load(image: Path, *stamp: int) -> Volume:
    """Kept, as a large probabilistic atlas takes seconds to read."""
    header = read_header(image)
    with image.open("rb") as file:
        stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        block = stream.read(nib.Nifti2Header.sizeof_hdr)
        kind: Any = nib.Nifti1Header if block[344:347] == b"n+1" else nib.Nifti2Header
        nifti = kind(block[: kind.sizeof_hdr], check=False)
        if not (nifti["sform_code"] or nifti["qform_code"]):
            raise InputError(
                f"{image}: its header has no sform or qform, so neither its position nor its left side is "
                "known. Copy the header from the template that it was drawn on."
            )
        if header.n_volumes > 1 or "_probseg." in image.name:
            volume = _likeliest(image, header, nifti, stream)
        else:
            volume = _whole_numbers(image)
    if not volume.data.any():
        raise InputError(f"{image}: every voxel is 0 or improbable, so it has no regions.")
    return volume


def _likeliest(image: Path, header: Header, nifti: Any, stream: Any) -> Volume:
    """One volume at a time, since Harvard-Oxford's would fill 2 GB."""
    shape, dtype = header.shape[:3], nifti.get_data_dtype()
    size, (slope, intercept) = int(np.prod(shape)), nifti.get_slope_inter()
    best, labels = np.zeros(size, np.float32), np.zeros(size, np.int32)
    stream.seek(max(nifti.get_data_offset(), nifti.single_vox_offset))
    for number in range(1, header.n_volumes + 1):
        values = np.frombuffer(stream.read(size * dtype.itemsize), dtype)
        if slope is not None and (slope, intercept) != (1, 0):
            values = values * slope + intercept
        some = np.flatnonzero(values > 0)
        higher = some[values[some] > best[some]]
        best[higher], labels[higher] = values[higher], number
    certain = next((top for top in (1, 100, 255) if best.max() <= 1.01 * top), None)
    if certain is None:
        raise InputError(
            f"{image}: its volumes reach {best.max():g}, so they are not probabilities. Give one label "
            "image, or maps from 0 to 1 or to 100."
        )
    labels[best < LEAST_PROBABILITY * certain] = 0
    return upright(Volume(labels.reshape(shape, order="F"), header.affine))


def _whole_numbers(image: Path) -> Volume:
    volume = load_volume(image)
    labels = np.rint(volume.data)
    if (error := np.abs(volume.data - labels)).max() > 0.01 or labels.min() < 0:
        value = labels.min() if labels.min() < 0 else volume.data.flat[error.argmax()]
        raise InputError(
            f"{image}: it holds {value:g}, but an atlas has whole numbers from 0. Use a label image, "
            "resampled by nearest neighbour, or end a probability map's name with _probseg."
        )
    if labels.max() > _LARGEST_LABEL:
        raise InputError(
            f"{image}: it has labels near {labels.max():.3g}, and those above {_LARGEST_LABEL} cannot be "
            "told apart. Number its regions from 1."
        )
    return volume.holding(labels.astype(np.int32))
