"""A spiral-projection protocol: one spiral, turned about three axes from TR to TR and group to group."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ...errors import UsageError
from ..pulses.spiral import SpiralArm
from .sequence import PulseTrain, check_seconds

SCHEMES = ("tgas", "tgas-methods", "tga")
TINY_GOLDEN_ANGLE = 23.63
MATRIX_RANGE = (16, 1024)
FOV_RANGE = (10, 1000)


def check_range(flag: str, value: float, lowest: float, highest: float, unit: str = "") -> None:
    """Refuse an option that is out of range, or is not a number."""
    if not lowest <= value <= highest:
        raise UsageError(f"{flag} is {value:g}; give {lowest:g} to {highest:g}{unit and ' '}{unit}.")


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """Each field has the meaning and unit of the ``aslflow design mrf3d`` option of that name.

    Without a ``dwell``, one is chosen that samples the spiral finely enough for the field of view.
    """

    train: PulseTrain
    matrix: int = 220
    fov: float = 220.0
    scheme: str = "tgas"
    acceleration: float = 3.0
    interleaves: int = 16
    max_gradient: float = 40.0
    max_slew: float = 100.0
    dwell: float = cast(float, None)
    gradient_raster: float = 1e-5

    def __post_init__(self) -> None:
        if self.scheme not in SCHEMES:
            raise UsageError(f"--scheme is {self.scheme!r}; use one of {', '.join(SCHEMES)}.")
        check_range("--matrix", self.matrix, *MATRIX_RANGE)
        check_range("--fov", self.fov, *FOV_RANGE, "mm")
        check_range("--interleaves", self.interleaves, 1, 256)
        check_range("--acceleration", self.acceleration, 0.1, 3 * self.interleaves)
        check_range("--max-gradient", self.max_gradient, 1, 1000, "mT/m")
        check_range("--max-slew", self.max_slew, 0.1, 10_000, "T/m/s")
        check_seconds("--gradient-raster", self.gradient_raster, 1e-7, 1e-3)
        if self.dwell is None:
            object.__setattr__(self, "dwell", self.arm.default_dwell())
        check_seconds("--dwell", self.dwell, 1e-7, 1e-3)
        if self.train.te + self.readout_duration > min(self.train.tr):
            raise UsageError(
                f"The spiral takes {self.readout_duration * 1000:.1f} ms, which with TE does not fit a TR of "
                f"{min(self.train.tr) * 1000:g} ms. Raise --interleaves, --max-slew or --tr."
            )

    @cached_property
    def arm(self) -> SpiralArm:
        """The curve that every readout follows."""
        return SpiralArm(self.matrix, self.fov, self.interleaves, self.max_gradient, self.max_slew)

    @cached_property
    def spiral(self) -> np.ndarray:
        """The unrotated arm, as ``kx + i ky`` in cycles per voxel."""
        return self.arm.samples(self.dwell)

    @property
    def gradient(self) -> np.ndarray:
        """The unrotated ``Gx + i Gy`` in mT/m, as its mean over each step of the gradient raster."""
        return self.arm.gradient(self.dwell, self.gradient_raster)

    @property
    def largest_step(self) -> float:
        """The widest gap between samples along the readout, in 1/FOV."""
        return float(np.abs(np.diff(self.spiral)).max() * self.matrix)

    @property
    def readout_duration(self) -> float:
        """Seconds from the first sample to the last."""
        return (len(self.spiral) - 1) * self.dwell

    @property
    def n_groups(self) -> int:
        """Without acceleration, every interleaf is played about each of three axes."""
        return round(3 * self.interleaves / self.acceleration)

    @property
    def scan_duration(self) -> float:
        """Seconds for all groups, each with its rest."""
        return self.n_groups * self.train.duration

    def rotations(self) -> np.ndarray:
        """The matrix that turns the spiral for each readout, as (groups, TRs, 3, 3)."""
        # Accelerated scans spread their groups evenly over those of the full scan.
        group = (np.arange(self.n_groups) * 3 * self.interleaves / self.n_groups)[:, None]
        tr = np.arange(len(self.train))
        in_plane = 360 / self.interleaves * (group + tr * (self.scheme == "tgas"))
        through_plane = TINY_GOLDEN_ANGLE * (tr + group * (self.scheme == "tgas-methods"))
        turns = _rotation(through_plane, 1, 2) @ _rotation(in_plane, 0, 1)
        axes = (group[:, 0] // self.interleaves).astype(int)
        return np.stack([np.roll(turn, axis, axis=1) for turn, axis in zip(turns, axes, strict=True)])

    def trajectory(self) -> np.ndarray:
        """Every sample's position, as (3, groups, TRs, samples) in cycles per voxel."""
        arm = np.stack([self.spiral.real, self.spiral.imag]).astype(np.float32)
        return np.ascontiguousarray(np.moveaxis(self.rotations()[..., :2], 2, 0), np.float32) @ arm


def _rotation(degrees: np.ndarray, first: int, second: int) -> np.ndarray:
    """Matrices that turn axis ``first`` towards axis ``second``."""
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    matrices = np.tile(np.eye(3), (*degrees.shape, 1, 1))
    matrices[..., first, first] = matrices[..., second, second] = cos
    matrices[..., second, first], matrices[..., first, second] = sin, -sin
    return matrices


def centred_affine(matrix: int, fov: float) -> np.ndarray:
    """Voxel indices to millimetres along the trajectory's axes, from the centre of the field of view."""
    affine = np.diag([fov / matrix] * 3 + [1.0])
    affine[:3, 3] = -(matrix // 2) * fov / matrix
    return affine
