"""A drawing that is made as SVG and as PNG at once. Places are in points, from the top left.

It stands in for matplotlib, which would be a tenth of the install and half of a small study's group level.
"""

from __future__ import annotations

import io
import re
from contextlib import suppress
from functools import cache
from html import escape
from typing import Any

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from .page import image_uri

TEXT = 7.0
_DPI = 300
_PIXELS = _DPI / 72
_FONTS = ("LiberationSans-Regular.ttf", "Arial.ttf", "DejaVuSans.ttf")
_ANCHORS = {"start": "l", "middle": "m", "end": "r"}
_LINE = 1.2 * TEXT


@cache
def _font() -> Any:
    for name in _FONTS:
        with suppress(OSError):
            return ImageFont.truetype(name, TEXT * _PIXELS)
    return ImageFont.load_default(TEXT * _PIXELS)  # Pillow's own has few accented letters


def text_width(text: str) -> float:
    """Of its longest line, with room for a viewer's other font."""
    return 1.1 * max(_font().getlength(line) for line in text.split("\n")) / _PIXELS


def shortened(text: str, width: float) -> str:
    """With the middle left out of each line that is wider, as names often differ only at their ends."""

    def fitted(line: str) -> str:
        shown, kept = line, min(len(line), round(width))
        while text_width(shown) > width and kept > 3:
            kept -= 1
            shown = f"{line[: kept - kept // 3]}...{line[-(kept // 3) :]}"
        return shown

    return "\n".join(map(fitted, text.split("\n")))


class Canvas:
    """White, of a size in points."""

    def __init__(self, width: float, height: float) -> None:
        self.width, self.height, self._shapes = width, height, list[str]()
        self._image = Image.new("RGB", _pixels(width, height), "white")
        self._draw = ImageDraw.Draw(self._image, "RGBA")

    def box(self, x: float, y: float, width: float, height: float, colour: str) -> None:
        """A filled rectangle."""
        self._draw.rectangle(_pixels(x, y, x + width, y + height), colour)
        self._shapes.append(f'<rect {_place(x, y, width, height)} fill="{colour}"/>')

    def line(
        self, x: float, y: float, to_x: float, to_y: float, colour: str = "black", width: float = 0.6
    ) -> None:
        """A straight one."""
        self._draw.line(_pixels(x, y, to_x, to_y), colour, *_pixels(width))
        path = f"M{x:.1f} {y:.1f}L{to_x:.1f} {to_y:.1f}"
        self._shapes.append(f'<path d="{path}" stroke="{colour}" stroke-width="{width}"/>')

    def dots(self, xs: Any, ys: Any, size: float, colour: str, opacity: float = 1.0) -> None:
        """Discs of one diameter, wherever ``xs`` is a number."""
        points = [(x, y) for x, y in zip(np.ravel(xs), np.ravel(ys), strict=True) if np.isfinite(x)]
        fill, r = (*ImageColor.getrgb(colour), round(255 * opacity)), size / 2
        for x, y in points:
            self._draw.ellipse(_pixels(x - r, y - r, x + r, y + r), fill)
        circles = "".join(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{r}"/>' for x, y in points)
        self._shapes.append(f'<g fill="{colour}" fill-opacity="{opacity}">{circles}</g>')

    def picture(self, x: float, y: float, width: float, height: float, pixels: np.ndarray) -> None:
        """(rows, columns, 3) bytes, stretched without blending."""
        image, (left, top, right, bottom) = Image.fromarray(pixels), _pixels(x, y, x + width, y + height)
        # Not every viewer of SVG can be told to keep pixels square, so it gets the stretched ones too.
        image = image.resize((right - left, bottom - top), Image.Resampling.NEAREST)
        self._image.paste(image, (left, top))
        link = image_uri(_png(image), ".png")
        self._shapes.append(
            f'<image {_place(x, y, width, height)} preserveAspectRatio="none" xlink:href="{link}"/>'
        )

    def text(self, x: float, y: float, text: str, anchor: str = "middle", upright: bool = False) -> None:
        """Centred in height on ``y``. ``upright`` text reads upward, and is centred both ways."""
        lines = re.sub(r"[\x00-\x09\x0b-\x1f\ufffe\uffff]", " ", text).split("\n")
        for number, line in enumerate(lines):
            offset = (number - (len(lines) - 1) / 2) * _LINE + 0.35 * TEXT
            if upright:
                self._paste_upright(x + offset, y, line)
            else:
                self._draw.text(_pixels(x, y + offset), line, "black", _font(), _ANCHORS[anchor] + "s")
            turn = f' transform="rotate(-90 {x:.1f} {y:.1f})"' * upright
            place = f'x="{x:.1f}" y="{y + offset:.1f}" text-anchor="{anchor}"{turn}'
            self._shapes.append(f"<text {place}>{escape(line)}</text>")

    def _paste_upright(self, baseline: float, middle: float, line: str) -> None:
        length, thickness, left, top = _pixels(text_width(line) + 1, 2 * TEXT, baseline - TEXT, middle)
        stencil = Image.new("L", (length, thickness))
        ImageDraw.Draw(stencil).text((length / 2, thickness / 2), line, 255, _font(), "ms")
        self._image.paste("black", (left, top - length // 2), stencil.rotate(90, expand=True))

    def png(self) -> bytes:
        """At 300 dpi."""
        return _png(self._image)

    def svg(self) -> bytes:
        """With text that stays editable."""
        size = f"{self.width:.1f}", f"{self.height:.1f}"
        return (
            '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" '
            f'width="{size[0]}pt" height="{size[1]}pt" viewBox="0 0 {size[0]} {size[1]}" font-size="{TEXT}" '
            'font-family="Arial, Helvetica, sans-serif">\n<rect width="100%" height="100%" fill="white"/>\n'
            + "\n".join(self._shapes)
            + "\n</svg>\n"
        ).encode(errors="replace")


def _pixels(*points: float) -> Any:
    return tuple(round(value * _PIXELS) for value in points)


def _place(x: float, y: float, width: float, height: float) -> str:
    return f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'


def _png(image: Image.Image) -> bytes:
    image.save(content := io.BytesIO(), "PNG", dpi=(_DPI, _DPI), compress_level=3)
    return content.getvalue()
