"""The MNI template that ships with nilearn: ICBM 2009a, symmetric, brain only."""

from __future__ import annotations

import importlib.util
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...models.anatomy.normalisation import Template
from ...models.anatomy.volume import Volume
from ...models.numerics.compiled import map_in_parallel
from ...models.numerics.smoothing import gaussian
from ..io.images import Image, load_image


@cache  # several steps of one run need it, and none changes it
def load_template() -> Template:
    """Load the template's T1w, brain mask and tissue maps at 2 mm. CSF is the brain less the other two."""
    images = map_in_parallel(_read_map, ("t1", "gm", "wm"))
    maps = [image.data / image.data.max() for image in images]
    t1w, grey, white, brain = map_in_parallel(_downsample_by_two, [*maps, maps[0] > 0.2])
    mask = ndimage.binary_fill_holes(brain > 0.5)
    brain = np.maximum(brain, ndimage.binary_erosion(mask))
    tissues = np.stack([grey, white, np.clip(brain - grey - white, 0, 1)], axis=-1)
    return Template(
        Volume(t1w, images[0].affine @ np.diag([2, 2, 2, 1])), mask, np.ascontiguousarray(tissues)
    )


def _read_map(kind: str) -> Image:
    """Load nilearn's 1 mm map "t1", "gm" or "wm", directly if possible: importing nilearn takes seconds."""
    package = importlib.util.find_spec("nilearn")
    folder = Path(package.origin if package and package.origin else ".").parent / "datasets" / "data"
    if (path := folder / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz").is_file():
        return load_image(path)
    from nilearn import datasets

    image = getattr(datasets, "load_mni152_template" if kind == "t1" else f"load_mni152_{kind}_template")(1)
    return Image(image.get_fdata(dtype=np.float32), image.affine)


def _downsample_by_two(data: np.ndarray) -> np.ndarray:
    """Smooth an image to prevent aliasing, and return every second voxel along each axis."""
    # The transpose of a NIfTI image is C-ordered, so it is smoothed without a copy.
    return np.ascontiguousarray(gaussian(data.T, 0.7).T[::2, ::2, ::2])
