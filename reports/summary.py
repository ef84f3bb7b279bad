"""The printed summary of one subject: a page for each run, with its grade, maps and analyses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.derivatives.analyses import Analysis, read_analyses
from ..formats.derivatives.exclusions import listed_reasons
from ..formats.derivatives.folder import RESEARCH_USE
from ..formats.derivatives.records import RunRecord, read_records
from ..formats.derivatives.stored_maps import StoredMap, brain_mask, stored_maps
from ..formats.io.atomic import write_text
from ..formats.io.images import load_image
from .colours import UNRESOLVED_RGB, ColourScale, stored_map_scale
from .headline import other_results, tissue_caption, tissue_rows
from .orientation import RasCrop
from .page import image_uri, render
from .plotting import pixels_png
from .verdict import PASSED, WARNED, verdict

_MAX_FULL_ROWS = 3  # more maps than this stand two abreast
_SLICES_IN_FULL_ROW = 7
_SLICES_IN_HALF_ROW = 4
_MIN_SLICE_AREA = 0.25  # of the largest, so that the row is not spent on the brain's ends
_PIXELS_PER_VOXEL = 3  # PDF readers smooth an image, which would hide the size of single voxels
_MAX_WARNINGS = 3


@dataclass(frozen=True)
class _MapRow:
    """A row of slices and its colour bar, as data URIs. ``size`` is the row's width and height in mm."""

    title: str
    slices: str
    size: tuple[float, float]
    bar: str
    scale: ColourScale
    has_unresolved: bool


def write_summary(output_dir: Path, subject: str) -> Path:
    """Write ``sub-<subject>_summary.html``, which needs no other file and prints on one page for each run."""
    records = {record.source: record for record in read_records(output_dir, subject)}
    pages = [_page(output_dir, record, records) for record in records.values()]
    # A run that was compared with another has the fuller page, so it comes first.
    pages.sort(key=lambda page: not page["others"])
    text = render(
        "summary.html",
        subject=subject,
        pages=pages,
        excluded=listed_reasons(output_dir),
        max_full_rows=_MAX_FULL_ROWS,
        research_use=RESEARCH_USE,
    )
    return write_text(output_dir / f"sub-{subject}_summary.html", text)


def _page(output_dir: Path, record: RunRecord, records: dict[str, RunRecord]) -> dict[str, Any]:
    """Gather what the template shows for one run. ``records`` has the subject's runs, by their sources."""
    analyses, facts = read_analyses(output_dir, record), record.facts
    sources = dict.fromkeys(source for analysis in analyses for source in analysis.other_runs)
    others = [records[source] for source in sources]
    own_results = {analysis.name for analysis in analyses if analysis.tables or analysis.error}
    # A challenge run has no z scores of its own, so its page shows those of its baseline.
    borrowed = {
        each.name: (other, replace(each, title=f"{each.title}, {_scan_name(other)}"))
        for other in others
        for each in read_analyses(output_dir, other)
        if each.name not in own_results and (each.tables or each.error)
    }
    placed = [*((record, each) for each in analyses if each.name not in borrowed), *borrowed.values()]
    warnings = dict.fromkeys(
        [
            *filter(None, [facts.get("ReportUnusable")]),
            *facts.get("GradeReasons", ()),
            *(warning for analysis in analyses for warning in analysis.warnings),
            *facts.get("Warnings", ()),
        ]
    )
    has_caveats = any(each.warnings or each.error for _, each in placed)
    listed = list(warnings)[:_MAX_WARNINGS]
    return {
        "record": record,
        "verdict": max(verdict(record), WARNED if has_caveats else PASSED),
        "others": [(other, verdict(other)) for other in others],
        "warnings": listed,
        "more_warnings": len(warnings) - _MAX_WARNINGS,
        "tissues": [row for row in tissue_rows(facts) if row.uncorrected is not None],
        "tissue_caption": tissue_caption(facts),
        "results": other_results(facts),
        "maps": _map_rows(output_dir, record, others, placed),
        # No result is printed without its caveats, so any that is not listed above stands beside it.
        "analyses": [
            (each, [_first_sentence(text) for text in each.warnings if text not in listed])
            for _, each in placed
        ],
    }


def _scan_name(record: RunRecord) -> str:
    """Return a run's entities without the subject."""
    return record.stem.removeprefix(f"sub-{record.subject}_")


def _first_sentence(text: str) -> str:
    return text.partition(". ")[0].rstrip(".") + "."


def _map_rows(
    output_dir: Path, record: RunRecord, others: list[RunRecord], analyses: list[tuple[RunRecord, Analysis]]
) -> list[_MapRow]:
    """Draw CBF, that of any run which this one was compared with, ATT, and the analyses' chosen maps.

    Parameters
    ----------
    output_dir, record
        The results, and the run.
    others
        The runs that it was compared with. Their CBF gets the same colour scale as its own.
    analyses
        Those on its page, each with the run that it belongs to.
    """
    if not all(brain_mask(output_dir, run).is_file() for run in (record, *others)):
        return []
    maps, shown = stored_maps(output_dir, record), []
    if flow := maps.get("cbf") or maps.get("relative"):
        in_brain = load_image(flow.path, 3).data[load_image(brain_mask(output_dir, record), 3).data > 0]
        limits = (0.0, stored_map_scale(flow, in_brain).top)
        for run in (*others, record):
            if own := (maps if run is record else stored_maps(output_dir, run)).get(flow.name):
                title = own.description + (f", {_scan_name(run)}" if others else "")
                shown.append((run, replace(own, limits=limits), title))
    if "att" in maps:
        shown.append((record, maps["att"], "Arterial transit time"))
    for run, analysis in analyses:
        titles = {each.ending: each.label for each in analysis.maps if each.in_summary}
        for own in stored_maps(output_dir, run).values() if titles else ():
            if label := titles.get(f"{own.ending}.nii.gz"):
                shown.append((run, own, label if run is record else f"{label}, {_scan_name(run)}"))
    count = _SLICES_IN_FULL_ROW if len(shown) <= _MAX_FULL_ROWS else _SLICES_IN_HALF_ROW
    return [_map_row(stored, brain_mask(output_dir, run), title, count) for run, stored, title in shown]


def _map_row(stored: StoredMap, mask_file: Path, title: str, count: int) -> _MapRow:
    """Draw a few axial slices side by side, from the bottom up, with the subject's left on the left.

    Parameters
    ----------
    stored, mask_file
        The map, and its run's brain mask.
    title
        What it shows.
    count
        The number of slices.
    """
    mask = load_image(mask_file, 3)
    crop = RasCrop(mask.affine, mask.data > 0, margin=0.03)
    inside, values = crop(mask.data > 0), crop(load_image(stored.path, 3).data)
    unresolved = inside & crop(stored.unknown())
    scale = stored_map_scale(stored, values[inside & ~unresolved])
    areas = inside.sum(axis=(0, 1))
    filled = np.flatnonzero(areas >= _MIN_SLICE_AREA * areas.max())
    chosen = filled[np.unique(((np.arange(count) + 0.5) / count * len(filled)).astype(int))]

    def row(volume: np.ndarray) -> np.ndarray:
        return np.hstack([volume[:, ::-1, index].T for index in chosen])

    # A grey background keeps both ends of every colour map visible, and saves ink.
    colours = scale.mappable(background="#e4e7eb")
    pixels = colours.to_rgba(row(np.where(inside, values, np.nan)), bytes=True)
    pixels[row(unresolved), :3] = UNRESOLVED_RGB
    bar = colours.to_rgba(np.linspace(scale.top, scale.bottom, 128)[:, None], bytes=True)
    return _MapRow(
        title=title,
        slices=image_uri(
            pixels_png(pixels.repeat(_PIXELS_PER_VOXEL, 0).repeat(_PIXELS_PER_VOXEL, 1)), ".png"
        ),
        size=(pixels.shape[1] * crop.voxel_size[0], pixels.shape[0] * crop.voxel_size[1]),
        bar=image_uri(pixels_png(bar), ".png"),
        scale=scale,
        has_unresolved=bool(row(unresolved).any()),
    )
