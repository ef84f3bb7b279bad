"""The proximal step of the locally-low-rank penalty."""

from __future__ import annotations

import numpy as np

from ..numerics.compiled import map_chunks


def shrink_blocks(
    images: np.ndarray, threshold: float, block: int, shift: tuple[int, ...] = (0, 0, 0), n_threads: int = 1
) -> None:
    """Lower the singular values of every block of images (rank, X, Y, Z) by ``threshold``, in place.

    The grid of blocks starts ``shift`` voxels before the images, and is padded with zeros.
    """
    rank, _, ny, nz = images.shape
    slabs, rows, columns = (
        -(-(n + offset) // block) for n, offset in zip(images.shape[1:], shift, strict=True)
    )

    def shrink_slab(which: slice) -> None:
        start = which.start * block - shift[0]
        slab = images[:, max(start, 0) : start + block]
        depth = slab.shape[1]
        padded = np.zeros((rank, depth, rows * block, columns * block), images.dtype)
        inner = padded[:, :, shift[1] : shift[1] + ny, shift[2] : shift[2] + nz]
        inner[...] = slab
        tiles = padded.reshape(rank, depth, rows, block, columns, block).transpose(2, 4, 0, 1, 3, 5)
        matrices = tiles.reshape(rows * columns, rank, -1)
        # The small Gram matrix gives the singular vectors far faster than an SVD; squaring needs doubles.
        wide = matrices.astype(np.complex128)
        squares, vectors = np.linalg.eigh(wide @ wide.conj().swapaxes(1, 2))
        gains = 1 - threshold / np.sqrt(np.maximum(squares, threshold**2))
        filters = (vectors * gains[:, None]) @ vectors.conj().swapaxes(1, 2)
        tiles[...] = (filters.astype(images.dtype) @ matrices).reshape(tiles.shape)
        slab[...] = inner

    if threshold > 0:
        map_chunks(shrink_slab, slabs, 1, n_threads)
