"""Atlases on the cortical surface. Each is drawn into a volume, and then measured like any other atlas."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import nibabel as nib
import numpy as np

from ...errors import InputError
from ...messages import Message
from ...models.anatomy.surfaces import label_volume, nearest
from ...models.anatomy.volume import Volume
from ..anatomy.freesurfer import SubjectSurfaces
from ..anatomy.spaces import MESH_SIZES
from ..anatomy.surfaces import FSAVERAGE, resample_nearest, sphere, template_points
from ..io.surfaces import HEMISPHERES, STRUCTURES, read_cifti, reading
from .names import is_background
from .surface_files import surface_files

_TEMPLATE_REACH_MM = (
    3.0  # on each side of the template's surface, since a person's cortex is not exactly there
)
_MAX_REACH_MM = 2.5  # FreeSurfer limits the cortex's thickness to 5 mm


@dataclass(frozen=True, eq=False)
class _Hemisphere:
    """The label of each vertex, and the names of the labels."""

    labels: np.ndarray
    names: dict[int, str]

    def regions(self) -> dict[int, str]:
        """Return the names of the labels in use, without the medial wall and other background."""
        names = {label: self.names.get(label) for label in np.unique(self.labels).tolist() if label >= 0}
        return {
            label: name or ""
            for label, name in names.items()
            if (not is_background(name) if name else label > 0)
        }


def load_surface_atlas(
    path: Path, surfaces: SubjectSurfaces | None
) -> tuple[Volume, dict[int, str], list[Message]]:
    """Draw a surface atlas into a label image. Return that, the region names, and any warnings.

    The image is in the T1w's space if a person's ``surfaces`` are given, and otherwise in MNI152NLin6Asym.
    """
    files = (*surface_files(path), *(surfaces.files if surfaces else ()))
    return _cached_atlas(path, surfaces, *(file.stat().st_mtime_ns for file in files if file.is_file()))


@lru_cache(maxsize=4)
def _cached_atlas(
    path: Path, surfaces: SubjectSurfaces | None, *stamps: int
) -> tuple[Volume, dict[int, str], list[Message]]:
    """Do the work of ``load_surface_atlas``, once for each set of modification times ``stamps``."""
    files = surface_files(path)
    hemispheres, warnings = (
        ([_read_hemisphere(file) for file in files], []) if files[1:] else _read_dense(path)
    )
    labels, names = _number_regions(hemispheres)
    if not any(side.any() for side in labels):
        raise InputError(f"{path}: the atlas has no regions on the cortex. Check that it is the right file.")
    placed = [_place(path, *side, surfaces) for side in zip(labels, HEMISPHERES, strict=True)]
    return label_volume(*map(np.concatenate, zip(*placed, strict=True))), names, warnings


def _read_hemisphere(path: Path) -> _Hemisphere:
    if path.suffix == ".annot":
        with reading(path, "a FreeSurfer annotation"):
            labels, _, names = nib.freesurfer.read_annot(path)
            return _Hemisphere(labels, dict(enumerate(name.decode(errors="replace") for name in names)))
    with reading(path, "a GIFTI file with one map of labels"):
        image = nib.GiftiImage.from_filename(path)
        (array,) = image.darrays
        return _Hemisphere(array.data.astype(int, casting="same_kind"), image.labeltable.get_labels_as_dict())


def _read_dense(path: Path) -> tuple[list[_Hemisphere], list[Message]]:
    """Read the cortex of a CIFTI file's first map, and warn of whatever else the file has."""
    data, maps, grayordinates = read_cifti(path)
    hemispheres = []
    with reading(path, "CIFTI labels of both hemispheres"):
        names = {int(label): entry[0] for label, entry in maps.label[0].items()}
        for side in HEMISPHERES:
            structure = grayordinates.to_cifti_brain_structure_name(STRUCTURES[side])
            labels, rows = np.full(grayordinates.nvertices[structure], -1), grayordinates.name == structure
            labels[grayordinates.vertex[rows]] = np.rint(data[0, rows])
            hemispheres.append(_Hemisphere(labels, names))
    unused = ["its subcortical regions"] if data[0, grayordinates.volume_mask].any() else []
    unused += ["its maps after the first"] if len(data) > 1 else []
    text = (
        f"Only the cortex in the first map of {path.name} is measured, and not {' or '.join(unused)}. Save "
        "those as files of their own with wb_command, and give them to --atlas too."
    )
    return hemispheres, [Message("atlas-part-unused", text)] if unused else []


def _number_regions(hemispheres: list[_Hemisphere]) -> tuple[list[np.ndarray], dict[int, str]]:
    """Give each region of either hemisphere a label and a name of its own, and 0 to the background.

    If the hemispheres share labels, 1000 is added on the left and 2000 on the right, as in FreeSurfer.
    """
    left, right = regions = [hemisphere.regions() for hemisphere in hemispheres]
    renumber = bool(left.keys() & right.keys()) or 0 in left | right
    step = max(1000, 10 ** len(str(max(left | right, default=0)))) if renumber else 0
    shared = set(left.values()) & set(right.values())
    labels, names = [], dict[int, str]()
    for hemisphere, own, offset, side in zip(
        hemispheres, regions, (step, 2 * step), ("lh", "rh"), strict=True
    ):
        labels.append(np.where(np.isin(hemisphere.labels, list(own)), hemisphere.labels + offset, 0))
        names |= {n + offset: f"{side}-{name}" if name in shared else name for n, name in own.items() if name}
    return labels, names


def _place(
    path: Path, labels: np.ndarray, hemisphere: str, surfaces: SubjectSurfaces | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points, labels and reach of one hemisphere, as ``label_volume`` takes them.

    Parameters
    ----------
    path
        The atlas's file, for an error.
    labels, hemisphere
        (N,) on a standard mesh or on the person's own, and "L" or "R".
    surfaces
        The person's surfaces; None for the template's.
    """
    mesh = next((name for name, size in MESH_SIZES.items() if size == len(labels)), None)
    if surfaces is None and mesh:
        labels = resample_nearest(labels, mesh, FSAVERAGE, hemisphere)
        return template_points(FSAVERAGE, hemisphere), labels, np.full(len(labels), _TEMPLATE_REACH_MM)
    if surfaces is not None:
        white, pial, registered = surfaces.load(hemisphere)
        if mesh and registered is not None:
            labels = labels[nearest(registered, sphere(mesh, hemisphere))]
        if len(labels) == len(white):
            reach = np.minimum(np.linalg.norm(pial - white, axis=1) / 2, _MAX_REACH_MM)
            return (white + pial) / 2, labels, reach
    meshes = ", ".join(f"{name} ({size})" for name, size in MESH_SIZES.items())
    raise InputError(
        f"{path}: it has {len(labels)} vertices in a hemisphere, which fits none of {meshes}. An atlas on a "
        "person's own mesh must be in the label folder of that subject's FreeSurfer output."
    )
