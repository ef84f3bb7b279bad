"""Mean residuals of voxels alike in T1. What is hidden in a voxel's noise stands out in these."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.two_compartment import ATT, FLIP, T1
from ...kinetics.two_compartment_kernel import LANES
from ...numerics.compiled import map_chunks
from ...numerics.grouping import alike_voxels
from .derivatives import STEPS, stepped_signals
from .likelihood import Likelihood
from .noise import Correlation, measure_correlation

CLASSES = 5  # of T1, with equal numbers of voxels
_ATT_STEP = 0.02  # seconds
_SAMPLE = 16  # voxels whose derivatives stand for a region's
_FEW = 30  # voxels to a class, below which there are fewer classes


@dataclass(frozen=True)
class Region:
    """One class of T1 in one slice. Signals (N,) are fractions of M0.

    Attributes
    ----------
    residual
        The mean of measured minus modelled signal, less what the voxels' own terms and drift could absorb.
    absorbed
        (N, K) orthonormal curves that span those. The last is what only CBF can give, ``flow`` for a unit.
    variance
        Of ``residual`` in each frame, if the voxels' noise were independent.
    flip, flip_sd, tilt
        The flip angle's mean and SD in degrees, and what one such SD adds to the residual.
    """

    voxels: np.ndarray
    rank: int
    signal: np.ndarray
    residual: np.ndarray
    absorbed: np.ndarray
    flow: float
    variance: float
    flip: float
    flip_sd: float
    tilt: np.ndarray

    def sample(self) -> np.ndarray:
        """As many of the voxels as the simulator takes at once."""
        return self.voxels[:: -(-len(self.voxels) // LANES)]

    def visible(self, curves: np.ndarray) -> np.ndarray:
        """The part of curves (..., N) that a fit would leave in the residual."""
        return curves - curves @ self.absorbed @ self.absorbed.T

    def absorbing(self, curves: np.ndarray) -> Region:
        """The same region, if terms that give these curves (K, N) were its own too."""
        *others, flow = self.absorbed.T
        absorbed, factor = np.linalg.qr(np.column_stack([*others, *curves, flow * self.flow]))
        residual = self.residual - self.residual @ absorbed @ absorbed.T
        return replace(self, residual=residual, absorbed=absorbed, flow=factor[-1, -1])


@dataclass(frozen=True)
class Survey:
    """The regions of a fit.

    Attributes
    ----------
    variances
        (regions,) of each one's residual in a frame, given the noise's ``correlation``.
    """

    regions: list[Region]
    correlation: Correlation
    variances: np.ndarray

    @property
    def freedom(self) -> int:
        """The degrees of freedom in a region's residual."""
        frames, terms = self.regions[0].absorbed.shape
        return max(frames - terms, 1)

    @property
    def ratios(self) -> np.ndarray:
        """(regions,) the power of each residual over that of noise."""
        return np.array([r.residual @ r.residual for r in self.regions]) / self.variances / self.freedom


def survey(fit: Likelihood, mask: np.ndarray) -> Survey:
    """The residuals of a fit to the voxels of this 3D mask."""
    regions, left = split_residuals(fit)
    correlation, variances = measure_correlation(left, mask), []
    for region in regions:
        inside = np.zeros(mask.shape, bool)
        inside[mask] = np.bincount(region.voxels, minlength=len(left))
        variances.append(region.variance * correlation.inflation_in(inside))
    return Survey(regions, correlation, np.array(variances))


def transit_slopes(fit: Likelihood, region: Region, free: Sequence[str]) -> np.ndarray:
    """(K, N) how a region's signal changes with its transit times, and with the ``free`` features it has."""
    sample, transit = region.sample(), fit.model.transit
    parameters, trial = fit.parameters[sample], fit.part(sample, fit.model.excitation)

    def mean(later: float = 0.0, **changes: float) -> np.ndarray:
        trial.assume(replace(transit, **changes))
        moved = parameters + later * np.eye(parameters.shape[1])[ATT]
        return fit.fitted(trial.model.signals(moved, fit.offsets[sample[0]])).mean(axis=0)

    present = mean()
    slopes = [mean(_ATT_STEP) - mean(-_ATT_STEP)]
    names = [name for name in free if getattr(transit, name)]
    names += ["skewness"] * ("dispersion" in names)
    return np.array(slopes + [mean(**{name: 0.9 * getattr(transit, name)}) - present for name in names])


def split_residuals(fit: Likelihood) -> tuple[list[Region], np.ndarray]:
    """The regions, and what is left of each voxel's residual (V, N) beside them, in units of its noise."""
    t1, left = fit.parameters[:, T1], np.empty(fit.series.shape, np.float32)
    classes = int(np.clip(len(t1) // _FEW, 1, CLASSES))
    ranks = np.argsort(np.argsort(t1, kind="stable")) * classes // len(t1)
    groups = alike_voxels(ranks, fit.slices)

    def run(one: slice) -> Region:
        voxels = groups[one.start][np.argsort(fit.parameters[groups[one.start], ATT], kind="stable")]
        offset, sample = fit.offsets[voxels[0]], voxels[:: -(-len(voxels) // _SAMPLE)]
        stepped = fit.fitted(stepped_signals(fit.model, fit.parameters[sample], offset)).mean(axis=0)
        signal, slopes = stepped[-1], (stepped[:-1] - stepped[-1]) / STEPS[:, None]
        absorbed, factor = np.linalg.qr(
            np.column_stack([signal, fit.basis * signal[:, None], slopes[::-1].T])
        )
        weights = np.maximum(fit.noise[voxels], np.median(fit.noise[voxels])) ** -2
        weights /= weights.sum()
        flip = float(weights @ fit.parameters[voxels, FLIP])
        above = fit.parameters[voxels, FLIP] - flip
        flip_sd, (mean, tilt) = float(np.sqrt(weights @ above**2)) + 1e-6, np.zeros((2, len(signal)))
        for part in np.array_split(np.arange(len(voxels)), 1 + len(voxels) // 512):
            residual = fit.corrected(voxels[part])
            residual -= fit.fitted(fit.model.signals(fit.parameters[voxels[part]], offset))
            left[voxels[part]] = residual = residual - residual @ absorbed @ absorbed.T
            mean += weights[part] @ residual
            tilt += (weights * above / flip_sd)[part] @ residual
        left[voxels] = (left[voxels] - mean.astype(np.float32)) / fit.noise[voxels, None].astype(np.float32)
        variance = float(weights**2 @ fit.noise[voxels] ** 2)
        rank, flow = ranks[voxels[0]], factor[-1, -1]
        return Region(voxels, rank, signal, mean, absorbed, flow, variance, flip, flip_sd, tilt)

    return map_chunks(run, len(groups), 1, fit.n_threads), left
