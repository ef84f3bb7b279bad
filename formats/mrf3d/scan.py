"""One scan from its files: the raw data, its grids, and every setting with where it came from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError, UsageError
from ...messages import Message
from ...models.mrf3d.fourier import three
from ...models.mrf3d.grid import Grid
from ...models.mrf3d.protocol import FOV_RANGE, MATRIX_RANGE, check_range
from ...models.mrf3d.readout_path import along_readout
from ...models.mrf3d.sequence import PulseTrain, check_seconds
from ..derivatives.facts import Facts
from ..raw.ismrmrd_file import ISMRMRD_SUFFIXES, open_ismrmrd
from ..raw.ismrmrd_header import read_sequence
from ..raw.kspace import RawData, open_bart, open_npy
from .design import DESIGN_FILE, read_design_settings
from .flip_angles import read_flip_angles
from .scan_files import ScanFiles, chosen_groups
from .settings import SETTINGS, Sources, as_text, merged, settings_record
from .trajectory import in_cycles_per_voxel, read_trajectory

_MOST_STRETCH = 1.05


@dataclass(frozen=True)
class Scan:
    """What is known of a scan before its samples are read. ``record`` holds sidecar entries.

    The trajectory spans the grid ``encoded``, and the maps lie on ``output``. ``groups`` are those to use.
    """

    files: ScanFiles
    raw: RawData
    train: PulseTrain
    encoded: Grid
    output: Grid
    groups: list[int]
    dwell: float | None
    record: Facts

    @property
    def pose(self) -> np.ndarray:
        """Millimetres along the trajectory's axes, from the middle of the field of view, to RAS+."""
        return np.eye(4) if self.raw.pose is None else self.raw.pose

    @property
    def affine(self) -> np.ndarray:
        """The maps' voxel indices to RAS+."""
        return self.pose @ self.output.affine

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the k-space to use: (coils, groups, TRs, samples)."""
        return self.raw.shape[0], len(self.groups), *self.raw.shape[2:]

    def read_trajectory(self) -> np.ndarray:
        """(3, groups, TRs, samples) in cycles per encoded voxel, checked against the k-space."""
        kspace, path, matrix = self.files.kspace, self.files.trajectory, self.encoded.shape
        if path is None:
            if self.raw.trajectory is None:
                raise UsageError(f"{kspace} holds no 3D trajectory. Give --trajectory.")
            # The standard fixes no unit: cycles per encoded voxel, per encoded FOV, or per recon FOV.
            spans = 1, matrix, np.divide(self.raw.settings.get("fov", self.encoded.fov), self.encoded.spacing)
            return in_cycles_per_voxel(kspace, self.raw.trajectory, matrix, spans)[:, self.groups]
        trajectory = read_trajectory(path, matrix)
        n_samples = self.raw.shape[-1]
        # A receiver that oversamples gives a whole number of samples for each one that was designed.
        factor = n_samples // trajectory.shape[-1] if kspace.suffix in ISMRMRD_SUFFIXES else 1
        if (*trajectory.shape[1:3], factor * trajectory.shape[3]) != self.raw.shape[1:]:
            shape = "{} groups, {} TRs and {} samples".format
            raise InputError(
                f"{path} has {shape(*trajectory.shape[1:])}, but {kspace} has {shape(*self.raw.shape[1:])}. "
                "Give the trajectory and the flip angles of this scan."
            )
        trajectory = trajectory[:, self.groups]
        return trajectory if factor == 1 else along_readout(trajectory, np.arange(n_samples) / factor)

    def read_group(self, index: int) -> np.ndarray:
        """The samples of one of ``groups``, as (coils, TRs, samples)."""
        if not np.isfinite(samples := self.raw.read_group(self.groups[index])).all():
            raise InputError(
                f"{self.files.kspace}: group {self.groups[index] + 1} holds NaN or infinity. Export it again."
            )
        return samples


def open_scan(files: ScanFiles) -> Scan:
    """Resolve each setting from the first to give it: option, flip-angle table, raw file, design."""
    is_ismrmrd = files.kspace.suffix in ISMRMRD_SUFFIXES
    if not is_ismrmrd and files.kspace.suffix not in (".cfl", ".npy"):
        raise UsageError(f"{files.kspace}: k-space must be ISMRMRD (.h5, .mrd), BART (.cfl) or NumPy (.npy).")
    table = read_flip_angles(files.flip_angles) if files.flip_angles else {}
    header = read_sequence(files.kspace) if is_ismrmrd else {}
    sources = {
        DESIGN_FILE: read_design_settings(files.design_folder),
        "raw file": header,
        "flip-angle table": table,
        "option": {name: value for name in SETTINGS if (value := getattr(files, name)) is not None},
    }
    _require(
        files, sources, ["flip_angles"] if is_ismrmrd else ["trajectory", "flip_angles", "matrix", "fov"]
    )
    train = PulseTrain.from_settings(merged(sources))
    raw = _open_raw(files, len(train))
    header.update(raw.encoded | raw.settings)
    _require(files, sources, ["matrix", "fov"])
    dwell = merged(sources).get("dwell")
    _check_dwell(dwell, raw.shape[-1], train, needed=files.b0 is not None)
    encoded, output = _grids(files, sources, raw)
    groups = chosen_groups(files, raw.shape[1])
    record = settings_record(sources, train)
    record.update(
        {"InputFiles": list(map(str, files.paths)), "ReceiveCoils": raw.shape[0], "Groups": len(groups)}
    )
    if files.groups is not None:
        record["GroupsUsed"] = [group + 1 for group in groups]
    _describe_geometry(record, raw, encoded, output)
    return Scan(files, raw, train, encoded, output, groups, dwell, record)


def _require(files: ScanFiles, sources: Sources, names: list[str]) -> None:
    known = {**merged(sources), "trajectory": files.trajectory}
    if flags := [f"--{name.replace('_', '-')}" for name in names if known.get(name) is None]:
        raise UsageError(f"Give {', '.join(flags)}, which {files.kspace.name} does not supply.")


def _grids(files: ScanFiles, sources: Sources, raw: RawData) -> tuple[Grid, Grid]:
    """The encoded and the output grid. Options describe a trajectory's span only if it has its own file."""
    output = merged(sources)
    described = files.trajectory and (files.matrix is not None or files.fov is not None)
    encoded = output if described else output | raw.encoded
    for space in (output, encoded):
        for side, length in zip(three(space["matrix"]), three(space["fov"]), strict=True):
            check_range("--matrix", side, *MATRIX_RANGE)
            check_range("--fov", length, *FOV_RANGE, "mm")
    return Grid.spanning(encoded["matrix"], encoded["fov"]), Grid.spanning(output["matrix"], output["fov"])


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


def _describe_geometry(record: Facts, raw: RawData, encoded: Grid, output: Grid) -> None:
    if encoded != output:
        record["EncodedSpace"] = f"{as_text(encoded.shape)} voxels over {as_text(encoded.fov)} mm"
    stretch = np.divide(encoded.spacing, output.spacing)
    if stretch.max() > _MOST_STRETCH * stretch.min() and max(encoded.spacing) > _MOST_STRETCH * min(
        encoded.spacing
    ):
        record["Warnings"].append(
            Message(
                "recon-encoded-space",
                f"The header's encoded voxels are {as_text(np.round(encoded.spacing, 2))} mm, unlike the "
                "maps' in shape. If the trajectory reaches equally far along every axis, the head is "
                "drawn out of shape: correct encodedSpace in the header.",
            )
        )
    if raw.pose is None:
        record["Notes"].append(
            Message(
                "recon-no-geometry",
                "The raw file has no geometry: the trajectory's axes are taken as right, anterior and "
                "superior about the isocentre. Check the sides, and the alignment with other scans.",
            )
        )
