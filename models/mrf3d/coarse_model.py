"""Coarse images fitted to the centre of k-space, and the delay and motion that would fit it better."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.transform import Rotation

from .density import subspace_weights
from .encoding import Encoding
from .grid import Grid
from .readout_path import HeadMotion
from .toeplitz import ToeplitzNormal

_FIT_ITERATIONS = 40
_STEP_ITERATIONS = 5


class CoarseModel:
    """Each coil's own coefficient images, so that no sensitivities are needed."""

    def __init__(self, points: np.ndarray, basis: np.ndarray, grid: Grid) -> None:
        self.weights, self._basis, self._grid = subspace_weights(points, grid.shape, basis), basis, grid
        self._uniform = np.ones((1, *grid.shape), np.complex64)
        self._encoding = Encoding(points, basis, self._uniform)
        self._normal = ToeplitzNormal(points, basis, self.weights, grid.shape)

    def fit(self, samples: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """The images (coils, rank, X, Y, Z) of least weighted squares."""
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
        """Their samples."""
        return np.concatenate([self._encoding.forward(coil) for coil in images])

    def change(self, images: np.ndarray, points: np.ndarray) -> np.ndarray:
        """How their samples differ at these other points."""
        elsewhere = Encoding(points, self._basis, self._uniform)
        return np.concatenate([elsewhere.forward(coil) for coil in images]) - self.predict(images)

    def unexplained(self, samples: np.ndarray) -> np.ndarray:
        """The part of some samples that no images give."""
        return samples - self.predict(self.fit(samples))

    def motion_effects(self, images: np.ndarray) -> np.ndarray:
        """The samples' derivatives by three rotations in radians and three shifts in mm.

        The coils stay behind when the head moves, so their rough sensitivities are divided out first.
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
        effects = np.array([self.predict(coils[:, None] * change) for change in changes])
        # To the head, each coil's gain and phase then change, as they do by drift. That must not count.
        signal = self.predict(images)
        dual = signal.conj() * self.weights
        gains = (dual * effects).sum(axis=(-2, -1)) / (dual * signal).sum(axis=(-2, -1))
        return effects - gains[..., None, None] * signal

    def energy(self, samples: np.ndarray) -> float:
        """The weighted sum of squares."""
        return float(np.sum(np.abs(samples) ** 2 * self.weights, dtype=float))


class LinearProblem:
    """Explain a residual by gradient delays and each group's motion, given the samples' derivatives by these.

    ``by_motion`` has three rotations and three shifts before the samples' axes. Unknowns are in one vector:
    the delays, then six for each group.
    """

    def __init__(
        self, model: CoarseModel, by_delay: list[np.ndarray], by_motion: np.ndarray, residual: np.ndarray
    ) -> None:
        self._model, self._effects = model, np.array([*map(model.unexplained, by_delay), *by_motion])
        self._n_delays = count = len(by_delay)
        own = count + np.arange(6 * residual.shape[1]).reshape(-1, 6)
        self._places = np.column_stack([np.tile(np.arange(count), (len(own), 1)), own])
        gram = np.zeros((count + own.size,) * 2)
        for group, places in enumerate(self._places):
            rows = (self._effects[:, :, group] * np.sqrt(model.weights[group])).reshape(len(places), -1)
            gram[np.ix_(places, places)] += (rows.conj() @ rows.T).real
        self._inverse, self._gradient = np.linalg.pinv(gram, hermitian=True), self._adjoint(residual)

    def rough_step(self) -> tuple[np.ndarray, HeadMotion]:
        """A cheap step, in which motion falls short, since the images have absorbed part of it."""
        return self._split(self._inverse @ self._gradient)

    def step(self) -> tuple[np.ndarray, HeadMotion]:
        """With the images fitted anew."""

        def normal(unknowns: np.ndarray) -> np.ndarray:
            change = np.einsum("pcgts,gp->cgts", self._effects, unknowns[self._places].astype(np.float32))
            return self._adjoint(self._model.unexplained(change))

        operator = LinearOperator(self._inverse.shape, normal, dtype=float)
        return self._split(
            cg(operator, self._gradient, M=self._inverse, rtol=0.03, maxiter=_STEP_ITERATIONS)[0]
        )

    def _adjoint(self, samples: np.ndarray) -> np.ndarray:
        products = np.einsum("pcgts,cgts->gp", self._effects, samples.conj() * self._model.weights).real
        return np.bincount(self._places.ravel(), products.ravel())

    def _split(self, unknowns: np.ndarray) -> tuple[np.ndarray, HeadMotion]:
        # Only motion between groups shows; the median position is taken as rest.
        motion = unknowns[self._n_delays :].reshape(-1, 6)
        motion = motion - np.median(motion, axis=0)
        return unknowns[: self._n_delays], HeadMotion(Rotation.from_rotvec(motion[:, :3]), motion[:, 3:])
