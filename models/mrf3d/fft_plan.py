"""Lengths and butterfly tables of the vectorised mixed-radix FFT that ``llvm_fft`` executes.

A length is a multiple of ``LANES``, and a power of two times 1, 3, 5, 7 or 9. The forward transform leaves
the frequencies in digit-reversed order. That saves a permutation, and does no harm to a convolution.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

LANES = 8  # complex numbers that the vectorised FFT handles with one instruction
_ODD_FACTORS = (1, 3, 5, 7, 9)
LARGEST_RADIX = max(_ODD_FACTORS)


class Butterflies(NamedTuple):
    """The butterflies of one FFT, in the order of execution.

    Attributes
    ----------
    rows
        (butterflies, 3): each one's radix, its first row, and the step between its rows.
    twiddles
        (butterflies, 3): each one's twiddle factors.
    odd_dft
        The DFT matrix of the last radix, used if that is odd.
    inverse
        Whether this is the unnormalised inverse transform.
    """

    rows: np.ndarray
    twiddles: np.ndarray
    odd_dft: np.ndarray
    inverse: bool


def fast_size(least: int) -> int:
    """Return the smallest supported FFT length that is at least ``least``."""
    return min(odd * LANES << (-(-least // (odd * LANES)) - 1).bit_length() for odd in _ODD_FACTORS)


def _radices(size: int) -> list[int]:
    """Factor a length into radices. An odd radix comes last, where it needs no twiddle factors."""
    doublings = (size & -size).bit_length() - 1
    odd = size >> doublings
    radices = [4] * (doublings // 2)
    if doublings % 2:
        radices.append(2)
    if odd > 1:
        radices.append(odd)
    return radices


def frequency_order(size: int) -> np.ndarray:
    """Return the index of the frequency that each row holds after the forward transform."""
    return np.arange(size).reshape(_radices(size)[::-1]).T.ravel()


def plan_columns(size: int) -> tuple[Butterflies, Butterflies]:
    """Plan the forward FFT of length ``size`` by decimation in frequency, and its conjugate transpose."""

    def split(first: int, length: int, radices: list[int]) -> Iterator[tuple[int, int, int, int]]:
        """Yield (radix, first row, step, twiddle index) of each butterfly within these rows."""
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
