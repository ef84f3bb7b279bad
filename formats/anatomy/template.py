"""The MNI template that ships with nilearn: ICBM 2009a, symmetric, brain only."""

from __future__ import annotations

import importlib.util
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...models.anatomy.normalisation import Template
from ...models.anatomy.volume import Volume
from ...models.numerics.compiled import each
from ...models.numerics.smoothing import gaussian
from ..io.images import Image, load_image


def load_template() -> Template:
    """The template at 2 mm."""
    images = each(_read, ("t1", "gm", "wm"))
    maps = [image.data / image.data.max() for image in images]
    t1w, grey, white, brain = each(_halved, [*maps, maps[0] > 0.2])
    mask = ndimage.binary_fill_holes(brain > 0.5)
    brain = np.maximum(brain, ndimage.binary_erosion(mask))
    tissues = np.stack([grey, white, np.clip(brain - grey - white, 0, 1)], axis=-1)
    return Template(
        Volume(t1w, images[0].affine @ np.diag([2, 2, 2, 1])), mask, np.ascontiguousarray(tissues)
    )


def _read(kind: str) -> Image:
    """Straight from the file where possible, since importing nilearn takes seconds."""
    package = importlib.util.find_spec("nilearn")
    folder = Path(package.origin if package and package.origin else ".").parent / "datasets" / "data"
    if (path := folder / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz").is_file():
        return load_image(path)
    from nilearn import datasets

    image = getattr(datasets, "load_mni152_template" if kind == "t1" else f"load_mni152_{kind}_template")(1)
    return Image(image.get_fdata(dtype=np.float32), image.affine)


def _halved(data: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(gaussian(data.T, 0.7).T[::2, ::2, ::2])  # turned, it is in order in memory
