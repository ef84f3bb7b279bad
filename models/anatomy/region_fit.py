"""Partial-volume correction by region: one least-squares fit of the unsmoothed map.

The brain is divided into *cells*: the atlas's regions, and cubes that fill the rest. Each cell has one value
for its grey matter and one for its white matter, and the ``TissueModel`` turns these into a map. Signal that
the blur carries into a neighbouring region is thus returned to its own, as in the geometric transfer matrix
method (Rousset 1998).

The penalties depend on the anatomy alone. The fit is therefore linear: it keeps the same fraction of a
difference at any level of noise, and it can be applied to samples of the noise to find its error.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from ..numerics.smoothing import gaussian
from ..scan.physiology import GREY_TO_WHITE_FLOW
from .blur import PointSpread
from .tissue_model import TissueModel

_CUBE_VOXELS = 6  # the side of the cells outside the atlas
_LABELLED_SD_VOXELS = 2.0  # the neighbourhood in which an atlas counts as covering the grey matter, or not
# Penalties, in units of the information in one voxel of pure tissue.
_WEAK_TIE = 0.3  # it matters only for a cell of a few voxels
# For each voxel of a cell: ties its white matter to its grey matter. Errors in the fractions would otherwise
# trade one against the other. Chosen on a real 3D scan, and on simulated changes in one tissue.
_RATIO_TIE = 0.05


class RegionFit:
    """The linear estimator of pure grey- and white-matter values in a set of regions.

    Parameters
    ----------
    model
        The run's forward model.
    overlap
        Sparse (voxels of the grid in C order, R): the fraction of each voxel that lies in each region. By
        default there are no regions.

    Attributes
    ----------
    volumes
        (R + 1, 2) voxels of grey and of white matter in each region, and lastly in the whole brain.
    """

    def __init__(self, model: TissueModel, overlap: sparse.csr_array | None = None) -> None:
        shape, self._used = model.mask.shape, model.used
        overlap = sparse.csr_array((model.used.size, 0)) if overlap is None else overlap
        cells, rows = _cells(model, overlap), np.flatnonzero(model.used)
        tissues = [sparse.diags_array(model.fractions[..., k].ravel()) @ cells for k in range(2)]
        columns = [
            sparse.diags_array(model.gains[model.used, k])
            @ model.spread.apply_to_columns(tissue, shape)[rows]
            for k, tissue in enumerate(tissues)
        ]
        # The last two unknowns are the other flow, and the brain's offset from the usual ratio of tissues.
        shared = sparse.csr_array(model.contributions[model.used, 2:] * [1, 0])
        self._design = sparse.hstack([*columns, shared], "csr")
        self._cell_volumes = np.column_stack([tissue[rows].sum(axis=0) for tissue in tissues])
        penalty = _penalty(cells, self._cell_volumes.sum(axis=1), shape)
        # Voxels with little tissue count less. They hold most of the pulsation and the arteries, and they are
        # the most sensitive to errors of registration.
        self._weighted = self._design.T @ sparse.diags_array((1 - model.contributions[model.used, 2]) ** 2)
        self._solver = splu(sparse.csc_array(self._weighted @ self._design + penalty))
        self.volumes = np.vstack([self._cell_volumes[: overlap.shape[1]], self._cell_volumes.sum(axis=0)])

    def values(self, images: np.ndarray) -> np.ndarray:
        """Fit (X, Y, Z, K) images; return (R + 1, 2, K) values, in the order of ``volumes``."""
        cells = self._solve(images)[:-2].reshape(2, len(self._cell_volumes), -1).swapaxes(0, 1)
        brain = np.einsum("ct,ctk->tk", self._cell_volumes / np.maximum(self.volumes[-1], 1e-9), cells)
        return np.concatenate([cells[: len(self.volumes) - 1], brain[None]])

    def transit_times(self, cbf: np.ndarray, att: np.ndarray) -> np.ndarray:
        """Fit (X, Y, Z, K) images of ATT, given the (X, Y, Z) CBF; return (R + 1, 2, K) like ``values``.

        A voxel's ATT is the flow-weighted mean of its tissues' ATTs, so flow times ATT mixes as flow does.
        The weights are the fitted flows, because the noise of measured CBF is correlated with that of ATT.
        The result is NaN where a tissue has no flow.
        """
        flow = np.zeros((*cbf.shape, 1))
        flow[self._used] = np.maximum(self._design @ self._solve(cbf[..., None]), 0)
        total = self.values(flow)
        return self.values(flow * att) / np.where(total > 0, total, np.nan)

    def other_flow(self, cbf: np.ndarray) -> float:
        """Return the CBF that the fit of an (X, Y, Z) map gives to all that is not grey or white matter."""
        return float(self._solve(cbf[..., None])[-2, 0])

    def _solve(self, images: np.ndarray) -> np.ndarray:
        return self._solver.solve(self._weighted @ images[self._used].astype(float))


def _cells(model: TissueModel, overlap: sparse.csr_array) -> sparse.csr_array:
    """Return the sparse (voxels of the grid, cells) fraction of each voxel's tissue that is in each cell.

    An atlas of the cortex never fits a person's cortex exactly. So where it labels most of the grey matter
    nearby, the unlabelled tissue up to one voxel away joins the nearest region. A region that stands alone,
    such as a lesion, is not grown, since that would dilute it.
    """
    shape, grey = model.mask.shape, model.fractions[..., 0]
    labelled = overlap.sum(axis=1).reshape(shape)
    # An atlas may label one tissue only, so the labelled part is taken to be the voxel's main tissue first.
    claimed = np.minimum(labelled / np.maximum(model.fractions.max(axis=-1), 1e-3), 1)
    if labelled.any():
        distance, nearest = ndimage.distance_transform_edt(labelled == 0, return_indices=True)
        is_covered = gaussian(np.minimum(labelled, grey) - grey / 2, _LABELLED_SD_VOXELS) > 0
        claimed[is_covered & (distance < 1.5)] = 1
        sources = np.ravel_multi_index(tuple(nearest), shape).ravel()
        scale = (claimed * model.mask.data).ravel() / labelled.ravel()[sources]
        overlap = sparse.diags_array(scale) @ overlap[sources]
    rest = model.mask.data & (claimed < 1)
    corners = np.ravel_multi_index(tuple(np.argwhere(rest).T // _CUBE_VOXELS), shape)
    found, cube = np.unique(corners, return_inverse=True)
    cubes = sparse.csr_array((1 - claimed[rest], (np.flatnonzero(rest), cube)), (rest.size, len(found)))
    return sparse.hstack([overlap, cubes], "csr")


def _penalty(cells: sparse.csr_array, sizes: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the quadratic penalty on the unknowns: grey matter by cell, white matter, and two shared ones.

    ``cells`` is from ``_cells``, ``sizes`` gives each cell's tissue in voxels, and ``shape`` is the grid's.
    """
    n, identity = len(sizes), sparse.identity(len(sizes))
    touching = cells.T @ PointSpread((0.01, 0.01, 0.01)).apply_to_columns(cells, shape)
    touching = touching - sparse.diags_array(touching.diagonal())
    total = touching.sum(axis=1)
    # Each cell's grey matter minus the mean of its neighbours'; a row of zeros if it has none.
    from_neighbours = sparse.diags_array(1 / np.maximum(total, 1e-9)) @ (sparse.diags_array(total) - touching)
    terms = sparse.block_array(
        [
            [from_neighbours, None, None],
            [-identity / GREY_TO_WHITE_FLOW, identity, sparse.csr_array(np.tile([0.0, -1.0], (n, 1)))],
            [None, None, sparse.identity(2)],
        ]
    )
    weights = _WEAK_TIE + np.concatenate([np.zeros(n), _RATIO_TIE * sizes, np.zeros(2)])
    # The last term only keeps the matrix regular when a region lies outside the brain mask.
    return terms.T @ sparse.diags_array(weights) @ terms + 1e-9 * sparse.identity(2 * n + 2)
