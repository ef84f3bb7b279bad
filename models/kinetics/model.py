"""What every kinetic model of the difference signal offers.

Times are in seconds from the start of labeling, and CBF is in mL/100 g/min.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numba.extending import register_jitable
from numpy.typing import ArrayLike

from ...errors import InputError
from ..parameters import PARAMETERS, Parameter
from ..scan.acquisition import Acquisition
from ..scan.constants import Constants

CBF_PER_FLOW = 6000.0  # mL/100 g/min in one mL/g/s
_STEP = 1e-6  # of finite differences, whose rounding error is then near 1e-10

Real = Any  # a float, or arrays that broadcast together


@register_jitable
def apparent_t1(cbf: Real, t1_tissue: Real, partition_coefficient: Real) -> Real:
    """Tissue T1 as shortened by outflow."""
    return 1.0 / (1.0 / t1_tissue + cbf / (CBF_PER_FLOW * partition_coefficient))


@dataclass(frozen=True, eq=False)
class Readouts:
    """When the label is looked at. The last axis of each array has one entry a row of ``timing``.

    Attributes
    ----------
    timing
        The table that they come from.
    time
        Seconds from the start of labeling to the excitation of the voxel's slice.
    duration
        Seconds that the bolus lasts.
    t1_blood
        Seconds.
    """

    timing: Acquisition
    time: np.ndarray
    duration: np.ndarray
    t1_blood: float

    @classmethod
    def of(cls, timing: Acquisition, t1_blood: float, slice_offset: Real = 0.0, bolus: Real = None) -> Self:
        """The readouts of a slice.

        Parameters
        ----------
        timing
            A table of M rows.
        t1_blood
            Seconds.
        slice_offset, bolus
            Seconds after the first slice, and seconds in place of the table's durations. Both broadcast with
            (M,).

        Returns
        -------
        Readouts
            With arrays (..., M).
        """
        duration = np.asarray(timing.durations if bolus is None else bolus)
        return cls(timing, timing.times + slice_offset, duration, t1_blood)


def parameter(default: float, description: str, units: str, bounds: tuple[float, float]) -> Any:
    """Declare a kinetic model's own parameter. The field's name is the suffix of its map.

    Parameters
    ----------
    default
        Its value unless it is fitted.
    description, units
        As its map's sidecar gives them.
    bounds
        The lowest and highest value that a fit may return.

    Returns
    -------
    dataclasses.Field
        To assign to a field of the model's dataclass.
    """
    return field(default=default, metadata={"parameter": Parameter(description, units, bounds)})


@dataclass(frozen=True)
class KineticModel(ABC):
    """How labeled blood turns into control minus label.

    A subclass is a frozen dataclass that has a ``description`` and defines ``tissue`` and ``equation``. Any
    parameters beyond CBF, ATT and tissue T1 are fields made with ``parameter``. A fit puts arrays in those
    fields, so the methods must broadcast over them. docs/extending.md has an example.
    """

    description: ClassVar[str]

    @abstractmethod
    def tissue(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        """The tissue's signal.

        Parameters
        ----------
        at
            The M readouts.
        att, t1
            The transit time and the apparent T1 in seconds. They broadcast with the arrays of ``at``.

        Returns
        -------
        numpy.ndarray
            (..., M) in units of ``2 alpha M0b f``, with f in mL/g/s: so in seconds.
        """

    @abstractmethod
    def equation(self, timing: Acquisition) -> str:
        """``tissue`` as plain text.

        Parameters
        ----------
        timing
            The scan's table, since the formula may depend on the labeling.

        Returns
        -------
        str
            In t (time), tau (duration), a (ATT), T (apparent T1) and T1b.
        """

    def compartments(self, at: Readouts, att: Real, t1: Real) -> list[tuple[np.ndarray, Real]]:
        """``tissue`` as a sum of curves.

        Parameters
        ----------
        at, att, t1
            As for ``tissue``.

        Returns
        -------
        list of tuple
            Each curve (..., M), with the time constant in seconds of its label once that has arrived.
        """
        return [(self.tissue(at, att, t1), t1)]

    def artery(self, at: Readouts, arrival: Real) -> np.ndarray:
        """The signal of label that is still in the arteries.

        Parameters
        ----------
        at
            The M readouts.
        arrival
            Seconds until label reaches the voxel's arteries. It broadcasts with the arrays of ``at``.

        Returns
        -------
        numpy.ndarray
            (..., M) in units of ``2 alpha M0b aBV``.
        """
        present = (at.time > arrival) * (at.time < arrival + at.duration)
        return present * np.exp(-(at.time if at.timing.pulsed else arrival) / at.t1_blood)

    def artery_equation(self, timing: Acquisition) -> str:
        """``artery`` as plain text.

        Parameters
        ----------
        timing
            The scan's table.

        Returns
        -------
        str
            In the symbols of ``equation``, with b for the arrival.
        """
        return f"exp(-{'t' if timing.pulsed else 'b'}/T1b) for b < t < b+tau, b <= a"

    def tissue_gradient(self, at: Readouts, att: Real, t1: Real) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``tissue`` with its derivatives, by finite differences. Override it where they are known.

        Parameters
        ----------
        at, att, t1
            As for ``tissue``.

        Returns
        -------
        tuple of numpy.ndarray
            The curve, its derivative by ATT and that by apparent T1, each (..., M).
        """
        curve = self.tissue(at, att, t1)
        by_att = _slope(curve, lambda step: self.tissue(at, att + step, t1))
        return curve, by_att, _slope(curve, lambda step: self.tissue(at, att, t1 + step))

    def why_unsupported(self, timing: Acquisition) -> str | None:
        """What keeps the model from describing a scan.

        Parameters
        ----------
        timing
            The scan's table.

        Returns
        -------
        str or None
            The reason as a clause; None if there is none.
        """
        if timing.fingerprinting:
            return "it is a fingerprinting scan"
        if timing.cutoff == "QUIPSS":
            return "its BolusCutOffTechnique is QUIPSS, which saturates the imaged slices"
        if timing.multi_echo:
            return "it has several echoes, which need MultiEcho(model)"
        if timing.look_locker:
            return "it has a Look-Locker readout, which needs LookLocker(model)"
        return None

    def require_support(self, timing: Acquisition) -> None:
        """Refuse a scan that the model does not describe.

        Parameters
        ----------
        timing
            The scan's table.

        Raises
        ------
        InputError
            With the reason of ``why_unsupported``.
        """
        if reason := self.why_unsupported(timing):
            raise InputError(f"This scan cannot be described by {self.description}: {reason}.")

    @property
    def parameters(self) -> dict[str, Parameter]:
        """All that can be fitted, by its map's suffix: ``cbf``, ``att``, ``T1map`` and the model's own."""
        own = {item.name: item.metadata["parameter"] for item in fields(self) if "parameter" in item.metadata}
        return {name: PARAMETERS[name] for name in ("cbf", "att", "T1map")} | own

    def full_equation(self, timing: Acquisition, *, fitted_t1: bool = False, arterial: bool = False) -> str:
        """The whole signal as plain text, for sidecars.

        Parameters
        ----------
        timing
            The scan's table.
        fitted_t1
            Whether the apparent T1 is fitted, and not computed from the tissue's.
        arterial
            Whether to add the arteries' term.

        Returns
        -------
        str
            The equation of control minus label.
        """
        parts = [f"dM = 2 alpha M0b f {self.equation(timing)}"]
        if arterial:
            parts.append(f"plus 2 alpha M0b aBV {self.artery_equation(timing)}")
        parts.append("T is fitted" if fitted_t1 else "1/T = 1/T1t + f/lambda")
        return "; ".join([*parts, "f = CBF/6000, a = ATT, t = time since labeling began"])

    def signal(
        self,
        timing: Acquisition,
        constants: Constants,
        cbf: ArrayLike,
        att: ArrayLike,
        *,
        t1_tissue: ArrayLike | None = None,
        abv: ArrayLike = 0.0,
        arterial_att: ArrayLike | None = None,
        slice_offset: ArrayLike = 0.0,
        bolus: ArrayLike | None = None,
        **own: ArrayLike,
    ) -> np.ndarray:
        """Control minus label as a fraction of blood M0.

        Parameters
        ----------
        timing, constants
            The table of M rows, and the run's constants.
        cbf, att
            mL/100 g/min and seconds.
        t1_tissue
            Seconds, in place of the constant.
        abv, arterial_att
            The arteries' share of the voxel, and when label reaches them: by default at ``att``.
        slice_offset, bolus
            Seconds after the first slice, and seconds in place of the table's label durations.
        **own
            Values in place of the model's own parameters.

        Returns
        -------
        numpy.ndarray
            Of the shape to which the parameters broadcast, and then one entry a row of ``timing``.
        """
        model = replace(self, **{name: _column(value) for name, value in own.items()})  # type: ignore[arg-type]
        at = Readouts.of(timing, constants.t1_blood, _column(slice_offset), _column(bolus))
        t1 = _column(constants.t1_tissue if t1_tissue is None else t1_tissue)
        flow = _column(cbf) / CBF_PER_FLOW
        tissue = model.tissue(
            at, _column(att), apparent_t1(_column(cbf), t1, constants.partition_coefficient)
        )
        artery = (
            model.artery(at, _column(att if arterial_att is None else arterial_att)) if np.any(abv) else 0.0
        )
        return 2 * constants.efficiency * (flow * tissue + _column(abv) * artery)

    def jacobian(
        self,
        timing: Acquisition,
        constants: Constants,
        cbf: ArrayLike,
        att: ArrayLike,
        *,
        by: Sequence[str] = ("cbf", "att"),
        t1_tissue: ArrayLike | None = None,
        slice_offset: ArrayLike = 0.0,
        bolus: ArrayLike | None = None,
        **own: ArrayLike,
    ) -> np.ndarray:
        """Derivatives of the tissue's ``signal``.

        Parameters
        ----------
        timing, constants, cbf, att, t1_tissue, slice_offset, bolus
            As for ``signal``.
        by
            P names from ``parameters``.
        **own
            Values in place of the model's own parameters.

        Returns
        -------
        numpy.ndarray
            (..., M, P) fractions of blood M0 per unit of each parameter.
        """
        model = replace(self, **{name: _column(value) for name, value in own.items()})  # type: ignore[arg-type]
        at = Readouts.of(timing, constants.t1_blood, _column(slice_offset), _column(bolus))
        flow, arrival = _column(cbf), _column(att)
        t1 = _column(constants.t1_tissue if t1_tissue is None else t1_tissue)
        apparent = apparent_t1(flow, t1, constants.partition_coefficient)
        curve, by_att, by_apparent = model.tissue_gradient(at, arrival, apparent)
        slopes = {
            "cbf": curve - by_apparent * apparent * (1 - apparent / t1),
            "att": flow * by_att,
            "T1map": flow * by_apparent * (apparent / t1) ** 2,
        }

        def moved(name: str, step: float) -> np.ndarray:
            return replace(model, **{name: getattr(model, name) + step}).tissue(at, arrival, apparent)

        slopes |= {name: flow * _slope(curve, partial(moved, name)) for name in set(by) - set(slopes)}
        columns = np.broadcast_arrays(*(slopes[name] for name in by))
        return 2 * constants.efficiency / CBF_PER_FLOW * np.stack(columns, axis=-1)


def _slope(here: np.ndarray, moved: Callable[[float], np.ndarray]) -> np.ndarray:
    """To second order, and forward: at a kink it is then the slope of one side, as Buxton's own is."""
    return (4 * moved(_STEP) - moved(2 * _STEP) - 3 * here) / (2 * _STEP)


def _column(values: ArrayLike | None) -> Real:
    return None if values is None else np.asarray(values, dtype=float)[..., None]
