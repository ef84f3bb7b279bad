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
from ..att_diagnostics import unresolved_att, unresolved_warnings
from ..bolus import cbf_variance_from_bolus, regional_bolus
from ..catalogue import ESTIMATORS
from ..contract import Diagnostic, Estimate, FitInput
from ..curves import Curves, average_repeats
from ..noise import noise_variance
from .buxton_tables import VoxelFits, fit_voxels
from .general import fit_any_model

_SINGULAR_CONDITION = 1e12  # the condition number that is reported for a singular matrix
_CONDITION_DESCRIPTION = (
    "Condition number of the Fisher information matrix of log CBF, ATT in seconds and log apparent T1. The "
    f"larger it is, the less the three can be separated. It is {_SINGULAR_CONDITION:g} where the matrix is "
    "singular."
)
_BOLUS_NOTE = Message(
    "bolus-fitted",
    "The bolus has no cut-off, and a single voxel cannot separate its duration from CBF. The duration was "
    "therefore fitted first, as a smooth map, with the given tissue T1.",
)


def fit_nle2(data: FitInput) -> Estimate:
    """Fit CBF and ATT by least squares, at a given tissue T1 (NLE2 of Bladt 2020).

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
    return _fit_buxton(data, "nle2", ("cbf", "att"))


def fit_nle3(data: FitInput) -> Estimate:
    """Fit CBF, ATT and apparent tissue T1 by least squares (NLE3 of Bladt 2020).

    Parameters
    ----------
    data
        With ``differences`` (V, M) and ``difference_timing``, of several delays.

    Returns
    -------
    Estimate
        ``cbf`` in mL/100 g/min, and ``att`` and ``T1map`` in seconds, each (V,) with its SD. The condition
        number of the Fisher matrix is among the diagnostics, except for a Look-Locker readout.

    Raises
    ------
    InputError
        If the model does not describe the scan, or there are too few delays.
    """
    return _fit_buxton(data, "nle3", ("cbf", "att", "T1map"))


def _fit_buxton(data: FitInput, name: str, free: tuple[str, ...]) -> Estimate:
    """Fit the ``free`` parameters of Buxton's model, with the scan's readout, as the named estimator."""
    curves = average_repeats(data, ESTIMATORS[name])
    model = as_read_out(BUXTON, curves.timing)
    return _fit(data, replace(curves, model=model), free, compiled=model == BUXTON)


def fit_least_squares(data: FitInput, model: KineticModel, *, also: Sequence[str] = ()) -> Estimate:
    """Fit CBF and ATT by least squares in each voxel, under any kinetic model.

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
        raise UsageError(
            f"The model has no parameter {unknown[0]!r}. Choose from {', '.join(model.parameters)}."
        )
    # Several echoes determine the exchange time and T2 at any one delay, so those need no further delays.
    needing_a_delay = set(free) - {"texch", "t2"} if isinstance(model, MultiEcho) else free
    estimator = replace(
        ESTIMATORS["nle2"], name="least-squares", fewest_measurements=len(needing_a_delay), takes_echoes=True
    )
    curves = average_repeats(data, estimator, model)
    return _fit(data, curves, free, compiled=model == BUXTON and len(free) == 2)


def _fit(data: FitInput, curves: Curves, free: tuple[str, ...], *, compiled: bool) -> Estimate:
    """Fit every voxel, after any unknown bolus duration, and assemble the estimate.

    Parameters
    ----------
    data, curves
        The scan, and its differences averaged over repeats, with the kinetic model.
    free
        The map suffixes of the parameters to fit. The first two are ``cbf`` and ``att``.
    compiled
        Whether to use the fast search, which knows only Buxton's model. A T1 that it fits is the apparent
        one.
    """
    bolus = None if curves.timing.bolus_known else regional_bolus(data, curves)
    durations = None if bolus is None else bolus.mean.round(2)  # rounded, so that voxels can share a table
    fits_apparent_t1 = compiled and "T1map" in free
    fits = (
        fit_voxels(data, curves, durations, fit_t1=fits_apparent_t1)
        if compiled
        else fit_any_model(data, curves, durations, free)
    )
    variance, notes = noise_variance(data, fits.squares, len(curves.columns) - len(free), curves.mean)
    maps = dict(zip(free, fits.points.T.copy(), strict=False))
    sd = dict(zip(free, fits.standard_deviations(variance), strict=False))
    maps["att"][maps["cbf"] == 0] = 0  # without flow, every ATT fits equally well
    if bolus is not None:
        maps["bolus"], sd["bolus"] = bolus.mean.round(2), np.sqrt(bolus.variance)
        sd["cbf"] = np.sqrt(sd["cbf"] ** 2 + cbf_variance_from_bolus(curves, maps["cbf"], maps["att"], bolus))
        notes += (_BOLUS_NOTE,)
    diagnostics = unresolved_att(data, curves, maps["att"], sd["att"], durations)
    if isinstance(fits, VoxelFits) and fits_apparent_t1:
        diagnostics["desc-condition_T1map"] = Diagnostic(_condition_number(fits), _CONDITION_DESCRIPTION)

    words = {"cbf": "CBF", "att": "ATT", "T1map": "apparent tissue T1" if fits_apparent_t1 else "tissue T1"}
    *first, last = (words.get(name, name) for name in free)
    fitted, citation = f"{', '.join(first)} and {last}", " (Bladt 2020)" if compiled else ""
    return Estimate(
        maps=maps,
        sd=sd,
        predicted=np.take(fits.predicted.astype(np.float32), curves.columns, axis=1),
        model=f"voxelwise least squares for {fitted}{citation} on {curves.model.description}",
        equation=curves.model.full_equation(curves.timing, fitted_t1=fits_apparent_t1),
        diagnostics=diagnostics,
        details={"Bounds": dict(zip(free, fits.bounds.round(4).tolist(), strict=False))},
        warnings=unresolved_warnings(diagnostics),
        notes=notes,
        parameters=curves.model.parameters,
        unused_constants=("T1Tissue",) if "T1map" in free and bolus is None else (),
    )


def _condition_number(fits: VoxelFits) -> np.ndarray:
    """Return the (V,) condition number of the Fisher matrix of log CBF, ATT and log T1.

    Without the logarithms, the number would mostly reflect the unit of CBF.
    """
    scales = fits.points * [1, 0, 1] + [0, 1, 0]  # (CBF, 1, T1)
    fisher = fits.information.T[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]] * scales[:, None] * scales[..., None]
    smallest, _, largest = np.linalg.eigvalsh(fisher).T
    is_regular = smallest * _SINGULAR_CONDITION > largest
    return np.divide(largest, smallest, out=np.full(len(largest), _SINGULAR_CONDITION), where=is_regular)
