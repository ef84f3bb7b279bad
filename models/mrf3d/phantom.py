"""A brain to simulate, with smooth coil sensitivities and fields. Positions are fractions of the FOV."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.resampling import resample
from .protocol import centred_affine

# Grey matter, white matter, CSF and a lesion at 3 T.
T1 = np.array([1.36, 0.86, 4.0, 1.8])
T2 = np.array([0.082, 0.06, 1.5, 0.14])
PD = np.array([0.8, 0.7, 1.0, 0.9])
# Off centre along every axis, so that any flip or swap of axes shows.
LESION_CENTRE = (-0.14, 0.2, 0.08)
_LESION_RADIUS = 0.06
_HEAD_FOV = 220.0


@dataclass(frozen=True)
class Phantom:
    """Tissue fractions (4, n, n, n), and optionally the offset in Hz and the relative flip angle.

    ``at_equilibrium`` is false if dummy groups were played before the recorded ones.
    """

    fractions: np.ndarray
    b0: np.ndarray | None = None
    b1: np.ndarray | None = None
    at_equilibrium: bool = True


def brain_fractions(tissues: np.ndarray, affine: np.ndarray, size: int) -> np.ndarray:
    """Centre grey, white and CSF probabilities (x, y, z, 3) in a cube, and add the lesion."""
    voxels = np.argwhere(tissues.sum(axis=-1) > 0.5)
    target = centred_affine(size, _HEAD_FOV)
    target[:, 3] += affine @ [*(voxels.min(axis=0) + voxels.max(axis=0)) / 2, 1] - [0, 0, 0, 1]
    healthy = np.array(
        [resample(tissues[..., n], affine, (size,) * 3, target, average=True) for n in range(3)]
    )
    lesion = np.clip((_LESION_RADIUS - _distance(size, LESION_CENTRE)) * size + 0.5, 0, 1)
    return np.concatenate([healthy * (1 - lesion), lesion[None]])


def coil_sensitivities(n_coils: int, size: int) -> np.ndarray:
    """Small loops spread over a sphere around the head, scaled to unit norm over the coils."""
    maps = np.empty((n_coils, size, size, size), np.complex64)
    for index, coil_map in enumerate(maps):
        height, azimuth = 1 - (2 * index + 1) / n_coils, index * np.pi * (3 - 5**0.5)
        ring = (1 - height**2) ** 0.5
        distance = _distance(size, 0.6 * np.array([ring * np.cos(azimuth), ring * np.sin(azimuth), height]))
        coil_map[...] = (0.3**2 + distance**2) ** -1.5 * np.exp(1j * (float(azimuth) + 3 * distance))
    maps /= np.sqrt(sum(np.abs(coil_map) ** 2 for coil_map in maps))
    return maps


def b0_field(size: int, peak: float) -> np.ndarray:
    """Hz: up to ``peak`` at the front of the brain, and down to half as much below zero at the back."""
    front, back = _distance(size, (0.03, 0.25, -0.05)), _distance(size, (0.1, -0.25, 0.0))
    return peak * (np.exp(-0.5 * (front / 0.15) ** 2) - 0.5 * np.exp(-0.5 * (back / 0.15) ** 2))


def b1_field(size: int, variation: float) -> np.ndarray:
    """Relative flip angle: ``1 + variation`` near the centre, falling towards ``1 - variation``."""
    return 1 + variation * (2 * np.exp(-0.5 * (_distance(size, (0.04, -0.02, 0.0)) / 0.2) ** 2) - 1)


def _distance(size: int, centre: tuple[float, ...] | np.ndarray) -> np.ndarray:
    x, y, z = (((np.arange(size) - size // 2) / size - at).astype(np.float32) ** 2 for at in centre)
    return np.sqrt(x[:, None, None] + y[:, None] + z)
