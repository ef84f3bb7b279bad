"""Draw maps on the inflated cortex, from the side and from the midline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..formats.anatomy.surfaces import inflated_surface
from ..formats.io.surfaces import HEMISPHERES
from .colours import NEGATIVE_COLOUR, map_scale
from .plotting import PAGE_WIDTH, add_axes, drawing, printable, screen_svg

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_VALUE_CAPTION = "Grey marks the medial wall, and cortex that has no value."
_NO_VALUE_COLOUR = "#b8bcc4"
# The hemisphere, the sign of x on the viewer's side, and the heading.
_VIEWS = (
    ("L", -1, "Left lateral"),
    ("L", 1, "Left medial"),
    ("R", -1, "Right medial"),
    ("R", 1, "Right lateral"),
)
# Lengths are in pixels.
_VIEW_WIDTH, _VIEW_HEIGHT, _HEADING, _GAP = 228, 164, 24, 10
_AMBIENT_LIGHT = 0.75  # high, so that shading shows the shape and hardly changes the colours


@dataclass(frozen=True, eq=False)
class CortexMap:
    """A map on fsaverage5: (2, 10242) values of the left and right hemisphere, with NaN for none."""

    title: str
    suffix: str
    units: str
    values: np.ndarray


def cortex_svg(maps: Sequence[CortexMap]) -> str:
    """Draw each map as a row of four views with a colour bar, and return the SVG."""
    height = _HEADING + len(maps) * (_HEADING + _VIEW_HEIGHT) + _GAP
    with drawing(PAGE_WIDTH, height, {"font.size": 13}) as figure:
        _draw_rows(figure, maps)
        return screen_svg(figure)


def _draw_rows(figure: Figure, maps: Sequence[CortexMap]) -> None:
    """Draw maps into a figure that has the size which ``cortex_svg`` gives it."""
    from matplotlib.collections import PolyCollection

    across, down = figure.bbox.size
    views = [_visible_triangles(hemisphere, side) for hemisphere, side, _ in _VIEWS]
    for column, (*_, heading) in enumerate(_VIEWS):
        centre = _GAP + column * (_VIEW_WIDTH + _GAP) + _VIEW_WIDTH / 2
        figure.text(centre / across, 1 - 16 / down, heading, ha="center", color="#5b6675")
    for row, item in enumerate(maps):
        top = 2 * _HEADING + row * (_HEADING + _VIEW_HEIGHT)
        figure.text(_GAP / across, 1 - (top - 6) / down, printable(item.title), weight="bold")
        scale = map_scale(item.suffix, item.values[np.isfinite(item.values)], item.units)
        colours = scale.mappable(_NO_VALUE_COLOUR, NEGATIVE_COLOUR)
        for column, (triangles, corners, light) in enumerate(views):
            values = item.values[HEMISPHERES.index(_VIEWS[column][0])]
            faces = colours.to_rgba(values[triangles].mean(axis=1))[:, :3] * light[:, None]
            axes = add_axes(figure, (_GAP + column * (_VIEW_WIDTH + _GAP), top, _VIEW_WIDTH, _VIEW_HEIGHT))
            axes.add_collection(
                PolyCollection(
                    list(corners), facecolors=faces, linewidths=0, antialiased=False, rasterized=True
                )
            )
            axes.set(aspect="equal", xmargin=0, ymargin=0)
            axes.autoscale_view()
            axes.set_axis_off()
        bar = add_axes(figure, (4 * (_VIEW_WIDTH + _GAP) + 2 * _GAP, top + 8, 12, _VIEW_HEIGHT - 16))
        ticks = np.linspace(0, scale.top, 5)
        figure.colorbar(scale.mappable(), cax=bar, ticks=ticks, format="%.4g", label=printable(item.units))


def _visible_triangles(hemisphere: str, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the triangles that face a viewer at the left (-1) or right (1), from the farthest.

    Returns their (N, 3) vertex indices, their (N, 3, 2) corners in the picture, and their (N,) brightness.
    """
    vertices, triangles = inflated_surface(hemisphere)
    corners = vertices[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = side * normals[:, 0] / np.linalg.norm(normals, axis=1)
    order = np.argsort(side * corners[..., 0].mean(axis=1))
    order = order[facing[order] > 0]
    light = _AMBIENT_LIGHT + (1 - _AMBIENT_LIGHT) * facing[order]
    return triangles[order], corners[order][..., 1:] * [side, 1], light
