"""Breathing and pulse: gains that are common to a slice, and confined to bands of frequency.

Most of such a gain shows in the regions' mean residuals. The part that looks like flow does not, and it is
what biases CBF. A Gaussian process, whose spectrum is learned from the scan, predicts it from the rest.
There are two gains: one in all voxels, and one that grows from white to grey matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, sparse

from ...kinetics.two_compartment import T1
from .likelihood import Likelihood
from .pooling import white_and_grey
from .regions import Region, Survey, transit_slopes
from .slice_profile import Layered, layer_changes

_CENTRES = np.geomspace(0.05, 2.5, 72)  # Hz, from the slow waves of blood pressure to a pulse of 150
_WIDTHS = np.maximum(0.035 * _CENTRES, 0.008)  # the SDs of Gaussian bands that overlap
_LAG_STEP, _LONGEST_LAG = 0.01, 100.0  # seconds; no band remembers longer
_LEARNING_BLOCK, _SOLVING_BLOCK = 120, 360  # frames; cost goes as the cube, and little is lost at the joins
_ROUNDS = (20, 8)  # from a flat spectrum, and from an earlier one
_WORTH_A_LOOK = 1.15  # mean squared residual over its expected size
_EVIDENCE = 25.0  # in log likelihood over white noise; the free spectrum gains under 10 by chance


@dataclass(frozen=True)
class Rhythms:
    """The RMS gain that was removed, the strongest frequency in Hz, and the variance (V,) left in CBF."""

    size: float
    frequency: float
    cbf_variance: np.ndarray
    spectrum: np.ndarray


class _Slice:
    """The regions of one slice time, in units of their noise."""

    def __init__(self, fit: Likelihood, regions: Sequence[Region], variances: Sequence[float]) -> None:
        self.regions, self.sds = regions, np.sqrt(variances)
        self.times = fit.model.excitations[fit.frames]
        patterns = np.array([[1.0, fit.grey[region.voxels].mean()] for region in regions])
        self.responses = patterns[:, :, None] * np.array([r.signal for r in regions])[:, None]
        self.responses /= self.sds[:, None, None]
        self.residuals = np.array([region.residual for region in regions]) / self.sds[:, None]
        information = np.einsum("rin,rjn->nij", self.responses, self.responses)
        # With one class of tissue the second gain is unseen, which is as if its noise were huge.
        self.noise = np.linalg.inv(information + 1e-6 * (information[:, :1, :1].mean() * np.eye(2)))
        self.measured = np.einsum("nij,rjn,rn->in", self.noise, self.responses, self.residuals)

    def blocks(self, size: int) -> list[tuple[np.ndarray, sparse.csr_array]]:
        """Runs of B frames, each with the matrix (B * B, lags) that interpolates a curve at their lags."""
        blocks = []
        for frames in np.array_split(np.arange(len(self.times)), -(-len(self.times) // size)):
            lags = np.abs(self.times[frames, None] - self.times[frames]).reshape(-1, 1)
            above, below = np.modf(np.minimum(lags, _LONGEST_LAG) / _LAG_STEP)
            weights, columns = np.hstack([1 - above, above]), below.astype(int) + np.arange(2)
            parts = weights.ravel(), columns.ravel(), 2 * np.arange(len(lags) + 1)
            blocks.append((frames, sparse.csr_array(parts, shape=(len(lags), _bands().shape[1]))))
        return blocks

    def covariances(
        self, block: np.ndarray, at_lags: sparse.csr_array, curves: np.ndarray, white: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the two gains in a block's frames (2, B, B), and of their measurements (2B, 2B)."""
        banded = np.reshape([at_lags @ curve for curve in curves], (2, len(block), -1))
        total, frames = np.zeros((2, len(block), 2, len(block))), np.arange(len(block))
        total[0, :, 0], total[1, :, 1] = banded
        total[:, frames, :, frames] += self.noise[block] + np.diag(white)
        return banded, total.reshape(2 * len(block), -1)


@cache
def _bands() -> np.ndarray:
    """(bands, lags) the autocorrelation of each."""
    lags = np.arange(0, _LONGEST_LAG + 2 * _LAG_STEP, _LAG_STEP)
    bands = np.exp(-2 * (np.pi * np.outer(_WIDTHS, lags)) ** 2) * np.cos(2 * np.pi * np.outer(_CENTRES, lags))
    bands[:, 0] += 2e-3  # so that interpolation leaves a covariance positive
    return bands


def remove_rhythms(
    fit: Likelihood, raw: Survey, free: Sequence[str], earlier: Rhythms | None = None
) -> Rhythms | None:
    """Set ``fit.rhythms`` from regions that were surveyed without them, if the scan shows any.

    ``free`` names the features of its ``Transit`` that are unknown.
    """
    if raw.ratios.mean() < _WORTH_A_LOOK:
        return None
    # Else an error in the bolus or the profile would pass for a rhythm, whose removal would then confirm it.
    regions, variances = [r.absorbing(transit_slopes(fit, r, free)) for r in raw.regions], raw.variances
    if isinstance(pulse := fit.model.excitation, Layered):
        regions = [r.absorbing(layer_changes(fit, r, pulse)) for r in regions]
    low, high = white_and_grey(t1 := fit.parameters[:, T1])
    fit.grey = np.clip((t1 - low) / (high - low), 0, 1)
    slices = []
    for number in range(len(fit.slice_times)):
        own = [i for i, region in enumerate(regions) if fit.slices[region.voxels[0]] == number]
        slices.append(_Slice(fit, [regions[i] for i in own], [variances[i] for i in own]))
    largest = min(slices, key=lambda one: float(np.min(one.noise[:, 0, 0] + one.noise[:, 1, 1])))
    start = np.full((2, len(_CENTRES) + 1), largest.measured[0].var() / len(_CENTRES))
    spectrum, likelihood = _learn(
        largest, start if earlier is None else earlier.spectrum + start / 100, _ROUNDS[bool(earlier)]
    )
    start[:, :-1], start[:, -1] = 0, largest.measured[0].var() / 2
    if likelihood - _learn(largest, start, 5)[1] < _EVIDENCE:
        return None
    variance = np.zeros(len(t1))
    fit.rhythms = np.array([_predict(one, spectrum, variance) for one in slices])
    size = np.sqrt(np.mean((fit.rhythms[:, 0] + fit.grey.mean() * fit.rhythms[:, 1]) ** 2))
    strongest = _CENTRES[(spectrum[0, :-1] + np.mean(fit.grey**2) * spectrum[1, :-1]).argmax()]
    return Rhythms(float(size), float(strongest), variance, spectrum)


def _learn(data: _Slice, spectrum: np.ndarray, rounds: int) -> tuple[np.ndarray, float]:
    """The power (2, bands + 1) in each band and in white noise, by MacKay's updates; its log likelihood."""
    bands, blocks = _bands(), data.blocks(_LEARNING_BLOCK)
    for _ in range(rounds):
        curves, likelihood = spectrum[:, :-1] @ bands, 0.0
        by_lag, white = np.zeros((2, 2, bands.shape[1])), np.zeros((2, 2, 1))  # seen and expected, by gain
        for block, at_lags in blocks:
            total = data.covariances(block, at_lags, curves, spectrum[:, -1])[1]
            factor, measured = linalg.cho_factor(total, check_finite=False), data.measured[:, block].ravel()
            inverse = linalg.cho_solve(factor, np.eye(len(total)), check_finite=False)
            weights = inverse @ measured
            likelihood -= weights @ measured / 2 + np.log(np.diag(factor[0])).sum()
            for gain, own in enumerate((np.s_[: len(block)], np.s_[len(block) :])):
                for kind, matrix in enumerate((np.outer(weights[own], weights[own]), inverse[own, own])):
                    by_lag[kind, gain] += at_lags.T @ matrix.ravel()
                    white[kind, gain] += np.trace(matrix)
        seen, expected = np.concatenate([by_lag @ bands.T, white], axis=-1)
        spectrum = spectrum * np.clip(seen / np.maximum(expected, 1e-30), 0.1, 10)
    return spectrum, likelihood


def _predict(data: _Slice, spectrum: np.ndarray, cbf_variance: np.ndarray) -> np.ndarray:
    """The gains (2, N), letting each region's own terms follow. Fills in its voxels' ``cbf_variance``."""
    # What each region's terms, and last its residual, would make of the measured gains: (2, N, columns).
    per_region = np.einsum("nij,rjn->rin", data.noise, data.responses)
    columns = [p[:, :, None] * region.absorbed for p, region in zip(per_region, data.regions, strict=True)]
    seen = np.concatenate([*columns, data.measured[:, :, None]], axis=2)
    exact = np.einsum("nij,jnc->inc", np.linalg.inv(data.noise), seen)
    curves, weights, banded = spectrum[:, :-1] @ _bands(), np.empty_like(seen), []
    for block, at_lags in data.blocks(_SOLVING_BLOCK):
        prior, total = data.covariances(block, at_lags, curves, spectrum[:, -1])
        solved = linalg.solve(total, seen[:, block].reshape(len(total), -1), assume_a="pos")
        weights[:, block] = solved.reshape(2, len(block), -1)
        banded.append((block, prior))
    count = seen.shape[2] - 1
    lost = seen.reshape(-1, count + 1).T @ (exact - weights).reshape(-1, count + 1)
    covariance = np.linalg.inv(np.eye(count) * (1 + 1e-9) - lost[:-1, :-1])
    terms = -covariance @ lost[:-1, -1]
    added = np.diag(covariance).reshape(len(data.regions), -1)[:, -1] - 1
    for region, sd, factor in zip(data.regions, data.sds, added, strict=True):
        cbf_variance[region.voxels] = max(factor, 0) * (sd / region.flow) ** 2
    weight = weights[..., -1] - weights[..., :-1] @ terms
    return np.hstack([np.einsum("inm,im->in", prior, weight[:, block]) for block, prior in banded])
