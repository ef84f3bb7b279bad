"""Voxelwise least squares: the two estimators of Bladt 2020, and one for any kinetic model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....errors import UsageError
from ....messages import Message
from ...kinetics.buxton import BUXTON
from ...kinetics.model import KineticModel
from ...kinetics.multi_echo import MultiEcho
from ...kinetics.readouts import as_read_out
from ..bolus import cbf_variance_from_bolus, regional_bolus
from ..catalogue import ESTIMATORS
from ..contract import Diagnostic, Estimate, FitInput
from ..curves import Curves, average_repeats
from ..noise import noise_variance
from ..unresolved import unresolved_att, unresolved_warnings
from .buxton_tables import VoxelFits, fit_voxels
from .general import fit_any_model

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
    """CBF and ATT by least squares at a given tissue T1.

    Parameters
    ----------
    data
        With ``differences`` (V, M) and ``difference_timing``, of several delays.

    Returns
    -------
    Estimate
        ``cbf`` in mL/100 g/min and ``att`` in seconds, each (V,) with its SD. For PASL with no cut-off, the
        ``bolus`` duration in seconds too.

    Raises
    ------
    InputError
        If the model does not describe the scan, or there are too few delays.

    Examples
    --------
    >>> import numpy as np
    >>> from aslflow.models import Acquisition, Constants, FitInput, difference_signal
    >>> table = Acquisition("PCASL", ["deltam"] * 4, durations=1.8, delays=[0.5, 1.0, 1.5, 2.0])
    >>> curves = difference_signal(table, Constants(), cbf=[60, 20], att=1.2)
    >>> mask = np.ones((2, 1, 1), bool)
    >>> data = FitInput(mask=mask, constants=Constants(), differences=curves, difference_timing=table)
    >>> fit_nle2(data).maps["cbf"].round().tolist()
    [60.0, 20.0]
    """
    return _by_buxton(data, "nle2", ("cbf", "att"))


def fit_nle3(data: FitInput) -> Estimate:
    """CBF, ATT and apparent tissue T1 by least squares, with the Fisher matrix's condition number.

    Parameters
    ----------
    data
        With ``differences`` (V, M) and ``difference_timing``, of several delays.

    Returns
    -------
    Estimate
        ``cbf`` in mL/100 g/min, and ``att`` and ``T1map`` in seconds, each (V,) with its SD.

    Raises
    ------
    InputError
        If the model does not describe the scan, or there are too few delays.
    """
    return _by_buxton(data, "nle3", ("cbf", "att", "T1map"))


def _by_buxton(data: FitInput, name: str, free: tuple[str, ...]) -> Estimate:
    curves = average_repeats(data, ESTIMATORS[name])
    model = as_read_out(BUXTON, curves.timing)
    return _fit(data, replace(curves, model=model), free, compiled=model == BUXTON)


def fit_least_squares(data: FitInput, model: KineticModel, *, also: Sequence[str] = ()) -> Estimate:
    """CBF and ATT by least squares in each voxel, under any kinetic model.

    Parameters
    ----------
    data
        With ``differences`` and ``difference_timing``.
    model
        Its own parameters keep their values unless they are named in ``also``.
    also
        Further names from ``model.parameters`` to fit. ``T1map`` is the tissue's T1, without outflow.

    Returns
    -------
    Estimate
        A map and an SD map (V,) for each fitted parameter, in the units of ``model.parameters``.

    Raises
    ------
    UsageError
        If ``also`` names no parameter of the model.
    InputError
        If the model does not describe the scan, or there are too few delays.
    """
    free = tuple(dict.fromkeys(("cbf", "att", *also)))
    if unknown := [name for name in free if name not in model.parameters]:
        raise UsageError(f"The model has no parameter {unknown[0]!r}; it has {', '.join(model.parameters)}.")
    echoes = isinstance(model, MultiEcho)  # which tell its own parameters at any one delay
    needs = replace(
        ESTIMATORS["nle2"],
        name="least-squares",
        fewest_measurements=len(set(free) - {"texch", "t2"} if echoes else free),
        takes_echoes=True,
    )
    return _fit(data, average_repeats(data, needs, model), free, compiled=model == BUXTON and len(free) == 2)


def _fit(data: FitInput, curves: Curves, free: tuple[str, ...], *, compiled: bool) -> Estimate:
    bolus = None if curves.timing.bolus_known else regional_bolus(data, curves)
    durations, apparent = None if bolus is None else bolus.mean.round(2), compiled and "T1map" in free
    fits = (
        fit_voxels(data, curves, durations, fit_t1=apparent)
        if compiled
        else fit_any_model(data, curves, durations, free)
    )
    variance, notes = noise_variance(data, fits.squares, len(curves.columns) - len(free), curves.mean)
    maps = dict(zip(free, fits.points.T.copy(), strict=False))
    sd = dict(zip(free, fits.standard_deviations(variance), strict=False))
    maps["att"][maps["cbf"] == 0] = 0
    if bolus is not None:
        maps["bolus"], sd["bolus"] = bolus.mean.round(2), np.sqrt(bolus.variance)
        sd["cbf"] = np.sqrt(sd["cbf"] ** 2 + cbf_variance_from_bolus(curves, maps["cbf"], maps["att"], bolus))
        notes += (_BOLUS_NOTE,)
    diagnostics = unresolved_att(curves, maps["att"], sd["att"], durations)
    if isinstance(fits, VoxelFits) and apparent:
        diagnostics["desc-condition_T1map"] = Diagnostic(_condition_number(fits), _CONDITION)
    words = {"cbf": "CBF", "att": "ATT", "T1map": "apparent tissue T1" if apparent else "tissue T1"}
    *first, last = (words.get(name, name) for name in free)
    fitted = f"{', '.join(first)} and {last}" + " (Bladt 2020)" * compiled
    return Estimate(
        maps=maps,
        sd=sd,
        predicted=np.take(fits.predicted.astype(np.float32), curves.columns, axis=1),
        model=f"voxelwise least squares for {fitted} on {curves.model.description}",
        equation=curves.model.full_equation(curves.timing, fitted_t1=apparent),
        diagnostics=diagnostics,
        details={"Bounds": dict(zip(free, fits.bounds.round(4).tolist(), strict=False))},
        warnings=unresolved_warnings(diagnostics),
        notes=notes,
        parameters=curves.model.parameters,
        unused_constants=("T1Tissue",) * ("T1map" in free and bolus is None),
    )


def _condition_number(fits: VoxelFits) -> np.ndarray:
    """In relative units, because in raw ones the number would mostly reflect the unit of CBF."""
    scales = fits.points * [1, 0, 1] + [0, 1, 0]
    fisher = fits.information.T[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]] * scales[:, None] * scales[..., None]
    values = np.linalg.eigvalsh(fisher)
    regular = values[:, 0] * _SINGULAR > values[:, 2]
    return np.divide(values[:, 2], values[:, 0], out=np.full(len(values), _SINGULAR), where=regular)
