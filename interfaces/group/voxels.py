"""Keep the maps of a design's observations on disk until they are tested, and find clusters in the result."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...formats.io.images import Header
from ...models.anatomy.volume import Volume
from ...models.group.descriptive import average_maps
from ...models.group.design_matrix import Design
from ...models.numerics.resampling import FWHM_PER_SIGMA, transform_points
from ...models.numerics.smoothing import masked_gaussian
from .runs import GroupRun, MapKind

_BLOCK_VALUES = 4_000_000  # fitted at once: 32 MB in double precision, which the fit copies a few times


class VoxelStore:
    """One map for each observation of a design. Those of a large study would not fit in memory.

    Parameters
    ----------
    design, runs
        The model, and the included runs in the order of its table.
    kind, grid
        The maps to store, and the group's grid for them.
    fwhm_mm
        Of the smoothing; 0 for none.
    path
        The scratch file.

    Attributes
    ----------
    coverage
        The number of voxels that each stored observation covers, by its row in the design.
    """

    def __init__(
        self,
        design: Design,
        runs: Sequence[GroupRun],
        kind: MapKind,
        grid: Header,
        fwhm_mm: float,
        path: Path,
    ) -> None:
        self.design, self.runs, self.kind, self.grid = design, runs, kind, grid
        self.coverage: dict[int, int] = {}
        self._fwhm_mm, self._path = fwhm_mm, path
        self._stored_voxels, self._covered_by_all = np.zeros(0, int), np.zeros(0, bool)
        self._rows = defaultdict(list)
        for row, observation in enumerate(design.units):
            self._rows[observation.subject].append(row)

    @property
    def voxels(self) -> np.ndarray:
        """Return the voxels that all stored maps cover, as indices into the grid in Fortran order."""
        return self._stored_voxels[self._covered_by_all]

    def add(self, subject: str) -> None:
        """Store the mean map, or the paired difference, of each of a subject's observations that has maps.

        Only the voxels that the first map covers are stored, since a tested voxel must be covered by all.
        """
        size = math.prod(self.grid.shape)
        for row in self._rows.get(subject, ()):
            observation = self.design.units[row]
            conditions = [
                [self.runs[number] for number in numbers if self.runs[number].has(self.kind)]
                for numbers in (observation.plus, observation.minus)
                if numbers
            ]
            if not all(conditions):
                continue
            means = [
                average_maps([run.sparse_map(self.kind, self.grid) for run in runs], size).dense(size)
                for runs in conditions
            ]
            values = means[0] - means[1] if observation.minus else means[0]
            covered = np.isfinite(values)
            if self._fwhm_mm:
                values[covered] = _smooth_within_mask(values, self.grid, self._fwhm_mm)[covered]
            if not self.coverage:
                self._stored_voxels = np.flatnonzero(covered)
                self._covered_by_all = np.ones(len(self._stored_voxels), bool)
            with self._path.open("ab" if self.coverage else "wb") as file:
                file.write(values[self._stored_voxels].tobytes())
            self._covered_by_all &= covered[self._stored_voxels]
            self.coverage[row] = int(covered.sum())

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield ``voxels`` as (observations, m) blocks, NaN where there is no map. Then delete the file."""
        n_rows, n_voxels = len(self.design.units), len(self._stored_voxels)
        width = max(_BLOCK_VALUES // n_rows, 1)
        with self._path.open("rb") as file:
            for start in range(0, n_voxels, width):
                common = self._covered_by_all[start : start + width]
                block = np.full((n_rows, len(common)), np.nan, np.float32)
                for position, row in enumerate(self.coverage):
                    file.seek(block.itemsize * (position * n_voxels + start))
                    file.readinto(block[row].data)
                if common.any():
                    yield block[:, common]
        self._path.unlink()

    def to_volume(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """Place one value for each of ``voxels`` on the grid, with ``fill`` elsewhere and in place of NaN."""
        flat = np.full(math.prod(self.grid.shape), fill, values.dtype)
        flat[self.voxels] = np.nan_to_num(values, nan=fill)
        return flat.reshape(self.grid.shape[:3], order="F")


def _smooth_within_mask(values: np.ndarray, grid: Header, fwhm_mm: float) -> np.ndarray:
    """Return a flattened map after Gaussian smoothing that ignores the NaN voxels outside the brain."""
    image = Volume(values.reshape(grid.shape[:3], order="F"), grid.affine)
    sigmas = fwhm_mm / FWHM_PER_SIGMA / image.spacing
    return masked_gaussian(image.data, np.isfinite(image.data), sigmas, "nearest").ravel(order="F")


def find_clusters(significant_t: np.ndarray, affine: np.ndarray) -> list[dict[str, float]]:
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
