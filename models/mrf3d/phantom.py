"""A digital brain phantom with smooth coil sensitivities, B0 and B1.

Positions and lengths are fractions of the field of view, from its centre. ``size`` is the number of voxels
along each side of a cubic image.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.resampling import resample
from .grid import centred_affine

# Each array holds grey matter, white matter, CSF and a lesion, at 3 T.
T1 = np.array([1.36, 0.86, 4.0, 1.8])  # s
T2 = np.array([0.082, 0.06, 1.5, 0.14])  # s
PD = np.array([0.8, 0.7, 1.0, 0.9])  # relative to CSF
# The lesion is off centre along every axis, so that a flip or a swap of axes can be detected.
LESION_CENTRE = (-0.14, 0.2, 0.08)
_LESION_RADIUS = 0.06
_HEAD_FOV_MM = 220.0  # the cube of the template that is scaled to fill the simulated field of view


@dataclass(frozen=True)
class Phantom:
    """The object of a simulated scan.

    Attributes
    ----------
    fractions
        (4, n, n, n): the volume fractions of grey matter, white matter, CSF and lesion.
    b0, b1
        (n, n, n): the frequency offset in Hz, and the actual flip angle over the nominal one. None is ideal.
    at_equilibrium
        False if dummy groups were played before the recorded ones.
    """

    fractions: np.ndarray
    b0: np.ndarray | None = None
    b1: np.ndarray | None = None
    at_equilibrium: bool = True


def brain_fractions(tissues: np.ndarray, affine: np.ndarray, size: int) -> np.ndarray:
    """Centre a brain in a cube and add the lesion; return the fractions (4, size, size, size).

    ``tissues`` holds the probabilities (X, Y, Z, 3) of grey matter, white matter and CSF, on ``affine``.
    """
    voxels = np.argwhere(tissues.sum(axis=-1) > 0.5)
    target = centred_affine(size, _HEAD_FOV_MM)
    target[:, 3] += affine @ [*(voxels.min(axis=0) + voxels.max(axis=0)) / 2, 1] - [0, 0, 0, 1]
    healthy = np.array(
        [resample(tissues[..., n], affine, (size,) * 3, target, average=True) for n in range(3)]
    )
    lesion = np.clip((_LESION_RADIUS - _distance(size, LESION_CENTRE)) * size + 0.5, 0, 1)
    return np.concatenate([healthy * (1 - lesion), lesion[None]])


def coil_sensitivities(n_coils: int, size: int) -> np.ndarray:
    """Return the sensitivities (coils, X, Y, Z) of small loops around the head, at unit norm over coils."""
    maps = np.empty((n_coils, size, size, size), np.complex64)
    for index, coil_map in enumerate(maps):
        # A Fibonacci lattice spreads any number of loops evenly over a sphere.
        height, azimuth = 1 - (2 * index + 1) / n_coils, index * np.pi * (3 - 5**0.5)
        ring = (1 - height**2) ** 0.5
        distance = _distance(size, 0.6 * np.array([ring * np.cos(azimuth), ring * np.sin(azimuth), height]))
        coil_map[...] = (0.3**2 + distance**2) ** -1.5 * np.exp(1j * (float(azimuth) + 3 * distance))
    maps /= np.sqrt(sum(np.abs(coil_map) ** 2 for coil_map in maps))
    return maps


def b0_field(size: int, peak: float) -> np.ndarray:
    """Return a B0 map in Hz, with about ``peak`` at the front of the brain and ``-peak / 2`` at the back."""
    front, back = _distance(size, (0.03, 0.25, -0.05)), _distance(size, (0.1, -0.25, 0.0))
    return peak * (np.exp(-0.5 * (front / 0.15) ** 2) - 0.5 * np.exp(-0.5 * (back / 0.15) ** 2))


def b1_field(size: int, variation: float) -> np.ndarray:
    """Return a B1 map that is ``1 + variation`` near the centre, and falls towards ``1 - variation``."""
    return 1 + variation * (2 * np.exp(-0.5 * (_distance(size, (0.04, -0.02, 0.0)) / 0.2) ** 2) - 1)


def _distance(size: int, centre: tuple[float, ...] | np.ndarray) -> np.ndarray:
    """Return a cube that holds each voxel's distance from ``centre``, as a fraction of the field of view."""
    x, y, z = (((np.arange(size) - size // 2) / size - at).astype(np.float32) ** 2 for at in centre)
    return np.sqrt(x[:, None, None] + y[:, None] + z)
