"""Compiled kernels, and running them on several threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numba
import numpy as np

Result = TypeVar("Result")
# These fastmath flags let LLVM reorder sums and vectorize loops, but keep the meaning of infinity and NaN.
_NUMBA_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}
_IMAGE_THREADS = ContextVar("image_threads", default=1)
_MIN_VALUES_PER_THREAD = 100_000  # with fewer, starting a thread costs more time than it saves


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function with numba on first use, and cache it on disk if a cache folder is writable."""
    try:
        return numba.njit(cache=True, **_NUMBA_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_NUMBA_OPTIONS)(function)


def map_chunks(
    function: Callable[[slice], Result], n_items: int, chunk_size: int, n_threads: int = 1
) -> list[Result]:
    """Call a function on consecutive slices of ``range(n_items)``, and return its results in order.

    Parameters
    ----------
    function
        Takes one slice. It runs in parallel only while it releases the GIL, as NumPy and our kernels do.
    n_items
        The number of items to divide into slices.
    chunk_size
        Items in each slice. The slices do not depend on ``n_threads``, so neither do the results.
    n_threads
        The largest number of threads to use.
    """
    chunks = [slice(start, min(start + chunk_size, n_items)) for start in range(0, n_items, chunk_size)]
    if n_threads <= 1 or len(chunks) <= 1:
        return [function(chunk) for chunk in chunks]
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(function, chunks))


@contextmanager
def image_threads(count: int) -> Iterator[None]:
    """Set the number of threads that filters, interpolation and registration use within a ``with`` block.

    The setting applies only to calls from the current thread. It changes no result.
    """
    token = _IMAGE_THREADS.set(count)
    try:
        yield
    finally:
        _IMAGE_THREADS.reset(token)


def fill_in_parallel(fill: Callable[[slice], None], result: np.ndarray) -> None:
    """Split the first axis of ``result`` among the threads, and call ``fill`` with each thread's slice.

    ``fill`` must write ``result[slice]`` itself. ``image_threads`` sets the number of threads.
    """
    count = min(_IMAGE_THREADS.get(), result.size // _MIN_VALUES_PER_THREAD + 1)
    map_chunks(fill, len(result), -(-len(result) // count) or 1, count)


def map_in_parallel(function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """Return ``[function(item) for item in items]``, using the threads that ``image_threads`` allows."""
    return map_chunks(lambda part: function(items[part.start]), len(items), 1, _IMAGE_THREADS.get())
