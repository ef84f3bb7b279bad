"""Slices of a volume as one SVG, with side marks, outlines and a colour bar.

Voxels are shown as they are, in the nearest anatomical planes, with the subject's left on the left.
"""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation
from PIL import Image

from .colours import BELOW_ZERO, UNKNOWN, ColourScale, high_value
from .page import image_uri, render

_WIDTH = 1060
_COLUMNS = 7
_MOST_SLICES = 12
_COMPARED_SLICES = 3
_TALLEST_TILE = 340
_GAP = 18  # between rows, and between the tiles of a row, where the side marks stand
_FEWEST_FOR_CROSS_VIEWS = 8
_SIDES = {0: "PA", 1: "LR", 2: "LR"}  # by the axis that a view looks along


@dataclass(frozen=True)
class Outline:
    """The edge of a boolean volume on the image's grid."""

    mask: np.ndarray
    colour: str
    label: str


def mosaic(
    image: np.ndarray,
    affine: np.ndarray,
    region: np.ndarray,
    scale: ColourScale | None = None,
    outlines: Sequence[Outline] = (),
    *,
    unknown: np.ndarray | None = None,
    brief: bool = False,
) -> str:
    """Draw the slices that cover the boolean ``region``.

    With a ``scale`` the image is a map and is shown only there. Without, it is all shown, in grey.
    ``unknown`` voxels of a map are greyed out. A ``brief`` mosaic has one row.
    """
    upright, sizes = _uprighting(affine, region, margin=0.03 if scale else 0.1)
    shown = region if scale else np.ones(image.shape, bool)
    scale = scale or ColourScale(1.1 * high_value(image[region]))
    unknown = np.zeros(image.shape, bool) if unknown is None else unknown
    indices, palette = scale.indices(upright(image), upright(shown), upright(unknown)), scale.palette()
    views = _choose_views(upright(region), _COLUMNS if brief else None)
    tiles, height = _lay_out([axis for axis, _ in views], sizes * indices.shape)
    for tile, (axis, position) in zip(tiles, views, strict=True):
        pixels = _plane(indices, axis, position)
        tile.update(
            uri=_png(pixels, palette),
            shape=pixels.shape,
            sides=_SIDES[axis],
            title="",
            edges=[(line.colour, _edges(_plane(upright(line.mask), axis, position))) for line in outlines],
        )
    return render(
        "mosaic.svg",
        width=_WIDTH,
        height=height,
        tiles=tiles,
        scale=scale,
        outlines=outlines,
        below_zero=BELOW_ZERO if (image[region] < 0).any() else None,
        unknown=UNKNOWN if unknown[region].any() else None,
    )


def columns_of_slices(
    images: np.ndarray, labels: Sequence[str], affine: np.ndarray, region: np.ndarray, scale: ColourScale
) -> str:
    """The same few slices of each of some (images, x, y, z) maps, one labeled column a map."""
    upright, sizes = _uprighting(affine, region, margin=0.03)
    inside = upright(region)
    views, palette = _choose_views(inside, _COMPARED_SLICES), scale.palette()
    tiles, height = _lay_out([views[0][0]] * len(views) * len(images), sizes * inside.shape, len(images))
    indices = [scale.indices(upright(image), inside) for image in images]
    for number, tile in enumerate(tiles):
        row, column = divmod(number, len(images))
        pixels = _plane(indices[column], *views[row])
        title = "" if row else labels[column]
        tile.update(
            uri=_png(pixels, palette), shape=pixels.shape, sides=_SIDES[views[row][0]], edges=[], title=title
        )
    below_zero = BELOW_ZERO if (images[:, region] < 0).any() else None
    shared = {"width": _WIDTH, "outlines": (), "unknown": None}
    return render("mosaic.svg", height=height, tiles=tiles, scale=scale, below_zero=below_zero, **shared)


def _uprighting(
    affine: np.ndarray, region: np.ndarray, margin: float
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """A function that turns a volume to RAS and crops it about ``region``, and the voxel sizes after that."""
    orientation = io_orientation(affine)
    sizes = np.empty(3)
    sizes[orientation[:, 0].astype(int)] = np.linalg.norm(affine[:3, :3], axis=0)
    box = _bounding_box(apply_orientation(region, orientation), margin)
    return lambda volume: apply_orientation(volume, orientation)[box], sizes


def _bounding_box(region: np.ndarray, margin: float) -> tuple[slice, ...]:
    if not region.any():
        return (slice(None),) * 3
    spans = [(axis.min(), axis.max() + 1, math.ceil(margin * np.ptp(axis))) for axis in np.nonzero(region)]
    return tuple(slice(max(low - pad, 0), high + pad) for low, high, pad in spans)


def _choose_views(region: np.ndarray, few: int | None = None) -> list[tuple[int, int]]:
    """Axis and position of each slice: axial, unless the volume is a thin slab in another plane.

    If only a ``few`` are wanted, they are from the inner part of that stack.
    """
    thinnest = int(np.argmin(region.shape))
    axis = thinnest if 2 * region.shape[thinnest] < region.shape[2] else 2
    others = tuple(other for other in range(3) if other != axis)
    areas = region.sum(axis=others)
    filled = np.flatnonzero(areas >= 0.1 * areas.max())
    if few:
        inner = np.unique(((np.arange(few) + 1) / (few + 1) * len(filled)).astype(int))
        return [(axis, int(position)) for position in filled[inner]]
    chosen = np.linspace(0, len(filled) - 1, min(len(filled), _MOST_SLICES)).round().astype(int)
    views = [(axis, int(position)) for position in filled[chosen]]
    if region.shape[axis] >= _FEWEST_FOR_CROSS_VIEWS:
        # Just off the midline, where a sagittal slice would show mostly CSF.
        views += [(other, int(region.shape[other] * 0.45)) for other in reversed(others)]
    return views


def _lay_out(
    axes: list[int], extent: np.ndarray, columns: int | None = None
) -> tuple[list[dict[str, Any]], int]:
    """Each view's box in the figure, and the height of them all."""
    rows = math.ceil(len(axes) / (columns or _COLUMNS))
    columns = math.ceil(len(axes) / rows)
    width, height = np.delete(extent, axes[0])
    zoom = min(((_WIDTH - _GAP) / columns - _GAP) / width, _TALLEST_TILE / height / min(rows, 2))
    cell_width, cell_height = width * zoom + _GAP, height * zoom + _GAP
    left = (_WIDTH - columns * cell_width) / 2
    tiles = []
    for number, axis in enumerate(axes):
        size = np.delete(extent, axis)
        size = size * zoom * min(1, width / size[0], height / size[1])
        row, column = divmod(number, columns)
        x = left + (column + 0.5) * cell_width - size[0] / 2
        y = _GAP / 2 + (row + 0.5) * cell_height - size[1] / 2
        tiles.append({"x": round(x), "y": round(y), "width": round(size[0]), "height": round(size[1])})
    return tiles, round(rows * cell_height + _GAP)


def _plane(volume: np.ndarray, axis: int, position: int) -> np.ndarray:
    """A slice of an RAS volume as rows of pixels, from the top."""
    return np.ascontiguousarray(np.take(volume, position, axis).T[::-1])


def _png(pixels: np.ndarray, palette: bytes) -> str:
    picture, buffer = Image.fromarray(pixels), io.BytesIO()
    picture.putpalette(palette)
    picture.save(buffer, "PNG")
    return image_uri(buffer.getvalue(), ".png")


def _edges(mask: np.ndarray) -> str:
    """An SVG path along the faces between pixels in and out of the mask."""
    padded = np.pad(mask.astype(bool), 1)
    path = []
    for plane, command in ((padded, "M{1} {0}h{2}"), (padded.T, "M{0} {1}v{2}")):
        steps = np.diff((plane[1:] != plane[:-1]).astype(np.int8), axis=1)
        lines, starts = np.nonzero(steps == 1)
        lengths = np.nonzero(steps == -1)[1] - starts
        path += [command.format(*run) for run in np.column_stack([lines, starts, lengths]).tolist()]
    return "".join(path)
