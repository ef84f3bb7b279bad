"""FFTs down the columns of a matrix, for convolution, at several times the speed of SciPy's.

They gain by working on whole vectors of columns, and by leaving the frequencies in a scrambled order.
A length is a power of two times 1, 3, 5, 7 or 9.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numba
import numpy as np

from ..numerics.compiled import kernel
from .lanes import LANES, load, store, times_i

_ODD_FACTORS = (1, 3, 5, 7, 9)
LARGEST_RADIX = max(_ODD_FACTORS)


class Butterflies(NamedTuple):
    """Rows of (radix, first row, step between rows), their twiddle factors, and the odd radix's DFT."""

    rows: np.ndarray
    twiddles: np.ndarray
    odd_dft: np.ndarray
    inverse: bool


def fast_size(least: int) -> int:
    """The shortest usable length of at least this that is whole vectors."""
    return min(odd * LANES << (-(-least // (odd * LANES)) - 1).bit_length() for odd in _ODD_FACTORS)


def _radices(size: int) -> list[int]:
    """The odd one comes last, where it needs no twiddle factors."""
    doublings = (size & -size).bit_length() - 1
    odd = size >> doublings
    return [4] * (doublings // 2) + [2] * (doublings % 2) + [odd] * (odd > 1)


def frequency_order(size: int) -> np.ndarray:
    """The frequency that each row holds after the forward transform."""
    return np.arange(size).reshape(_radices(size)[::-1]).T.ravel()


def plan_columns(size: int) -> tuple[Butterflies, Butterflies]:
    """The forward transform, by decimation in frequency, and its conjugate transpose."""

    def split(first: int, length: int, radices: list[int]) -> Iterator[tuple[int, int, int, int]]:
        if radices:
            step = length // radices[0]
            yield from ((radices[0], first + place, step, place) for place in range(step))
            # Depth first, so that the short transforms stay in the cache.
            for part in range(first, first + length, step):
                yield from split(part, step, radices[1:])

    table = np.array(list(split(0, size, _radices(size))))
    radix, _, step, place = table.T[..., None]
    twiddles = np.exp(-2j * np.pi * np.arange(1, 4) * place / step / radix).astype(np.complex64)
    rows, dft = table[:, :3].copy(), np.fft.fft(np.eye(table[-1, 0])).astype(np.complex64)
    backward = Butterflies(rows[::-1].copy(), twiddles[::-1].conj(), dft.conj(), True)
    return Butterflies(rows, twiddles, dft, False), backward


@numba.njit(inline="always")
def _odd_butterfly(data: np.ndarray, first: int, radix: int, dft: np.ndarray, spare: np.ndarray) -> None:
    """Rows j and radix - j share their cosines and sines, which halves the products."""
    width, half = data.shape[1], radix // 2
    for at in range(first, first + width, LANES):
        total = start = load(data, at)
        for j in range(1, half + 1):
            a, b = load(data, at + j * width), load(data, at + (radix - j) * width)
            store(spare, j * LANES, a + b)
            store(spare, (half + j) * LANES, times_i(a - b))
            total = total + (a + b)
        store(data, at, total)
        for i in range(1, half + 1):
            even = start + load(spare, LANES) * dft[i, 1].real
            odd = load(spare, (half + 1) * LANES) * dft[i, 1].imag
            for j in range(2, half + 1):
                even = even + load(spare, j * LANES) * dft[i, j].real
                odd = odd + load(spare, (half + j) * LANES) * dft[i, j].imag
            store(data, at + i * width, even + odd)
            store(data, at + (radix - i) * width, even - odd)


@kernel
def transform_columns(data: np.ndarray, plan: Butterflies, spare: np.ndarray) -> None:
    """Transform complex64 (size, whole vectors) in place. ``spare`` holds ``LARGEST_RADIX`` vectors."""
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
        # Each is spelt out, so that the compiler unrolls its loops.
        elif radix == 3:
            _odd_butterfly(data, first, 3, dft, spare)
        elif radix == 5:
            _odd_butterfly(data, first, 5, dft, spare)
        elif radix == 7:
            _odd_butterfly(data, first, 7, dft, spare)
        else:
            _odd_butterfly(data, first, 9, dft, spare)
