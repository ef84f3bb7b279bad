"""Rigid registration of one volume to a template of another contrast.

The template is divided into small patches within slices. Each patch has its own gain and offset, which absorb
the effects of background suppression, labeling and slice timing. The remaining pattern is matched by inverse
compositional Gauss-Newton steps, which need only the template's Jacobian, computed once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .rigid import grid_centre, rigid_matrices
from .splines import sample_spline, spline_coefficients

_MIN_SLICES_FOR_3D = 5  # with fewer, only motion within the slice plane is estimated
_MIN_PATCHES = 4
_MAX_ITERATIONS = 25
_LARGE_MOTION_VOXELS = 1.0  # a coarse result that moves the patches further is checked from a second start
_MIN_ROTATION_TRACE = 1 + 2 * np.cos(np.radians(45))  # a head coil leaves no room to turn by over 45 degrees
_APPEARANCE_PATCHES = 300  # the length of ``Match.appearance``
_MIN_PATCH_CONTRAST = 0.015  # SD over the image's maximum; a weaker pattern is noise, or the label itself


@dataclass(frozen=True)
class _Scale:
    """The settings of one level of the registration.

    Attributes
    ----------
    smoothing
        The SD of the Gaussian, in voxels.
    spacing
        The distance between sample points, in voxels.
    samples_across_patch
        The number of sample points along each side of a square patch.
    max_patches
        This many patches are used, those of the highest contrast.
    tolerance
        Iteration stops at a step smaller than this, in voxels.
    min_curvature
        A direction of motion is fitted only if its eigenvalue of the Hessian reaches this fraction of the
        largest. It is a quarter of the smallest such fraction in a thin slab.
    """

    smoothing: float
    spacing: int
    samples_across_patch: int
    max_patches: int
    tolerance: float
    min_curvature: float


# Wide, smoothed patches capture large motion. Narrow, sharp ones finish, since contrast biases them least.
# These settings are empirical. benchmarks/motion.py measures the accuracy.
_SCALES = (
    _Scale(
        smoothing=1.8, spacing=2, samples_across_patch=8, max_patches=50, tolerance=0.1, min_curvature=0.003
    ),
    _Scale(
        smoothing=0.3,
        spacing=1,
        samples_across_patch=3,
        max_patches=3500,
        tolerance=0.004,
        min_curvature=0.001,
    ),
)


@dataclass(frozen=True)
class Match:
    """The result of registering one volume.

    Attributes
    ----------
    transform
        4x4, from world points of the template to those of the volume.
    uncertainty
        The SDs of the three translations (mm) and rotations (radians), from the scatter among patches.
    agreement
        The fraction of the variance within patches that the template explains, from 0 to 1.
    appearance
        The mean intensities of some aligned patches, which summarize the volume's contrast.
    """

    transform: np.ndarray
    uncertainty: np.ndarray
    agreement: float
    appearance: np.ndarray


class Template:
    """A 3D image prepared as the target of many registrations. Its slices must lie along the last axis."""

    def __init__(self, image: np.ndarray, affine: np.ndarray) -> None:
        wide = _Level(image, affine, _SCALES[0])
        # Noise makes every motion look measurable. The smoothed level has little, so it decides for both.
        self._levels = (wide, _Level(image, affine, _SCALES[1], wide.motion_basis))

    def match(self, volume: np.ndarray) -> Match:
        """Register a volume on the template's grid. A failure gives the identity, with an agreement of 0."""
        result = Match(np.eye(4), np.full(6, np.inf), 0.0, np.zeros(_APPEARANCE_PATCHES))
        scale = np.abs(volume).max()
        if scale == 0:
            return result
        volume, (wide, narrow) = np.asfortranarray(volume / scale), self._levels
        rough = wide.refine(volume, result)
        # Under strong suppression a label can look unlike its control, which misleads the wide patches.
        # So after a large first step, the narrow patches also start from no motion.
        starts = (rough, result) if narrow.distance(rough, result) > _LARGE_MOTION_VOXELS else (rough,)
        matches = (narrow.refine(volume, start) for start in starts)
        plausible = [match for match in matches if np.trace(match.transform[:3, :3]) > _MIN_ROTATION_TRACE]
        return max(plausible, key=lambda match: match.agreement, default=result)


class _Level:
    """The template's patches and their Jacobians at one scale."""

    def __init__(
        self, image: np.ndarray, affine: np.ndarray, scale: _Scale, motion_basis: np.ndarray | None = None
    ) -> None:
        """Divide the template into patches, and keep those of the highest contrast.

        Parameters
        ----------
        image, affine
            The 3D template and its voxel-to-world matrix.
        scale
            The settings of this level.
        motion_basis
            (6, K): the directions in rigid-parameter space to fit. By default all that the slices allow.
        """
        sigma, sizes = scale.smoothing, np.linalg.norm(affine[:3, :3], axis=0)
        self.planar = image.shape[2] < _MIN_SLICES_FOR_3D
        self.n_slices = image.shape[2]
        self.affine, self.inverse = affine, np.linalg.inv(affine)
        self.centre = grid_centre(image.shape, affine)
        self.sigmas = (sigma, sigma, 0.01 if self.planar else round(sigma * min(sizes[0] / sizes[2], 1), 3))
        self.tolerance = scale.tolerance * sizes.min()
        # The typical displacement in mm for 1 mm of translation and for 1 radian of rotation.
        self.mm_per_unit = np.repeat([1.0, 0.3 * image.shape[0] * sizes[0]], 3)
        self.motion_basis = (
            _motion_basis(affine, self.planar) / self.mm_per_unit[:, None]
            if motion_basis is None
            else motion_basis
        )

        spline = spline_coefficients(image / max(np.abs(image).max(), 1e-30), self.sigmas)
        points = _patch_points(image.shape, scale, margin=0 if self.planar else 1)
        values = sample_spline(spline, np.eye(4), points)
        values -= values.mean(axis=1, keepdims=True)
        contrast = np.linalg.norm(values, axis=1)
        chosen = np.argsort(-contrast, kind="stable")[: scale.max_patches]
        featureless = contrast.max() < _MIN_PATCH_CONTRAST * np.sqrt(values.shape[1])
        chosen = chosen[contrast[chosen] > (np.inf if featureless else 0.05 * contrast.max())]
        chosen.sort()  # neighbours share cache lines
        self.points, self.contrast = points[chosen], contrast[chosen].astype(float)
        self.patch_centres = self.points.mean(axis=1)
        if len(chosen) >= _MIN_PATCHES:
            self._prepare(spline, values[chosen] / self.contrast[:, None], scale.min_curvature)

    def _prepare(self, spline: np.ndarray, pattern: np.ndarray, min_curvature: float) -> None:
        """Compute each patch's Jacobian and Hessian, and drop the motions that are not measurable.

        ``spline`` holds the template's coefficients, and ``pattern`` (patches, points) its values with zero
        mean and unit norm in each patch.
        """

        def moved(parameters: np.ndarray) -> np.ndarray:
            matrix = self.inverse @ rigid_matrices(parameters, self.centre) @ self.affine
            return sample_spline(spline, matrix, self.points).astype(float)

        step = 0.05 * np.linalg.norm(self.affine[:3, 0])
        jacobian = np.stack([moved(step * f) - moved(-step * f) for f in self.motion_basis.T], 1) / (2 * step)
        # Project out what a change in a patch's offset or gain could also explain.
        jacobian -= jacobian.mean(axis=2, keepdims=True)
        jacobian -= (jacobian @ pattern[:, :, None]) * pattern[:, None]
        # Drop directions in which the image does not change, as along a cylinder: noise would drive them.
        curvatures, directions = np.linalg.eigh(np.einsum("pin,pjn->ij", jacobian, jacobian))
        measurable = curvatures >= min_curvature * curvatures[-1]
        if not measurable.all():
            self.motion_basis, jacobian = (
                self.motion_basis @ directions[:, measurable],
                directions[:, measurable].T @ jacobian,
            )
        self.hessians = jacobian @ jacobian.transpose(0, 2, 1)
        self.projector = np.concatenate([pattern[:, None], jacobian], axis=1, dtype=np.float32)

    def refine(self, volume: np.ndarray, start: Match) -> Match:
        """Improve a match by Gauss-Newton steps. Returns ``start`` if the patches show nothing to match."""
        if len(self.points) < _MIN_PATCHES:
            return start
        spline = spline_coefficients(volume, self.sigmas)
        transform = start.transform
        for _ in range(_MAX_ITERATIONS):
            matrix = self.inverse @ transform @ self.affine
            values = sample_spline(spline, matrix, self.points)
            brightness = np.einsum("pn->p", values) / values.shape[1]
            values -= brightness[:, None]
            projections = np.einsum("pkn,pn->pk", self.projector, values).astype(float)
            energy, explained = np.einsum("pn,pn->p", values, values), projections[:, 0] ** 2
            if not energy.any():
                return start
            gain, misfit = projections[:, 0] / self.contrast, np.maximum(energy - explained, 0)
            # Patches that fit worse than the median count less, which makes the fit robust.
            weights = self._in_view(matrix) / (misfit + np.median(misfit) + 1e-6 * energy.mean())
            hessian = np.tensordot(weights * gain**2, self.hessians, 1)
            if not hessian.any():
                return start
            inverse = np.linalg.inv(hessian + 1e-6 * np.trace(hessian) * np.eye(len(hessian)))
            patch_steps = (weights * gain)[:, None] * projections[:, 1:] @ inverse
            step = patch_steps.sum(axis=0)
            transform = transform @ rigid_matrices(-self.motion_basis @ step, self.centre)
            if np.abs(step).max() < self.tolerance:
                break
        uncertainty = np.linalg.norm(patch_steps @ self.motion_basis.T, axis=0)
        sampled_patches = np.linspace(0, len(brightness) - 1, _APPEARANCE_PATCHES).astype(int)
        return Match(
            transform, uncertainty, float(explained.sum() / energy.sum()), brightness[sampled_patches]
        )

    def distance(self, first: Match, second: Match) -> float:
        """Return the mean distance, in voxels, between the positions that two matches give to the patches."""
        change = (self.inverse @ (first.transform - second.transform) @ self.affine)[:3]
        steps = self.patch_centres @ change[:, :3].T + change[:, 3]
        return float(np.linalg.norm(steps, axis=1).sum() / max(len(steps), 1))

    def _in_view(self, matrix: np.ndarray) -> np.ndarray:
        """Return each patch's weight, which falls from 1 to 0 as ``matrix`` moves it to an outer slice."""
        if self.planar:
            return np.ones(len(self.patch_centres))
        slices = self.patch_centres @ matrix[2, :3] + matrix[2, 3]
        return np.clip(np.minimum(slices, self.n_slices - 1 - slices) - 0.5, 0, 1)


def _motion_basis(affine: np.ndarray, planar: bool) -> np.ndarray:
    """Return the directions of rigid motion to fit, as columns of six parameters.

    These are all six or, if ``planar``, two translations and one rotation within the slice plane.
    """
    if not planar:
        return np.eye(6)
    axes = np.linalg.qr(affine[:3, :3])[0]
    motion_basis = np.zeros((6, 3))
    motion_basis[:3, :2], motion_basis[3:, 2] = axes[:, :2], axes[:, 2]
    return motion_basis


def _patch_points(shape: tuple[int, ...], scale: _Scale, margin: int) -> np.ndarray:
    """Return the voxel indices (patches, points, 3) of square patches that tile the slices.

    ``margin`` slices are skipped at each end.
    """
    axes = []
    for length in shape[:2]:
        samples = np.arange(0, length, scale.spacing)
        width = max(min(scale.samples_across_patch, len(samples) // 3), 1)
        spare = len(samples) % width
        axes.append(samples[spare // 2 :][: len(samples) - spare].reshape(-1, width))
    x, y, z = np.broadcast_arrays(
        axes[0][:, None, None, :, None],
        axes[1][None, :, None, None, :],
        np.arange(margin, shape[2] - margin)[None, None, :, None, None],
    )
    return np.stack([x, y, z], axis=-1).reshape(-1, x.shape[3] * x.shape[4], 3).astype(np.float32)
