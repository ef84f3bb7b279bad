"""The navigator's model: low-resolution images, and one Gauss-Newton update of the delays and motion."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.transform import Rotation

from .encoding import Encoding, subspace_weights
from .grid import Grid
from .readout_path import HeadMotion
from .toeplitz import ToeplitzNormal

_FIT_ITERATIONS = 40  # maximum conjugate-gradient iterations for one coil's images
_STEP_ITERATIONS = 5  # maximum conjugate-gradient iterations for one update of the delays and motion


class CoarseModel:
    """Low-resolution coefficient images of each coil, so that no sensitivities are needed.

    Images are (coils, rank, X, Y, Z), and samples are (coils, groups, TRs, samples).

    Parameters
    ----------
    points
        (3, groups, TRs, samples): the central samples' positions, in cycles per voxel of ``grid``.
    basis
        (groups, TRs, rank).
    grid
        The images' grid.
    """

    def __init__(self, points: np.ndarray, basis: np.ndarray, grid: Grid) -> None:
        self.weights, self._basis, self._grid = subspace_weights(points, grid.shape, basis), basis, grid
        self._uniform = np.ones((1, *grid.shape), np.complex64)
        self._encoding = Encoding(points, basis, self._uniform)
        self._normal = ToeplitzNormal(points, basis, self.weights, grid.shape)

    def fit(self, samples: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """Fit images to the samples by density-weighted least squares, beginning at ``start`` or at zero."""
        targets = np.array([self._encoding.adjoint(coil[None], self.weights) for coil in samples])
        normal = LinearOperator(
            (targets[0].size,) * 2,
            lambda x: self._normal(x.reshape(targets.shape[1:]), self._uniform).ravel(),
            dtype=np.complex64,
        )
        images = np.zeros_like(targets) if start is None else start.copy()
        for image, target in zip(images, targets, strict=True):
            image.flat = cg(normal, target.ravel(), image.ravel(), rtol=3e-4, maxiter=_FIT_ITERATIONS)[0]
        return images

    def predict(self, images: np.ndarray) -> np.ndarray:
        """Return the k-space samples of these images."""
        return np.concatenate([self._encoding.forward(coil) for coil in images])

    def prediction_change(self, images: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return how the images' predicted samples change if they are taken at ``points`` instead."""
        moved = Encoding(points, self._basis, self._uniform)
        return np.concatenate([moved.forward(coil) for coil in images]) - self.predict(images)

    def residual_after_fit(self, samples: np.ndarray) -> np.ndarray:
        """Fit images to the samples, and return the part of the samples that they do not explain."""
        return samples - self.predict(self.fit(samples))

    def motion_derivatives(self, images: np.ndarray) -> np.ndarray:
        """Return the samples' derivatives (6, ...) by three rotations in radians and three shifts in mm.

        The coils do not move with the head. Rough sensitivities are therefore divided out before the image is
        moved, and multiplied in again afterwards.
        """
        coils = ndimage.gaussian_filter(
            images[:, 0] * np.linalg.norm(images[:, 0], axis=0), (0, 1.5, 1.5, 1.5)
        )
        coils /= np.linalg.norm(coils, axis=0) + np.finfo(np.float32).tiny
        spectra = fft.fftn((coils.conj()[:, None] * images).sum(axis=0), axes=(1, 2, 3))
        frequencies = np.ix_(*map(fft.fftfreq, self._grid.shape, self._grid.spacing))
        shifts = np.array([fft.ifftn(-2j * np.pi * k * spectra, axes=(1, 2, 3)) for k in frequencies])
        positions = np.array(np.meshgrid(*self._grid.positions, indexing="ij"))
        changes = (*np.cross(positions[:, None], shifts, axis=0), *shifts)
        derivatives = np.array([self.predict(coils[:, None] * change) for change in changes])
        # Scanner drift also changes a coil's overall gain and phase within a group. That component is
        # projected out, so that drift is not taken for motion.
        signal = self.predict(images)
        weighted_conjugate = signal.conj() * self.weights
        gains = (weighted_conjugate * derivatives).sum(axis=(-2, -1)) / (weighted_conjugate * signal).sum(
            axis=(-2, -1)
        )
        return derivatives - gains[..., None, None] * signal

    def energy(self, samples: np.ndarray) -> float:
        """Return the density-weighted sum of the samples' squared magnitudes."""
        return float(np.sum(np.abs(samples) ** 2 * self.weights, dtype=float))


class LinearProblem:
    """The linearised least-squares problem for the gradient delays and each group's motion.

    The unknowns form one vector: the delays, and then three rotations and three shifts for each group.

    Parameters
    ----------
    model
        The image model at the current estimates.
    by_delay
        The samples' derivative by each delay, per sample of delay.
    by_motion
        (6, coils, groups, TRs, samples) from ``CoarseModel.motion_derivatives``.
    residual
        (coils, groups, TRs, samples): the measured samples minus the predicted ones.
    """

    def __init__(
        self, model: CoarseModel, by_delay: list[np.ndarray], by_motion: np.ndarray, residual: np.ndarray
    ) -> None:
        self._model, self._derivatives = (
            model,
            np.array([*map(model.residual_after_fit, by_delay), *by_motion]),
        )
        self._n_delays = n_delays = len(by_delay)
        motion_columns = n_delays + np.arange(6 * residual.shape[1]).reshape(-1, 6)
        # Each row lists the unknowns that affect one group: all delays, and that group's motion.
        self._columns = np.column_stack(
            [np.tile(np.arange(n_delays), (len(motion_columns), 1)), motion_columns]
        )
        gram = np.zeros((n_delays + motion_columns.size,) * 2)
        for group, columns in enumerate(self._columns):
            rows = (self._derivatives[:, :, group] * np.sqrt(model.weights[group])).reshape(len(columns), -1)
            gram[np.ix_(columns, columns)] += (rows.conj() @ rows.T).real
        self._preconditioner, self._gradient = np.linalg.pinv(gram, hermitian=True), self._adjoint(residual)

    def approximate_step(self) -> tuple[np.ndarray, HeadMotion]:
        """Return a cheap update of the delays and the motion, with the images held fixed for the motion.

        It underestimates the motion, because the fitted images have absorbed part of it.
        """
        return self._split(self._preconditioner @ self._gradient)

    def step(self) -> tuple[np.ndarray, HeadMotion]:
        """Return the Gauss-Newton update of the delays and the motion, allowing the images to change too."""

        def normal(unknowns: np.ndarray) -> np.ndarray:
            change = np.einsum(
                "pcgts,gp->cgts", self._derivatives, unknowns[self._columns].astype(np.float32)
            )
            return self._adjoint(self._model.residual_after_fit(change))

        operator = LinearOperator(self._preconditioner.shape, normal, dtype=float)
        return self._split(
            cg(operator, self._gradient, M=self._preconditioner, rtol=0.03, maxiter=_STEP_ITERATIONS)[0]
        )

    def _adjoint(self, samples: np.ndarray) -> np.ndarray:
        """Return the weighted inner product of the samples with the derivative by each unknown."""
        products = np.einsum("pcgts,cgts->gp", self._derivatives, samples.conj() * self._model.weights).real
        return np.bincount(self._columns.ravel(), products.ravel())

    def _split(self, unknowns: np.ndarray) -> tuple[np.ndarray, HeadMotion]:
        """Split a vector of unknowns into the delays in samples and the head motion."""
        # Only the relative positions of the groups can be measured, so their median is the reference.
        motion = unknowns[self._n_delays :].reshape(-1, 6)
        motion = motion - np.median(motion, axis=0)
        return unknowns[: self._n_delays], HeadMotion(Rotation.from_rotvec(motion[:, :3]), motion[:, 3:])
