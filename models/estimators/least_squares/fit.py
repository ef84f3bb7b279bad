"""The voxelwise least-squares estimators of Bladt 2020."""

from __future__ import annotations

import numpy as np

from ....messages import Message
from ..bolus import cbf_variance_from_bolus, regional_bolus
from ..contract import Diagnostic, Estimate, FitInput
from ..curves import average_repeats
from ..description import KINETIC_MODEL, kinetic_equation, unresolved_att, unresolved_warnings
from ..noise import noise_variance
from .buxton_tables import VoxelFits, fit_voxels

_SINGULAR = 1e12
_CONDITION = (
    "Condition number of the Fisher matrix of the logarithm of CBF, ATT in s and the logarithm of apparent "
    f"T1; {_SINGULAR:g} where it is singular. The larger, the less the three can be told apart."
)
_BOLUS_NOTE = Message(
    "bolus-fitted",
    "The bolus is not cut off, and one voxel cannot tell its duration from CBF. It was fitted first, as a "
    "smooth map at the given tissue T1.",
)


def fit_nle2(data: FitInput) -> Estimate:
    """CBF and ATT by least squares at a given tissue T1; for PASL with no cut-off, the bolus duration too."""
    return _fit(data, fit_t1=False)


def fit_nle3(data: FitInput) -> Estimate:
    """CBF, ATT and apparent tissue T1 by least squares, with the Fisher matrix's condition number."""
    return _fit(data, fit_t1=True)


def _fit(data: FitInput, *, fit_t1: bool) -> Estimate:
    curves = average_repeats(data, "nle3" if fit_t1 else "nle2")
    bolus = None if curves.timing.bolus_known else regional_bolus(data, curves)
    durations = None if bolus is None else bolus.mean.round(2)
    fits = fit_voxels(data, curves, durations, fit_t1=fit_t1)
    variance, notes = noise_variance(data, fits.squares, fits.freedom, curves.mean)
    suffixes = ("cbf", "att", "T1map")[: 2 + fit_t1]
    maps = dict(zip(suffixes, fits.points.T.copy(), strict=False))
    sd = dict(zip(suffixes, fits.standard_deviations(variance), strict=False))
    maps["att"][maps["cbf"] == 0] = 0
    if bolus is not None:
        maps["bolus"], sd["bolus"] = bolus.mean.round(2), np.sqrt(bolus.variance)
        sd["cbf"] = np.sqrt(sd["cbf"] ** 2 + cbf_variance_from_bolus(curves, maps["cbf"], maps["att"], bolus))
        notes += (_BOLUS_NOTE,)
    diagnostics = unresolved_att(curves, maps["att"], sd["att"], durations)
    if fit_t1:
        diagnostics["desc-condition_T1map"] = Diagnostic(_condition_number(fits), _CONDITION)
    fitted = "CBF, ATT and apparent tissue T1" if fit_t1 else "CBF and ATT"
    return Estimate(
        maps=maps,
        sd=sd,
        predicted=np.take(fits.predicted.astype(np.float32), curves.columns, axis=1),
        model=f"voxelwise least squares for {fitted} (Bladt 2020) on {KINETIC_MODEL}",
        equation=kinetic_equation(curves.timing.pulsed, fitted_t1=fit_t1),
        diagnostics=diagnostics,
        details={"Bounds": dict(zip(suffixes, fits.bounds.round(4).tolist(), strict=False))},
        warnings=unresolved_warnings(diagnostics),
        notes=notes,
    )


def _condition_number(fits: VoxelFits) -> np.ndarray:
    """In relative units, because in raw ones the number would mostly reflect the unit of CBF."""
    scales = fits.points * [1, 0, 1] + [0, 1, 0]
    fisher = fits.information.T[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]] * scales[:, None] * scales[..., None]
    values = np.linalg.eigvalsh(fisher)
    regular = values[:, 0] * _SINGULAR > values[:, 2]
    return np.divide(values[:, 2], values[:, 0], out=np.full(len(values), _SINGULAR), where=regular)
