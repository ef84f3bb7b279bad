"""The encoding operator from coefficient images to k-space, with its NUFFT and density compensation."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics.compiled import kernel
from .grid import PerAxis, per_axis
from .readout_path import phase_ramp

_NUFFT_TOLERANCE = 1e-4  # relative error; what finufft reaches in single precision
# In single precision, the error of a sample's phase grows by this much for each voxel across the grid.
_ROUNDING_ERROR_PER_VOXEL = 2.5e-7
OVERSAMPLING = 1.25  # of the NUFFT's internal grid, along each axis
# With more samples than this, twofold oversampling is faster, because it allows a narrower gridding kernel.
_DENSE_SAMPLES_PER_VOXEL = 2.0
_DENSITY_ITERATIONS = 6
_PADDING = 2  # cells at each edge of the k-space grid on which the sampling density is measured


class Nufft:
    """The non-uniform FFT between an image of ``shape`` and the points of a trajectory (3, ...).

    The trajectory is in cycles per voxel. The attribute ``shape`` is that of the samples.
    """

    def __init__(self, trajectory: np.ndarray, shape: PerAxis, n_threads: int = 1) -> None:
        self.shape = trajectory.shape[1:]
        self._radians = np.multiply(trajectory, 2 * np.pi, dtype=np.float32, order="C").reshape(3, -1)
        self._grid, self._n_threads = per_axis(shape), n_threads

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Return ``sum(image * exp(-2 pi i k.x))`` at each point k of the trajectory."""
        return self._to_samples.execute(np.ascontiguousarray(image, np.complex64)).reshape(self.shape)

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        """Return the image that the conjugate transpose of ``forward`` makes of these samples."""
        return self._to_image.execute(np.ascontiguousarray(samples, np.complex64).reshape(-1))

    @cached_property
    def _to_samples(self) -> Any:
        return self._plan(kind=2, sign=-1)

    @cached_property
    def _to_image(self) -> Any:
        return self._plan(kind=1, sign=1)

    def _plan(self, kind: int, sign: int) -> Any:
        """Return a finufft plan of type ``kind`` (1: to image, 2: to samples) and exponent ``sign``."""
        import finufft

        dense = math.prod(self.shape) > _DENSE_SAMPLES_PER_VOXEL * math.prod(self._grid)
        plan = finufft.Plan(
            kind,
            self._grid,
            eps=max(_NUFFT_TOLERANCE, _ROUNDING_ERROR_PER_VOXEL * max(self._grid)),
            isign=sign,
            dtype="complex64",
            upsampfac=2.0 if dense else OVERSAMPLING,
            nthreads=self._n_threads,
            showwarn=0,
        )
        plan.setpts(*self._radians)
        return plan


class Encoding:
    """The linear operator from coefficient images, through the temporal basis and the coils, to k-space.

    Parameters
    ----------
    trajectory
        (3, groups, TRs, samples) in cycles per voxel.
    basis
        (groups, TRs, rank); or (groups, TRs, samples, rank) if it varies along the readout.
    coil_maps
        (coils, X, Y, Z): complex sensitivities.
    n_threads
        Threads to use.
    centre
        The offset of the images' central voxel from the centre of the field of view, in voxels.
    """

    def __init__(
        self,
        trajectory: np.ndarray,
        basis: np.ndarray,
        coil_maps: np.ndarray,
        n_threads: int = 1,
        centre: tuple[int, ...] = (0, 0, 0),
    ) -> None:
        self._nufft = Nufft(trajectory, coil_maps.shape[1:], n_threads)
        self._ramp = phase_ramp(trajectory, centre) if any(centre) else np.complex64(1)
        self._functions = np.moveaxis(basis[:, :, None] if basis.ndim == 3 else basis, -1, 0)
        self._coil_maps = coil_maps

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the k-space (coils, groups, TRs, samples) of coefficient images (rank, X, Y, Z)."""
        kspace = np.zeros((len(self._coil_maps), *self._nufft.shape), np.complex64)
        for samples, coil_map in zip(kspace, self._coil_maps, strict=True):
            for function, image in zip(self._functions, coefficients, strict=True):
                samples += function * self._nufft.forward(coil_map * image)
        kspace *= self._ramp.conj()
        return kspace

    def adjoint(self, kspace: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Apply the conjugate transpose of ``forward`` to ``weights * kspace``; return (rank, X, Y, Z)."""
        images = np.zeros((len(self._functions), *self._coil_maps.shape[1:]), np.complex64)
        for samples, coil_map in zip(kspace, self._coil_maps, strict=True):
            weighted, conjugate = samples * weights * self._ramp, coil_map.conj()
            for function, image in zip(self._functions, images, strict=True):
                image += conjugate * self._nufft.adjoint(function * weighted)
        return images


def density_weights(trajectory: np.ndarray, shape: PerAxis, energy: np.ndarray | float = 1.0) -> np.ndarray:
    """Compute density compensation weights for any trajectory, by the iteration of Pipe and Menon 1999.

    Parameters
    ----------
    trajectory
        (3, ...) in cycles per voxel.
    shape
        Of the image.
    energy
        A factor on each sample that the weights must also compensate, such as a squared basis function.

    Returns
    -------
    np.ndarray
        One weight for each sample, such that ``adjoint(weights * energy * forward(image))`` approximates the
        image within the sampled part of k-space.
    """
    points = np.ascontiguousarray(trajectory, np.float32).reshape(3, -1)
    weights = np.broadcast_to(energy, trajectory.shape[1:]).astype(np.float32).reshape(-1)
    for _ in range(_DENSITY_ITERATIONS):
        _divide_by_density(points, weights, np.zeros([side + 2 * _PADDING + 1 for side in per_axis(shape)]))
    n_voxels = float(math.prod(per_axis(shape)))
    return weights.reshape(trajectory.shape[1:]) / np.asarray(energy * n_voxels, np.float32)


def subspace_weights(trajectory: np.ndarray, shape: PerAxis, basis: np.ndarray) -> np.ndarray:
    """Return density weights that bring the normal operator of ``Encoding`` near the identity.

    ``basis`` is (groups, TRs, rank), and the weights are (groups, TRs, samples).
    """
    energy = (basis**2).mean(axis=-1, keepdims=True)
    # The floor avoids a division by zero at a flip angle of 0 degrees.
    return density_weights(trajectory, shape, np.maximum(energy, 1e-3 * energy.mean()))


@kernel
def _divide_by_density(points: np.ndarray, weights: np.ndarray, grid: np.ndarray) -> None:
    """Divide each weight, in place, by the weighted sampling density at its point.

    The first pass spreads the weights trilinearly onto ``grid``, which must hold zeros. The second pass
    interpolates that grid at ``points`` (3, n).
    """
    nx, ny, nz = grid.shape
    for second_pass in range(2):
        for n in range(len(weights)):
            x = min(max((points[0, n] + 0.5) * (nx - 2 * _PADDING - 1) + _PADDING, 0.0), nx - 1.001)
            y = min(max((points[1, n] + 0.5) * (ny - 2 * _PADDING - 1) + _PADDING, 0.0), ny - 1.001)
            z = min(max((points[2, n] + 0.5) * (nz - 2 * _PADDING - 1) + _PADDING, 0.0), nz - 1.001)
            i, j, k = int(x), int(y), int(z)
            density = 0.0
            for a in range(2):
                for b in range(2):
                    for c in range(2):
                        overlap = abs((1 - a - (x - i)) * (1 - b - (y - j)) * (1 - c - (z - k)))
                        if second_pass:
                            density += overlap * grid[i + a, j + b, k + c]
                        else:
                            grid[i + a, j + b, k + c] += overlap * weights[n]
            if second_pass:
                weights[n] /= density
