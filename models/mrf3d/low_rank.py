"""The proximal step of the locally-low-rank penalty (Cao 2022)."""

from __future__ import annotations

import numpy as np

from ..numerics.compiled import map_chunks


def soft_threshold_blocks(
    images: np.ndarray, threshold: float, block: int, shift: tuple[int, ...] = (0, 0, 0), n_threads: int = 1
) -> None:
    """Soft-threshold the singular values of each block of voxels, in place.

    Each block is taken as a matrix of (rank, voxels).

    Parameters
    ----------
    images
        (rank, X, Y, Z): complex coefficient images.
    threshold
        Subtracted from each singular value, down to 0.
    block
        The side of a cubic block, in voxels.
    shift
        The grid of blocks starts this many voxels before the images. Edge blocks are padded with zeros.
    n_threads
        Threads to use.
    """
    rank, _, ny, nz = images.shape
    slabs, rows, columns = (
        -(-(n + offset) // block) for n, offset in zip(images.shape[1:], shift, strict=True)
    )

    def threshold_slab(which: slice) -> None:
        start = which.start * block - shift[0]
        slab = images[:, max(start, 0) : start + block]
        depth = slab.shape[1]
        padded = np.zeros((rank, depth, rows * block, columns * block), images.dtype)
        inner = padded[:, :, shift[1] : shift[1] + ny, shift[2] : shift[2] + nz]
        inner[...] = slab
        tiles = padded.reshape(rank, depth, rows, block, columns, block).transpose(2, 4, 0, 1, 3, 5)
        matrices = tiles.reshape(rows * columns, rank, -1)
        # The small Gram matrix gives the singular vectors much faster than an SVD does. It squares the
        # condition number, so it needs double precision.
        precise = matrices.astype(np.complex128)
        squared_values, vectors = np.linalg.eigh(precise @ precise.conj().swapaxes(1, 2))
        gains = 1 - threshold / np.sqrt(np.maximum(squared_values, threshold**2))
        filters = (vectors * gains[:, None]) @ vectors.conj().swapaxes(1, 2)
        tiles[...] = (filters.astype(images.dtype) @ matrices).reshape(tiles.shape)
        slab[...] = inner

    if threshold > 0:
        map_chunks(threshold_slab, slabs, 1, n_threads)
