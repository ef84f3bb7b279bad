"""Compiled kernels, and running them on several threads."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba

Result = TypeVar("Result")
# Reordering lets loops vectorise; infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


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
