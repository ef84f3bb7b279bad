"""What the group's page says of the study, beyond the quality of its runs."""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from PIL import Image

from ...formats.anatomy.manifest import upright
from ...messages import Message
from ...models.anatomy.volume import Volume
from ...models.group.design import Design, shown
from ...models.group.inference import Findings
from ...models.group.options import GroupOptions
from ..colours import ColourScale, high_value, map_scale
from ..page import image_uri
from .figures import PaperFigure

_PIXELS = (48, 56)


@dataclass(frozen=True, eq=False)
class Thumbnail:
    """The axial slice through the middle of a run's brain, NaN outside it, with the subject's left first."""

    stem: str
    left_out: str
    relative: bool
    plane: np.ndarray

    @classmethod
    def of(cls, stem: str, left_out: str, relative: bool, cbf: Volume) -> Thumbnail:
        """From a map that is 0 outside the brain. All are drawn to fit one frame, with square pixels."""
        axis = int(np.abs(cbf.affine[2, :3] / cbf.spacing).argmax())
        sizes = np.count_nonzero(cbf.data, axis=tuple({0, 1, 2} - {axis})).cumsum()
        level = int(np.searchsorted(sizes, 0.6 * sizes[-1]))
        plane = upright(
            cbf.cropped(tuple(slice(level, level + 1) if n == axis else slice(0, None) for n in range(3)))
        )
        if plane.data.any():
            plane = plane.cropped(plane.box(plane.data != 0))
        step = (np.multiply(plane.shape, plane.spacing)[:2] / _PIXELS).max() / plane.spacing[:2]
        x, y = (
            np.floor((np.arange(n) + 0.5 - n / 2) * step[k] + plane.shape[k] / 2)
            for k, n in enumerate(_PIXELS)
        )
        padded = np.pad(plane.data[..., 0], 1)
        x, y = (
            np.clip(at + 1, 0, length - 1).astype(int)
            for at, length in zip((x, y), padded.shape, strict=True)
        )
        values = padded[np.ix_(x, y)].T[::-1]
        return cls(stem, left_out, relative, np.where(values != 0, values, np.nan))


@dataclass
class ContrastSummary:
    """``voxels`` counts those that are significant, those tested, and the subjects.

    Each of ``regions`` is an atlas, the measure, its table's path, the regions' names and their tests.
    """

    design: Design
    options: GroupOptions
    voxels: tuple[int, int, int] | None = None
    clusters: list[dict[str, float]] = field(default_factory=list)
    regions: list[tuple[str, str, str, list[str], Findings]] = field(default_factory=list)
    figures: list[PaperFigure] = field(default_factory=list)

    def method(self) -> str:
        """Sentences for a paper."""
        design, options = self.design, self.options
        what = " minus ".join(map(shown, design.levels)) + f" in {design.column}"
        what = what if design.levels else f"the slope on {design.column}"
        adjusted = f", adjusted for {' and '.join(design.covariates)}" if design.covariates else ""
        control = {
            "fdr": "The false discovery rate (Benjamini-Hochberg)",
            "permutation": f"The family-wise error (largest t of {options.permutations} permutations)",
        }[options.correction]
        smoothed = f" Maps were smoothed by {options.group_smoothing:g} mm FWHM." * bool(
            options.group_smoothing
        )
        return (
            f"A {design.kind} linear model of {len(design.units)} subjects, fitted with nilearn, tested "
            f"{what}{adjusted}, two-sided.{smoothed} {control} was held at {options.alpha:g} over the "
            "voxels, and over each atlas's regions."
        )

    def tables(self) -> Iterator[tuple[str, str, str, int, list[tuple]]]:
        """For each atlas: its name, measure and file, how many regions were tested, and those that passed."""
        for atlas, measure, path, names, found in self.regions:
            passed = [n for n in np.argsort(found.p) if found.p_corrected[n] <= self.options.alpha]
            rows = [
                (names[n], found.subjects[n], found.effect[n], found.t[n], found.p_corrected[n])
                for n in passed
            ]
            yield atlas, measure, path, int(np.isfinite(found.t).sum()), rows


@dataclass
class Study:
    """``credits`` has a sentence for each atlas."""

    warnings: list[Message] = field(default_factory=list)
    thumbnails: list[Thumbnail] = field(default_factory=list)
    maps: list[PaperFigure] = field(default_factory=list)
    regions: list[PaperFigure] = field(default_factory=list)
    credits: list[str] = field(default_factory=list)
    contrasts: list[ContrastSummary] = field(default_factory=list)

    def figures(self) -> list[PaperFigure]:
        """All of them."""
        return [*self.maps, *self.regions, *(figure for each in self.contrasts for figure in each.figures)]

    def galleries(self) -> Iterator[tuple[ColourScale, list[tuple[Thumbnail, str]]]]:
        """Absolute CBF on one scale, then relative CBF on another. The median run sets each."""
        for relative, units in ((False, "mL/100 g/min"), (True, "relative")):
            if chosen := [each for each in self.thumbnails if each.relative == relative]:
                highs = [high_value(np.nan_to_num(each.plane)) for each in chosen]
                scale = map_scale("cbf", np.array([np.median(highs)]), units)
                palette = scale.palette()
                yield scale, [(each, _picture(each.plane, scale, palette)) for each in chosen]


def _picture(plane: np.ndarray, scale: ColourScale, palette: bytes) -> str:
    image, file = Image.fromarray(scale.indices(np.nan_to_num(plane), np.isfinite(plane))), io.BytesIO()
    image.putpalette(palette)
    image.save(file, "png")
    return image_uri(file.getvalue(), ".png")
