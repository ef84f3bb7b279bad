"""Coil sensitivities from the centre of the scan's own k-space, by ESPIRiT (Uecker 2014)."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from ...errors import InputError
from .density import density_weights
from .fista import FistaState, fista_step
from .fourier import Nufft, grid_radius, to_image, to_spectrum
from .grid import Grid
from .toeplitz import ToeplitzNormal

_CALIBRATION_SIZE = 28
_CALIBRATION_ITERATIONS = 12
_KERNEL_SIZE = 5
_SINGULAR_VALUE_FLOOR = 0.02
_EIGENVALUE_FLOOR = 0.8
_SIGNAL_FLOOR, _CLEAR_OF_FLOOR = 0.04, 3
# Sensitivities are smooth, so the eigenproblems are solved on a grid of at most this size.
_MAP_SIZE = 40
_PHASE_WIDTH = 2.0


def estimate_coil_maps(
    kspace: np.ndarray, trajectory: np.ndarray, contrast: np.ndarray, grid: Grid
) -> tuple[np.ndarray, Grid]:
    """Maps (coils, X, Y, Z) of unit norm over the coils and zero where there is no object, and their grid.

    That is the least part of ``grid`` that holds the object. ``contrast`` (groups, TRs) is the time course
    that most of the signal follows: the first basis function.
    """
    calibration = _calibration_spectra(kspace, trajectory, contrast, grid.shape)
    size = min(max(grid.shape), _MAP_SIZE)
    values, maps = _leading_eigenvectors(_signal_correlations(calibration), size)
    # An eigenvector's phase is arbitrary. That of a blurred image is smooth, so can be interpolated.
    window = np.exp(-0.5 * (grid_radius(calibration.shape[-1]) / _PHASE_WIDTH) ** 2)
    blurred = to_image(_pad(calibration * window, size))
    maps *= np.exp(1j * np.angle((maps.conj() * blurred).sum(axis=0)))
    support = (_interpolate(values, grid.shape) > _EIGENVALUE_FLOOR) & _near_signal(calibration, grid.shape)
    if not support.any():
        raise InputError("No object shows in the data. Check that the trajectory belongs to this k-space.")
    (box,) = ndimage.find_objects(support.view(np.uint8))
    result = np.empty((len(maps), *support[box].shape), np.complex64)
    for fine, coarse in zip(result, maps, strict=True):
        fine[...] = _interpolate(coarse, grid.shape)[box]
    norm = np.sqrt(sum(np.abs(coil_map) ** 2 for coil_map in result))
    result *= support[box] / np.maximum(norm, 1e-6)
    return result, grid.cropped(box)


def support_of(coil_maps: np.ndarray) -> np.ndarray:
    """The voxels that may hold the object."""
    return np.logical_or.reduce(coil_maps != 0)


def _near_signal(calibration: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The object with a margin of blur. With few coils, the eigenvalues alone leave most of the air in."""
    size = calibration.shape[-1]
    window = np.cos(np.pi * np.minimum(grid_radius(size) / size, 0.5)) ** 2
    image = np.linalg.norm(to_image(_pad(calibration * window, 2 * size)), axis=0).astype(np.float32)
    floor = _SIGNAL_FLOOR * np.median(image[image > image.mean()])
    near = ndimage.binary_propagation(image > _CLEAR_OF_FLOOR * floor, mask=image > floor)
    # Faint islands are aliasing. Hollows are kept, since a tissue may have little of this contrast.
    image = np.where(ndimage.binary_fill_holes(near), np.maximum(image, 1.5 * floor), 0).astype(np.float32)
    return _interpolate(image, shape) > floor


def _calibration_spectra(
    kspace: np.ndarray, trajectory: np.ndarray, contrast: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Each coil's Cartesian k-space within a central sphere, fitted to the samples there."""
    size = min(*shape, _CALIBRATION_SIZE)
    points = trajectory * (np.array(shape, np.float32) / size)[:, None, None, None]
    central = np.linalg.norm(points, axis=0) <= 0.5
    points = points[:, central]
    course = np.broadcast_to(contrast[..., None], central.shape)[central]
    weights = density_weights(points, size, course**2 + 0.01 * np.mean(course**2))
    nufft = Nufft(points, size)
    toeplitz = ToeplitzNormal(points, np.ones((1, 1), np.float32), weights * course**2, size)
    normal = partial(toeplitz, coil_maps=np.ones((1, size, size, size), np.complex64))
    images = []
    for samples in kspace:
        target = nufft.adjoint(samples[central] * weights * course)[None]
        state = FistaState.at_zero(target)
        for _ in range(_CALIBRATION_ITERATIONS):
            fista_step(state, normal, target)
        images.append(state.estimate[0])
    return to_spectrum(np.array(images)).astype(np.complex64)


def _signal_correlations(calibration: np.ndarray) -> np.ndarray:
    """The projection onto the span of k-space patches, as a convolution: (coils, coils, lags x 3)."""
    n_coils, size = calibration.shape[:2]
    width = min(_KERNEL_SIZE, size // 4)
    window = (width,) * 3
    sampled = sliding_window_view(grid_radius(size) < size / 2, window).all(axis=(3, 4, 5))
    patches = np.moveaxis(sliding_window_view(calibration, window, axis=(1, 2, 3)), 0, 3)[sampled]
    patches = patches.reshape(len(patches), -1)
    energies, vectors = linalg.eigh(patches.T @ patches.conj())
    signal = vectors[:, energies > _SINGULAR_VALUE_FLOOR**2 * energies[-1]]
    projection = (signal @ signal.conj().T).reshape(n_coils, *window, n_coils, *window)
    lags = np.zeros((n_coils, n_coils, *(2 * width - 1,) * 3), np.complex64)
    for offset in np.ndindex(window):
        shifted = tuple(slice(width - 1 - step, 2 * width - 1 - step) for step in offset)
        lags[:, :, *shifted] += np.moveaxis(projection[..., *offset], -1, 1)
    return lags / width**3


def _leading_eigenvectors(lags: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The convolution is a small matrix at each voxel; inside the object its top eigenvalue is 1."""
    n_coils, width = lags.shape[1:3]
    phases = np.outer(np.arange(size) - size // 2, np.arange(width) - width // 2) / size
    waves = np.exp(2j * np.pi * phases).astype(np.complex64)
    values, maps = np.empty((size,) * 3, np.float32), np.empty((n_coils, size, size, size), np.complex64)
    for index, wave in enumerate(waves):
        plane = waves @ np.tensordot(lags, wave, (2, 0)) @ waves.T
        eigenvalues, vectors = np.linalg.eigh(plane.transpose(2, 3, 0, 1))
        values[index], maps[:, index] = eigenvalues[..., -1], np.moveaxis(vectors[..., -1], -1, 0)
    return values, maps


def _pad(spectra: np.ndarray, size: int) -> np.ndarray:
    before = size // 2 - spectra.shape[-1] // 2
    return np.pad(spectra, [(0, 0)] + [(before, size - spectra.shape[-1] - before)] * 3)


def _interpolate(volume: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Cubic splines from a cube onto another grid over the same field of view, one axis at a time."""
    size = len(volume)
    for side in shape:
        positions = (np.arange(side) - side // 2) * size / side + size // 2
        splines = [ndimage.map_coordinates(row, [positions], mode="grid-wrap") for row in np.eye(size)]
        volume = np.tensordot(volume, np.array(splines, volume.dtype), (0, 0))
    return volume
