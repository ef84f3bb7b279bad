"""The encoding operator: coefficient images, through the basis and the coils, to k-space."""

from __future__ import annotations

import numpy as np

from .fourier import Nufft
from .readout_path import phase_ramp


class Encoding:
    """``basis`` is (groups, TRs, rank) or (groups, TRs, samples, rank); ``coil_maps``, (coils, X, Y, Z).

    The images' middle voxel lies ``centre`` voxels from the origin.
    """

    def __init__(
        self,
        trajectory: np.ndarray,
        basis: np.ndarray,
        coil_maps: np.ndarray,
        n_threads: int = 1,
        centre: tuple[int, ...] = (0, 0, 0),
    ) -> None:
        self._nufft = Nufft(trajectory, coil_maps.shape[1:], n_threads)
        self._ramp = phase_ramp(trajectory, centre) if any(centre) else np.complex64(1)
        self._functions = np.moveaxis(basis[:, :, None] if basis.ndim == 3 else basis, -1, 0)
        self._coil_maps = coil_maps

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        """K-space of images (rank, X, Y, Z)."""
        kspace = np.zeros((len(self._coil_maps), *self._nufft.shape), np.complex64)
        for samples, coil_map in zip(kspace, self._coil_maps, strict=True):
            for function, image in zip(self._functions, coefficients, strict=True):
                samples += function * self._nufft.forward(coil_map * image)
        kspace *= self._ramp.conj()
        return kspace

    def adjoint(self, kspace: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """The conjugate transpose of ``forward``, applied to ``weights * kspace`` one coil at a time."""
        images = np.zeros((len(self._functions), *self._coil_maps.shape[1:]), np.complex64)
        for samples, coil_map in zip(kspace, self._coil_maps, strict=True):
            weighted, conjugate = samples * weights * self._ramp, coil_map.conj()
            for function, image in zip(self._functions, images, strict=True):
                image += conjugate * self._nufft.adjoint(function * weighted)
        return images
