"""Reading and writing GIFTI, CIFTI and FreeSurfer's files."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...errors import InputError
from .atomic import write_bytes
from .images import MAX_VOXELS, Image
from .text import refuse_pointer, unreadable

HEMISPHERES = ("L", "R")
STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}  # as GIFTI and CIFTI name the hemispheres
_CIFTI_EXTENSION_CODE = 32
# The voxel axes in FreeSurfer's surface coordinates ("tkregister RAS"), as columns.
_SURFACE_AXES = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn any failure to parse a file into an ``InputError``. ``kind`` names what it should be."""
    try:
        with path.open("rb") as file:
            refuse_pointer(path, file.read(200))
    except OSError as error:
        raise unreadable(path, error) from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # nibabel's parsers raise many unrelated types
        raise InputError(
            f"{path}: it cannot be read as {kind} ({error}). Check that it is complete and of that type."
        ) from error


def load_mgh(path: Path) -> Image:
    """Load a 3D ``.mgz`` or ``.mgh`` image as float32, in scanner coordinates."""
    with reading(path, "a 3D FreeSurfer volume"):
        image: Any = nib.MGHImage.from_filename(path)
        if len(image.shape) != 3 or np.prod(image.shape, dtype=float) > MAX_VOXELS:
            raise ValueError(f"its shape is {' x '.join(map(str, image.shape))}")
        return Image(np.nan_to_num(image.get_fdata(dtype=np.float32), copy=False), image.affine)


def read_vertices(path: Path, *, scanner: bool = False) -> np.ndarray:
    """Return the (N, 3) vertices of a GIFTI or FreeSurfer surface, in mm.

    With ``scanner``, FreeSurfer's surface coordinates are converted to those of the scanner. fMRIPrep's GIFTI
    files are in the scanner's coordinates already.
    """
    with reading(path, "a surface"):
        if ".gii" in path.suffixes:
            vertices = nib.GiftiImage.from_filename(path).agg_data("pointset")
        else:
            vertices, _, volume = nib.freesurfer.read_geometry(path, read_metadata=True)
            if scanner and not volume.get("valid", "").startswith("1"):
                raise ValueError("it does not state the position of its volume")
            if scanner:
                axes = np.stack([volume[f"{axis}ras"] for axis in "xyz"], axis=1)
                vertices = vertices @ (axes @ _SURFACE_AXES.T).T + volume["cras"]
        if np.shape(vertices)[1:] != (3,) or not np.isfinite(vertices).all():
            raise ValueError("it has no valid vertices")
        return np.asarray(vertices, float)


def read_metric(path: Path) -> np.ndarray:
    """Return the (N,) values of the first array in a GIFTI file."""
    with reading(path, "GIFTI"):
        return nib.GiftiImage.from_filename(path).darrays[0].data


def read_cifti(path: Path) -> tuple[np.ndarray, Any, Any]:
    """Return a dense CIFTI-2 file's (maps, grayordinates) values, and nibabel's two axes."""
    # Cifti2Image refuses some of the HCP's own files, for voxel sizes that have no meaning in CIFTI.
    with reading(path, "CIFTI-2"), path.open("rb") as file:
        nifti = nib.Nifti2Header.from_fileobj(file, check=False)
        (header,) = (e.get_content() for e in nifti.extensions if e.get_code() == _CIFTI_EXTENSION_CODE)
        maps, grayordinates = header.get_axis(0), header.get_axis(1)
        return nifti.data_from_fileobj(file).reshape(len(maps), len(grayordinates)), maps, grayordinates


def write_metric(path: Path, values: np.ndarray, hemisphere: str, metadata: Mapping[str, str]) -> Path:
    """Write a ``.func.gii`` file atomically.

    Parameters
    ----------
    path
        The file to write, which is returned.
    values, hemisphere
        One value for each vertex, and "L" or "R".
    metadata
        Of the map. Viewers show its ``Name``.
    """
    array = nib.gifti.GiftiDataArray(values.astype(np.float32), meta=nib.gifti.GiftiMetaData(metadata))
    structure = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=STRUCTURES[hemisphere])
    return write_bytes(path, nib.GiftiImage(darrays=[array], meta=structure).to_bytes())


def write_dense_scalar(
    path: Path, values: np.ndarray, grayordinates: Any, metadata: Mapping[str, str]
) -> Path:
    """Write a ``.dscalar.nii`` file atomically.

    Parameters
    ----------
    path
        The file to write, which is returned.
    values, grayordinates
        One value for each element of nibabel's ``BrainModelAxis``.
    metadata
        Of the map, with its ``Name``.
    """
    maps = nib.cifti2.ScalarAxis([metadata["Name"]], [dict(metadata)])
    image = nib.Cifti2Image(values[None].astype(np.float32), (maps, grayordinates))
    image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    return write_bytes(path, image.to_bytes())
