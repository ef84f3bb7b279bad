"""Several echoes: CBF and ATT from their weighted mean, in turn with the exchange time from their decay.

The echoes of one excitation share its physiological noise. Merged first, they count once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ....errors import InputError
from ....messages import Message
from ...kinetics.model import KineticModel, Real
from ...kinetics.multi_echo import MultiEcho
from ...numerics.neighbours import Lattice, gaussian_taps
from ...scan.acquisition import Acquisition
from ..contract import Estimate, FitInput
from ..spatial.predictors import Normal
from .exchange_time import Exchange, ExchangeFit, Share
from .multi_delay import Inference

_ROUNDS = 4
_SETTLED = 0.1  # in the logarithm of the exchange time, which moves CBF by 1%
# How far the logarithm of the label's T2 may be from where it starts, over the scan and between regions.
# Static tissue is not weighted as the label is, and a readout's stimulated echoes lengthen T2.
_T2_DOUBT = {"option": (0.02, 0.06), "static": (0.06, 0.025), "default": (0.2, 0.06)}
_T2_SOURCES = {
    "option": "option --t2-tissue, to within 2%",
    "static": "median of static tissue's, refined by the label's decay",
    "default": "the label's decay, starting from the default at 3 T",
}
_T2_WINDOW, _REACH = 1.0, 2  # voxels
_FALSE_ALARMS = 0.001  # of scans that the model fits
_SHORTEST_EXCHANGE = 0.1  # seconds; a whole brain below it shows hardly a trace of blood
_SHORTEST_SPIN_ECHO_T2 = 0.7  # of the default; T2* is about half


@dataclass(frozen=True)
class Merged(MultiEcho):
    """The signal of a sum of echoes, which is that of tissue alone at the first of them."""

    echoes: tuple[float, ...] = ()

    def each_echo(self) -> np.ndarray:
        """(3, E): ``MultiEcho.decays`` at ``echoes``."""
        table = Acquisition("PCASL", ["deltam"] * len(self.echoes), 1.0, 0.0, echo_times=self.echoes)
        return np.array(MultiEcho.decays(self, table))

    def decays(self, timing: Acquisition) -> tuple[Real, Real, Real]:
        each = self.each_echo()
        return tuple(each @ each[1] / (each[1] @ each[1]))

    def why_unsupported(self, timing: Acquisition) -> str | None:
        return self.inner.why_unsupported(timing)


@dataclass(frozen=True)
class EchoInference:
    """The fit of the merged echoes with ``texch`` among its moments, and the (V, M) fit of every echo."""

    merged: FitInput
    found: Inference
    att: Normal
    exchange: Exchange
    predicted: np.ndarray
    t2_source: str
    t2_blood: float
    warnings: tuple[Message, ...]


def infer_echoes(
    data: FitInput,
    model: MultiEcho,
    infer: Callable[[FitInput, KineticModel], tuple[Inference, Normal]],
    spatial: bool,
) -> EchoInference:
    """``infer`` fits merged echoes under a model, and also gives the ATT that it found or assumed."""
    assert data.differences is not None and data.difference_timing is not None
    timing, columns = data.difference_timing, _by_excitation(data)
    values, echoes = data.differences[:, columns], timing.echoes
    single = replace(timing.select(columns[:, 0]), echo_times=(0.0,) * len(columns))
    source, start = _starting_t2(data)
    texch, t2 = model.texch, start
    for _ in range(_ROUNDS):
        usual = float(np.median(t2))
        merging = Merged(model.inner, texch, usual, model.t2_blood, echoes=tuple(echoes))
        # Each voxel's own decay of tissue, and what is left of blood's when that is taken out.
        tissue = np.exp(-(echoes - echoes[0]) / t2[:, None])
        weights = tissue / (tissue**2).sum(axis=1, keepdims=True)
        contrast = _contrast(merging.each_echo()[2], tissue)
        signal, excess = (np.einsum("vme,ve->vm", values, w.astype(np.float32)) for w in (weights, contrast))
        merged = replace(data, differences=signal, difference_timing=single)
        found, att = infer(merged, merging)
        prior = Normal(np.log(start[0] / t2[0]), np.square(_T2_DOUBT[source]))
        fit = ExchangeFit(merged, found, att, excess, Share(echoes, t2, weights, contrast, model.t2_blood))
        exchange = fit.solve(prior, spatial)
        moved, texch, t2 = np.log(exchange.scan / texch), exchange.scan, t2 * exchange.t2_factor
        if abs(moved) < _SETTLED and abs(np.log(exchange.t2_factor)) < _SETTLED / 4:
            break
    predicted, shots = np.empty(data.differences.shape, np.float32), found.curves.columns
    predicted[:, columns] = (
        found.predicted[:, shots, None] * tissue[:, None]
        + exchange.excess[:, shots, None] * contrast[:, None]
    )
    cbf = found.moments["cbf"]
    cbf = Normal(cbf.mean, cbf.variance + (exchange.cbf_doubt * cbf.mean) ** 2)
    found = replace(found, moments=found.moments | {"cbf": cbf, "texch": exchange.voxels})
    exchange = replace(exchange, t2=float(np.median(t2)))
    return EchoInference(
        merged, found, att, exchange, predicted, source, model.t2_blood, _doubts(exchange, data)
    )


def with_exchange(estimate: Estimate, echoes: EchoInference) -> Estimate:
    """The estimate of the merged echoes, as that of the scan."""
    exchange = echoes.exchange
    t2 = {"Value": round(exchange.t2, 4), "Source": _T2_SOURCES[echoes.t2_source]}
    details = {
        "ExchangeTime": round(exchange.scan, 3),
        "ExchangeTimeSD": round(exchange.scan_sd, 3),
        "EchoMisfit": round(exchange.misfit, 2),
    }
    text = (
        f"The exchange time takes blood's T2 as {echoes.t2_blood:g} s, and its SD does not "
        "allow for another. For each 1% that it is shorter, as at a high haematocrit, the exchange time "
        "reads about 2% short. --t2-blood sets it."
    )
    return replace(
        estimate,
        notes=(*estimate.notes, Message("texch-blood-t2", text)),
        predicted=echoes.predicted,
        model=f"{estimate.model}; the echoes were merged for that, and their decay gave the exchange time "
        f"({exchange.scan:.2f} s over the scan, SD {exchange.scan_sd:.2f} s)",
        details=estimate.details | details | {"Constants": {"T2Tissue": t2}},
        warnings=(*estimate.warnings, *echoes.warnings),
    )


def _by_excitation(data: FitInput) -> np.ndarray:
    """(excitations, echoes): the columns of the differences."""
    assert data.differences is not None and data.difference_timing is not None
    timing = data.difference_timing
    first = timing.first_echoes()
    if data.differences.shape[1:] != (len(timing),) or set(np.bincount(first)) - {0, len(timing.echoes)}:
        raise InputError("The differences need one column for every echo of each repeat of each delay.")
    return np.lexsort((np.array(timing.echo_times), first)).reshape(-1, len(timing.echoes))


def _contrast(blood: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """(V, E) unit vectors that see blood and are blind to tissue, and so to its physiological noise."""
    left = blood - tissue * (tissue @ blood / (tissue**2).sum(axis=1))[:, None]
    return left / (np.linalg.norm(left, axis=1, keepdims=True) + 1e-12)


def _starting_t2(data: FitInput) -> tuple[str, np.ndarray]:
    """Where T2 comes from, and its (V,) seconds: those of static tissue are smoothed as rates."""
    given = dict(data.constants.sources).get("t2_tissue", "").startswith("option")
    if given or data.t2_tissue is None:
        return "option" if given else "default", np.full(
            np.count_nonzero(data.mask), data.constants.t2_tissue
        )
    rates = 1 / data.t2_tissue.astype(float)
    usual = np.median(rates)
    # A voxel that is mostly CSF, or whose tissue is nulled, has no T2 to give.
    weight = np.exp(-0.5 * (np.log(rates / usual) / 0.3) ** 4)
    lattice, taps = Lattice(data.mask, _REACH), gaussian_taps(data.mask, data.voxel_size, _T2_WINDOW, _REACH)
    return "static", (lattice.sum(weight, taps) + 0.1) / (lattice.sum(weight * rates, taps) + 0.1 * usual)


def _doubts(exchange: Exchange, data: FitInput) -> tuple[Message, ...]:
    doubts, delays = [], exchange.excess.shape[1]
    if exchange.misfit > chdtri(delays, _FALSE_ALARMS) / delays or exchange.scan < _SHORTEST_EXCHANGE:
        text = (
            f"Do not trust the exchange time of {exchange.scan:.2g} s: across the echoes the label does not "
            "decay as blood and tissue would. Flow that dephases blood, stimulated echoes, motion, or a "
            "wrong EchoTime or T2 can do that. CBF and ATT depend on it far less."
        )
        if data.t2_tissue is None:
            text += " Controls or an M0 at three or more echoes would measure tissue's T2."
        doubts.append(Message("texch-doubtful", text))
    elif not exchange.resolved:
        text = (
            f"The exchange time cannot be told: it is {exchange.scan:.2g} s with an SD of "
            f"{exchange.scan_sd:.2g} s, which is much as assumed beforehand. That takes clear signal at "
            "delays both before and after the label has left the vessels, and echoes past 0.1 s."
        )
        doubts.append(Message("texch-unresolved", text))
    if exchange.t2 < _SHORTEST_SPIN_ECHO_T2 * data.constants.t2_tissue:
        text = (
            f"Tissue decays in {exchange.t2:.3g} s, which at 3 T is T2* and not T2. If these are gradient "
            "echoes, the exchange time is wrong unless --t2-blood gives blood's T2*."
        )
        doubts.append(Message("t2-short", text))
    return tuple(doubts)
