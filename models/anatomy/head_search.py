"""Finding the brain in a head image, wherever it lies and however much neck there is."""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np
from scipy import fft, ndimage

from ..numerics.compiled import each
from ..numerics.resampling import move
from .alignment import Alignment, align, rigid
from .volume import Volume

_SEARCH_MM = 7.0
_PITCHES = (-45, -30, -15, 0, 15, 30)
_TILTS = ((0, 0), (20, 0), (-20, 0), (0, 20), (0, -20))
_SCALES = (0.66, 0.76, 0.86, 0.96)
_POSES_PER_SCALE = 2
# Along any axis, against a template that is larger than most heads; and the longest over the shortest.
_SIZE_RANGE, _MOST_ELONGATION = (0.55, 1.25), 1.45
# The template is empty around the brain, where a T1w has dark fluid and bone before the bright scalp.
_RIM_MM = 5.0
_THIN_VOXELS = 3  # of 2 mm
# Blurred by this much, a head is densest in its brain.
_DEEP_MM = 20.0
# Times white matter: brightness from the first on is doubtful, and from the second on no healthy brain's.
_TOO_BRIGHT = (1.15, 1.5)


def flatten(head: Volume) -> Volume:
    """An image whose brain is near 1 everywhere, and in which what is far brighter is dark.

    Fat, marrow and whatever takes up contrast agent can outshine the brain, and would pass for it.
    """
    coarse = head.coarsened(6.0)
    solid = coarse.data > 0.25 * np.percentile(coarse.data[coarse.data > coarse.data.mean()], 90)
    depth = ndimage.gaussian_filter(solid.astype(np.float32), _DEEP_MM / coarse.spacing, mode="constant")
    deep = solid & (depth >= np.percentile(depth[solid], 75))
    typical = np.median(coarse.data[deep])
    level = np.full(coarse.shape, typical)
    for _ in range(4):
        alike = (coarse.data > 0.7 * level) & (coarse.data < 1.4 * level)
        weight = coarse.holding(alike).smoothed(22.0).data
        level = (coarse.holding(coarse.data * alike).smoothed(22.0).data + 0.01 * typical) / (weight + 0.01)
    white = np.percentile((coarse.data / level)[deep & (alike | ~alike[deep].any())], 90)
    gain = coarse.holding(level).on(head).data
    knots = white * np.array([0, *_TOO_BRIGHT])
    flat = np.interp(head.data / np.where(gain > 0, gain, typical), knots, [0, knots[1], 0.1])
    return head.holding(flat.astype(np.float32))


def find_brain(head: Volume, template: Volume, brain: np.ndarray) -> np.ndarray:
    """The affine map from the template's points to those of a flattened head image, both at 2 mm."""
    region = template.holding(brain).within(_RIM_MM)
    # Scalp is thin, and otherwise the whole head can match the template as well as the brain does.
    head, template = (
        image.holding(ndimage.grey_opening(image.data, _THIN_VOXELS)) for image in (head, template)
    )
    candidates = _search(head, template, region)
    # Blurred, a whole small head passes for a brain; so sizes compete only once the detail shows.
    for sigma, stride, kept in ((3.0, 5, len(candidates)), (1.5, 4, 1), (1.5, 2, 1)):
        sparse = np.zeros_like(region)
        sparse[::stride, ::stride, ::stride] = region[::stride, ::stride, ::stride]
        points, values = template.points(sparse), template.smoothed(sigma).data[sparse][None]
        moving = head.holding(head.smoothed(sigma).data[..., None])
        fits = each(partial(_fit, points, values, moving), candidates)
        candidates = [fit.matrix for fit in sorted(fits, key=lambda fit: fit.cost)[:kept]]
    return candidates[0]


def _fit(points: np.ndarray, values: np.ndarray, moving: Volume, start: np.ndarray) -> Alignment:
    """Affine, unless that squeezes the template into a part of the brain, as beside a large lesion."""
    fit = align(points, values, moving, start, affine=True, iterations=25)
    sizes = np.linalg.svd(fit.matrix[:3, :3], compute_uv=False)
    low, high = _SIZE_RANGE
    if (
        low < sizes[-1]
        and sizes[0] < min(high, _MOST_ELONGATION * sizes[-1])
        and np.linalg.det(fit.matrix) > 0
    ):
        return fit
    return align(points, values, moving, start, iterations=10)


def _search(head: Volume, template: Volume, region: np.ndarray) -> list[np.ndarray]:
    """The best poses of each size. For each rotation and size, one FFT scores every shift."""
    coarse = head.coarsened(_SEARCH_MM)
    source = template.holding(np.stack([template.data, region], axis=-1)).coarsened(_SEARCH_MM)
    centre = template.points(region).mean(axis=0)
    side = int(210 / _SEARCH_MM)
    window = Volume(np.zeros((side,) * 3), coarse.affine)
    middle = move(window.affine, np.full(3, side / 2))
    size = [fft.next_fast_len(n + side // 2, real=True) for n in np.maximum(coarse.shape, side)]
    spectrum, squares = fft.rfftn(coarse.data, size), fft.rfftn(coarse.data**2, size)

    def best_shift(scale: float, pitch: float, tilt: tuple[float, float]) -> tuple[float, np.ndarray]:
        pose = rigid(np.radians([pitch, *tilt]), np.zeros(3), np.zeros(3)) @ np.diag([scale] * 3 + [1])
        pose[:3, 3] = middle - move(pose, centre)
        image, weight = np.moveaxis(source.on(window, np.linalg.inv(pose)).data, -1, 0)
        image = image - np.average(image, weights=weight)
        of_image, of_weight = (fft.rfftn(data, size).conj() for data in (image * weight, weight))
        cross, total, power = (
            fft.irfftn(product, size)
            for product in (spectrum * of_image, spectrum * of_weight, squares * of_weight)
        )
        variance = np.maximum(power - total**2 / weight.sum(), 0.01 * weight.sum())
        scores = cross / np.sqrt(variance * np.sum(weight * image**2))
        shift = np.array(np.unravel_index(scores.argmax(), size))
        # The FFT wraps round; the brain's centre is inside the image.
        shift = (shift + side // 2) % size - side // 2
        pose[:3, 3] += coarse.affine[:3, :3] @ shift
        return scores.max(), pose

    def best_poses(scale: float) -> list[np.ndarray]:
        found = [best_shift(scale, *turn) for turn in itertools.product(_PITCHES, _TILTS)]
        return [pose for _, pose in sorted(found, key=lambda entry: -entry[0])[:_POSES_PER_SCALE]]

    return [pose for poses in each(best_poses, _SCALES) for pose in poses]
