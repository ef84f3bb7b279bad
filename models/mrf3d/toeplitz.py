"""The encoding's normal operator as a convolution, whose cost does not depend on the number of samples."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft

from ..numerics.compiled import kernel, map_chunks
from .fourier import Nufft

_PLANES_PER_TASK = 16


def padded_size(matrix: int) -> int:
    """The side of a grid on which convolution does not wrap."""
    return fft.next_fast_len(2 * matrix - 1)


class ToeplitzNormal:
    """``adjoint(weights * forward(x))`` of an ``Encoding`` with this trajectory and real basis.

    Only the kernels exist on the padded grid: ``rank (rank + 1) / 2`` real ones. Images are padded along one
    axis, then along the other two a plane at a time, which also spares the transforms of empty rows.
    """

    def __init__(
        self,
        trajectory: np.ndarray,
        basis: np.ndarray,
        weights: np.ndarray,
        matrix: int,
        n_threads: int = 1,
        progress: Callable[[float, float], None] = lambda done, total: None,
    ) -> None:
        rank, size = basis.shape[-1], padded_size(matrix)
        rows, columns = np.triu_indices(rank)
        self._pairs = np.empty((rank, rank), np.int64)
        self._pairs[rows, columns] = self._pairs[columns, rows] = np.arange(len(rows))
        self._kernels = np.empty((size, len(rows), size, size), np.float32)
        self._n_threads = n_threads
        nufft = Nufft(trajectory, size, n_threads)
        products = np.moveaxis(basis[..., rows] * basis[..., columns], -1, 0)[..., None]
        for first in range(0, len(rows), 2):
            # Real weights have a real kernel, so one complex transform makes two.
            paired = first + 1 < len(rows)
            factor = products[first] + 1j * products[first + 1] if paired else products[first]
            spectrum = self._spectrum(nufft.adjoint(weights * factor)).swapaxes(0, 1)
            self._kernels[:, first] = spectrum.real
            if paired:
                self._kernels[:, first + 1] = spectrum.imag
            del spectrum
            progress(first + 1 + paired, len(rows))

    def _spectrum(self, spread: np.ndarray) -> np.ndarray:
        if len(spread) % 2 == 0:
            # No two voxels lie this far apart, and without a mirror image these faces would not stay real.
            spread[0] = spread[:, 0] = spread[:, :, 0] = 0
        return fft.fftn(fft.ifftshift(spread), overwrite_x=True, workers=self._n_threads)

    def __call__(self, coefficients: np.ndarray, coil_maps: np.ndarray) -> np.ndarray:
        """Apply the operator to images (rank, N, N, N)."""
        rank, n, size = len(coefficients), coefficients.shape[-1], len(self._kernels)
        result = np.zeros_like(coefficients)
        work = np.empty((rank, n, size, n), np.complex64)
        for coil_map in coil_maps:
            for image, padded in zip(coefficients, work, strict=True):
                np.multiply(image, coil_map, out=padded[:, :n])
                padded[:, n:] = 0
                _in_place(fft.fft, padded, 1, self._n_threads)
            map_chunks(partial(self._convolve_planes, work), size, _PLANES_PER_TASK, self._n_threads)
            conjugate = coil_map.conj()
            for image, padded in zip(result, work, strict=True):
                _in_place(fft.ifft, padded, 1, self._n_threads)
                padded[:, :n] *= conjugate
                image += padded[:, :n]
        return result

    def _convolve_planes(self, work: np.ndarray, planes: slice) -> None:
        rank, n, size, _ = work.shape
        plane = np.empty((rank, size, size), np.complex64)
        for index in range(planes.start, planes.stop):
            plane[:, :n, :n] = work[:, :, index]
            plane[:, n:, :n] = 0
            plane[:, :, n:] = 0
            _in_place(fft.fft, plane[:, :, :n], 1)
            _in_place(fft.fft, plane, 2)
            _mix(plane.view(np.float32), self._kernels[index], self._pairs)
            _in_place(fft.ifft, plane, 2)
            _in_place(fft.ifft, plane[:, :, :n], 1)
            work[:, :, index] = plane[:, :n, :n]


def _in_place(transform: Callable[..., np.ndarray], array: np.ndarray, axis: int, workers: int = 1) -> None:
    # The assignment costs nothing when SciPy has worked in place, which it does but does not promise.
    array[...] = transform(array, axis=axis, overwrite_x=True, workers=workers)


@kernel
def _mix(plane: np.ndarray, kernels: np.ndarray, pairs: np.ndarray) -> None:
    """Multiply each point's coefficients, given as real and imaginary parts in turn, by its matrix."""
    rank, size, _ = plane.shape
    real, imag = np.empty((rank, size), np.float32), np.empty((rank, size), np.float32)
    for row in range(size):
        for j in range(rank):
            values = plane[j, row]
            for n in range(size):
                real[j, n], imag[j, n] = values[2 * n], values[2 * n + 1]
                values[2 * n] = values[2 * n + 1] = 0
        for i in range(rank):
            values = plane[i, row]
            for j in range(rank):
                factors, x, y = kernels[pairs[i, j], row], real[j], imag[j]
                for n in range(size):
                    values[2 * n] += factors[n] * x[n]
                    values[2 * n + 1] += factors[n] * y[n]
