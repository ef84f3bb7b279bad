"""The raw-T1w route on degraded copies of one real T1w, against its result on the original."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from harness import parser, print_table

from aslflow.errors import InputError
from aslflow.formats.anatomy.manifest import load_volume, upright
from aslflow.formats.anatomy.template import load_template
from aslflow.models.anatomy.alignment import rigid_transform
from aslflow.models.anatomy.preprocessing import Preprocessed, preprocess
from aslflow.models.anatomy.volume import Volume, dice
from aslflow.models.numerics.resampling import transform_points


def copies(head: Volume, clean: Preprocessed) -> Iterator[tuple[str, Volume, np.ndarray]]:
    """Each copy, with the matrix that takes the original's points to its own."""
    data, same, random = head.data, np.eye(4), np.random.default_rng(0)
    white, csf = (np.median(data[clean.tissues[..., k] > 0.9]) for k in (1, 2))
    x, y, z = np.moveaxis(head.points() - head.points(clean.mask).mean(axis=0), -1, 0) / 80
    moved = rigid_transform(np.radians([25, 10, -15]), np.array([80, -60, 120]), np.zeros(3))
    permuted = Volume(data.transpose(2, 0, 1), (moved @ head.affine)[:, [2, 0, 1, 3]])
    yield "Turned 31 degrees, moved 156 mm, axes permuted", permuted, moved
    yield "Brain only", head.with_data(data * clean.mask), same
    shading = np.exp(0.3 * x + 0.2 * z - 0.4 * np.minimum(x**2 + y**2 + z**2, 2))
    span = shading[clean.mask].max() / shading[clean.mask].min()
    yield f"Bias of {span:.1f} to 1 across the brain", head.with_data(data * shading), same
    noise = random.normal(0, 0.1 * white, (2, *data.shape))
    yield "Added noise of 10% of white matter", head.with_data(np.hypot(data + noise[0], noise[1])), same
    yield "Half the contrast", head.with_data(np.sqrt(data)), same
    yield "Twice the contrast", head.with_data(data**2), same
    speckle = np.where((data < 0.6 * csf) & ~clean.mask, random.uniform(0, 1.3 * white, data.shape), data)
    yield "Bright speckle for air and bone, as MP2RAGE", head.with_data(speckle), same
    yield "2 mm voxels", head.coarsened(2.0), same
    yield "4 mm slices", head.resampled_to(head.grid(np.array([1, 1, 4])), average=True), same
    grey = np.median(data[clean.tissues[..., 0] > 0.9])
    yield "Spin echo after contrast agent, 6 mm slices", clinical(head, clean, (csf, grey, white)), same
    tumour, infarct = (np.hypot(np.hypot(x - side, y), z - 0.25) * 80 for side in (0.55, -0.5))
    ring = np.where(tumour < 14, 0.5, np.where(tumour < 24, 1.8, 0.7)) * white
    yield (
        "Enhancing tumour at the surface",
        head.with_data(np.where((tumour < 34) & clean.mask, ring, data)),
        same,
    )
    yield "Old infarct, 80 mm wide", head.with_data(np.where((infarct < 40) & clean.mask, csf, data)), same
    top, per_mm = head.box(clean.mask)[2].stop, 1 / head.spacing[2]
    yield "Top 10 mm of the brain cut off", head.with_data(data[:, :, : top - round(10 * per_mm)]), same
    yield "Top half cut off", head.with_data(data[:, :, : top - round(65 * per_mm)]), same
    yield (
        "Contrast reversed, as a T2w",
        head.with_data(np.where(clean.mask, np.maximum(1.5 * white - data, 0), data)),
        same,
    )
    yield "Upside down", head.with_data(data[::-1, :, ::-1]), same


def clinical(head: Volume, clean: Preprocessed, levels: tuple[float, float, float]) -> Volume:
    """Next to no contrast between grey and white matter, a scalp that outshines both, and thick slices."""
    brain = np.interp(clean.t1w.data, [0, *levels], [0, 0.55, 0.97, 1])
    image = head.with_data(np.where(clean.mask, brain, 2.2 * clean.t1w.data / levels[2]))
    thick = image.resampled_to(image.grid(np.array([1, 1, 6])), average=True)
    return thick.with_data(np.abs(thick.data + np.random.default_rng(0).normal(0, 0.03, thick.shape)))


def compare(result: Preprocessed, clean: Preprocessed, matrix: np.ndarray, brain: np.ndarray) -> list[float]:
    """Dice of the brain and of grey matter at 3 mm, and the mean distance between template registrations."""
    grid = clean.t1w.grid(3.0)
    masks, places = [], []
    for one, transform in ((result, matrix), (clean, np.eye(4))):
        layers = one.t1w.with_data(np.stack([one.mask, one.tissues[..., 0]], axis=-1))
        masks.append(layers.smoothed(1.0).resampled_to(grid, transform).data > 0.5)
        field = one.normalisation.field
        places.append(
            transform_points(
                np.linalg.inv(transform) @ one.normalisation.matrix, field.points(brain) + field.data[brain]
            )
        )
    overlaps = [dice(masks[0][..., k], masks[1][..., k]) for k in range(2)]
    return [*overlaps, float(np.linalg.norm(places[0] - places[1], axis=1).mean())]


def main() -> None:
    """Print the table."""
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", default=[""], help="beginnings of the copies' names")
    arguments = options.parse_args()
    head = load_volume(arguments.data / "real/ds000240_pcasl3d_t1w/sub-01/anat/sub-01_T1w.nii.gz")
    head = head.coarsened(1.5)  # which halves the time
    template = load_template()
    clean = preprocess(head, template)
    rows = []
    for name, copy, matrix in copies(head, clean):
        if name.startswith(tuple(arguments.only)):
            try:
                result = preprocess(upright(copy), template)
                rows.append([name, *compare(result, clean, matrix, template.around_brain.brain)])
            except InputError as error:
                rows.append([name, f"refused: {error}", "", ""])
    print_table(["Copy", "Brain Dice", "GM Dice", "Template shift, mm"], rows)


if __name__ == "__main__":
    main()
