"""Mean residuals of regions, where a region is one T1 class in one slice.

A model error that is hidden in one voxel's noise stands out in such a mean. The slice profile, physiological
noise and the test of the model are all estimated from these.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.two_compartment import ATT, FLIP, T1
from ...kinetics.two_compartment_kernel import LANES
from ...numerics.compiled import map_chunks
from ...numerics.voxel_rows import group_voxels
from .derivatives import DIFFERENCE_STEPS, perturbed_signals
from .likelihood import FitState
from .noise import Correlation, measure_correlation

_MAX_T1_CLASSES = 5  # each has the same number of voxels
_MIN_CLASS_VOXELS = 30
_ATT_DIFFERENCE = 0.02  # seconds; the step of the finite difference
_DERIVATIVE_VOXELS = 16  # a region's derivatives are the mean over this many of its voxels
_CHUNK_VOXELS = 512


@dataclass(frozen=True)
class Region:
    """One T1 class in one slice. Signals (N,) are fractions of M0.

    Attributes
    ----------
    voxels
        Their indices in the fit, in order of ATT.
    t1_class
        From 0, for the shortest T1s.
    signal
        The mean modelled signal.
    residual
        The weighted mean of measured minus modelled signal, after ``fitted_basis`` is projected out.
    fitted_basis
        (N, K) an orthonormal basis of the signal changes that the voxels' own terms and drift can produce.
        The last column is the change that only CBF can produce.
    cbf_sensitivity
        The coefficient of that last column for a change of 1 mL/100 g/min.
    variance
        Of ``residual`` in one frame, if the voxels' noise were independent.
    flip_mean, flip_sd
        Of the voxels' flip angles, in degrees.
    flip_slope
        The regression of the voxels' residuals on their flip angle, per ``flip_sd``.
    """

    voxels: np.ndarray
    t1_class: int
    signal: np.ndarray
    residual: np.ndarray
    fitted_basis: np.ndarray
    cbf_sensitivity: float
    variance: float
    flip_mean: float
    flip_sd: float
    flip_slope: np.ndarray

    def sample(self) -> np.ndarray:
        """Return evenly spaced voxels of the region, as many as the simulator takes in one block."""
        return self.voxels[:: -(-len(self.voxels) // LANES)]

    def unexplained(self, curves: np.ndarray) -> np.ndarray:
        """Return the part of ``curves`` (..., N) that a fit would leave in the residual."""
        return curves - curves @ self.fitted_basis @ self.fitted_basis.T

    def with_nuisance(self, curves: np.ndarray) -> Region:
        """Return the region with ``curves`` (K, N) added to its basis and projected out of its residual."""
        *others, cbf_only = self.fitted_basis.T
        basis, factor = np.linalg.qr(np.column_stack([*others, *curves, cbf_only * self.cbf_sensitivity]))
        residual = self.residual - self.residual @ basis @ basis.T
        return replace(self, residual=residual, fitted_basis=basis, cbf_sensitivity=factor[-1, -1])


@dataclass(frozen=True)
class RegionalResiduals:
    """All R regions of a fit, with the noise that is expected in their residuals.

    Attributes
    ----------
    variances
        (R,) of each region's residual in one frame, allowing for the noise's spatial ``correlation``.
    """

    regions: list[Region]
    correlation: Correlation
    variances: np.ndarray

    @property
    def degrees_of_freedom(self) -> int:
        """The number of frames minus the number of fitted curves, in each region."""
        n_frames, n_curves = self.regions[0].fitted_basis.shape
        return max(n_frames - n_curves, 1)

    @property
    def reduced_chi2(self) -> np.ndarray:
        """(R,) each region's residual power divided by that of noise. It is 1 if the model is right."""
        squares = np.array([region.residual @ region.residual for region in self.regions])
        return squares / self.variances / self.degrees_of_freedom


def regional_residuals(fit: FitState, mask: np.ndarray) -> RegionalResiduals:
    """Average a fit's residuals by region, and measure their noise. The 3D ``mask`` locates its voxels."""
    regions, within = split_residuals(fit)
    correlation, variances = measure_correlation(within, mask), []
    for region in regions:
        inside = np.zeros(mask.shape, bool)
        inside[mask] = np.bincount(region.voxels, minlength=fit.n_voxels)
        variances.append(region.variance * correlation.inflation_in(inside))
    return RegionalResiduals(regions, correlation, np.array(variances))


def transit_derivatives(fit: FitState, region: Region, free: Sequence[str]) -> np.ndarray:
    """Return the directions (K, N) in which an error in ATT or in the transit model moves a region's signal.

    There is one for ATT, and one for each ``free`` field of ``Transit`` that is not 0. They are not scaled.
    """
    sample, transit = region.sample(), fit.model.transit
    parameters, trial = fit.parameters[sample], fit.subset(sample, fit.model.excitation)

    def mean_signal(att_shift: float = 0.0, **changes: float) -> np.ndarray:
        trial.set_model(replace(transit, **changes))
        shifted = parameters + att_shift * np.eye(parameters.shape[1])[ATT]
        return fit.kept_frames(trial.model.signals(shifted, fit.offsets[sample[0]])).mean(axis=0)

    names = [name for name in free if getattr(transit, name)]
    if "dispersion" in names:
        names.append("skewness")
    current, by_att = mean_signal(), mean_signal(_ATT_DIFFERENCE) - mean_signal(-_ATT_DIFFERENCE)
    return np.array(
        [by_att, *(mean_signal(**{name: 0.9 * getattr(transit, name)}) - current for name in names)]
    )


def split_residuals(fit: FitState) -> tuple[list[Region], np.ndarray]:
    """Split a fit's residuals into regional means, and each voxel's deviation from its region's mean.

    Returns the regions, and the deviations (V, N) in units of each voxel's noise SD.
    """
    t1, within = fit.parameters[:, T1], np.empty(fit.series.shape, np.float32)
    n_classes = int(np.clip(len(t1) // _MIN_CLASS_VOXELS, 1, _MAX_T1_CLASSES))
    t1_classes = np.argsort(np.argsort(t1, kind="stable")) * n_classes // len(t1)
    groups = group_voxels(t1_classes, fit.slice_index)

    def average_region(which: slice) -> Region:
        voxels = groups[which.start]
        voxels = voxels[np.argsort(fit.parameters[voxels, ATT], kind="stable")]
        signal, basis, cbf_sensitivity = _fitted_basis(fit, voxels)
        noise_sd, flip = fit.noise_sd[voxels], fit.parameters[voxels, FLIP]
        weights = np.maximum(noise_sd, np.median(noise_sd)) ** -2
        weights /= weights.sum()
        flip_mean = float(weights @ flip)
        flip_sd = float(np.sqrt(weights @ (flip - flip_mean) ** 2)) + 1e-6
        mean, flip_slope = np.zeros((2, len(signal)))
        for chunk in np.array_split(np.arange(len(voxels)), 1 + len(voxels) // _CHUNK_VOXELS):
            residual = fit.corrected_series(voxels[chunk])
            residual -= fit.kept_frames(
                fit.model.signals(fit.parameters[voxels[chunk]], fit.offsets[voxels[0]])
            )
            within[voxels[chunk]] = residual = residual - residual @ basis @ basis.T
            mean += weights[chunk] @ residual
            flip_slope += (weights * (flip - flip_mean) / flip_sd)[chunk] @ residual
        within[voxels] = (within[voxels] - mean.astype(np.float32)) / noise_sd[:, None].astype(np.float32)
        return Region(
            voxels=voxels,
            t1_class=t1_classes[voxels[0]],
            signal=signal,
            residual=mean,
            fitted_basis=basis,
            cbf_sensitivity=cbf_sensitivity,
            variance=float(weights**2 @ noise_sd**2),
            flip_mean=flip_mean,
            flip_sd=flip_sd,
            flip_slope=flip_slope,
        )

    return map_chunks(average_region, len(groups), 1, fit.n_threads), within


def _fitted_basis(fit: FitState, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the ``signal``, ``fitted_basis`` and ``cbf_sensitivity`` of a ``Region`` of these voxels."""
    sample = voxels[:: -(-len(voxels) // _DERIVATIVE_VOXELS)]
    perturbed = perturbed_signals(fit.model, fit.parameters[sample], fit.offsets[voxels[0]])
    perturbed = fit.kept_frames(perturbed).mean(axis=0)
    signal, derivatives = perturbed[-1], (perturbed[:-1] - perturbed[-1]) / DIFFERENCE_STEPS[:, None]
    # The derivatives are reversed to put CBF last, where QR leaves only what no other column explains.
    columns = np.column_stack([signal, fit.drift_basis * signal[:, None], derivatives[::-1].T])
    basis, factor = np.linalg.qr(columns)
    return signal, basis, factor[-1, -1]
