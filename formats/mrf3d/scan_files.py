"""What a user says of a scan: its files and settings."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import UsageError
from ...models.mrf3d.protocol import check_range
from ...models.mrf3d.readout_path import LONGEST_DELAY
from ..raw.arrays import existing_file

FOV_SHIFTS = ("auto", "apply", "done")
_FILES = ("kspace", "trajectory", "flip_angles", "b0", "b1")


@dataclass(frozen=True)
class ScanFiles:
    """A 3D fingerprinting scan's files and settings, as the options of ``aslflow recon``.

    A setting that is None is taken from an ISMRMRD file, or from a ``design.json`` beside the trajectory.

    Attributes
    ----------
    kspace
        ISMRMRD (.h5, .mrd), BART (.cfl) or .npy. docs/mrf3d.md gives the shapes.
    trajectory
        .cfl within half the matrix, or .mat or .npy within 0.5, either side of 0.
    flip_angles
        A table with a column ``fa_deg`` in degrees, one row a TR, and optionally ``tr_ms``.
    b0, b1
        NIfTI on any grid: the frequency offset in Hz, and the flip angle over the nominal one, as a ratio or
        in per cent.
    matrix, fov
        Voxels and mm along each side: one number, or three.
    tr, te, ti, rest
        Seconds: the repetition, echo and inversion times, and the recovery after each train.
    dwell
        Seconds between samples; needed with ``b0``.
    inversion_efficiency
        0.5 to 1: the inversion turns M into minus this times M. It is 1 if nothing gives it.
    gradient_delay
        Samples by which the gradients lag the receiver, or ``auto`` to estimate it. None does that too,
        and warns of a large one.
    fov_shift
        Whether the data must be moved to an off-centre field of view: ``apply``, ``done`` or ``auto``.
    groups
        Those to use, counted from 1, as numbers or as ``"1-4,9"``; by default all.
    """

    kspace: Path
    trajectory: Path | None = None
    flip_angles: Path | None = None
    b0: Path | None = None
    b1: Path | None = None
    matrix: int | Sequence[int] | None = None
    fov: float | Sequence[float] | None = None
    tr: float | None = None
    te: float | None = None
    ti: float | None = None
    rest: float | None = None
    dwell: float | None = None
    inversion_efficiency: float | None = None
    gradient_delay: float | str | None = None
    fov_shift: str = "auto"
    groups: str | Sequence[int] | None = None

    def __post_init__(self) -> None:
        for name in _FILES:
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, existing_file(path))
        for name in ("matrix", "fov"):
            if np.size(sides := getattr(self, name)) not in (1, 3):
                raise UsageError(f"--{name} has {len(sides)} numbers; give one, or three as 220x220x160.")
        if self.fov_shift not in FOV_SHIFTS:
            raise UsageError(f"--fov-shift is {self.fov_shift!r}; use one of {', '.join(FOV_SHIFTS)}.")
        if self.gradient_delay is not None and self.gradient_delay != "auto":
            try:
                delay = float(self.gradient_delay)
            except ValueError:
                raise UsageError(
                    f"--gradient-delay is {self.gradient_delay!r}; give a number of samples, or auto."
                ) from None
            check_range("--gradient-delay", delay, -LONGEST_DELAY, LONGEST_DELAY, "samples")
            object.__setattr__(self, "gradient_delay", delay)

    @property
    def paths(self) -> list[Path]:
        """The files that were named."""
        return [path for name in _FILES if (path := getattr(self, name)) is not None]

    @property
    def design_folder(self) -> Path:
        """Where a ``design.json`` would describe this scan."""
        return (self.trajectory or self.kspace).parent


def chosen_groups(files: ScanFiles, n_groups: int) -> list[int]:
    """The indices of the groups to reconstruct, in the scan's order."""
    if files.groups is None:
        return list(range(n_groups))
    text = files.groups if isinstance(files.groups, str) else ",".join(map(str, files.groups))
    chosen: set[int] = set()
    for part in text.split(","):
        found = re.fullmatch(r"\s*([0-9]+)\s*(?:-\s*([0-9]+)\s*)?", part)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
        if not 1 <= first <= last <= n_groups:
            raise UsageError(
                f"--groups has {part!r}, and {files.kspace.name} has groups 1 to {n_groups}. "
                "Give numbers and ranges of these, as 1-4,9."
            )
        chosen.update(range(first - 1, last))
    return sorted(chosen)
