"""Rigid transforms as six parameters: translations in mm, then a rotation vector in radians."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

PARAMETER_NAMES = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
HEAD_RADIUS_MM = 50.0  # converts a rotation in radians to a displacement (Power 2012)


def rigid_matrices(parameters: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Convert (..., 6) parameters to (..., 4, 4) matrices that rotate about ``centre``, then translate."""
    rotations = Rotation.from_rotvec(parameters[..., 3:]).as_matrix()
    matrices = np.zeros((*parameters.shape[:-1], 4, 4))
    matrices[..., :3, :3] = rotations
    matrices[..., :3, 3] = parameters[..., :3] + centre - rotations @ centre
    matrices[..., 3, 3] = 1
    return matrices


def rigid_parameters(matrices: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Convert (..., 4, 4) rigid matrices to (..., 6) parameters, for rotations about ``centre``."""
    rotations = matrices[..., :3, :3]
    shifts = matrices[..., :3, 3] + rotations @ centre - centre
    return np.concatenate([shifts, Rotation.from_matrix(rotations).as_rotvec()], axis=-1)


def framewise_displacement(parameters: np.ndarray, radius_mm: float = HEAD_RADIUS_MM) -> np.ndarray:
    """Return each volume's framewise displacement in mm (Power 2012), from (N, 6) parameters.

    It is the sum of the absolute changes since the previous volume, with rotations taken as arcs on a sphere
    of ``radius_mm``. The first volume gets 0.
    """
    steps = np.abs(np.diff(parameters, axis=0, prepend=parameters[:1]))
    return steps[:, :3].sum(axis=1) + radius_mm * steps[:, 3:].sum(axis=1)


def grid_centre(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """Return the centre of a grid's field of view, in world coordinates."""
    return affine[:3, :3] @ ((np.array(shape[:3]) - 1) / 2) + affine[:3, 3]
