"""The Fourier transform between a grid of voxels and scattered samples."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

_TOLERANCE = 1e-4
# Single precision cannot place a sample more exactly than this, for each voxel across the grid.
_ROUNDING = 2.5e-7
OVERSAMPLING = 1.25
# With more samples than this for each voxel, a finer grid pays for itself by its narrower kernel.
_DENSE_SAMPLING = 2.0

# A number for each axis, or one for all three.
Sides = Any


def three(sides: Sides) -> tuple[Any, ...]:
    """One number for each axis."""
    return tuple(np.broadcast_to(sides, 3).tolist())


class Nufft:
    """``forward`` gives ``sum(image * exp(-2 pi i k.x))`` at each point of a trajectory (3, ...)."""

    def __init__(self, trajectory: np.ndarray, shape: Sides, n_threads: int = 1) -> None:
        self.shape = trajectory.shape[1:]
        self._radians = np.multiply(trajectory, 2 * np.pi, dtype=np.float32, order="C").reshape(3, -1)
        self._grid, self._n_threads = three(shape), n_threads

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Samples, shaped like one axis of the trajectory."""
        return self._to_samples.execute(np.ascontiguousarray(image, np.complex64)).reshape(self.shape)

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        """The conjugate transpose of ``forward``."""
        return self._to_image.execute(np.ascontiguousarray(samples, np.complex64).reshape(-1))

    @cached_property
    def _to_samples(self) -> Any:
        return self._plan(kind=2, sign=-1)

    @cached_property
    def _to_image(self) -> Any:
        return self._plan(kind=1, sign=1)

    def _plan(self, kind: int, sign: int) -> Any:
        import finufft

        dense = math.prod(self.shape) > _DENSE_SAMPLING * math.prod(self._grid)
        plan = finufft.Plan(
            kind,
            self._grid,
            eps=max(_TOLERANCE, _ROUNDING * max(self._grid)),
            isign=sign,
            dtype="complex64",
            upsampfac=2.0 if dense else OVERSAMPLING,
            nthreads=self._n_threads,
            showwarn=0,
        )
        plan.setpts(*self._radians)
        return plan


def to_image(spectrum: np.ndarray) -> np.ndarray:
    """The inverse FFT over the last three axes, with both origins at index ``n // 2``."""
    axes = (-3, -2, -1)
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(spectrum, axes), axes=axes), axes)


def to_spectrum(image: np.ndarray) -> np.ndarray:
    """The inverse of ``to_image``."""
    axes = (-3, -2, -1)
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes), axes)


def grid_radius(matrix: int) -> np.ndarray:
    """Each cell's distance from the origin, in cells."""
    squares = (np.arange(matrix, dtype=np.float32) - matrix // 2) ** 2
    return np.sqrt(squares[:, None, None] + squares[:, None] + squares)
