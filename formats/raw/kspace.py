"""Raw k-space from any file format, and the readers and writer of BART and NumPy k-space."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .arrays import read_cfl, read_npy, write_cfl, write_npy


@dataclass(frozen=True)
class RawData:
    """Raw k-space that is read one group of readouts at a time, and what else its file holds.

    Attributes
    ----------
    shape
        (coils, groups, TRs, samples).
    read_group
        Returns the samples of the group with a given index, as (coils, TRs, samples).
    pose
        (4, 4) from mm along the trajectory's axes to RAS+.
    trajectory
        (3, groups, TRs, samples) in the file's own units.
    noise
        (coils, samples) of the noise scans.
    settings
        Any of ``matrix`` and ``fov`` of the image to reconstruct, and ``dwell`` in seconds.
    encoded
        The ``matrix`` and ``fov`` that the trajectory spans, which may differ from those in ``settings``.
    """

    shape: tuple[int, ...]
    read_group: Callable[[int], np.ndarray]
    pose: np.ndarray | None = None
    trajectory: np.ndarray | None = None
    noise: np.ndarray | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    encoded: dict[str, Any] = field(default_factory=dict)


def count_groups(path: Path, n_readouts: int, n_trs: int) -> int:
    """Return the number of groups, or raise ``InputError`` if the readouts do not make whole groups."""
    if n_readouts % n_trs or not n_readouts:
        raise InputError(
            f"{path}: its {n_readouts} readouts do not divide into groups of {n_trs} TRs, which is the "
            "number of flip angles. Check that --flip-angles belongs to this scan."
        )
    return n_readouts // n_trs


def open_bart(path: Path) -> RawData:
    """Open BART k-space, whose dimensions are [1, samples, groups, coils, 1, TRs]."""
    shape = read_cfl(path).shape
    if len(shape) != 6 or shape[0] != 1 or shape[4] != 1:
        raise InputError(
            f"{path}: its dimensions are {list(shape)}, but BART k-space must have "
            "[1, samples, groups, coils, 1, TRs]."
        )
    # Mapped anew for each group, so that the pages of earlier ones are released.
    return RawData(
        (shape[3], shape[2], shape[5], shape[1]),
        lambda group: np.array(read_cfl(path)[0, :, group, :, 0].transpose(1, 2, 0), order="C"),
    )


def open_npy(path: Path, n_trs: int) -> RawData:
    """Open NumPy k-space, whose shape is [samples, coils, groups x TRs] with the TR changing fastest."""
    array = read_npy(path)
    if array.ndim != 3 or array.dtype.kind != "c":
        raise InputError(
            f"{path}: the array is {array.dtype} of shape {list(array.shape)}, but k-space must be complex, "
            "of shape [samples, coils, groups x TRs]."
        )
    n_samples, n_coils, n_readouts = array.shape

    def read_group(group: int) -> np.ndarray:
        readouts = read_npy(path)[:, :, group * n_trs : (group + 1) * n_trs]
        return np.array(readouts.transpose(1, 2, 0), np.complex64, order="C")

    return RawData((n_coils, count_groups(path, n_readouts, n_trs), n_trs, n_samples), read_group)


def write_kspace(path: Path, kspace: np.ndarray) -> Path:
    """Write (coils, groups, TRs, samples) as .cfl or .npy."""
    if path.suffix == ".cfl":
        return write_cfl(path, kspace.transpose(3, 1, 0, 2)[None, :, :, :, None])
    return write_npy(path, kspace.reshape(len(kspace), -1, kspace.shape[-1]).transpose(2, 0, 1))
