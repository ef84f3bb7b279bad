"""The Toeplitz convolution with a vectorised FFT, which is about four times as fast as SciPy's.

The FFT runs down the columns of a matrix, on ``LANES`` columns at once. ``toeplitz.ScipyConvolution`` is the
plain version of the same algorithm, and is the one to read first.
"""

from __future__ import annotations

from functools import partial

import numba
import numpy as np

from ..numerics.compiled import kernel, map_chunks
from .fft_plan import LANES, LARGEST_RADIX, Butterflies, frequency_order, plan_columns
from .lanes import empty_aligned, load, scale_by_int16, store, times_i, transpose

_PLANES_PER_TASK = 16  # handed to a thread at a time


class LlvmConvolution:
    """A faster ``toeplitz.ScipyConvolution``, with the same parameters and methods."""

    def __init__(
        self, shape: tuple[int, ...], padded: tuple[int, ...], pairs: np.ndarray, n_threads: int = 1
    ) -> None:
        self._shape, self._padded, self._pairs, self._n_threads = shape, padded, pairs, n_threads
        # The kernels are stored in the order in which they are read.
        self._kernels = np.empty((padded[1], padded[0] // LANES, padded[2], pairs.max() + 1, LANES), np.int16)
        self._plans = tuple(map(plan_columns, padded))

    def store_kernels(self, indices: np.ndarray, spectra: np.ndarray, gain: float) -> None:
        """Store ``spectra[..., n] * gain``, rounded to int16, as the kernel ``indices[n]``."""
        _quantise(spectra, *map(frequency_order, self._padded), gain, indices, self._kernels)

    def apply(self, images: np.ndarray, coil_maps: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return the sum over coils of ``conj(coil) * convolution(coil * images)``, as (rank, X, Y, Z)."""
        # The compiled code checks no index.
        assert images.shape == (len(self._pairs), *self._shape) and coil_maps.shape[1:] == self._shape
        rank, nx, _, nz = images.shape
        size_x, size_y, size_z = self._padded
        along_x, (forward_y, backward_y), along_z = self._plans
        width = -(-nz // LANES) * LANES
        result, work = np.zeros_like(images), empty_aligned(rank, nx, size_y, width)

        def forward(coil_map: np.ndarray, part: slice) -> None:
            _forward_along_y(images, coil_map, work, part.start, part.stop, forward_y)

        def convolve(part: slice) -> None:
            planes, tile = empty_aligned(rank, size_x, width), empty_aligned(size_z, rank * LANES)
            mixing = self._kernels, self._pairs, scales
            _convolve(work, part.start, part.stop, planes, tile, mixing, along_x, along_z)

        def backward(coil_map: np.ndarray, part: slice) -> None:
            _backward_along_y(result, coil_map, work, part.start, part.stop, backward_y)

        for coil_map in coil_maps:
            # A memory-mapped file is read-only, and numba would compile everything again for that type.
            writable = np.array(coil_map, np.complex64)
            map_chunks(partial(forward, writable), nx, _PLANES_PER_TASK, self._n_threads)
            map_chunks(convolve, size_y, _PLANES_PER_TASK, self._n_threads)
            map_chunks(partial(backward, writable), nx, _PLANES_PER_TASK, self._n_threads)
        return result


@kernel
def _quantise(
    spectra: np.ndarray,
    xs: np.ndarray,
    ys: np.ndarray,
    zs: np.ndarray,
    gain: float,
    indices: np.ndarray,
    out: np.ndarray,
) -> None:
    """Round real spectra to int16, and store them in the order in which the FFT leaves its frequencies.

    Parameters
    ----------
    spectra
        (X, Y, Z, 2) on the padded grid, in the usual order of frequencies.
    xs, ys, zs
        ``frequency_order`` of each axis.
    gain
        Multiplies the values before rounding.
    indices
        The kernel that each of the one or two spectra becomes.
    out
        (Y, X / LANES, Z, kernels, LANES).
    """
    for y in range(len(ys)):
        for x in range(len(xs)):
            row, tile = spectra[xs[x], ys[y]], out[y, x // LANES]
            for z in range(len(zs)):
                for n in range(len(indices)):
                    tile[z, indices[n], x % LANES] = np.rint(row[zs[z], n] * gain)


@kernel
def _forward_along_y(
    images: np.ndarray, coil_map: np.ndarray, work: np.ndarray, start: int, stop: int, plan: Butterflies
) -> None:
    """Multiply images by a coil's sensitivity, pad them with zeros, and transform them along y.

    Parameters
    ----------
    images, coil_map
        (rank, X, Y, Z) and (X, Y, Z).
    work
        Receives the result: (rank, X, padded Y, Z rounded up to whole vectors).
    start, stop
        The range of x to process.
    plan
        The forward FFT along y.
    """
    rank, _, ny, nz = images.shape
    scratch = np.empty(LARGEST_RADIX * LANES, np.complex64)
    for x in range(start, stop):
        for r in range(rank):
            plane = work[r, x]
            plane.fill(0)
            for y in range(ny):
                for z in range(nz):
                    plane[y, z] = images[r, x, y, z] * coil_map[x, y, z]
            transform_columns(plane, plan, scratch)


@kernel
def _backward_along_y(
    images: np.ndarray, coil_map: np.ndarray, work: np.ndarray, start: int, stop: int, plan: Butterflies
) -> None:
    """Add the conjugate transpose of ``_forward_along_y`` to the images, overwriting ``work``.

    Parameters
    ----------
    images, coil_map, work, start, stop
        As for ``_forward_along_y``.
    plan
        The inverse FFT along y.
    """
    rank, _, ny, nz = images.shape
    scratch = np.empty(LARGEST_RADIX * LANES, np.complex64)
    for x in range(start, stop):
        for r in range(rank):
            plane = work[r, x]
            transform_columns(plane, plan, scratch)
            for y in range(ny):
                for z in range(nz):
                    images[r, x, y, z] += plane[y, z] * np.conj(coil_map[x, y, z])


@kernel
def _convolve(
    work: np.ndarray,
    start: int,
    stop: int,
    planes: np.ndarray,
    tile: np.ndarray,
    mixing: tuple[np.ndarray, np.ndarray, np.ndarray],
    along_x: tuple[Butterflies, Butterflies],
    along_z: tuple[Butterflies, Butterflies],
) -> None:
    """For each frequency along y: transform along x and z, multiply by the kernels, and transform back.

    Parameters
    ----------
    work
        The output of ``_forward_along_y``, changed in place.
    start, stop
        The range of y frequencies to process.
    planes, tile
        Scratch arrays: (rank, padded X, the last side of ``work``) and (padded Z, rank * LANES).
    mixing
        The int16 kernels, the (rank, rank) index of each pair's kernel, and each kernel's scale.
    along_x, along_z
        The forward and inverse FFTs along those axes.
    """
    rank, nx, size_y, width = work.shape
    size_x, (kernels, pairs, scales) = planes.shape[1], mixing
    scratch = np.empty(max(LARGEST_RADIX, rank) * LANES, np.complex64)
    for y in range(start, stop):
        for r in range(rank):
            planes[r, nx:].fill(0)
            for x in range(nx):
                source, target = ((r * nx + x) * size_y + y) * width, (r * size_x + x) * width
                for z in range(0, width, LANES):
                    store(planes, target + z, load(work, source + z))
            transform_columns(planes[r], along_x[0], scratch)
        for x in range(0, size_x, LANES):
            # A few rows at a time become the columns of a tile, which stays in the cache.
            tile[width:].fill(0)
            for r in range(rank):
                for z in range(0, width, LANES):
                    at = (r * size_x + x) * width + z
                    transpose(planes, at, width, tile, (z * rank + r) * LANES, rank * LANES)
            transform_columns(tile, along_z[0], scratch)
            _multiply_by_kernels(tile, kernels[y, x // LANES], pairs, scales, scratch)
            transform_columns(tile, along_z[1], scratch)
            for r in range(rank):
                for z in range(0, width, LANES):
                    at = (r * size_x + x) * width + z
                    transpose(tile, (z * rank + r) * LANES, rank * LANES, planes, at, width)
        for r in range(rank):
            transform_columns(planes[r], along_x[1], scratch)
            for x in range(nx):
                source, target = (r * size_x + x) * width, ((r * nx + x) * size_y + y) * width
                for z in range(0, width, LANES):
                    store(work, target + z, load(planes, source + z))


@kernel
def _multiply_by_kernels(
    tile: np.ndarray, factors: np.ndarray, pairs: np.ndarray, scales: np.ndarray, scratch: np.ndarray
) -> None:
    """Multiply the ``rank`` values at each frequency of a tile by that frequency's (rank, rank) matrix.

    Parameters
    ----------
    tile
        (padded Z, rank * LANES), changed in place.
    factors
        (padded Z, kernels, LANES): the int16 kernels at the tile's frequencies.
    pairs, scales
        The (rank, rank) index of each matrix element's kernel, and each kernel's scale.
    scratch
        Room for ``rank`` vectors.
    """
    rank = len(pairs)
    for z in range(len(tile)):
        at, row = z * rank * LANES, z * len(scales)
        for j in range(rank):
            store(scratch, j * LANES, load(tile, at + j * LANES))
        for i in range(rank):
            total = (
                scale_by_int16(factors, (row + pairs[i, 0]) * LANES, load(scratch, 0)) * scales[pairs[i, 0]]
            )
            for j in range(1, rank):
                pair = pairs[i, j]
                total = (
                    total
                    + scale_by_int16(factors, (row + pair) * LANES, load(scratch, j * LANES)) * scales[pair]
                )
            store(tile, at + i * LANES, total)


@numba.njit(inline="always")
def _odd_butterfly(data: np.ndarray, first: int, radix: int, dft: np.ndarray, scratch: np.ndarray) -> None:
    """Apply a DFT of odd length to consecutive rows, in place.

    Rows j and ``radix - j`` share their cosines and sines, which halves the multiplications.

    Parameters
    ----------
    data, scratch
        As for ``transform_columns``.
    first
        The flat index of the first row's first element.
    radix, dft
        The number of rows, and the DFT matrix of that size.
    """
    width, half = data.shape[1], radix // 2
    for at in range(first, first + width, LANES):
        total = start = load(data, at)
        for j in range(1, half + 1):
            a, b = load(data, at + j * width), load(data, at + (radix - j) * width)
            store(scratch, j * LANES, a + b)
            store(scratch, (half + j) * LANES, times_i(a - b))
            total = total + (a + b)
        store(data, at, total)
        for i in range(1, half + 1):
            even = start + load(scratch, LANES) * dft[i, 1].real
            odd = load(scratch, (half + 1) * LANES) * dft[i, 1].imag
            for j in range(2, half + 1):
                even = even + load(scratch, j * LANES) * dft[i, j].real
                odd = odd + load(scratch, (half + j) * LANES) * dft[i, j].imag
            store(data, at + i * width, even + odd)
            store(data, at + (radix - i) * width, even - odd)


@kernel
def transform_columns(data: np.ndarray, plan: Butterflies, scratch: np.ndarray) -> None:
    """Apply the FFT of ``plan`` to every column of a complex64 matrix, in place.

    The matrix's width must be a multiple of ``LANES``, and ``scratch`` must hold ``LARGEST_RADIX`` vectors.
    """
    rows, twiddles, dft, inverse = plan
    width = data.shape[1]
    for n in range(len(rows)):
        radix, first, step = rows[n, 0], rows[n, 1] * width, rows[n, 2] * width
        u, v, w = twiddles[n, 0], twiddles[n, 1], twiddles[n, 2]
        if radix == 4 and inverse:
            for at in range(first, first + width, LANES):
                a, b = load(data, at), load(data, at + step) * u
                c, d = load(data, at + 2 * step) * v, load(data, at + 3 * step) * w
                store(data, at, (a + c) + (b + d))
                store(data, at + step, (a - c) + times_i(b - d))
                store(data, at + 2 * step, (a + c) - (b + d))
                store(data, at + 3 * step, (a - c) - times_i(b - d))
        elif radix == 4:
            for at in range(first, first + width, LANES):
                a, b = load(data, at), load(data, at + step)
                c, d = load(data, at + 2 * step), load(data, at + 3 * step)
                store(data, at, (a + c) + (b + d))
                store(data, at + step, ((a - c) - times_i(b - d)) * u)
                store(data, at + 2 * step, ((a + c) - (b + d)) * v)
                store(data, at + 3 * step, ((a - c) + times_i(b - d)) * w)
        elif radix == 2:
            before, after = (u, np.complex64(1)) if inverse else (np.complex64(1), u)
            for at in range(first, first + width, LANES):
                a, b = load(data, at), load(data, at + step) * before
                store(data, at, a + b)
                store(data, at + step, (a - b) * after)
        # Each radix is passed as a literal, so that the compiler unrolls its loops.
        elif radix == 3:
            _odd_butterfly(data, first, 3, dft, scratch)
        elif radix == 5:
            _odd_butterfly(data, first, 5, dft, scratch)
        elif radix == 7:
            _odd_butterfly(data, first, 7, dft, scratch)
        else:
            _odd_butterfly(data, first, 9, dft, scratch)
