"""One scan from its files: the raw data, and every setting with where it came from."""

from __future__ import annotations

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, UsageError
from ...messages import Message
from ...models.mrf3d.protocol import FOV_RANGE, MATRIX_RANGE, centred_affine, check_range
from ...models.mrf3d.sequence import PulseTrain, check_seconds
from ..facts import Facts
from .arrays import existing_file
from .design import DESIGN_FILE, read_design_settings
from .flip_angles import read_flip_angles
from .ismrmrd_file import ISMRMRD_SUFFIXES, open_ismrmrd, read_header
from .raw import RawData, open_bart, open_npy
from .trajectory import in_cycles_per_voxel, read_trajectory

_FILES = ("kspace", "trajectory", "flip_angles", "b0", "b1")
_DEFAULT = "default"
# Each setting's name in sidecars, and its unit.
_SETTINGS = {
    "matrix": ("Matrix", ""),
    "fov": ("FieldOfView", "mm"),
    "tr": ("RepetitionTimeExcitation", "s"),
    "te": ("EchoTime", "s"),
    "ti": ("InversionTime", "s"),
    "rest": ("RestTime", "s"),
    "dwell": ("DwellTime", "s"),
}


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
        Voxels and mm along each side.
    tr, te, ti, rest
        Seconds: the repetition, echo and inversion times, and the recovery after each train.
    dwell
        Seconds between samples; needed with ``b0``.
    """

    kspace: Path
    trajectory: Path | None = None
    flip_angles: Path | None = None
    b0: Path | None = None
    b1: Path | None = None
    matrix: int | None = None
    fov: float | None = None
    tr: float | None = None
    te: float | None = None
    ti: float | None = None
    rest: float | None = None
    dwell: float | None = None

    def __post_init__(self) -> None:
        for name in _FILES:
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, existing_file(path))

    @property
    def paths(self) -> list[Path]:
        """The files that were named."""
        return [path for name in _FILES if (path := getattr(self, name)) is not None]

    @property
    def design_folder(self) -> Path:
        """Where a ``design.json`` would describe this scan."""
        return (self.trajectory or self.kspace).parent


@dataclass(frozen=True)
class Scan:
    """What is known of a scan before its samples are read. ``record`` holds sidecar entries."""

    files: ScanFiles
    raw: RawData
    train: PulseTrain
    matrix: int
    affine: np.ndarray
    dwell: float | None
    record: Facts

    def read_trajectory(self) -> np.ndarray:
        """(3, groups, TRs, samples) in cycles per voxel, checked against the k-space."""
        kspace, path = self.files.kspace, self.files.trajectory
        if path is None:
            if self.raw.trajectory is None:
                raise UsageError(f"{kspace} holds no 3D trajectory. Give --trajectory.")
            return in_cycles_per_voxel(kspace, self.raw.trajectory, self.matrix, (1, self.matrix))
        trajectory = read_trajectory(path, self.matrix)
        if trajectory.shape[1:] != self.raw.shape[1:]:
            shape = "{} groups, {} TRs and {} samples".format
            raise InputError(
                f"{path} has {shape(*trajectory.shape[1:])}, but {kspace} has {shape(*self.raw.shape[1:])}. "
                "Give the trajectory and the flip angles of this scan."
            )
        return trajectory

    def read_group(self, group: int) -> np.ndarray:
        """One group's samples, as (coils, TRs, samples)."""
        if not np.isfinite(samples := self.raw.read_group(group)).all():
            raise InputError(
                f"{self.files.kspace}: group {group + 1} holds NaN or infinity. Export it again."
            )
        return samples


def open_scan(files: ScanFiles) -> Scan:
    """Resolve each setting from the first to give it: option, flip-angle table, raw file, design."""
    is_ismrmrd = files.kspace.suffix in ISMRMRD_SUFFIXES
    if not is_ismrmrd and files.kspace.suffix not in (".cfl", ".npy"):
        raise UsageError(f"{files.kspace}: k-space must be ISMRMRD (.h5, .mrd), BART (.cfl) or NumPy (.npy).")
    options = {f.name: getattr(files, f.name) for f in fields(files) if f.name in _SETTINGS}
    header = read_header(files.kspace) if is_ismrmrd else {}
    sources = {
        DESIGN_FILE: read_design_settings(files.design_folder),
        "raw file": header,
        "flip-angle table": read_flip_angles(files.flip_angles) if files.flip_angles else {},
        "option": {name: value for name, value in options.items() if value is not None},
    }
    settings = _merged(sources)
    missing = [] if is_ismrmrd or files.trajectory else ["trajectory"]
    if missing := missing + [name for name in ("flip_angles", "matrix", "fov") if name not in settings]:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in missing)
        raise UsageError(f"Give {flags}, which {files.kspace.name} does not supply.")
    check_range("--matrix", settings["matrix"], *MATRIX_RANGE)
    check_range("--fov", settings["fov"], *FOV_RANGE, "mm")
    train = PulseTrain.from_settings(settings)
    raw = _open_raw(files, len(train))
    header.update(raw.settings)
    dwell = _merged(sources).get("dwell")
    _check_dwell(dwell, raw.shape[-1], train, needed=files.b0 is not None)
    affine = (np.eye(4) if raw.pose is None else raw.pose) @ centred_affine(
        settings["matrix"], settings["fov"]
    )
    return Scan(files, raw, train, settings["matrix"], affine, dwell, _record(files, sources, train, raw))


def _merged(sources: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {name: value for settings in sources.values() for name, value in settings.items()}


def _open_raw(files: ScanFiles, n_trs: int) -> RawData:
    if files.kspace.suffix != ".cfl":
        return (open_npy if files.kspace.suffix == ".npy" else open_ismrmrd)(files.kspace, n_trs)
    raw = open_bart(files.kspace)
    if raw.shape[2] != n_trs:
        raise InputError(
            f"{files.kspace} has {raw.shape[2]} TRs, but {files.flip_angles} has {n_trs} flip angles. "
            "Give the flip angles of this scan."
        )
    return raw


def _check_dwell(dwell: float | None, n_samples: int, train: PulseTrain, needed: bool) -> None:
    if not needed:
        return
    if dwell is None:
        raise UsageError("--b0 needs the time between samples. Give --dwell, in seconds.")
    check_seconds(f"With {n_samples} samples a TR, --dwell", dwell, 1e-7, min(train.tr) / (n_samples - 1))


def _record(files: ScanFiles, sources: dict[str, dict[str, Any]], train: PulseTrain, raw: RawData) -> Facts:
    settings, warnings, notes = {}, [], []
    for name, (key, units) in _SETTINGS.items():
        values = {source: given[name] for source, given in sources.items() if name in given}
        if not values and name == "dwell":
            continue
        *overruled, (source, value) = (values or {_DEFAULT: getattr(train, name)}).items()
        if source == _DEFAULT:
            notes.append(
                Message(
                    "recon-setting-assumed",
                    f"No file or option gives --{name}: {_mean(value):g} s is assumed, as in Cao 2022.",
                )
            )
        warnings += [
            Message(
                "recon-setting-overruled",
                f"{key} is {_mean(value):g} from the {source}, in place of {_mean(other):g} from the "
                f"{origin}.",
            )
            for origin, other in overruled
            if not np.isclose(_mean(value), _mean(other), rtol=1e-3, atol=0)
        ]
        settings[key] = {"Value": _mean(value), "Units": units, "Source": source}
    if raw.pose is None:
        notes.append(
            Message(
                "recon-no-geometry",
                "The raw file has no geometry: the trajectory's axes are taken as right, anterior and "
                "superior about the isocentre. Check the sides, and the alignment with other scans.",
            )
        )
    return {
        "Settings": settings,
        "InputFiles": list(map(str, files.paths)),
        "ReceiveCoils": raw.shape[0],
        "Groups": raw.shape[1],
        "Warnings": warnings,
        "Notes": notes,
    }


def _mean(value: Any) -> float:
    return value if isinstance(value, int) else round(float(np.mean(value)), 9)
