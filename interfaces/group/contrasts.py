"""A contrast by voxel and by region, with its files and figures."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ...formats.derivatives.records import FORMAT_VERSION
from ...formats.io.atomic import write_json
from ...formats.io.images import Header, save_image
from ...formats.io.tables import write_table
from ...messages import Message
from ...models.anatomy.volume import Volume
from ...models.group.design import Design, shown, subject_means
from ...models.group.inference import infer
from ...models.group.moments import average
from ...models.group.options import GroupOptions
from ...models.numerics.resampling import FWHM_PER_SIGMA, move
from ...reports.group.figures import contrast_figure, effects_figure
from ...reports.group.study import ContrastSummary
from .maps import file_label, units_of
from .regions import RegionTables
from .runs import GroupRun, Kind, some

_BLOCK_VALUES = 4_000_000  # 32 MB in double precision, of which the fit makes several copies
_LEAST_SHARED = 0.8  # of a usual subject's voxels
_COLUMNS = {
    "subjects": "How many subjects have a value",
    "effect": "A minus B, or the slope for each unit of the column",
    "standard_error": "Of the effect",
    "t": "Student's t",
    "p": "Two-sided and uncorrected",
    "p_corrected": "For all the tests in this file",
}
_MAPS = {"cbf": "cbf", "cbf_gm": "cbf", "relative_cbf": "cbf", "relative_cbf_gm": "cbf", "att": "att"}


def kind_to_test(measure: str | None, runs: Sequence[GroupRun], grids: dict[Kind, Header]) -> Kind | None:
    """The maps that go with a regional measure, in the space that most runs have."""
    kinds = [kind for kind in grids if kind.suffix == _MAPS.get(measure or "cbf")]
    kinds = [kind for kind in kinds if measure is None or kind.relative == measure.startswith("relative")]
    return max(kinds, key=lambda kind: sum(kind in run.kinds for run in runs), default=None)


class Contrast:
    """Takes in one subject at a time. Their maps wait in a file, as a large study's would fill memory."""

    def __init__(self, design: Design, runs: Sequence[GroupRun], options: GroupOptions, store: Path) -> None:
        self.design, self.runs, self.options, self._store = design, runs, options, store
        self.warnings: list[Message] = []
        self._units = {unit.subject: (row, unit) for row, unit in enumerate(design.units)}
        self._rows: list[int] = []
        self._sizes: list[int] = []
        words = [design.column, *map(shown, design.levels)]
        words[2:2] = ["Vs"] * bool(design.levels)
        words += ["Adjusted", *design.covariates] if design.covariates else []
        self.name = "contrast-" + "".join(
            w[0].upper() + w[1:] if n else w for n, w in enumerate(map(file_label, words))
        )
        if design.incomplete:
            self._lacking(
                design.incomplete, "a value" + ", or one half of the pair" * (design.kind == "paired")
            )

    def add(self, subject: str, kind: Kind, grid: Header) -> None:
        """Keep this subject's observation, over the voxels that the first subject covers."""
        if subject not in self._units:
            return
        (row, unit), size = self._units[subject], math.prod(grid.shape)
        sides = [
            [self.runs[n] for n in side if kind in self.runs[n].kinds]
            for side in (unit.plus, unit.minus)
            if side
        ]
        if not all(sides):
            return
        plus, *minus = (
            average([run.samples(kind, grid) for run in side], size).dense(size) for side in sides
        )
        values = plus - minus[0] if minus else plus
        known = np.isfinite(values)
        if sigma := self.options.group_smoothing / FWHM_PER_SIGMA:
            both = np.stack([np.nan_to_num(values), known], axis=-1).reshape((*grid.shape[:3], 2), order="F")
            total, weight = Volume(both, grid.affine).smoothed(sigma).data.reshape(size, 2, order="F").T
            values[known] = total[known] / weight[known]
        if not self._rows:
            self._voxels, self._shared = np.flatnonzero(known), np.ones(known.sum(), bool)
        with self._store.open("ab" if self._rows else "wb") as file:
            file.write(values[self._voxels].tobytes())
        self._shared &= known[self._voxels]
        self._rows.append(row)
        self._sizes.append(int(known.sum()))

    def summary(self) -> ContrastSummary:
        """What was tested, for ``by_voxel`` and ``by_region`` to fill in."""
        return ContrastSummary(self.design, self.options)

    def by_voxel(
        self, folder: Path, kind: Kind, grid: Header, background: np.ndarray, into: ContrastSummary, seed: int
    ) -> None:
        """Test the voxels that every subject covers."""
        if lacking := sorted(self._units.keys() - {self.design.units[row].subject for row in self._rows}):
            self._lacking(lacking, f"maps in {kind.space} space, for the test by voxel")
        if not self._rows:
            return
        if (share := self._shared.sum() / max(np.median(self._sizes), 1)) < _LEAST_SHARED:
            least = self.design.units[self._rows[int(np.argmin(self._sizes))]].subject
            text = (
                f"{self.design.spec} was tested where every subject has values, which is only {share:.0%} "
                f"of a usual subject's voxels. {least} covers the least; --exclude would leave it out."
            )
            self.warnings.append(Message("group-coverage-low", text))
        if not self._shared.any():
            return
        found = infer(self.design.matrix[self._rows], self._blocks(), self.options, seed)
        self._store.unlink()
        tested = np.isfinite(found.t)
        voxels = self._voxels[self._shared][tested]

        def volume(values: np.ndarray, fill: float = 0) -> np.ndarray:
            flat = np.full(math.prod(grid.shape), fill, values.dtype)
            flat[voxels] = values[tested]
            return flat.reshape(grid.shape[:3], order="F")

        passed = volume(found.t * (found.p_corrected <= self.options.alpha))
        maps = {
            "effect": (volume(found.effect), self._units_of(units_of(kind))),
            "t": (volume(found.t), "t"),
            "pcorrected": (volume(found.p_corrected, 1), "probability"),
            "significant": (passed, "t"),
            "tested": (volume(tested), "unitless"),
        }
        name = f"{self.name}_space-{kind.space}_desc-{self.options.correction}{'Relative' * kind.relative}"
        for statistic, (values, units) in maps.items():
            path = folder / f"{name}_stat-{statistic}_{kind.suffix}.nii.gz"
            save_image(path, values, grid.affine)
            facts = {"Units": units, "SmoothingFWHM": self.options.group_smoothing, **self._facts(self._rows)}
            write_json(path.with_name(path.name.replace(".nii.gz", ".json")), facts)
        into.clusters = _clusters(passed, grid.affine)
        into.voxels = (int(np.count_nonzero(passed)), len(voxels), len(self._rows))
        columns = {key: [row[key] for row in into.clusters] for key in ("x", "y", "z", "t", "volume_ml")}
        write_table(folder / f"{name}_stat-clusters_{kind.suffix}.tsv", columns)
        if tested.any():
            images = (maps["effect"][0], passed, background.reshape(passed.shape, order="F"))
            figure = contrast_figure(
                f"{name}_{kind.suffix}", self.design.spec, *images, grid.affine, maps["effect"][1]
            )
            into.figures.append(figure)

    def by_region(
        self, folder: Path, tables: RegionTables, measure: str, into: ContrastSummary, seed: int
    ) -> None:
        """Test each atlas's regions as one family."""
        units = self._units_of(tables.meanings[measure].get("Units", ""))
        for atlas, values in sorted(tables.atlases.items()):
            regions, matrix = values.matrix(self.runs, measure)
            found = infer(self.design.matrix, [subject_means(self.design.units, matrix)], self.options, seed)
            name = f"{self.name}_atlas-{atlas}_desc-{self.options.correction}_{file_label(measure)}"
            columns = {
                "index": [str(i) for i, _ in regions],
                "name": [text for _, text in regions],
                **vars(found),
            }
            write_table(folder / f"{name}.tsv", columns)
            meanings = {column: {"Description": text} for column, text in _COLUMNS.items()}
            facts = {"Measure": measure, "Units": units, **self._facts(range(len(self.design.units)))}
            write_json(folder / f"{name}.json", {**facts, **meanings})
            names = [text or str(index) for index, text in regions]
            into.regions.append((atlas, f"{measure}, {units}", f"{folder.name}/{name}.tsv", names, found))
            if np.isfinite(found.t).any():
                title, freedom = (
                    f"{self.design.spec}: {measure} in {atlas}",
                    found.subjects - self.design.matrix.shape[1],
                )
                into.figures.append(
                    effects_figure(name, title, names, found, freedom, self.options.alpha, units)
                )

    def _blocks(self) -> Iterator[np.ndarray]:
        total, width = len(self._voxels), max(_BLOCK_VALUES // len(self._rows), 1)
        with self._store.open("rb") as file:
            for start in range(0, total, width):
                shared = self._shared[start : start + width]
                block = np.empty((len(self._rows), len(shared)), np.float32)
                for number, row in enumerate(block):
                    file.seek(block.itemsize * (number * total + start))
                    file.readinto(row.data)
                if shared.any():
                    yield block[:, shared]

    def _units_of(self, units: str) -> str:
        return units if self.design.levels else f"{units} per unit of {self.design.column}"

    def _facts(self, rows: Sequence[int]) -> dict[str, Any]:
        design, options = self.design, self.options
        return {
            "FormatVersion": FORMAT_VERSION,
            **{"Contrast": design.spec, "Design": design.kind, "Covariates": design.covariates},
            **{"Correction": options.correction, "Alpha": options.alpha},
            **({"Permutations": options.permutations} if options.correction == "permutation" else {}),
            "Subjects": [design.units[row].subject for row in rows],
        }

    def _lacking(self, subjects: Sequence[str], what: str) -> None:
        text = f"{self.design.spec} leaves out {some(subjects)}, for want of {what}."
        self.warnings.append(Message("group-subjects-incomplete", text))


def _clusters(passed: np.ndarray, affine: np.ndarray) -> list[dict[str, float]]:
    """The peak and size of each connected set of significant voxels of one sign, largest first."""
    rows, size = [], Volume(passed, affine).voxel_ml
    for sign in (1, -1):
        labels, count = ndimage.label(sign * passed > 0)
        for label, box in enumerate(ndimage.find_objects(labels) if count else (), 1):
            own = sign * passed[box] * (labels[box] == label)
            peak = np.add(np.unravel_index(own.argmax(), own.shape), [part.start for part in box])
            x, y, z = move(affine, peak).tolist()
            rows.append(
                {
                    "x": x,
                    "y": y,
                    "z": z,
                    "t": sign * float(own.max()),
                    "volume_ml": np.count_nonzero(own) * size,
                }
            )
    return sorted(rows, key=lambda row: -row["volume_ml"])
