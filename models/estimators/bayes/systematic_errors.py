"""Propagation of the errors that neighbouring voxels share into the variances of CBF and ATT.

The spatial priors average away independent noise, but not an error of the dispersion, the flip angle or the
labeling. Each of these changes the true curve slightly. Linearising the fit gives the resulting change of CBF
and ATT (the delta method), whose square ``multi_delay`` adds to the posterior variance. The same
linearisation gives the correction for white matter's T1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.look_locker import LookLocker
from ...kinetics.model import KineticModel
from ...kinetics.multi_echo import MultiEcho
from ...scan.readout.effects import Effect
from ..spatial.predictors import Normal
from .att_grid import AttGrid
from .dispersion import Dispersion, dispersed_model
from .noise import Noise

# A ridge penalty on ATT. Where ATT changes the curve's shape by less than this fraction per second, a change
# of the signal is attributed to CBF alone.
_MIN_SHAPE_CHANGE = 0.05
# The SD of dispersion between territories, as a fraction of the scan's value. Collateral flow has more.
_REGIONAL_DISPERSION_SD = 0.2
_MAX_DISPERSION = 0.55  # the highest at which the model is evaluated
_FLIP_ANGLE_SD = 0.1  # relative SD of a Look-Locker flip angle across a head at 3 T


@dataclass(frozen=True)
class Bias:
    """The (V,) fitted CBF divided by the true CBF, and the (V,) fitted minus the true ATT in seconds."""

    cbf_ratio: np.ndarray
    att_shift: np.ndarray


class LinearisedFit:
    """The least-squares fit of CBF and ATT under the grid's model, linearised at each voxel's ATT.

    Parameters
    ----------
    grid
        Its ``curves.model`` is the model that was fitted.
    att
        (V,) fitted ATT, in seconds.
    """

    def __init__(self, grid: AttGrid, att: np.ndarray) -> None:
        self.model, self.timing = grid.curves.model, grid.curves.timing
        self._grid, self._att = grid, att
        table = grid.tabulate(self.model, grid.representatives)
        self._curves = table.tissue.astype(float)
        design = np.stack([self._curves, table.att_derivative], axis=-2)
        normal_matrix = design @ design.swapaxes(-1, -2) + 1e-20 * np.eye(2)
        normal_matrix[..., 1, 1] += _MIN_SHAPE_CHANGE**2 * normal_matrix[..., 0, 0]
        self._pseudo_inverse = np.linalg.solve(normal_matrix, design)  # (groups, G, 2, K)

    def bias(self, true_model: KineticModel, t1_factor: float = 1.0) -> Bias:
        """Return the fit's bias if the data follow ``true_model``, with T1 multiplied by ``t1_factor``."""
        true_curves = self._grid.tabulate(true_model, self._grid.representatives, t1_factor).tissue
        along_curve, along_att = np.einsum("sgpk,sgk->psg", self._pseudo_inverse, true_curves - self._curves)
        cbf_ratio = np.clip(1 + along_curve, 0.5, 2)
        att_shift = np.clip(along_att / cbf_ratio, -0.5, 0.5)
        return Bias(self._at_each_voxel(cbf_ratio), self._at_each_voxel(att_shift))

    def variances_from_labeling(self, labeling_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Propagate ``Noise.labeling_variance``; return the (V,) relative variance of CBF and that of ATT."""
        of_cbf, of_att = np.einsum(
            "sgpk,sgk,k->psg", self._pseudo_inverse**2, self._curves**2, labeling_variance
        )
        return self._at_each_voxel(of_cbf), self._at_each_voxel(of_att)

    def _at_each_voxel(self, values: np.ndarray) -> np.ndarray:
        """Interpolate (groups, G) values at each voxel's ATT, and return (V,) values."""
        result = np.empty(len(self._att))
        for voxels, row in zip(self._grid.groups, values, strict=True):
            result[voxels] = np.interp(self._att[voxels], self._grid.att, row)
        return result


def add_systematic_errors(
    cbf: Normal, att: Normal, fit: LinearisedFit, noise: Noise, dispersion: Dispersion
) -> tuple[Normal, Normal]:
    """Add the variance due to the labeling, the dispersion and any Look-Locker flip angle.

    Parameters
    ----------
    cbf, att
        (V,) posteriors, in mL/100 g/min and seconds.
    fit
        Linearised at that ATT.
    noise, dispersion
        They give the uncertainty of the labeling and of the dispersion.

    Returns
    -------
    tuple of Normal
        CBF and ATT, with the same means and larger variances.
    """
    relative_cbf_variance, att_variance = fit.variances_from_labeling(noise.labeling_variance)
    one_sd_away = []
    if sd := np.hypot(dispersion.sd, _REGIONAL_DISPERSION_SD * dispersion.value):
        one_sd_away.append(dispersed_model(min(dispersion.value + sd, _MAX_DISPERSION), fit.model))
    if Effect.LABEL_SATURATION in fit.timing.readout.effects:
        one_sd_away.append(_with_larger_flip_angles(fit.model))
    for bias in map(fit.bias, one_sd_away):
        relative_cbf_variance = relative_cbf_variance + (bias.cbf_ratio - 1) ** 2
        att_variance = att_variance + bias.att_shift**2
    return (
        Normal(cbf.mean, cbf.variance + relative_cbf_variance * cbf.mean**2),
        Normal(att.mean, att.variance + att_variance),
    )


def _with_larger_flip_angles(model: KineticModel) -> KineticModel:
    """Return the model with its Look-Locker flip angles raised by one SD."""
    if isinstance(model, MultiEcho):
        return replace(model, inner=_with_larger_flip_angles(model.inner))
    if isinstance(model, LookLocker):
        return replace(model, transmit=model.transmit * (1 + _FLIP_ANGLE_SD))
    return model
