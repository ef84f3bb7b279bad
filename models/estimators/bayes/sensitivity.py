"""How CBF and ATT would come out if the true curve were a little different from the model's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kinetics.model import KineticModel
from .att_grid import AttGrid

# Where a change of ATT alters the curve's shape by under this share a second, ATT is taken to stay as it is.
_LEAST_TURNING = 0.05


@dataclass(frozen=True)
class Change:
    """(V,) factors on the fitted CBF, and seconds added to the fitted ATT."""

    gain: np.ndarray
    shift: np.ndarray


class Sensitivity:
    """Linear fits of other curves by the model's, at each voxel's (V,) ATT."""

    def __init__(self, grid: AttGrid, model: KineticModel, att: np.ndarray) -> None:
        self.grid, self.att = grid, att
        self.stand_ins = np.array([voxels[0] for voxels in grid.groups])
        table = grid.tables(model, self.stand_ins)
        self.curves = table.tissue.astype(float)
        design = np.stack([self.curves, table.slope], axis=-2)
        normal = design @ design.swapaxes(-1, -2) + 1e-20 * np.eye(2)
        normal[..., 1, 1] += _LEAST_TURNING**2 * normal[..., 0, 0]
        self.solver = np.linalg.solve(normal, design)

    def to(self, model: KineticModel, t1_factor: float = 1.0) -> Change:
        """What the fit returns where the truth follows this model, with T1 changed by this factor."""
        other = self.grid.tables(model, self.stand_ins, t1_factor).tissue
        more, later = np.einsum("sgpk,sgk->psg", self.solver, other - self.curves)
        gain = np.clip(1 + more, 0.5, 2)
        return Change(self._at_voxels(gain), self._at_voxels(np.clip(later / gain, -0.5, 0.5)))

    def variances(self, gain_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of relative CBF and of ATT, if each measurement has a gain of these (K,) variances."""
        of_cbf, of_att = np.einsum("sgpk,sgk,k->psg", self.solver**2, self.curves**2, gain_variance)
        return self._at_voxels(of_cbf), self._at_voxels(of_att)

    def _at_voxels(self, values: np.ndarray) -> np.ndarray:
        result = np.empty(len(self.att))
        for voxels, row in zip(self.grid.groups, values, strict=True):
            result[voxels] = np.interp(self.att[voxels], self.grid.att, row)
        return result
