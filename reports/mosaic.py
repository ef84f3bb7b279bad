"""Show slices of a volume side by side, with side marks, outlines and a colour bar.

Voxels are not interpolated. They are shown in the nearest anatomical planes, with the subject's left on
the left. All slices are pasted into one image, because matplotlib's cost grows with the number of axes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation

from .colours import NEGATIVE_COLOUR, ColourScale, robust_maximum
from .plotting import PAGE_WIDTH, add_axes, drawing, printable, screen_svg

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAP_BACKGROUND = "#16191f"  # not black, so that a value of 0 differs from the outside of the mask
_UNKNOWN_RGB = (138, 143, 152)
_MARK_COLOUR = "#aab3c0"
_STYLE = {
    "font.size": 13,
    "text.color": "#e6e9ee",
    "xtick.color": _MARK_COLOUR,
    "xtick.labelcolor": "#e6e9ee",
    "axes.edgecolor": "#5b6675",
    "lines.solid_capstyle": "butt",
    "legend.handlelength": 1.6,
}
_COLUMNS = 7
_MAX_SLICES = 12
_SLICES_PER_COLUMN = 3  # where several maps are compared
_MIN_SLICES_FOR_CROSS_VIEWS = 8
_SIDE_MARKS = {0: ("P", "A"), 1: ("L", "R"), 2: ("L", "R")}  # by the axis that a view looks along
# Lengths are in pixels.
_MAX_TILE_HEIGHT = 340
_GAP = 18  # between tiles; the side marks stand in it
_COLOUR_BAR_SIZE = (400, 14)
_MAX_OVERSAMPLING = 3  # image pixels for each pixel of the page


@dataclass(frozen=True)
class Outline:
    """The edge of a boolean volume on the image's grid, and its name in the legend."""

    mask: np.ndarray
    colour: str
    label: str


@dataclass(frozen=True)
class _Tile:
    """One slice of an RAS volume, and its box in pixels from the figure's top left corner."""

    axis: int
    index: int
    left: int
    top: int
    width: int
    height: int
    title: str = ""

    def cut(self, volume: np.ndarray) -> np.ndarray:
        """Return this slice as rows of pixels, from the top."""
        return np.moveaxis(volume, self.axis, 0)[self.index].T[::-1]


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
    """Draw the slices that cover a region, and return the SVG.

    Parameters
    ----------
    image, affine
        (X, Y, Z) values in any orientation, and the (4, 4) matrix from their indices to RAS+ mm.
    region
        (X, Y, Z) booleans that choose the slices and the cropping.
    scale
        With a scale, only ``region`` is shown. Without, the whole image is shown in grey.
    outlines
        Masks to outline.
    unknown
        (X, Y, Z) booleans: voxels to grey out.
    brief
        Draw a single row of slices.
    """
    reorient, voxel_size = _ras_cropper(affine, region, margin=0.03 if scale else 0.1)
    values, inside = reorient(image), reorient(region)
    tiles = _lay_out(_choose_slices(inside, _COLUMNS if brief else None), voxel_size * inside.shape)
    planes = [
        np.where(tile.cut(inside), tile.cut(values), np.nan) if scale else tile.cut(values) for tile in tiles
    ]
    greyed = None
    if unknown is not None and unknown[region].any():
        greyed = reorient(unknown) & inside
    return _draw(
        tiles,
        planes,
        scale or ColourScale(1.1 * robust_maximum(image[region])),
        negative=bool((image[region] < 0).any()),
        unknown=greyed,
        outlines=[replace(outline, mask=reorient(outline.mask)) for outline in outlines],
    )


def columns_of_slices(
    images: np.ndarray, labels: Sequence[str], affine: np.ndarray, region: np.ndarray, scale: ColourScale
) -> str:
    """Draw the same few slices of several maps, one map a column, and return the SVG.

    Parameters
    ----------
    images, labels
        (N, X, Y, Z) maps, and the heading of each.
    affine, region, scale
        As for ``mosaic``.
    """
    reorient, voxel_size = _ras_cropper(affine, region, margin=0.03)
    inside, count = reorient(region), len(images)
    slices = [view for view in _choose_slices(inside, _SLICES_PER_COLUMN) for _ in images]
    tiles = _lay_out(slices, voxel_size * inside.shape, count)
    tiles[:count] = [replace(tile, title=label) for tile, label in zip(tiles[:count], labels, strict=True)]
    maps = [np.where(inside, reorient(image), np.nan) for image in images]
    planes = [tile.cut(maps[number % count]) for number, tile in enumerate(tiles)]
    return _draw(tiles, planes, scale, negative=bool((images[:, region] < 0).any()))


def _ras_cropper(
    affine: np.ndarray, region: np.ndarray, margin: float
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """Return a function that reorients a volume to RAS and crops it, and the RAS voxel size in mm.

    The crop holds ``region`` and, on each side, ``margin`` times its extent.
    """
    orientation = io_orientation(affine)
    voxel_size = np.empty(3)
    voxel_size[orientation[:, 0].astype(int)] = np.linalg.norm(affine[:3, :3], axis=0)
    box = [slice(None)] * 3
    if region.any():
        for axis, indices in enumerate(np.nonzero(apply_orientation(region, orientation))):
            padding = math.ceil(margin * np.ptp(indices))
            box[axis] = slice(max(indices.min() - padding, 0), indices.max() + 1 + padding)
    return lambda volume: apply_orientation(volume, orientation)[tuple(box)], voxel_size


def _choose_slices(region: np.ndarray, count: int | None = None) -> list[tuple[int, int]]:
    """Return the axis and index of each slice: axial, unless the volume is a thin slab in another plane.

    With a ``count``, so many are taken from the inner part of the stack. Without, the slices span the stack,
    and one view along each other axis is added.
    """
    thinnest = int(np.argmin(region.shape))
    axis = thinnest if 2 * region.shape[thinnest] < region.shape[2] else 2
    others = tuple(other for other in range(3) if other != axis)
    areas = region.sum(axis=others)
    filled = np.flatnonzero(areas >= 0.1 * areas.max())
    if count:
        inner = np.unique(((np.arange(count) + 1) / (count + 1) * len(filled)).astype(int))
        return [(axis, int(index)) for index in filled[inner]]
    chosen = np.linspace(0, len(filled) - 1, min(len(filled), _MAX_SLICES)).round().astype(int)
    slices = [(axis, int(index)) for index in filled[chosen]]
    if region.shape[axis] >= _MIN_SLICES_FOR_CROSS_VIEWS:
        # Just off the midline, where a sagittal slice would show mostly CSF.
        slices += [(other, int(region.shape[other] * 0.45)) for other in reversed(others)]
    return slices


def _lay_out(slices: list[tuple[int, int]], extent: np.ndarray, columns: int = _COLUMNS) -> list[_Tile]:
    """Place slices in a grid, in their true proportions. ``extent`` is the volume's size in mm."""
    rows = math.ceil(len(slices) / columns)
    columns = math.ceil(len(slices) / rows)
    width, height = np.delete(extent, slices[0][0])
    zoom = min(((PAGE_WIDTH - _GAP) / columns - _GAP) / width, _MAX_TILE_HEIGHT / height / min(rows, 2))
    cell_width, cell_height = width * zoom + _GAP, height * zoom + _GAP
    margin = (PAGE_WIDTH - columns * cell_width) / 2
    tiles = []
    for number, (axis, index) in enumerate(slices):
        size = np.delete(extent, axis)
        size = np.maximum(size * zoom * min(1, width / size[0], height / size[1]), 1)
        row, column = divmod(number, columns)
        left = margin + (column + 0.5) * cell_width - size[0] / 2
        top = _GAP / 2 + (row + 0.5) * cell_height - size[1] / 2
        tiles.append(_Tile(axis, index, round(left), round(top), round(size[0]), round(size[1])))
    return tiles


def _draw(
    tiles: list[_Tile],
    planes: list[np.ndarray],
    scale: ColourScale,
    *,
    negative: bool,
    unknown: np.ndarray | None = None,
    outlines: Sequence[Outline] = (),
) -> str:
    """Draw slices in their tiles, and return the SVG.

    Parameters
    ----------
    tiles, planes
        Where each slice goes, and its (rows, columns) values, which are NaN where nothing is shown.
    scale
        The colours of the values.
    negative
        Whether a map has values below 0 anywhere, so that the legend must explain their colour.
    unknown, outlines
        As for ``mosaic``, but reoriented and cropped.
    """
    height = max(tile.top + tile.height for tile in tiles) + _GAP
    footer = 50 if scale.units else 28 if outlines else 0
    background = _MAP_BACKGROUND if scale.units else "black"
    with drawing(PAGE_WIDTH, height + footer, _STYLE | {"figure.facecolor": background}) as figure:
        mappable = scale.mappable(background, NEGATIVE_COLOUR if scale.units else None)
        coloured = [mappable.to_rgba(plane, bytes=True) for plane in planes]
        if unknown is not None:
            for tile, pixels in zip(tiles, coloured, strict=True):
                pixels[tile.cut(unknown), :3] = _UNKNOWN_RGB
        axes = add_axes(figure, (0, 0, PAGE_WIDTH, height))
        axes.set_axis_off()
        # As one 32-bit number, a colour is pasted several times as fast. 0 is transparent.
        sheet = _paste(tiles, [pixels.view(np.uint32)[..., 0] for pixels in coloured], height)
        extent = (0, PAGE_WIDTH, height, 0)
        axes.imshow(sheet[..., None].view(np.uint8), extent=extent, interpolation="none", aspect="auto")
        axes.autoscale(False)
        for outline in outlines:
            mask = _paste(tiles, [tile.cut(outline.mask).astype(bool) for tile in tiles], height)
            x, y = _edges(mask) * height / len(mask)
            axes.plot(x, y, color=outline.colour, linewidth=1, snap=False, gid="outline")
        _label_tiles(axes, tiles)
        if outlines:
            labels = [printable(outline.label) for outline in outlines]
            corner = (20 / PAGE_WIDTH, 12 / (height + footer))
            figure.legend(axes.get_lines(), labels, loc=corner, ncols=len(labels))
        if scale.units:
            _add_colour_bar(figure, scale, height + 4, negative=negative, unknown=unknown is not None)
        return screen_svg(figure)


def _paste(tiles: list[_Tile], planes: list[np.ndarray], height: int) -> np.ndarray:
    """Enlarge each plane to its tile by repeating voxels, in one array that covers ``height`` pixels.

    Where voxels are smaller than the page's pixels, the array is finer too, so that zooming in shows them.
    """
    pairs = list(zip(tiles, planes, strict=True))
    densest = max(max(np.divide(plane.shape, (tile.height, tile.width))) for tile, plane in pairs)
    factor = min(math.ceil(densest), _MAX_OVERSAMPLING)
    sheet = np.zeros((factor * height, factor * PAGE_WIDTH), planes[0].dtype)
    for tile, plane in pairs:
        rows, columns = (
            ((np.arange(factor * pixels) + 0.5) * voxels / (factor * pixels)).astype(int)
            for pixels, voxels in zip((tile.height, tile.width), plane.shape, strict=True)
        )
        top, left = factor * tile.top, factor * tile.left
        sheet[top : top + len(rows), left : left + len(columns)] = plane[rows][:, columns]
    return sheet


def _edges(mask: np.ndarray) -> np.ndarray:
    """Return the (2, N) x and y of the straight pieces of a mask's pixel boundary, separated by NaN."""
    padded, pieces = np.pad(mask, 1), []
    for plane, order in ((padded, [0, 1]), (padded.T, [1, 0])):
        boundary = plane[1:] != plane[:-1]
        lines, ends = np.nonzero(boundary[:, 1:] != boundary[:, :-1])  # each piece's start, then its end
        pieces.append(np.array([ends, lines], float)[order].reshape(2, -1, 2))
    gaps = ((0, 0), (0, 0), (0, 1))
    return np.pad(np.concatenate(pieces, axis=1), gaps, constant_values=np.nan).reshape(2, -1)


def _label_tiles(axes: Axes, tiles: list[_Tile]) -> None:
    """Write the side marks, and any title, above each tile."""
    for tile in tiles:
        y, (first, last) = tile.top - 3, _SIDE_MARKS[tile.axis]
        axes.text(tile.left + 8, y, first, size=11, color=_MARK_COLOUR)
        axes.text(tile.left + tile.width - 8, y, last, size=11, color=_MARK_COLOUR, ha="right")
        if tile.title:
            axes.text(tile.left + tile.width / 2, y, printable(tile.title), size=12, ha="center")


def _add_colour_bar(figure: Figure, scale: ColourScale, top: int, *, negative: bool, unknown: bool) -> None:
    """Add the colour bar, and to its left a key to the colours that are not on it.

    Parameters
    ----------
    figure, scale
        The mosaic and its colours.
    top
        Of the bar, in pixels from the top of the figure.
    negative, unknown
        Whether the map has such voxels.
    """
    from matplotlib.patches import Patch

    width, height = _COLOUR_BAR_SIZE
    axes = add_axes(figure, ((PAGE_WIDTH - width) / 2, top, width, height), gid="colour-bar")
    ticks = np.linspace(0, scale.top, 5)
    figure.colorbar(scale.mappable(), cax=axes, orientation="horizontal", ticks=ticks, format="%.4g")
    axes.text(1.04, 0.5, printable(scale.units), transform=axes.transAxes, va="center")
    keys = [Patch(color="#" + bytes(_UNKNOWN_RGB).hex(), label="unknown")] if unknown else []
    if negative:
        keys.append(Patch(color=NEGATIVE_COLOUR, label="< 0"))
    if keys:
        axes.legend(handles=keys, loc="center right", bbox_to_anchor=(-0.06, 0.5), ncols=len(keys))
