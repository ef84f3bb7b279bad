"""Load matplotlib, and make and save figures with it.

matplotlib is imported when the first figure is drawn, so other modules of this package import its names
inside a ``drawing`` block. pyplot is never used, and a caller's backend and rcParams are left as they were.
"""

from __future__ import annotations

import hashlib
import io
import logging
import os
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PAGE_WIDTH = 1060  # pixels, of a figure that fills a report's page
PRINT_DPI = 300
_POINTS_PER_INCH = 72
_FONT = "DejaVu Sans"  # ships with matplotlib, so the layout is the same on every computer
# An SVG names fonts that its viewer is likely to have. None is wider than _FONT, so the text still fits.
_SCREEN_FONTS = "system-ui, sans-serif"
_PRINT_FONTS = "Arial, Helvetica, sans-serif"
_COMMON_STYLE = {
    "font.family": _FONT,
    "text.parse_math": False,  # a "$" in a region's name is not TeX
    "text.hinting": "no_hinting",  # so that text is as wide in a PNG as text_width says
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "aslflow",  # without it, ids are random
    "image.composite_image": False,
    "axes.unicode_minus": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.borderpad": 0,
    "legend.borderaxespad": 0,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 1.2,
}
_NO_PNG_METADATA: dict[str, Any] = {"Software": None}
_TAG = re.compile(r"<[^/>][^>]*>")  # users' text cannot match, because its "<" is escaped
_NOT_ALLOWED_IN_XML = re.compile(r"[\x00-\x09\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
# rcParams are global, and the designer page draws in several threads.
_LOCK = threading.RLock()


@cache
def load_matplotlib() -> None:
    """Import matplotlib without any message, whatever the home folder and the environment are.

    Call this before forking workers, so that they do not each pay for the import.
    """
    with _LOCK, _silenced(), ExitStack() as cleanup:
        if "MPLCONFIGDIR" not in os.environ and not os.access(os.path.expanduser("~"), os.W_OK):
            # matplotlib would make a temporary folder itself, but a forked worker would never remove it.
            folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="aslflow-"))
            os.environ["MPLCONFIGDIR"] = folder
            cleanup.callback(os.environ.pop, "MPLCONFIGDIR")
        # Jupyter passes its backend on to the commands that it starts. Where that backend is not installed,
        # the import itself would fail.
        backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
        if backend:
            cleanup.callback(os.environ.update, MPLBACKEND=backend)
        import matplotlib.backends.backend_svg
        import matplotlib.figure

        if backend:
            with suppress(ValueError):
                matplotlib.rcParams["backend"] = backend


@contextmanager
def _silenced() -> Iterator[None]:
    """Hide matplotlib's remarks on its cache, and on letters that its font lacks."""
    logger = logging.getLogger("matplotlib")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            yield
    finally:
        logger.setLevel(level)


@contextmanager
def drawing(width: float, height: float, style: dict[str, Any]) -> Iterator[Figure]:
    """Yield an empty figure, which must be drawn and saved within the block.

    Parameters
    ----------
    width, height
        In points. A point is shown as one pixel in the reports' pages.
    style
        rcParams that apply on top of matplotlib's defaults. A user's matplotlibrc has no effect.
    """
    load_matplotlib()
    import matplotlib
    from matplotlib.figure import Figure

    with _LOCK, _silenced(), matplotlib.rc_context():
        defaults, current = matplotlib.rcParamsDefault, matplotlib.rcParams
        # Reading the backend would select one.
        changed = [key for key in defaults if key != "backend" and current[key] != defaults[key]]
        settings: dict[Any, Any] = {key: defaults[key] for key in changed}
        settings.update(_COMMON_STYLE | style)
        current.update(settings)
        yield Figure((width / _POINTS_PER_INCH, height / _POINTS_PER_INCH), dpi=_POINTS_PER_INCH)


def add_axes(figure: Figure, box: tuple[float, float, float, float], **options: Any) -> Axes:
    """Add axes at ``(left, top, width, height)``, in points from the figure's top left corner.

    Fixed positions spare the extra pass over the figure that matplotlib's layout engines make.
    """
    left, top, width, height = box
    across, down = figure.bbox.size
    return figure.add_axes(
        (left / across, 1 - (top + height) / down, width / across, height / down), **options
    )


def printable(text: str) -> str:
    """Replace the characters that an SVG cannot hold with spaces."""
    return _NOT_ALLOWED_IN_XML.sub(" ", text)


def text_width(text: str, size: float) -> float:
    """Return the width of the longest line of a text, in points, at a font size in points."""
    load_matplotlib()
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(
        family=[_FONT], style="normal", variant="normal", weight="normal", stretch="normal", size=size
    )
    with _LOCK, _silenced():
        lines = printable(text).split("\n")
        return max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)


def screen_svg(figure: Figure) -> str:
    """Return a figure as SVG for a page, where it can be inlined beside others."""
    svg = _tidy_svg(figure, _POINTS_PER_INCH, _SCREEN_FONTS)
    root, _, rest = svg.partition(">")
    return root.replace('pt"', '"') + ">" + rest


def print_svg(figure: Figure) -> bytes:
    """Return a figure as an SVG file for a paper, with editable text and images at ``PRINT_DPI``."""
    return _tidy_svg(figure, PRINT_DPI, _PRINT_FONTS).encode()


def print_png(figure: Figure) -> bytes:
    """Return a figure as a PNG file at ``PRINT_DPI``."""
    file = io.BytesIO()
    figure.savefig(
        file, format="png", dpi=PRINT_DPI, metadata=_NO_PNG_METADATA, pil_kwargs={"compress_level": 3}
    )
    return file.getvalue()


def pixels_png(pixels: np.ndarray) -> bytes:
    """Return (rows, columns, 4) RGBA bytes as a PNG file, with the first row at the top."""
    load_matplotlib()
    from matplotlib.image import imsave

    file = io.BytesIO()
    imsave(file, pixels, format="png", origin="upper", metadata=_NO_PNG_METADATA)
    return file.getvalue()


def _tidy_svg(figure: Figure, dpi: float, fonts: str) -> str:
    """Save a figure as SVG with no date, and with no id that another figure has.

    matplotlib numbers its groups alike in every figure ("axes_1"), so those ids are dropped. An artist's
    ``gid`` becomes its class. The ids of clip paths and markers get a prefix from the figure's content.
    """
    file = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(file, format="svg", dpi=dpi, metadata=no_metadata)
    svg = file.getvalue()
    svg = svg[svg.index("<svg") :]
    prefix = "f" + hashlib.sha256(svg.encode()).hexdigest()[:8]

    def tidy(match: re.Match[str]) -> str:
        tag = match[0]
        if tag.startswith("<g id="):
            return re.sub(r' id="[\w.]+_\d+"', "", tag).replace(" id=", " class=")
        for start in (' id="', "url(#", 'href="#'):
            tag = tag.replace(start, start + prefix)
        return tag.replace(f"'{_FONT}'", fonts)

    return _TAG.sub(tidy, svg)
