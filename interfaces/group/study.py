"""One pass over a study's runs, for its mean maps, regional table, contrasts and figures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UsageError
from ...formats.atlases.atlas import Atlas
from ...formats.io.atomic import write_bytes
from ...messages import Message
from ...models.anatomy.volume import Volume
from ...models.group.design import Design, Unit, build_design, find_column, shown, subject_means
from ...models.group.options import GroupOptions
from ...reports.figures import RunFigure
from ...reports.group.figures import PaperFigure, regions_figure
from ...reports.group.study import Study, Thumbnail
from ..anatomy.regional import credit_sentence
from .contrasts import Contrast, kind_to_test
from .maps import MOST_LEVELS, MeanMaps, file_label, group_grids, levels_of
from .regions import RegionTables
from .runs import GroupRun, differences_between, some


class StudyAnalysis:
    """Making one checks the options against the runs, before any map is read."""

    def __init__(
        self, runs: Sequence[GroupRun], options: GroupOptions, atlases: Sequence[Atlas], scratch: Path
    ) -> None:
        self.every, self.runs, self.options = runs, [run for run in runs if not run.left_out], options
        if runs and not self.runs and (options.exclude or options.min_grade != "poor"):
            raise UsageError("No run is left after --exclude and --min-grade.")
        rows = [run.cells for run in self.runs]
        designs = [build_design(spec, rows, options.covariates) for spec in dict.fromkeys(options.contrast)]
        self.contrasts = [
            Contrast(d, self.runs, options, scratch / f"{n}.bin") for n, d in enumerate(designs)
        ]
        self.columns, self.grids = self._columns(designs), group_grids(self.runs)
        self.means, self.tables = MeanMaps(self.runs, self.grids, self.columns), RegionTables(atlases)
        self.kind, self.study = kind_to_test(options.measure, self.runs, self.grids), Study()

    def read(self) -> None:
        """Go through the subjects, with one's images in memory at a time."""
        for subject, group in groupby(self.every, lambda run: run.record.subject):
            runs = list(group)
            self.study.thumbnails += filter(None, map(_thumbnail, runs))
            self.means.add(included := [run for run in runs if not run.left_out])
            for contrast in self.contrasts if self.kind else ():
                assert self.kind is not None
                contrast.add(f"sub-{subject}", self.kind, self.grids[self.kind])
            for run in runs:
                if run in included:
                    self.tables.add(run)
                run.forget()

    def write(self, output_dir: Path, outer: dict[str, Any], seed: int) -> tuple[Study, list[RunFigure]]:
        """Write all but the page, and return what it shows. ``outer`` describes the subjects' columns."""
        study, folder, table, measure = (
            self.study,
            output_dir / "group",
            output_dir / "group_regions.tsv",
            self._measure(),
        )
        if self.contrasts and not (self.kind or measure):
            raise UsageError(
                "--contrast needs maps in a template space or regional values, and the runs have neither. "
                "Give --atlas, or add T1w images."
            )
        self.means.write(folder)
        if self.tables.atlases:
            self.tables.write(table, self.runs, outer)
        else:
            for stale in (table, table.with_suffix(".json")):
                stale.unlink(missing_ok=True)
        for contrast in self.contrasts:
            study.contrasts.append(summary := contrast.summary())
            if kind := self.kind:
                contrast.by_voxel(
                    folder, kind, self.grids[kind], self.means.moments["", kind].mean, summary, seed
                )
            if measure:
                contrast.by_region(folder, self.tables, measure, summary, seed)
        study.maps, study.regions = self.means.figures(), self._region_figures(measure) if measure else []
        study.credits = [
            credit_sentence(name, a.citation, a.licence) for name, a in self.tables.atlases.items()
        ]
        study.warnings += [
            *differences_between(self.runs),
            *self._grade_warnings(),
            *self.tables.warnings(self.runs),
        ]
        study.warnings += [warning for contrast in self.contrasts for warning in contrast.warnings]
        for figure in study.figures():
            write_bytes(output_dir / "group_figures" / f"{figure.name}.png", figure.png)
            write_bytes(output_dir / "group_figures" / f"{figure.name}.svg", figure.svg)
        return study, self.means.mosaics()

    def _columns(self, designs: Sequence[Design]) -> list[str]:
        """Those to split the runs by: as asked, as contrasted, and the session."""
        rows = [run.cells for run in self.runs]
        asked = [find_column(name, rows, "--group-by") for name in self.options.group_by]
        implied = [*(design.column for design in designs if design.levels), "session"]
        usable = [column for column in implied if 0 < len(levels_of(column, self.runs)) <= MOST_LEVELS]
        return list(dict.fromkeys([*asked, *usable]))

    def _measure(self) -> str | None:
        asked, known = self.options.measure, self.tables.meanings
        if asked:
            if asked not in known and (known or not self.kind):
                raise UsageError(
                    f"--measure is {asked!r}, but the regional values are {', '.join(known) or 'none'}."
                )
            return asked if known else None
        tables = [table for atlas in self.tables.atlases.values() for _, table in atlas.runs.values()]
        flow = max(("cbf", "relative_cbf"), key=lambda column: sum(column in table for table in tables))
        # Coarse voxels are seldom pure, and would leave most regions without a value.
        grey = [
            np.isfinite(t.get(f"{flow}_gm", np.nan)).sum() >= 0.5 * np.isfinite(t[flow]).sum()
            for t in tables
            if flow in t
        ]
        return None if not grey else f"{flow}_gm" if all(grey) else flow

    def _region_figures(self, measure: str) -> list[PaperFigure]:
        figures, units = [], self.tables.meanings[measure].get("Units", "")
        columns = [column for column in self.columns if len(levels_of(column, self.runs)) > 1]
        for atlas, held in sorted(self.tables.atlases.items()):
            regions, values = held.matrix(self.runs, measure)
            names = [text or str(index) for index, text in regions]
            for column in (columns or [""]) if np.isfinite(values).any() else ():
                levels = levels_of(column, self.runs) if column else ["all"]
                groups = {shown(level): subject_means(self._units(column, level), values) for level in levels}
                name = f"{column and f'by-{file_label(column)}_'}atlas-{atlas}_{file_label(measure)}"
                title = f"{measure} in {atlas}{column and f', by {column}'}"
                figures.append(
                    regions_figure(name, title, names, groups, f"{measure} ({units})" if units else measure)
                )
        return figures

    def _units(self, column: str, level: Any) -> list[Unit]:
        chosen = [n for n, run in enumerate(self.runs) if not column or run.cells[column] == level]
        return [
            Unit(subject, tuple(own))
            for subject, own in groupby(chosen, lambda n: self.runs[n].record.subject)
        ]

    def _grade_warnings(self) -> Iterator[Message]:
        ungraded, poor = (
            some([run.record.stem for run in self.runs if run.cells["grade"] == grade])
            for grade in (None, "poor")
        )
        if ungraded and self.options.min_grade != "poor":
            text = f"--min-grade cannot judge {ungraded}, which have no grade and stay in."
            yield Message("group-ungraded", f"{text} Process them again.")
        if poor and self.contrasts:
            text = f"Runs graded poor count in the contrasts: {poor}. --min-grade doubtful leaves them out."
            yield Message("group-poor-included", text)


def _thumbnail(run: GroupRun) -> Thumbnail | None:
    """Of the run's own grid, which every run has; failing that, of a template's."""
    endings = ["cbf", "desc-relative_cbf", *(kind.ending for kind in run.kinds if kind.suffix == "cbf")]
    for ending in endings:
        # A run that is left out may be so because its files are damaged or gone.
        if (path := run.path(f"{ending}.nii.gz")) and (path.is_file() or not run.left_out):
            image = run.image(ending)
            return Thumbnail.of(
                run.record.stem, run.left_out, "relative" in ending, Volume(image.data, image.affine)
            )
    return None
