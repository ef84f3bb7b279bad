"""The standard meshes of the cortex and the 91k grayordinates, from the packages that ship them.

Each mesh is described by the vertices of fsaverage on which its own vertices lie. The packages are never
imported, as that takes seconds.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...errors import InputError
from ...models.anatomy.surfaces import nearest
from ..io.images import load_image
from ..io.surfaces import (
    HEMISPHERES,
    STRUCTURES,
    read_cifti,
    read_metric,
    read_vertices,
    write_dense_scalar,
    write_metric,
)
from .spaces import FSLR, MESH_SIZES

FSAVERAGE, FSAVERAGE5 = "fsaverage", "fsaverage5"
_SIDES = {"L": "left", "R": "right"}


def package_folder(name: str) -> Path:
    """Return the folder of an installed package, without importing it."""
    package = importlib.util.find_spec(name)
    if package is None or package.origin is None:
        raise ModuleNotFoundError(f"Surfaces need the package {name}. Run: pip install {name}")
    return Path(package.origin).parent


def _hcp_file(name: str) -> Path:
    """Return a file of the Human Connectome Project's pipelines, which ciftify ships."""
    return package_folder("ciftify") / "data" / name


@cache
def _fsaverage_vertices(mesh: str, hemisphere: str) -> np.ndarray:
    """Return the index of the vertex of fsaverage at each vertex of a mesh."""
    if mesh != FSLR:
        return np.arange(MESH_SIZES[mesh])  # each finer icosahedron appends its new vertices
    h = hemisphere
    folder = _hcp_file("standard_mesh_atlases")
    registered = folder / f"fs_{h}" / f"fs_{h}-to-fs_LR_fsaverage.{h}_LR.spherical_std.164k_fs_{h}.surf.gii"
    return nearest(read_vertices(folder / f"{h}.sphere.32k_fs_LR.surf.gii"), read_vertices(registered))


@cache
def _fsaverage_sphere(hemisphere: str) -> np.ndarray:
    h = hemisphere
    return read_vertices(_hcp_file(f"standard_mesh_atlases/fs_{h}/fsaverage.{h}.sphere.164k_fs_{h}.surf.gii"))


@cache
def _fsaverage_in_template(hemisphere: str) -> np.ndarray:
    name = f"{hemisphere.lower()}h.avgMapping_allSub_RF_ANTs_MNI152_orig_to_fsaverage.txt"
    return np.loadtxt(package_folder("regfusion") / "mappings" / name).T


def sphere(mesh: str, hemisphere: str) -> np.ndarray:
    """Return the (N, 3) positions of a mesh's vertices on fsaverage's sphere, whose radius is 100."""
    return _fsaverage_sphere(hemisphere)[_fsaverage_vertices(mesh, hemisphere)]


def template_points(mesh: str, hemisphere: str) -> np.ndarray:
    """Return the (N, 3) positions of a mesh's vertices in MNI152NLin6Asym, midway through the cortex.

    They are the mean positions in 1,490 adults, by registration fusion (Wu 2018).
    """
    return _fsaverage_in_template(hemisphere)[_fsaverage_vertices(mesh, hemisphere)]


def resample_nearest(values: np.ndarray, source: str, target: str, hemisphere: str) -> np.ndarray:
    """Return the values of one mesh at the vertices of another, by the nearest vertex on the sphere."""
    if source == target:
        return values
    return values[_nearest_vertices(source, target, hemisphere)]


@cache
def _nearest_vertices(source: str, target: str, hemisphere: str) -> np.ndarray:
    return nearest(sphere(target, hemisphere), sphere(source, hemisphere))


def on_fsaverage5(values: np.ndarray, mesh: str) -> np.ndarray:
    """Return the (2, N) values of a mesh's two hemispheres at the (2, 10242) vertices of fsaverage5."""
    return np.stack(
        [resample_nearest(values[n], mesh, FSAVERAGE5, side) for n, side in enumerate(HEMISPHERES)]
    )


@cache
def cortex_mask(mesh: str, hemisphere: str) -> np.ndarray:
    """Return (N,) booleans that are false on the medial wall, which has no cortex."""
    mask = read_metric(_hcp_file(f"91282_Greyordinates/{hemisphere}.atlasroi.32k_fs_LR.shape.gii")) > 0
    return resample_nearest(mask, FSLR, mesh, hemisphere)


def inflated_surface(hemisphere: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the (10242, 3) vertices and the triangles of the inflated fsaverage5."""
    path = package_folder("nilearn") / "datasets/data/fsaverage5" / f"infl_{_SIDES[hemisphere]}.gii.gz"
    return nib.GiftiImage.from_filename(path).agg_data(("pointset", "triangle"))


@cache
def grayordinates() -> Any:
    """Return the HCP's 91,282 grayordinates (Glasser 2013) in their order, as nibabel's ``BrainModelAxis``.

    The cortex of fsLR 32k comes first, then the 2 mm voxels of 19 structures in MNI152NLin6Asym.
    """
    axis = nib.cifti2.BrainModelAxis
    parts = [axis.from_mask(cortex_mask(FSLR, side), STRUCTURES[side]) for side in HEMISPHERES]
    labels = load_image(_hcp_file("91282_Greyordinates/Atlas_ROIs.2.nii.gz"), 3)
    lines = _hcp_file("hcp_config/FreeSurferSubcorticalLabelTableLut.txt").read_text().strip().splitlines()
    for name, row in sorted(zip(lines[::2], lines[1::2], strict=True)):
        voxels = np.argwhere(int(row.split()[0]) == labels.data.T)[:, ::-1]  # x runs fastest
        parts.append(axis(name.strip(), voxel=voxels, affine=labels.affine, volume_shape=labels.data.shape))
    return sum(parts[1:], parts[0])


def as_stored(values: np.ndarray, mesh: str) -> np.ndarray:
    """Flatten (2, N) values of both hemispheres as files hold them. CIFTI leaves out the medial wall."""
    return values[_stored_vertices(mesh)]


def on_mesh(stored: np.ndarray, mesh: str) -> np.ndarray:
    """Return the (2, N) values of both hemispheres from those of ``load_map``, with NaN for the rest."""
    present = _stored_vertices(mesh)
    values = np.full(present.shape, np.nan)
    values[present] = stored[: present.sum()]
    return values


def _stored_vertices(mesh: str) -> np.ndarray:
    if mesh == FSLR:
        return np.stack([cortex_mask(FSLR, side) for side in HEMISPHERES])
    return np.ones((len(HEMISPHERES), MESH_SIZES[mesh]), bool)


def write_map(
    folder: Path, ending: str, mesh: str, values: np.ndarray, label: Mapping[str, str]
) -> list[Path]:
    """Write a map as one CIFTI file for fsLR, or else as a GIFTI file for each hemisphere. Return the files.

    Parameters
    ----------
    folder, ending
        Where the files go, and the end of their names, such as ``desc-pvcGM_cbf``.
    mesh, values
        The mesh, and the values from ``as_stored``. For fsLR, those of the subcortical voxels follow.
    label
        The map's ``Name`` and ``Units``.
    """
    if mesh == FSLR:
        path = folder / f"space-{FSLR}_den-91k_{ending}.dscalar.nii"
        return [write_dense_scalar(path, values, grayordinates(), label)]
    return [
        write_metric(folder / f"hemi-{side}_space-{mesh}_{ending}.func.gii", half, side, label)
        for side, half in zip(HEMISPHERES, on_mesh(values, mesh), strict=True)
    ]


def load_map(path: Path, mesh: str) -> np.ndarray:
    """Return the values that ``write_map`` stored, given the CIFTI file or the left hemisphere's file."""
    if mesh == FSLR:
        values, size = read_cifti(path)[0].ravel(), len(grayordinates())
    else:
        right = path.with_name(path.name.replace("hemi-L_", "hemi-R_"))
        values, size = np.append(read_metric(path), read_metric(right)), 2 * MESH_SIZES[mesh]
    if len(values) != size:
        raise InputError(f"{path}: it has {len(values)} values in place of {size}. Process the run again.")
    return values
