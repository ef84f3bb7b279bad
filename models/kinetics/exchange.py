"""Finite exchange: labeled water passes from capillaries into tissue at a fixed rate, without backflow."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from .buxton import rate_gap
from .model import KineticModel, Readouts, Real

INSTANT = 1e-9  # seconds; replaces a time of 0, which would be a divisor


def residence(texch: Real, relaxation: Real) -> Real:
    """Return the time constant of label in the vessels, which both relaxes and exchanges, in seconds."""
    return 1 / (1 / np.maximum(texch, INSTANT) + 1 / relaxation)


def crossing(texch: Real, in_tissue: Real, in_blood: Real) -> Real:
    """Return the weight w of the extravascular label, which is ``w (C(in_tissue) - C(Tv))``.

    C(T) is the signal of label that decays with T, and Tv is given by ``residence``. ``in_tissue`` and
    ``in_blood`` are the relaxation times of the two compartments in seconds: both T1s, or both T2s.
    """
    return 1 / (np.maximum(texch, INSTANT) * rate_gap(in_tissue, residence(texch, in_blood)))


@dataclass(frozen=True)
class Exchanging(KineticModel):
    """A two-compartment model. Its field ``texch`` is the mean time in seconds that label stays in blood."""

    @abstractmethod
    def arrived(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        """Compute the signal of label that decays with ``t1`` once it has arrived.

        Parameters
        ----------
        at, att, t1
            As for ``tissue``.

        Returns
        -------
        numpy.ndarray
            (..., M) in the units of ``tissue``.
        """

    def compartments(self, at: Readouts, att: Real, t1: Real) -> list[tuple[np.ndarray, Real]]:
        if not np.any(texch := self.texch):  # type: ignore[attr-defined]
            return [(self.arrived(at, att, t1), t1)]
        staying, weight = residence(texch, at.t1_blood), crossing(texch, t1, at.t1_blood)
        return [
            (weight * self.arrived(at, att, t1), t1),
            ((1 - weight) * self.arrived(at, att, staying), staying),
        ]

    def tissue(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        first, *others = (curve for curve, _ in self.compartments(at, att, t1))
        return sum(others, first)
