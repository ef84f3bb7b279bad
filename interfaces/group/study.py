"""Compute a study's mean maps, regional table, contrasts and figures in one pass over its runs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UsageError
from ...formats.atlases.atlas import Atlas
from ...formats.io.atomic import write_bytes
from ...messages import Message, list_briefly
from ...models.anatomy.volume import Volume
from ...models.group.design_matrix import (
    Cell,
    Design,
    Observation,
    build_design,
    find_column,
    format_cell,
    subject_means,
)
from ...models.group.options import GroupOptions
from ...reports.figures import RunFigure
from ...reports.group.figures import PaperFigure, regions_figure
from ...reports.group.study import Study, Thumbnail
from ..anatomy.regional import credit_sentence
from .contrasts import Contrast, kind_to_test
from .maps import ALL_RUNS, MAX_LEVELS, MeanMaps, file_label, group_grids, levels_of
from .regions import RegionTables
from .runs import GroupRun, confound_warnings

# Coarse voxels are seldom pure grey matter, so many regions can lack a grey matter value. That value is the
# default measure only if every run has it in at least this fraction of its regions.
_MIN_GM_REGION_FRACTION = 0.5


class StudyAnalysis:
    """The analysis of a whole study. Call ``read``, and then ``write``.

    The constructor checks the options against the runs, so that a mistake is found before any map is loaded.

    Parameters
    ----------
    runs
        All finished runs, sorted by subject. Excluded runs appear only among the thumbnails.
    options
        What to average and test.
    atlases
        Atlases to measure now, in addition to those of the participant level.
    scratch
        A folder for the contrasts' temporary files.
    """

    def __init__(
        self, runs: Sequence[GroupRun], options: GroupOptions, atlases: Sequence[Atlas], scratch: Path
    ) -> None:
        self.all_runs, self.options = runs, options
        self.included = [run for run in runs if not run.exclusion_reason]
        if runs and not self.included and (options.exclude or options.min_grade != "poor"):
            raise UsageError(
                "Every run is excluded, so there is nothing to analyse. Name fewer runs in --exclude, or "
                "lower --min-grade."
            )
        rows = [run.cells for run in self.included]
        designs = [build_design(spec, rows, options.covariates) for spec in dict.fromkeys(options.contrast)]
        self.contrasts = [
            Contrast(design, self.included, options, scratch / f"{number}.bin")
            for number, design in enumerate(designs)
        ]
        self.subgroup_columns = self._choose_subgroup_columns(designs)
        self.grids = group_grids(self.included)
        self.means = MeanMaps(self.included, self.grids, self.subgroup_columns)
        self.tables = RegionTables(atlases)
        self.tested_kind = kind_to_test(options.measure, self.included, self.grids)
        self.study = Study()

    def read(self) -> None:
        """Load each subject's results, and pass them to the mean maps, contrasts and regional tables.

        Only one subject's images are in memory at a time.
        """
        for subject, group in groupby(self.all_runs, lambda run: run.record.subject):
            runs = list(group)
            self.study.thumbnails += filter(None, map(_thumbnail, runs))
            self.means.add([run for run in runs if not run.exclusion_reason])
            if self.tested_kind:
                for contrast in self.contrasts:
                    contrast.add(f"sub-{subject}", self.tested_kind, self.grids[self.tested_kind])
            for run in runs:
                if not run.exclusion_reason:
                    self.tables.add(run)
                run.clear_cache()

    def write(
        self, output_dir: Path, participant_columns: dict[str, Any], seed: int
    ) -> tuple[Study, list[RunFigure]]:
        """Test the contrasts, and write the maps, the regional table and the figures.

        Parameters
        ----------
        output_dir
            The folder of the participant level's results.
        participant_columns
            The description of each column that comes from participants.tsv.
        seed
            The random seed of the permutations.

        Returns
        -------
        study, mosaics
            The content of the group's page, and its pictures of the mean and SD maps.
        """
        study, kind, measure = self.study, self.tested_kind, self._choose_measure()
        if self.contrasts and not (kind or measure):
            raise UsageError(
                "--contrast needs maps in a template space or regional values, but the runs have neither. "
                "Give --atlas, or run the participant level with T1w images."
            )
        folder, table = output_dir / "group", output_dir / "group_regions.tsv"
        self.means.write(folder)
        if self.tables.atlases:
            self.tables.write(table, self.included, participant_columns)
        else:
            for stale in (table, table.with_suffix(".json")):
                stale.unlink(missing_ok=True)
        for contrast in self.contrasts:
            if kind:
                background = self.means.moments[ALL_RUNS, kind].mean
                contrast.test_voxels(folder, kind, self.grids[kind], background, seed)
            if measure:
                contrast.test_regions(folder, self.tables, measure, seed)
            study.contrasts.append(contrast.summary)
        study.maps = self.means.figures()
        study.regions = self._region_figures(measure) if measure else []
        study.credits = [
            credit_sentence(name, atlas.citation, atlas.licence)
            for name, atlas in self.tables.atlases.items()
        ]
        study.warnings += [
            *confound_warnings(self.included),
            *self._grade_warnings(),
            *self.tables.warnings(self.included),
            *(warning for contrast in self.contrasts for warning in contrast.warnings),
        ]
        for figure in study.figures():
            write_bytes(output_dir / "group_figures" / f"{figure.name}.png", figure.png)
            write_bytes(output_dir / "group_figures" / f"{figure.name}.svg", figure.svg)
        return study, self.means.mosaics()

    def _choose_subgroup_columns(self, designs: Sequence[Design]) -> list[str]:
        """Return the columns whose values get their own mean maps.

        These are the columns of ``--group-by`` and, unless they have too many values, the session and the
        categorical columns of the contrasts.
        """
        rows = [run.cells for run in self.included]
        requested = [find_column(name, rows, "--group-by") for name in self.options.group_by]
        implied = [*(design.column for design in designs if design.levels), "session"]
        usable = [column for column in implied if 0 < len(levels_of(column, self.included)) <= MAX_LEVELS]
        return list(dict.fromkeys([*requested, *usable]))

    def _choose_measure(self) -> str | None:
        """Return the regional column to test and plot, or None if the runs have no regional values.

        It is ``--measure`` if that was given. The default is grey matter CBF if enough regions have it, and
        otherwise the CBF of the whole region.
        """
        requested, available = self.options.measure, self.tables.descriptions
        if requested:
            if requested not in available and (available or not self.tested_kind):
                choices = (
                    f"Use one of {', '.join(available)}." if available else "Give --atlas to compute some."
                )
                raise UsageError(
                    f"--measure is {requested!r}, but the runs have no such regional value. {choices}"
                )
            return requested if available else None
        tables = [table for atlas in self.tables.atlases.values() for _, table in atlas.runs.values()]
        cbf = max(("cbf", "relative_cbf"), key=lambda column: sum(column in table for table in tables))
        enough_gm = [
            np.isfinite(table.get(f"{cbf}_gm", np.nan)).sum()
            >= _MIN_GM_REGION_FRACTION * np.isfinite(table[cbf]).sum()
            for table in tables
            if cbf in table
        ]
        if not enough_gm:
            return None
        return f"{cbf}_gm" if all(enough_gm) else cbf

    def _region_figures(self, measure: str) -> list[PaperFigure]:
        """Plot a measure by region: one figure for each atlas and each column that has several subgroups."""
        units = self.tables.descriptions[measure].get("Units", "")
        axis_label = f"{measure} ({units})" if units else measure
        columns = [column for column in self.subgroup_columns if len(levels_of(column, self.included)) > 1]
        figures = []
        for atlas, atlas_values in sorted(self.tables.atlases.items()):
            regions, values = atlas_values.matrix(self.included, measure)
            if not np.isfinite(values).any():
                continue
            labels = [text or str(index) for index, text in regions]
            for column in columns or [""]:
                levels = levels_of(column, self.included) if column else ["all"]
                groups = {
                    format_cell(level): subject_means(self._subgroup(column, level), values)
                    for level in levels
                }
                name, title = f"atlas-{atlas}_{file_label(measure)}", f"{measure} in {atlas}"
                if column:
                    name, title = f"by-{file_label(column)}_{name}", f"{title}, by {column}"
                figures.append(regions_figure(name, title, labels, groups, axis_label))
        return figures

    def _subgroup(self, column: str, level: Cell) -> list[Observation]:
        """Return each subject's runs that have ``level`` in a column, or all its runs if ``column`` is ""."""
        numbers = [n for n, run in enumerate(self.included) if not column or run.cells[column] == level]
        by_subject = groupby(numbers, lambda number: self.included[number].record.subject)
        return [Observation(subject, tuple(runs)) for subject, runs in by_subject]

    def _grade_warnings(self) -> Iterator[Message]:
        """Warn of runs that ``--min-grade`` could not judge, and of poor runs that enter a contrast."""
        ungraded = [run.record.stem for run in self.included if run.cells["grade"] is None]
        poor = [run.record.stem for run in self.included if run.cells["grade"] == "poor"]
        if ungraded and self.options.min_grade != "poor":
            yield Message(
                "group-ungraded",
                "These runs have no image quality grade, so they are included in spite of --min-grade: "
                f"{list_briefly(ungraded)}. Run the participant level on them again to grade them.",
            )
        if poor and self.contrasts:
            yield Message(
                "group-poor-included",
                f"The contrasts include runs whose image quality is graded poor: {list_briefly(poor)}. They "
                "can distort the results. Give --min-grade doubtful to exclude them.",
            )


def _thumbnail(run: GroupRun) -> Thumbnail | None:
    """Return a thumbnail of the run's native CBF map, or else of one in a template space, or else None."""
    endings = ["cbf", "desc-relative_cbf", *(kind.ending for kind in run.kinds if kind.suffix == "cbf")]
    for ending in endings:
        path = run.path(f"{ending}.nii.gz")
        # A missing file is an error only in an included run: it may be the very reason for an exclusion.
        if path and (path.is_file() or not run.exclusion_reason):
            image = run.image(ending)
            cbf = Volume(image.data, image.affine)
            return Thumbnail.of(run.record.stem, run.exclusion_reason, "relative" in ending, cbf)
    return None
