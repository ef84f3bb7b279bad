"""The exchange time, from how much more slowly than tissue the label decays across the echoes.

That excess follows the share of label that is still in the vessels. One voxel barely shows it, so the
evidence is pooled: over the scan, and then in a window around each voxel. An error of T2, of ATT or of the
dispersion would pass for exchange, and is integrated over in each pool; so is each voxel's arterial blood.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.model import apparent_t1
from ...kinetics.multi_echo import MultiEcho
from ...numerics.neighbours import gaussian_taps, window_sums
from ..contract import FitInput
from ..curves import flow_unit
from ..noise import neighbour_correlation, noise_variance
from ..spatial.predictors import WIDE, Normal, Windows
from .dispersion import model_with
from .exchange_pools import LEVELS, Pooled, common_misfit, pooled, voxel_evidence
from .multi_delay import Inference

_USUAL, _LOG_SD = np.log(0.35), 0.8  # 95% from 0.07 s to 1.7 s, wider than what is published
_REGIONAL_SD = 0.35  # of the logarithm, about the scan's value
_RESOLVED = 0.6  # of the prior's SD
_WINDOW, _REACH = 2.0, 4  # voxels
_ATT_SD, _DISPERSION_SD = 0.06, 0.05  # of the errors that a pool's voxels share; ATT's is in seconds
# Arterial volume a unit of CBF. A usual volume adds up over a pool as noise does not, so it counts as
# this much in each voxel: delays at which arteries may hold label then have next to no say.
_ARTERY_SD = 0.2 / 60
_LEADS = (0.3, 0.65)  # seconds by which label reaches arteries before tissue
_STEP = 0.02


@dataclass(frozen=True)
class Share:
    """Each voxel's (V,) T2, and the (V, E) sums over ``echoes`` that give its signal and its excess."""

    echoes: np.ndarray
    t2: np.ndarray
    weights: np.ndarray
    contrast: np.ndarray
    t2_blood: float


@dataclass(frozen=True)
class Exchange:
    """Seconds, for the scan and by voxel; the factor that T2 still needs; and the (V, K) fitted excess.

    ``cbf_doubt`` is the relative SD that CBF owes to having been fitted at the scan's value. ``misfit`` is
    from ``common_misfit``.
    """

    scan: float
    scan_sd: float
    resolved: bool
    misfit: float
    voxels: Normal
    t2_factor: float
    excess: np.ndarray
    cbf_doubt: np.ndarray
    t2: float = 0.0


class ExchangeFit:
    """The (V, M) ``excess`` of the differences, beside the fit of their merged echoes."""

    def __init__(
        self, data: FitInput, found: Inference, att: Normal, excess: np.ndarray, share: Share
    ) -> None:
        self.data, self.found, self.att, self.share = data, found, att, share
        self.curves = curves = found.curves
        assert isinstance(curves.model, MultiEcho)
        self.model = MultiEcho(curves.model.inner, curves.model.texch, share.t2[:, None], share.t2_blood)  # type: ignore[arg-type]
        self.cbf, bolus = found.moments["cbf"].mean, found.moments.get("bolus")
        self.at = curves.readouts(curves.offsets[:, None], None if bolus is None else bolus.mean[:, None])
        partition = data.constants.partition_coefficient * flow_unit(curves.typical_cbf())
        self.t1 = apparent_t1(self.cbf, curves.t1_tissue, partition)[:, None]
        self.echoes = replace(curves.timing.select([0] * len(share.echoes)), echo_times=tuple(share.echoes))
        # Labeling varies from shot to shot, alike in every echo.
        self.signal = found.predicted * np.clip(
            (curves.mean * found.predicted).sum(axis=0) / ((found.predicted**2).sum(axis=0) + 1e-100),
            0.5,
            1.5,
        )
        self.mean = excess @ (np.equal.outer(curves.columns, np.arange(len(curves.counts))) / curves.counts)
        residuals = excess - self._excess(self.model)[:, curves.columns]
        variance, _ = noise_variance(data, (residuals**2).sum(axis=1), excess.shape[1], self.mean)
        self.roots = np.sqrt(curves.counts / variance[:, None])
        self.correlation = neighbour_correlation(data.mask, residuals / np.sqrt(variance)[:, None])

    def _sums(self, decay: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(V, 1): what the signal and the excess see of label with this (V, E) decay."""
        signal, excess = (
            (decay * w).sum(axis=1, keepdims=True) for w in (self.share.weights, self.share.contrast)
        )
        return signal, excess

    def _curves(self, model: MultiEcho, later: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """(V, K) signal and excess of unit flow."""
        pools = model.pools(self.at, np.maximum(self.att.mean[:, None] + later, 0), self.t1)
        signal, excess = zip(*map(self._sums, model.decays(self.echoes)[:2]), strict=True)
        return pools[0] * signal[0] + pools[1] * signal[1], pools[0] * excess[0] + pools[1] * excess[1]

    def _excess(self, model: MultiEcho, later: float = 0.0) -> np.ndarray:
        """(V, K), if the fitted signal is all in the voxel's own vessels and tissue."""
        signal, excess = self._curves(model, later)
        # Label that is seen before the model has any is blood.
        blood, floor = (
            self._sums(model.decays(self.echoes)[0]),
            1e-3 * signal.max(axis=1, keepdims=True) + 1e-30,
        )
        return self.signal * (excess + floor * blood[1] / blood[0]) / (signal + floor)

    def _nuisances(self) -> np.ndarray:
        """(N, V, K) changes of the excess: by the logarithm of T2, and by one SD of each of the others."""
        model, here = self.model, self._excess(self.model)
        shared = _ATT_SD if "att" in self.found.moments else np.sqrt(np.median(self.att.variance))
        dispersed = model_with(self.found.dispersion.value + _DISPERSION_SD, model)
        assert isinstance(dispersed, MultiEcho)
        changes = [
            (self._excess(replace(model, t2=model.t2 * np.exp(_STEP))) - here) / _STEP,
            (self._excess(model, shared) - self._excess(model, -shared)) / 2,
            (self._excess(dispersed) - here) * bool(self.found.dispersion.value),
        ]
        return np.array(changes)

    def _arteries(self) -> np.ndarray:
        """(V, leads, K) changes of the excess by one SD of arterial volume."""
        model, here, changes = self.model, self._excess(self.model), []
        signal, excess = self._sums(model.decays(self.echoes)[2])
        beyond = excess - signal * np.divide(
            here, self.signal, out=np.zeros_like(here), where=self.signal != 0
        )
        volume = 2 * self.data.constants.efficiency * _ARTERY_SD * self.cbf[:, None]
        for lead in _LEADS:
            arrival = np.maximum(self.att.mean - lead, self.att.mean / 3)[:, None]
            changes.append(volume * model.inner.artery(self.at, arrival) * beyond)
        return np.stack(changes, axis=1)

    def _whitened(self, curves: np.ndarray) -> np.ndarray:
        """(N, V, K) curves in units of the noise, among which any arterial blood counts."""
        arteries, curves = self._arteries() * self.roots[:, None], curves * self.roots
        variances, vectors = np.linalg.eigh(arteries @ arteries.swapaxes(1, 2))
        directions, sd = vectors.swapaxes(1, 2) @ arteries, np.sqrt(1 + variances.clip(0))
        parts = np.einsum("nvk,vak->nva", curves, directions) / (sd * (1 + sd))
        return curves - np.einsum("nva,vak->nvk", parts, directions)

    def solve(self, t2: Normal, spatial: bool) -> Exchange:
        """``t2`` is the prior of the logarithm of T2's factor, with variances for the scan and a region."""
        changes, mask = self._nuisances(), self.data.mask
        fits = np.array([self._excess(replace(self.model, texch=level)) for level in np.exp(LEVELS)])
        nuisances, residuals = np.split(self._whitened(np.r_[changes, self.mean - fits]), [len(changes)])
        evidence, others = (
            voxel_evidence(self.signal * self.roots, nuisances, residuals),
            np.ones(len(changes) - 1),
        )
        inflation = max(Windows(mask, self.data.voxel_size, self.correlation).inflation[WIDE], 1)

        def over_scan(worth: float) -> Pooled:
            pool, prior = evidence.sum(axis=0, keepdims=True) * worth, np.r_[t2.mean, 0 * others]
            return pooled(pool, Normal(prior, np.r_[t2.variance[0], others]), _USUAL, _LOG_SD)

        scan = over_scan(1 / inflation)
        left = np.tensordot(scan.shares[0], residuals, 1) - np.tensordot(scan.nuisances[0], nuisances, 1)
        misfit = common_misfit(left / np.sqrt(inflation), evidence[:, 0].sum() / inflation)
        scan = over_scan(1 / inflation / max(misfit, 1))
        if spatial:
            taps = gaussian_taps(mask, self.data.voxel_size, _WINDOW, _REACH)
            worth = np.prod([(2 * tap.sum() - 1) / (2 * (tap**2).sum() - 1) for tap in taps])
            evidence = window_sums(mask, evidence, taps) * (worth / inflation)
        centre, spread, shift = float(scan.mean[0]), float(scan.variance[0]), scan.nuisances[0]
        local = pooled(evidence, Normal(shift, np.r_[t2.variance[1], others]), centre, _REGIONAL_SD)
        variance = local.variance + spread
        here, longer = (
            self._curves(replace(self.model, texch=np.exp(centre + step)))[0] for step in (0, 0.2)
        )
        sensitivity = (self.curves.amplitude(longer, here) - 1).clip(0) / 0.2
        return Exchange(
            scan=float(np.exp(centre)),
            scan_sd=float(np.exp(centre) * np.sqrt(np.expm1(spread))),
            resolved=spread < (_RESOLVED * _LOG_SD) ** 2,
            misfit=misfit,
            voxels=Normal(np.exp(local.mean), np.exp(2 * local.mean) * np.expm1(variance)),
            t2_factor=float(np.exp(np.clip(shift[0], -0.4, 0.4))),
            excess=np.einsum("vl,lvk->vk", local.shares, fits) + np.tensordot(shift, changes, 1),
            cbf_doubt=sensitivity * np.sqrt(variance + (local.mean - centre) ** 2),
        )
