"""Where the samples really lay in k-space, given a gradient delay and the head's position in each group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

# Samples.
LONGEST_DELAY = 20.0
# The usual radius at which a rotation of the head is stated as a distance (Power 2012).
_HEAD_RADIUS_MM = 50.0
_STARTS_AT_CENTRE = 1e-3


def along_readout(trajectory: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The trajectory at fractional sample numbers. One that starts at the centre has rested there before."""
    count, reach = trajectory.shape[-1], np.abs(trajectory[:, 0]).max()
    rested = np.abs(trajectory[..., 0]).max() < _STARTS_AT_CENTRE * reach
    # Beyond the ends it runs straight on, since a cubic soon strays.
    inside = np.clip(samples, 0, count - 1)
    beyond = (np.maximum(samples, 0) if rested else samples) - inside
    result = np.empty((*trajectory.shape[:-1], len(samples)), np.float32)
    for group in range(trajectory.shape[1]):
        spline = CubicSpline(np.arange(count), trajectory[:, group], axis=-1)
        result[:, group] = spline(inside) + beyond * spline(inside, 1)
    return result


def delayed(trajectory: np.ndarray, delay: float) -> np.ndarray:
    """The trajectory of gradients that lag the receiver by ``delay`` samples."""
    return along_readout(trajectory, np.arange(trajectory.shape[-1]) - delay) if delay else trajectory


def axis_parts(pose: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """For each of the scanner's axes, the matrix that picks its part of a trajectory in cycles per voxel."""
    axes = pose[:3, :3]
    return ((axes * spacing)[:, :, None] * (axes / spacing)[:, None]).astype(np.float32)


def delayed_by_axis(
    trajectory: np.ndarray, samples: np.ndarray, delays: np.ndarray, parts: np.ndarray
) -> np.ndarray:
    """The trajectory at these samples, given one delay or one for each of ``axis_parts``."""
    if len(delays) == 1:
        return along_readout(trajectory, samples - delays[0])
    lagging = (along_readout(trajectory, samples - delay) for delay in delays)
    return np.sum([np.tensordot(part, path, 1) for part, path in zip(parts, lagging, strict=True)], axis=0)


def phase_ramp(trajectory: np.ndarray, shift: ArrayLike) -> np.ndarray:
    """Each sample's factor that brings the point ``shift``, in the trajectory's units, to the origin."""
    angles = np.tensordot(2 * np.pi * np.asarray(shift, np.float32), trajectory, 1)
    return np.cos(angles) + 1j * np.sin(angles)


@dataclass(frozen=True)
class HeadMotion:
    """Each group's rotation about the middle of the FOV, and its shifts (groups, 3) in mm."""

    rotations: Rotation
    shifts: np.ndarray

    @classmethod
    def still(cls, n_groups: int) -> HeadMotion:
        """No motion."""
        return cls(Rotation.identity(n_groups), np.zeros((n_groups, 3)))

    @property
    def displacements(self) -> np.ndarray:
        """Each group's shift plus the arc of its rotation on the head, in mm."""
        return np.linalg.norm(self.shifts, axis=1) + _HEAD_RADIUS_MM * self.rotations.magnitude()

    def followed_by(self, other: HeadMotion) -> HeadMotion:
        """The sum of this motion and what remains of it after ``undo``."""
        return HeadMotion(self.rotations * other.rotations, self.shifts + self.rotations.apply(other.shifts))

    def undo(self, kspace: np.ndarray, trajectory: np.ndarray, spacing: tuple[float, ...]) -> None:
        """Turn a scan, in place, into that of a head at rest. The trajectory's voxels are ``spacing`` mm."""
        steps = np.array(spacing)
        for group, (turn, shift) in enumerate(zip(self.rotations.as_matrix(), self.shifts, strict=True)):
            kspace[:, group] *= phase_ramp(trajectory[:, group], shift / steps)
            trajectory[:, group] = np.tensordot(steps[:, None] * turn.T / steps, trajectory[:, group], 1)
