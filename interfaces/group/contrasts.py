"""Test one contrast in every voxel and every region, and write its maps, tables and figures."""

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
from ...messages import Message, list_briefly
from ...models.anatomy.volume import Volume
from ...models.group.descriptive import average_maps
from ...models.group.design_matrix import Design, format_cell, subject_means
from ...models.group.inference import fit_contrast
from ...models.group.options import GroupOptions
from ...models.numerics.resampling import FWHM_PER_SIGMA, transform_points
from ...models.numerics.smoothing import masked_gaussian
from ...reports.group.figures import contrast_figure, effects_figure
from ...reports.group.study import ContrastSummary
from .maps import file_label
from .regions import RegionTables
from .runs import GroupRun, MapKind

_BLOCK_VALUES = (
    4_000_000  # values fitted at once: 32 MB in double precision, which the fit copies a few times
)
_MIN_COMMON_FRACTION = 0.8  # warn if the voxels common to all subjects are less of the median subject's brain
_COLUMN_DESCRIPTIONS = {
    "subjects": "The number of subjects that have a value in the region",
    "effect": "The difference A minus B, or the slope per unit of the tested column",
    "standard_error": "The standard error of the effect",
    "t": "Student's t",
    "p": "The two-sided p-value, without correction",
    "p_corrected": "The p-value after correction for all the tests in this file",
}
# The regional measures that also have a voxelwise test, and the suffix of the maps that it uses.
_MAP_SUFFIXES = {"cbf": "cbf", "cbf_gm": "cbf", "relative_cbf": "cbf", "relative_cbf_gm": "cbf", "att": "att"}


def kind_to_test(
    measure: str | None, runs: Sequence[GroupRun], grids: dict[MapKind, Header]
) -> MapKind | None:
    """Choose the maps for the voxelwise test: of the kinds that match ``--measure``, the one most runs have.

    Without a measure, CBF is tested. Returns None if no map corresponds to the measure.
    """
    kinds = [kind for kind in grids if kind.suffix == _MAP_SUFFIXES.get(measure or "cbf")]
    kinds = [kind for kind in kinds if measure is None or kind.relative == measure.startswith("relative")]
    return max(kinds, key=lambda kind: sum(kind in run.kinds for run in runs), default=None)


class Contrast:
    """One contrast. Call ``add`` for each subject, and then ``test_voxels`` and ``test_regions``.

    The tests fill in ``summary`` for the group's page, and may add to ``warnings``.

    Parameters
    ----------
    design
        The linear model.
    runs
        The included runs, in the order of the table from which the design was built.
    options
        Gives the smoothing, the correction and the significance level.
    scratch_file
        Holds the subjects' maps until they are tested, because those of a large study would not fit in
        memory.
    """

    def __init__(
        self, design: Design, runs: Sequence[GroupRun], options: GroupOptions, scratch_file: Path
    ) -> None:
        self.design, self.runs, self.options = design, runs, options
        self.name = _contrast_name(design)
        self.summary = ContrastSummary(design, options)
        self.warnings: list[Message] = []
        self._scratch_file = scratch_file
        self._row_of = {observation.subject: row for row, observation in enumerate(design.units)}
        self._stored_rows: list[int] = []  # the design's row of each map in the scratch file
        self._voxel_counts: list[int] = []  # the number of voxels that each of those subjects covers
        if design.incomplete:
            missing = f"a value in a column that it uses ({', '.join((design.column, *design.covariates))})"
            if design.kind == "paired":
                missing += ", or one half of the pair"
            self._warn_of_exclusion(design.incomplete, f"{missing}. Check participants.tsv and their runs")

    def add(self, subject: str, kind: MapKind, grid: Header) -> None:
        """Append a subject's mean map, or its paired difference, to the scratch file.

        Only the voxels that the first subject covers are stored, since a tested voxel must be covered by all.
        A subject that is not in the design, or lacks this kind of map, is skipped.
        """
        if subject not in self._row_of:
            return
        row, size = self._row_of[subject], math.prod(grid.shape)
        observation = self.design.units[row]
        conditions = [
            [self.runs[number] for number in numbers if kind in self.runs[number].kinds]
            for numbers in (observation.plus, observation.minus)
            if numbers
        ]
        if not all(conditions):
            return
        means = [
            average_maps([run.sparse_map(kind, grid) for run in runs], size).dense(size)
            for runs in conditions
        ]
        values = means[0] - means[1] if observation.minus else means[0]
        covered = np.isfinite(values)
        if self.options.group_smoothing:
            values[covered] = _smooth_within_mask(values, grid, self.options.group_smoothing)[covered]
        if not self._stored_rows:
            self._stored_voxels = np.flatnonzero(covered)
            self._covered_by_all = np.ones(len(self._stored_voxels), bool)
        with self._scratch_file.open("ab" if self._stored_rows else "wb") as file:
            file.write(values[self._stored_voxels].tobytes())
        self._covered_by_all &= covered[self._stored_voxels]
        self._stored_rows.append(row)
        self._voxel_counts.append(int(covered.sum()))

    def test_voxels(
        self, folder: Path, kind: MapKind, grid: Header, background: np.ndarray, seed: int
    ) -> None:
        """Test the voxels that every subject covers, and write the statistical maps and a table of clusters.

        Parameters
        ----------
        folder
            Where the files are written.
        kind, grid
            The kind of map and its grid, as given to ``add``.
        background
            (voxels,), the group's mean map flattened in Fortran order. The figure is drawn over it.
        seed
            The random seed of the permutations.
        """
        self._check_coverage(kind)
        if not self._stored_rows or not self._covered_by_all.any():
            return
        results = fit_contrast(self.design.matrix[self._stored_rows], self._read_blocks(), self.options, seed)
        self._scratch_file.unlink()
        tested = np.isfinite(results.t)
        voxels = self._stored_voxels[self._covered_by_all][tested]

        def to_volume(values: np.ndarray, fill: float = 0) -> np.ndarray:
            flat = np.full(math.prod(grid.shape), fill, values.dtype)
            flat[voxels] = values[tested]
            return flat.reshape(grid.shape[:3], order="F")

        effect, effect_units = to_volume(results.effect), self._effect_units(kind.units)
        significant_t = to_volume(results.t * (results.p_corrected <= self.options.alpha))
        maps = {
            "effect": (effect, effect_units),
            "t": (to_volume(results.t), "t"),
            "pcorrected": (to_volume(results.p_corrected, 1), "probability"),
            "significant": (significant_t, "t"),
            "tested": (to_volume(tested), "unitless"),
        }
        description = self.options.correction + ("Relative" if kind.relative else "")
        name = f"{self.name}_space-{kind.space}_desc-{description}"
        sidecar = {"SmoothingFWHM": self.options.group_smoothing, **self._sidecar(self._stored_rows)}
        for statistic, (values, units) in maps.items():
            stem = f"{name}_stat-{statistic}_{kind.suffix}"
            save_image(folder / f"{stem}.nii.gz", values, grid.affine)
            write_json(folder / f"{stem}.json", {"Units": units, **sidecar})

        clusters = self.summary.clusters = _find_clusters(significant_t, grid.affine)
        self.summary.voxels = (int(np.count_nonzero(significant_t)), len(voxels), len(self._stored_rows))
        columns = {key: [cluster[key] for cluster in clusters] for key in ("x", "y", "z", "t", "volume_ml")}
        write_table(folder / f"{name}_stat-clusters_{kind.suffix}.tsv", columns)
        if tested.any():
            images = (effect, significant_t, background.reshape(effect.shape, order="F"))
            self.summary.figures.append(
                contrast_figure(f"{name}_{kind.suffix}", self.design.spec, *images, grid.affine, effect_units)
            )

    def test_regions(self, folder: Path, tables: RegionTables, measure: str, seed: int) -> None:
        """Test the regions of each atlas, correcting within the atlas, and write one table for each.

        Parameters
        ----------
        folder
            Where the files are written.
        tables
            The regional values of all runs.
        measure
            The column of those tables to test, such as ``cbf_gm``.
        seed
            The random seed of the permutations.
        """
        design = self.design
        units = self._effect_units(tables.descriptions[measure].get("Units", ""))
        sidecar = {"Measure": measure, "Units": units, **self._sidecar(range(len(design.units)))}
        sidecar |= {column: {"Description": text} for column, text in _COLUMN_DESCRIPTIONS.items()}
        for atlas, atlas_values in sorted(tables.atlases.items()):
            regions, values = atlas_values.matrix(self.runs, measure)
            results = fit_contrast(design.matrix, [subject_means(design.units, values)], self.options, seed)
            name = f"{self.name}_atlas-{atlas}_desc-{self.options.correction}_{file_label(measure)}"
            columns = {"index": [str(index) for index, _ in regions], "name": [text for _, text in regions]}
            write_table(folder / f"{name}.tsv", {**columns, **vars(results)})
            write_json(folder / f"{name}.json", sidecar)
            labels = [text or str(index) for index, text in regions]
            self.summary.regions.append(
                (atlas, f"{measure}, {units}", f"{folder.name}/{name}.tsv", labels, results)
            )
            if np.isfinite(results.t).any():
                title = f"{design.spec}: {measure} in {atlas}"
                residual_dof = results.subjects - design.matrix.shape[1]
                self.summary.figures.append(
                    effects_figure(name, title, labels, results, residual_dof, self.options.alpha, units)
                )

    def _check_coverage(self, kind: MapKind) -> None:
        """Warn of subjects that have no map, and if too few voxels are common to those that have one."""
        stored = [self.design.units[row].subject for row in self._stored_rows]
        if without_maps := sorted(self._row_of.keys() - set(stored)):
            self._warn_of_exclusion(
                without_maps,
                f"maps in {kind.space} space. This affects only the voxelwise test. Process them with a T1w "
                "image and the same --output-spaces as the others",
            )
        if not stored:
            return
        fraction = self._covered_by_all.sum() / max(np.median(self._voxel_counts), 1)
        if fraction < _MIN_COMMON_FRACTION:
            smallest = stored[int(np.argmin(self._voxel_counts))]
            text = (
                f"The contrast {self.design.spec} was tested only in the voxels that every subject covers. "
                f"These are {fraction:.0%} of a typical subject's brain, so effects elsewhere are missed. "
                f"{smallest} has the smallest coverage; consider --exclude {smallest}."
            )
            self.warnings.append(Message("group-coverage-low", text))

    def _read_blocks(self) -> Iterator[np.ndarray]:
        """Read the scratch file as (subjects, m) blocks, keeping only the voxels that all subjects cover."""
        n_subjects, n_voxels = len(self._stored_rows), len(self._stored_voxels)
        width = max(_BLOCK_VALUES // n_subjects, 1)
        with self._scratch_file.open("rb") as file:
            for start in range(0, n_voxels, width):
                common = self._covered_by_all[start : start + width]
                block = np.empty((n_subjects, len(common)), np.float32)
                for subject, row in enumerate(block):
                    file.seek(block.itemsize * (subject * n_voxels + start))
                    file.readinto(row.data)
                if common.any():
                    yield block[:, common]

    def _effect_units(self, units: str) -> str:
        """Return the units of the effect, given those of the data. They differ only for a slope."""
        return units if self.design.levels else f"{units} per unit of {self.design.column}"

    def _sidecar(self, rows: Sequence[int]) -> dict[str, Any]:
        """Return the sidecar fields that describe a test of the subjects in these rows of the design."""
        design, options = self.design, self.options
        return {
            "FormatVersion": FORMAT_VERSION,
            "Contrast": design.spec,
            "Design": design.kind,
            "Covariates": design.covariates,
            "Correction": options.correction,
            "Alpha": options.alpha,
            **({"Permutations": options.permutations} if options.correction == "permutation" else {}),
            "Subjects": [design.units[row].subject for row in rows],
        }

    def _warn_of_exclusion(self, subjects: Sequence[str], missing: str) -> None:
        text = (
            f"The contrast {self.design.spec} excludes {list_briefly(subjects)}, because they lack {missing}."
        )
        self.warnings.append(Message("group-subjects-incomplete", text))


def _smooth_within_mask(values: np.ndarray, grid: Header, fwhm_mm: float) -> np.ndarray:
    """Return a flattened map after Gaussian smoothing that ignores the NaN voxels outside the brain."""
    image = Volume(values.reshape(grid.shape[:3], order="F"), grid.affine)
    sigmas = fwhm_mm / FWHM_PER_SIGMA / image.spacing
    return masked_gaussian(image.data, np.isfinite(image.data), sigmas, "nearest").ravel(order="F")


def _contrast_name(design: Design) -> str:
    """Return the start of a contrast's file names, such as ``contrast-groupPatientVsControlAdjustedAge``."""
    words = [design.column]
    if design.levels:
        words += [format_cell(design.levels[0]), "Vs", format_cell(design.levels[1])]
    if design.covariates:
        words += ["Adjusted", *design.covariates]
    first, *others = map(file_label, words)
    return f"contrast-{first}" + "".join(word[0].upper() + word[1:] for word in others)


def _find_clusters(significant_t: np.ndarray, affine: np.ndarray) -> list[dict[str, float]]:
    """Find the clusters of connected voxels of one sign, in a t map that is 0 where it is not significant.

    Returns each cluster's peak (``x``, ``y`` and ``z`` in mm, and ``t``) and ``volume_ml``, largest first.
    """
    clusters, voxel_ml = [], Volume(significant_t, affine).voxel_ml
    for sign in (1, -1):
        labels, count = ndimage.label(sign * significant_t > 0)
        for label, box in enumerate(ndimage.find_objects(labels) if count else (), 1):
            absolute_t = sign * significant_t[box] * (labels[box] == label)
            peak = np.add(
                np.unravel_index(absolute_t.argmax(), absolute_t.shape), [part.start for part in box]
            )
            x, y, z = transform_points(affine, peak).tolist()
            peak_t, volume_ml = sign * float(absolute_t.max()), np.count_nonzero(absolute_t) * voxel_ml
            clusters.append({"x": x, "y": y, "z": z, "t": peak_t, "volume_ml": volume_ml})
    return sorted(clusters, key=lambda cluster: -cluster["volume_ml"])
