"""The encoding's normal operator as a convolution, whose cost does not depend on the number of samples."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft

from ..numerics.compiled import kernel, map_chunks
from .column_fft import (
    LARGEST_RADIX,
    Butterflies,
    fast_size,
    frequency_order,
    plan_columns,
    transform_columns,
)
from .fourier import Nufft, Sides, three
from .lanes import LANES, aligned, load, scaled, store, transpose

_PLANES_PER_TASK = 16
_LARGEST_INTEGER = np.iinfo(np.int16).max


def padded_shape(shape: Sides) -> tuple[int, ...]:
    """A grid on which convolution does not wrap."""
    return tuple(fast_size(2 * side - 1) for side in three(shape))


class ToeplitzNormal:
    """``adjoint(weights * forward(x))`` of an ``Encoding`` with this trajectory and real basis.

    Only the kernels exist on the padded grid: ``rank (rank + 1) / 2`` real ones, as 16-bit integers. Images
    are padded along one axis, then along the other two a plane at a time, which also spares the transforms
    of empty rows.
    """

    def __init__(
        self,
        trajectory: np.ndarray,
        basis: np.ndarray,
        weights: np.ndarray,
        shape: Sides,
        n_threads: int = 1,
        progress: Callable[[float, float], None] = lambda done, total: None,
    ) -> None:
        rank, sizes = basis.shape[-1], padded_shape(shape)
        rows, columns = np.triu_indices(rank)
        self._pairs = np.empty((rank, rank), np.int64)
        self._pairs[rows, columns] = self._pairs[columns, rows] = np.arange(len(rows))
        # In the order in which they are read.
        self._kernels = np.empty((sizes[1], sizes[0] // LANES, sizes[2], len(rows), LANES), np.int16)
        self._shape = three(shape)
        self._plans, self._n_threads = tuple(map(plan_columns, sizes)), n_threads
        nufft = Nufft(trajectory, tuple(2 * side - 1 for side in self._shape), n_threads)
        products = np.moveaxis(basis[..., rows] * basis[..., columns], -1, 0)[..., None]
        self._units = np.empty(len(rows), np.float32)
        for pair in np.array_split(np.arange(len(rows)), range(2, len(rows), 2)):
            # Real weights have a real kernel, so one complex transform makes two.
            factor = sum(products[n] * part for n, part in zip(pair, (1, 1j), strict=False))
            spectrum = _spectrum(nufft.adjoint(weights * factor), sizes, n_threads)
            parts = spectrum.view(np.float32).reshape(*sizes, 2)
            self._units[pair] = unit = float(max(parts.max(), -parts.min())) / _LARGEST_INTEGER or 1.0
            _quantise(parts, *map(frequency_order, sizes), 1 / unit, pair, self._kernels)
            del spectrum, parts
            progress(pair[-1] + 1, len(rows))
        self._units /= math.prod(sizes)

    def __call__(self, coefficients: np.ndarray, coil_maps: np.ndarray) -> np.ndarray:
        """Apply the operator to complex64 images (rank, X, Y, Z)."""
        # The kernels check no index.
        assert coefficients.shape == (len(self._pairs), *self._shape) and coil_maps.shape[1:] == self._shape
        rank, nx, _, nz = coefficients.shape
        size_y, tiles_x, size_z = self._kernels.shape[:3]
        width = -(-nz // LANES) * LANES
        result, work = np.zeros_like(coefficients), aligned(rank, nx, size_y, width)

        def expand(coil_map: np.ndarray, part: slice) -> None:
            _expand(coefficients, coil_map, work, part.start, part.stop, self._plans[1][0])

        def convolve(part: slice) -> None:
            buffers = aligned(rank, tiles_x * LANES, width), aligned(size_z, rank * LANES)
            mixing = self._kernels, self._pairs, self._units
            _convolve(work, part.start, part.stop, *buffers, mixing, self._plans[0], self._plans[2])

        def collect(coil_map: np.ndarray, part: slice) -> None:
            _collect(result, coil_map, work, part.start, part.stop, self._plans[1][1])

        for coil_map in coil_maps:
            # A view of a file is read-only, for which the kernels would be compiled again.
            writable = np.array(coil_map, np.complex64)
            map_chunks(partial(expand, writable), nx, _PLANES_PER_TASK, self._n_threads)
            map_chunks(convolve, size_y, _PLANES_PER_TASK, self._n_threads)
            map_chunks(partial(collect, writable), nx, _PLANES_PER_TASK, self._n_threads)
        return result


def _spectrum(spread: np.ndarray, sizes: tuple[int, ...], n_threads: int) -> np.ndarray:
    padded = np.zeros(sizes, np.complex64)
    lags = [np.arange(side) - side // 2 for side in spread.shape]
    for lag, plane in zip(lags[0], spread, strict=True):
        padded[lag][np.ix_(*lags[1:])] = plane
    return fft.fftn(padded, overwrite_x=True, workers=n_threads)


@kernel
def _quantise(
    parts: np.ndarray,
    xs: np.ndarray,
    ys: np.ndarray,
    zs: np.ndarray,
    gain: float,
    pair: np.ndarray,
    out: np.ndarray,
) -> None:
    for y in range(len(ys)):
        for x in range(len(xs)):
            row, tile = parts[xs[x], ys[y]], out[y, x // LANES]
            for z in range(len(zs)):
                for n in range(len(pair)):
                    tile[z, pair[n], x % LANES] = np.rint(row[zs[z], n] * gain)


@kernel
def _expand(
    images: np.ndarray, coil_map: np.ndarray, work: np.ndarray, start: int, stop: int, plan: Butterflies
) -> None:
    """Weight by the coil, pad, and transform along y."""
    rank, _, ny, nz = images.shape
    spare = np.empty(LARGEST_RADIX * LANES, np.complex64)
    for x in range(start, stop):
        for r in range(rank):
            plane = work[r, x]
            plane.fill(0)
            for y in range(ny):
                for z in range(nz):
                    plane[y, z] = images[r, x, y, z] * coil_map[x, y, z]
            transform_columns(plane, plan, spare)


@kernel
def _collect(
    images: np.ndarray, coil_map: np.ndarray, work: np.ndarray, start: int, stop: int, plan: Butterflies
) -> None:
    """Add the conjugate transpose of ``_expand`` to the images."""
    rank, _, ny, nz = images.shape
    spare = np.empty(LARGEST_RADIX * LANES, np.complex64)
    for x in range(start, stop):
        for r in range(rank):
            plane = work[r, x]
            transform_columns(plane, plan, spare)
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
    """For each frequency along y: transform along x and z, multiply by each point's matrix, and go back."""
    rank, nx, size_y, width = work.shape
    size_x, (kernels, pairs, units) = planes.shape[1], mixing
    spare = np.empty(max(LARGEST_RADIX, rank) * LANES, np.complex64)
    for y in range(start, stop):
        for r in range(rank):
            planes[r, nx:].fill(0)
            for x in range(nx):
                source, target = ((r * nx + x) * size_y + y) * width, (r * size_x + x) * width
                for z in range(0, width, LANES):
                    store(planes, target + z, load(work, source + z))
            transform_columns(planes[r], along_x[0], spare)
        for x in range(0, size_x, LANES):
            # A few rows at a time become the columns of a tile, which stays in the cache.
            tile[width:].fill(0)
            for r in range(rank):
                for z in range(0, width, LANES):
                    at = (r * size_x + x) * width + z
                    transpose(planes, at, width, tile, (z * rank + r) * LANES, rank * LANES)
            transform_columns(tile, along_z[0], spare)
            _mix(tile, kernels[y, x // LANES], pairs, units, spare)
            transform_columns(tile, along_z[1], spare)
            for r in range(rank):
                for z in range(0, width, LANES):
                    at = (r * size_x + x) * width + z
                    transpose(tile, (z * rank + r) * LANES, rank * LANES, planes, at, width)
        for r in range(rank):
            transform_columns(planes[r], along_x[1], spare)
            for x in range(nx):
                source, target = (r * size_x + x) * width, ((r * nx + x) * size_y + y) * width
                for z in range(0, width, LANES):
                    store(work, target + z, load(planes, source + z))


@kernel
def _mix(
    tile: np.ndarray, factors: np.ndarray, pairs: np.ndarray, units: np.ndarray, spare: np.ndarray
) -> None:
    rank = len(pairs)
    for z in range(len(tile)):
        at, row = z * rank * LANES, z * len(units)
        for j in range(rank):
            store(spare, j * LANES, load(tile, at + j * LANES))
        for i in range(rank):
            total = scaled(factors, (row + pairs[i, 0]) * LANES, load(spare, 0)) * units[pairs[i, 0]]
            for j in range(1, rank):
                pair = pairs[i, j]
                total = total + scaled(factors, (row + pair) * LANES, load(spare, j * LANES)) * units[pair]
            store(tile, at + i * LANES, total)
