"""The fit of a multi-echo scan, which alternates between two conditional fits until they agree.

1. Given the exchange time and tissue T2, the echoes of each excitation are merged into one signal, to which
   ``multi_delay`` or ``single_delay`` fits CBF and ATT. The echoes share their physiological noise, so
   treating them as independent measurements would count it several times.
2. Given that fit, ``exchange_time`` estimates the exchange time and tissue T2 from the decay across the
echoes.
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
from ...scan.readout.effects import Effect
from ..contract import Estimate, FitInput
from ..spatial.predictors import Normal
from .exchange_signal import BloodContrastModel, EchoWeights
from .exchange_time import Exchange, estimate_exchange
from .multi_delay import Inference

_MAX_ITERATIONS = 4
_LOG_TEXCH_TOLERANCE = 0.1  # a change of this size moves CBF by 1%
_LOG_T2_TOLERANCE = 0.025
_T2_WINDOW_SD = 1.0  # voxels, for smoothing the T2 map of static tissue
_T2_WINDOW_RADIUS = 2  # voxels
_MISFIT_P_VALUE = 0.001  # the fraction of well-fitting scans that get the warning texch-doubtful
_MIN_EXCHANGE_TIME = 0.1  # seconds; a whole brain below this shows almost no label in blood
_MIN_SPIN_ECHO_T2 = 0.7  # as a fraction of the default tissue T2; T2* is about half of it


@dataclass(frozen=True)
class _T2Source:
    """Where the starting tissue T2 comes from, and the SD of its logarithm for the scan and for a region."""

    description: str
    log_sds: tuple[float, float]


_T2_FROM_OPTION = _T2Source("option --t2-tissue, to within 2%", (0.02, 0.06))
# Even a measured T2 is uncertain: the label weights tissues differently from the static signal, and the
# stimulated echoes of a readout lengthen T2.
_T2_FROM_STATIC_TISSUE = _T2Source("median of static tissue's, refined by the label's decay", (0.06, 0.025))
_T2_FROM_DEFAULT = _T2Source("the label's decay, starting from the default at 3 T", (0.2, 0.06))


@dataclass(frozen=True)
class MergedEchoes(MultiEcho):
    """The kinetic model of the merged signal. For pure tissue, that equals the signal at the first echo."""

    echo_times: tuple[float, ...] = ()

    def decays_by_echo(self) -> np.ndarray:
        """Return ``MultiEcho.decays`` at ``echo_times``: (3, E), for capillaries, tissue and arteries."""
        # Only the echo times of this table are read.
        table = Acquisition("PCASL", ["deltam"] * len(self.echo_times), 1.0, 0.0, echo_times=self.echo_times)
        return np.array(MultiEcho.decays(self, table))

    def decays(self, timing: Acquisition) -> tuple[Real, Real, Real]:
        decays = self.decays_by_echo()
        tissue = decays[1]
        return tuple(decays @ tissue / (tissue @ tissue))

    def why_unsupported(self, timing: Acquisition) -> str | None:
        return self.inner.why_unsupported(timing)


@dataclass(frozen=True)
class EchoInference:
    """The result of fitting a multi-echo scan.

    Attributes
    ----------
    merged, inference
        The merged signal and its fit, whose moments include ``texch``.
    att
        (V,) fitted or assumed ATT, in seconds.
    exchange
        The estimate of the exchange time.
    predicted
        (V, M) fitted signal of every echo.
    t2_tissue, t2_source, t2_blood
        The median fitted T2 of tissue in seconds, its source in words, and the assumed T2 of blood.
    """

    merged: FitInput
    inference: Inference
    att: Normal
    exchange: Exchange
    predicted: np.ndarray
    t2_tissue: float
    t2_source: str
    t2_blood: float


def infer_echoes(
    data: FitInput,
    model: MultiEcho,
    fit_merged: Callable[[FitInput, KineticModel], tuple[Inference, Normal]],
    spatial: bool,
) -> EchoInference:
    """Fit CBF, ATT, the exchange time and tissue T2 to a multi-echo scan.

    Parameters
    ----------
    data
        With a column of differences for every echo.
    model
        The kinetic model, with the exchange time at which to start.
    fit_merged
        Fits the merged signal under a model. It returns the fit, and the ATT that it fitted or assumed.
    spatial
        Whether each voxel's exchange time is pooled with its neighbours'.
    """
    assert data.differences is not None and data.difference_timing is not None
    timing, columns = data.difference_timing, _columns_by_excitation(data)
    differences, echo_times = data.differences[:, columns], timing.echoes
    merged_timing = timing.select(columns[:, 0]).without(Effect.ECHO_DECAY)
    t2_source, initial_t2 = _initial_t2(data)
    texch, t2 = model.texch, initial_t2
    for _ in range(_MAX_ITERATIONS):
        merged_model = MergedEchoes(
            model.inner, texch, float(np.median(t2)), model.t2_blood, echo_times=tuple(echo_times)
        )
        weights = EchoWeights.from_decays(echo_times, t2, merged_model.decays_by_echo()[2])
        signal, contrast = (
            np.einsum("vme,ve->vm", differences, each.astype(np.float32))
            for each in (weights.merging, weights.blood_contrast)
        )
        merged = replace(data, differences=signal, difference_timing=merged_timing)
        inference, att = fit_merged(merged, merged_model)

        # The prior stays centred on the initial T2, however far the iterations have moved from it.
        t2_prior = Normal(np.log(initial_t2[0] / t2[0]), np.square(t2_source.log_sds))
        contrast_model = BloodContrastModel(merged, inference, att, weights)
        exchange = estimate_exchange(merged, contrast_model, contrast, t2_prior, spatial)
        log_change = np.log(exchange.scan_value / texch)
        texch, t2 = exchange.scan_value, t2 * exchange.t2_factor
        if abs(log_change) < _LOG_TEXCH_TOLERANCE and abs(np.log(exchange.t2_factor)) < _LOG_T2_TOLERANCE:
            break

    predicted, measurements = np.empty(data.differences.shape, np.float32), inference.curves.columns
    predicted[:, columns] = (
        inference.predicted[:, measurements, None] * weights.tissue_decay[:, None]
        + exchange.predicted_contrast[:, measurements, None] * weights.blood_contrast[:, None]
    )
    cbf = inference.moments["cbf"]
    cbf = Normal(cbf.mean, cbf.variance + (exchange.relative_cbf_sd * cbf.mean) ** 2)
    return EchoInference(
        merged=merged,
        inference=replace(inference, moments=inference.moments | {"cbf": cbf, "texch": exchange.voxels}),
        att=att,
        exchange=exchange,
        predicted=predicted,
        t2_tissue=float(np.median(t2)),
        t2_source=t2_source.description,
        t2_blood=model.t2_blood,
    )


def add_exchange_results(estimate: Estimate, echoes: EchoInference) -> Estimate:
    """Extend the estimate from the merged signal by the fit of every echo, and its facts and messages."""
    exchange = echoes.exchange
    details = {
        "ExchangeTime": round(exchange.scan_value, 3),
        "ExchangeTimeSD": round(exchange.scan_sd, 3),
        "EchoMisfit": round(exchange.misfit, 2),
        "Constants": {"T2Tissue": {"Value": round(echoes.t2_tissue, 4), "Source": echoes.t2_source}},
    }
    note = Message(
        "texch-blood-t2",
        f"The exchange time assumes that the T2 of blood is {echoes.t2_blood:g} s, and its SD does not "
        "include an error in that value. If the true T2 is 1% shorter, as at a high haematocrit, the "
        "exchange time is underestimated by about 2%. Set it with --t2-blood if you know it.",
    )
    return replace(
        estimate,
        predicted=echoes.predicted,
        model=f"{estimate.model}; the echoes were merged for this fit, and their decay gave the water "
        f"exchange time ({exchange.scan_value:.2f} s over the scan, SD {exchange.scan_sd:.2f} s)",
        details=estimate.details | details,
        warnings=(*estimate.warnings, *_exchange_warnings(echoes)),
        notes=(*estimate.notes, note),
    )


def _columns_by_excitation(data: FitInput) -> np.ndarray:
    """Arrange the column numbers of the differences as (excitations, E), by rising echo time."""
    assert data.differences is not None and data.difference_timing is not None
    timing = data.difference_timing
    first_echoes, n_echoes = timing.first_echoes(), timing.readout.n_echoes
    if data.differences.shape[1:] != (len(timing),) or set(np.bincount(first_echoes)) - {0, n_echoes}:
        raise InputError(
            f"The differences must have one column for each row of their timing table, and all {n_echoes} "
            "echoes for every repeat of each delay. Check EchoTime for missing or extra echoes."
        )
    return np.lexsort((np.array(timing.echo_times), first_echoes)).reshape(-1, n_echoes)


def _initial_t2(data: FitInput) -> tuple[_T2Source, np.ndarray]:
    """Choose the (V,) tissue T2 in seconds at which the fit starts, and return it after its source.

    ``--t2-tissue`` comes first, then the smoothed T2 map of static tissue, and then the default.
    """
    is_given = dict(data.constants.sources).get("t2_tissue", "").startswith("option")
    if is_given or data.t2_tissue is None:
        source = _T2_FROM_OPTION if is_given else _T2_FROM_DEFAULT
        return source, np.full(np.count_nonzero(data.mask), data.constants.t2_tissue)
    rates = 1 / data.t2_tissue.astype(float)
    median_rate = np.median(rates)
    # Outliers get no weight: they are voxels of mostly CSF, or ones whose tissue signal is nulled.
    weight = np.exp(-0.5 * (np.log(rates / median_rate) / 0.3) ** 4)
    lattice = Lattice(data.mask, _T2_WINDOW_RADIUS)
    taps = gaussian_taps(data.mask, data.voxel_size, _T2_WINDOW_SD, _T2_WINDOW_RADIUS)
    t2 = (lattice.sum(weight, taps) + 0.1) / (lattice.sum(weight * rates, taps) + 0.1 * median_rate)
    return _T2_FROM_STATIC_TISSUE, t2


def _exchange_warnings(echoes: EchoInference) -> list[Message]:
    """Return warnings if the exchange time fits poorly or is unresolved, or if T2 looks like T2*."""
    exchange, data, warnings = echoes.exchange, echoes.merged, []
    dof = exchange.predicted_contrast.shape[1]
    if exchange.misfit > chdtri(dof, _MISFIT_P_VALUE) / dof or exchange.scan_value < _MIN_EXCHANGE_TIME:
        text = (
            f"The exchange time of {exchange.scan_value:.2g} s is unreliable, because the decay of the label "
            "across the echoes does not fit a mixture of blood and tissue. Possible causes are dephasing of "
            "flowing blood, stimulated echoes, motion, and a wrong EchoTime or T2. CBF and ATT are affected "
            "far less."
        )
        if data.t2_tissue is None:
            text += " To measure the T2 of tissue, acquire the controls or M0 at three or more echoes."
        warnings.append(Message("texch-doubtful", text))
    elif not exchange.is_resolved:
        text = (
            f"This scan cannot measure the exchange time. The estimate of {exchange.scan_value:.2g} s, with "
            f"an SD of {exchange.scan_sd:.2g} s, mostly reflects the prior. Measuring it needs a clear "
            "signal at delays both before and after the label has left the vessels, and echo times beyond "
            "0.1 s."
        )
        warnings.append(Message("texch-unresolved", text))
    if echoes.t2_tissue < _MIN_SPIN_ECHO_T2 * data.constants.t2_tissue:
        text = (
            f"The tissue signal decays with a time constant of {echoes.t2_tissue:.3g} s, which at 3 T "
            "suggests T2* instead of T2. If these are gradient echoes, give the T2* of blood with "
            "--t2-blood; otherwise their exchange time is wrong."
        )
        warnings.append(Message("t2-short", text))
    return warnings
