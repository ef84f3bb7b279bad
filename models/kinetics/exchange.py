"""Water that leaves the vessels at a finite rate, and does not come back."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from .buxton import rate_gap
from .model import KineticModel, Readouts, Real

INSTANT = 1e-9  # seconds, in place of 0, which divides


def residence(texch: Real, relaxation: Real) -> Real:
    """The time constant of label in the vessels, which both relaxes and leaves."""
    return 1 / (1 / np.maximum(texch, INSTANT) + 1 / relaxation)


def crossing(texch: Real, in_tissue: Real, in_blood: Real) -> Real:
    """Label outside the vessels is this times its course at ``in_tissue`` less that at ``residence``."""
    return 1 / (np.maximum(texch, INSTANT) * rate_gap(in_tissue, residence(texch, in_blood)))


@dataclass(frozen=True)
class Exchanging(KineticModel):
    """A model with a field ``texch``: the mean seconds that label stays in the vessels, as blood."""

    @abstractmethod
    def arrived(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        """Label that decays with ``t1`` once it has arrived.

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
