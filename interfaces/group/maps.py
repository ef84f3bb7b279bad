"""Mean and SD maps across subjects in each template space, for all runs and by the values of a column."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ...errors import UsageError
from ...formats.io.atomic import write_json
from ...formats.io.images import Header, read_header, save_image
from ...models.group.design import Cell, shown
from ...models.group.moments import Moments, Samples, average
from ...models.parameters import PARAMETERS
from ...reports.colours import map_scale
from ...reports.figures import RunFigure
from ...reports.group.figures import PaperFigure, mean_maps_figure
from ...reports.mosaic import mosaic
from .runs import GroupRun, Kind

MOST_LEVELS = 12  # each costs about 20 MB a kind of map
_STATISTICS = ("mean", "sd", "count")
_OWN_FILE = re.compile(r"space-.+_desc-(relative)?(mean|sd|count)_(cbf|att)\.(nii\.gz|json)", re.IGNORECASE)


def file_label(text: str) -> str:
    """Letters and digits, with the signs that often tell values apart spelled out."""
    text = re.sub(r"(?<=\d)\.(?=\d)", "p", re.sub(r"-$|^-", "neg", text.replace("+", "pos")))
    return re.sub(r"[\W_]", "", text) or "x"


def levels_of(column: str, runs: Sequence[GroupRun]) -> list[Cell]:
    """A column's values, in order."""
    return sorted({run.cells[column] for run in runs} - {None})  # type: ignore[type-var]


def group_grids(runs: Sequence[GroupRun]) -> dict[Kind, Header]:
    """For each kind of map, CBF first, the grid of the first run that has it."""
    first = {kind: run for run in reversed(runs) for kind in run.kinds}
    kinds = sorted(first, key=lambda kind: (kind.suffix != "cbf", kind))
    return {k: read_header(first[k].output_dir / first[k].files[f"{k.ending}.nii.gz"]) for k in kinds}


class MeanMaps:
    """Takes in one subject at a time, each as the mean of its runs."""

    def __init__(self, runs: Sequence[GroupRun], grids: dict[Kind, Header], columns: Sequence[str]) -> None:
        self.grids = grids
        self.prefixes = {column: _prefixes(column, levels_of(column, runs)) for column in columns}
        self.moments: dict[tuple[str, Kind], Moments] = {}
        self.members: dict[tuple[str, Kind], list[GroupRun]] = defaultdict(list)

    def add(self, runs: Sequence[GroupRun]) -> None:
        """One subject's runs."""
        sets: dict[tuple[str, Kind], list[GroupRun]] = defaultdict(list)
        for run in runs:
            own = (prefixes.get(run.cells[column]) for column, prefixes in self.prefixes.items())
            for key in ((prefix, kind) for prefix in ("", *filter(None, own)) for kind in run.kinds):
                sets[key].append(run)
        means: dict[tuple, Samples] = {}  # most columns take all of a subject's runs
        for (prefix, kind), chosen in sets.items():
            size = math.prod((grid := self.grids[kind]).shape)
            if (prefix, kind) not in self.moments:
                self.moments[prefix, kind] = Moments(size)
            if (which := (kind, *chosen)) not in means:
                means[which] = average([run.samples(kind, grid) for run in chosen], size)
            self.moments[prefix, kind].add(means[which])
            self.members[prefix, kind] += chosen

    def write(self, folder: Path) -> None:
        """Replace the earlier maps of the same sets of runs. Those of other sessions or columns stay."""
        written = set()
        for (prefix, kind), moments in self.moments.items():
            runs, grid = self.members[prefix, kind], self.grids[kind]
            facts = {
                "Estimators": sorted({str(run.cells["estimator"]) for run in runs}),
                "Subjects": list(dict.fromkeys(run.record.subject for run in runs)),
                "Runs": [run.record.stem for run in runs],
            }
            for statistic in _STATISTICS:
                written.add(name := prefix + _ending(kind, statistic))
                values = getattr(moments, statistic).reshape(grid.shape[:3], order="F")
                save_image(folder / f"{name}.nii.gz", values, grid.affine)
                units = "subjects" if statistic == "count" else units_of(kind)
                write_json(folder / f"{name}.json", {"Units": units, **facts})
        for prefix in {"", *(prefix for prefix, _ in self.moments)}:
            for path in folder.glob(f"{prefix}space-*"):
                if (
                    _OWN_FILE.fullmatch(path.name.removeprefix(prefix))
                    and path.name.split(".")[0] not in written
                ):
                    path.unlink(missing_ok=True)

    def mosaics(self) -> list[RunFigure]:
        """The mean and SD of all runs."""
        figures = []
        for kind, grid in self.grids.items():
            moments, count = self.moments["", kind], self._count("", kind)
            covered = (moments.count >= count / 2).reshape(grid.shape[:3], order="F")
            caption = (
                f"{count} subject{'s' * (count > 1)}, each counted once, shown where at least half are "
                "covered. Outliers are not left out."
            )
            for statistic in ("mean", "SD")[: 1 + (count > 1)]:
                values = getattr(moments, statistic.lower()).reshape(covered.shape, order="F")
                scale = map_scale(kind.suffix, values[covered], units_of(kind))
                title, picture = f"{_title(kind)}: {statistic}", mosaic(values, grid.affine, covered, scale)
                figures.append(RunFigure(_ending(kind, statistic.lower()), title, caption, picture))
        return figures

    def figures(self) -> list[PaperFigure]:
        """For each kind of map the mean of all runs, and for each column the means side by side."""
        figures = []
        columns: dict[str, dict[Cell, str]] = {"": {"all": ""}, **self.prefixes}
        for kind, grid in self.grids.items():
            for column, prefixes in columns.items():
                rows = {}
                for level, prefix in prefixes.items():
                    if moments := self.moments.get((prefix, kind)):
                        count = self._count(prefix, kind)
                        values = moments.mean * (moments.count >= count / 2)
                        rows[f"{shown(level)}\nn = {count}"] = values.reshape(grid.shape[:3], order="F")
                if len(rows) > bool(column):
                    name = (column and f"by-{file_label(column)}_") + _ending(kind, "mean")
                    title = f"{_title(kind)}: mean{column and f' by {column}'}"
                    figures.append(
                        mean_maps_figure(name, title, rows, grid.affine, kind.suffix, units_of(kind))
                    )
        return figures

    def _count(self, prefix: str, kind: Kind) -> int:
        return len({run.record.subject for run in self.members[prefix, kind]})


def units_of(kind: Kind) -> str:
    """Of its values."""
    return "arbitrary" if kind.relative else PARAMETERS[kind.suffix].units


def _prefixes(column: str, levels: Sequence[Cell]) -> dict[Cell, str]:
    key = "ses" if column == "session" else file_label(column)
    prefixes = {level: f"{key}-{file_label(shown(level))}_" for level in levels}
    if len(levels) > MOST_LEVELS:
        raise UsageError(
            f"--group-by {column} has {len(levels)} values; use a column with {MOST_LEVELS} at most."
        )
    if len({prefix.lower() for prefix in prefixes.values()}) < len(levels):
        listed = ", ".join(map(shown, levels))
        raise UsageError(f"The values of {column} ({listed}) must differ in more than case and punctuation.")
    return prefixes


def _ending(kind: Kind, statistic: str) -> str:
    label = f"relative{statistic.capitalize()}" if kind.relative else statistic
    return f"space-{kind.space}_desc-{label}_{kind.suffix}"


def _title(kind: Kind) -> str:
    return ("Relative CBF" if kind.relative else PARAMETERS[kind.suffix].description) + f" in {kind.space}"
