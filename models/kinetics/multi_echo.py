"""The multi-echo model, which separates intravascular from extravascular label by their T2."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import UsageError
from ..parameters import PARAMETERS
from ..scan.acquisition import Acquisition
from ..scan.constants import Constants
from ..scan.readout.effects import Effect
from .buxton import BUXTON
from .exchange import Exchanging, crossing, residence
from .look_locker import LookLocker
from .model import KineticModel, Readouts, Real, parameter

_EXCHANGE_TIME = PARAMETERS["texch"]


@dataclass(frozen=True)
class MultiEcho(KineticModel):
    """Another model with finite exchange, which goes on between the excitation and the echoes.

    Attributes
    ----------
    inner
        How label arrives. It must have no exchange of its own; its own parameters keep their values.
    texch
        Mean seconds that label stays in the voxel's vessels: 1/kw.
    t2, t2_blood
        Seconds, of tissue and of arterial blood.
    m0_echo
        The echo time of the M0 that the signal is a fraction of; by default the scan's shortest.
    """

    inner: KineticModel = BUXTON
    texch: float = parameter(0.35, _EXCHANGE_TIME.description, _EXCHANGE_TIME.units, _EXCHANGE_TIME.bounds)
    t2: float = parameter(Constants.t2_tissue, "T2 of tissue", "s", (0.02, 0.25))
    t2_blood: float = Constants.t2_blood
    m0_echo: float | None = None

    def __post_init__(self) -> None:
        label = self.inner.inner if isinstance(self.inner, LookLocker) else self.inner
        if isinstance(label, Exchanging) and np.any(label.texch):  # type: ignore[attr-defined]
            raise UsageError(
                "Both MultiEcho and its inner model have an exchange time, so exchange would be counted "
                "twice. Give texch to MultiEcho, and texch=0 to the inner model."
            )

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"{self.inner.description}, with label that passes from blood's T1 and T2 to tissue's"

    def decays(self, timing: Acquisition) -> tuple[Real, Real, Real]:
        """Compute the T2 decay of label that was in capillaries, in tissue and in arteries at the excitation.

        Parameters
        ----------
        timing
            A timing table of M rows with their echo times.

        Returns
        -------
        tuple of numpy.ndarray
            Three factors (..., M), each divided by the decay of M0 at its own echo.
        """
        echo = np.array(timing.echo_times)
        m0 = np.exp(-(echo.min() if self.m0_echo is None else self.m0_echo) / self.t2)
        staying, in_tissue = residence(self.texch, self.t2_blood), np.exp(-echo / self.t2)
        stayed = np.exp(-echo / staying)
        crossed = crossing(self.texch, self.t2, self.t2_blood) * (in_tissue - stayed)
        return (stayed + crossed) / m0, in_tissue / m0, np.exp(-echo / self.t2_blood) / m0

    def pools(self, at: Readouts, att: Real, t1: Real) -> tuple[np.ndarray, np.ndarray]:
        """Compute the intravascular and the extravascular label at the excitation.

        Parameters
        ----------
        at, att, t1
            As for ``tissue``.

        Returns
        -------
        tuple of numpy.ndarray
            That in the vessels and that outside them, each (..., M) in the units of ``tissue``.
        """
        vessels = self.inner.tissue(at, att, residence(self.texch, at.t1_blood))
        return vessels, crossing(self.texch, t1, at.t1_blood) * (self.inner.tissue(at, att, t1) - vessels)

    def tissue(self, at: Readouts, att: Real, t1: Real) -> np.ndarray:
        (vessels, outside), (of_vessels, of_tissue, _) = self.pools(at, att, t1), self.decays(at.timing)
        return vessels * of_vessels + outside * of_tissue

    def artery(self, at: Readouts, arrival: Real) -> np.ndarray:
        return self.inner.artery(at, arrival) * self.decays(at.timing)[2]

    def equation(self, timing: Acquisition) -> str:
        return (
            "(C(Tv) (Ev + (Et - Ev) / (Tex (1/T2v - 1/T2))) + (C(T) - C(Tv)) Et / (Tex (1/Tv - 1/T))) / E0; "
            "1/Tv = 1/Tex + 1/T1b; 1/T2v = 1/Tex + 1/T2b; Ev = exp(-TE/T2v); Et = exp(-TE/T2); E0 is Et at "
            f"the first echo; C(T) = {self.inner.equation(timing)}"
        )

    def artery_equation(self, timing: Acquisition) -> str:
        return f"{self.inner.artery_equation(timing)}, times exp(-TE/T2b) / E0"

    def why_unsupported(self, timing: Acquisition) -> str | None:
        if Effect.ECHO_DECAY not in timing.readout.effects:
            return "it has only one echo"
        return self.inner.why_unsupported(timing.without(Effect.ECHO_DECAY))
