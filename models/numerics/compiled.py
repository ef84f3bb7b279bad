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
# Reordering lets loops vectorise; infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}
_IMAGE_THREADS = ContextVar("image_threads", default=1)
_VALUES_A_THREAD = 100_000  # fewer take less time than starting one


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache on disk if any cache folder can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def map_chunks(
    function: Callable[[slice], Result], n_items: int, chunk_size: int, n_threads: int = 1
) -> list[Result]:
    """Call ``function`` on consecutive slices. They never depend on ``n_threads``, so neither do results."""
    chunks = [slice(start, min(start + chunk_size, n_items)) for start in range(0, n_items, chunk_size)]
    if n_threads <= 1 or len(chunks) <= 1:
        return [function(chunk) for chunk in chunks]
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(function, chunks))


@contextmanager
def image_threads(count: int) -> Iterator[None]:
    """Let the filters and interpolations that this thread calls use so many. No result depends on it."""
    token = _IMAGE_THREADS.set(count)
    try:
        yield
    finally:
        _IMAGE_THREADS.reset(token)


def fill_in_parallel(fill: Callable[[slice], None], result: np.ndarray) -> None:
    """Have ``fill`` compute parts of a result's first axis, on the threads that ``image_threads`` allows."""
    count = min(_IMAGE_THREADS.get(), result.size // _VALUES_A_THREAD + 1)
    map_chunks(fill, len(result), -(-len(result) // count) or 1, count)


def each(function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """A function's result for each item, on the threads that ``image_threads`` allows."""
    return map_chunks(lambda part: function(items[part.start]), len(items), 1, _IMAGE_THREADS.get())
