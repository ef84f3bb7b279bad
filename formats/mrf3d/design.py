"""The folder that ``aslflow design mrf3d`` writes, and the flip-angle table within it."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...models.mrf3d.protocol import Protocol, PulseTrain
from ..design.folder import DESIGN_FILE, FORMAT_VERSION, read_description
from ..io.atomic import write_json
from ..io.tables import read_numbers, read_table, write_table
from ..io.text import shown
from ..pulseq.files import remove_sequence
from ..raw.arrays import write_cfl, write_npy
from .trajectory import write_trajectory

FLIP_ANGLE_FILE = "flip_angles.tsv"
_ANGLE_COLUMN = "fa_deg"
_TR_COLUMN = "tr_ms"
_KIND = "mrf3d"
# Each setting's name in design.json, and its type.
_FIELDS: dict[str, tuple[str, Any]] = {
    "matrix": ("Matrix", int),
    "fov": ("FieldOfView", int | float),
    "scheme": ("Scheme", str),
    "acceleration": ("Acceleration", int | float),
    "interleaves": ("Interleaves", int),
    "max_gradient": ("MaxGradient", int | float),
    "max_slew": ("MaxSlew", int | float),
    "dwell": ("DwellTime", int | float),
    "gradient_raster": ("GradientRasterTime", int | float),
    "te": ("EchoTime", int | float),
    "ti": ("InversionTime", int | float),
    "rest": ("RestTime", int | float),
}


def write_protocol(folder: Path, protocol: Protocol) -> None:
    """Write ``design.json`` and the flip angles, from which the whole protocol can be made again."""
    settings = vars(protocol) | vars(protocol.train)
    write_flip_angles(folder / FLIP_ANGLE_FILE, protocol.train)
    content = {
        "FormatVersion": FORMAT_VERSION,
        "Kind": _KIND,
        **{key: settings[name] for name, (key, _) in _FIELDS.items()},
        "Groups": protocol.n_groups,
        "TRs": len(protocol.train),
        "Samples": len(protocol.spiral),
        "ReadoutDuration": round(protocol.readout_duration, 9),
        "ScanDuration": round(protocol.scan_duration, 6),
    }
    write_json(folder / DESIGN_FILE, content)


def write_design(folder: Path, protocol: Protocol, basis: np.ndarray) -> None:
    """Write the protocol, and its exports for BART, for NumPy and for programming a scanner."""
    remove_sequence(folder)
    trajectory = protocol.trajectory()
    for name in ("trajectory.cfl", "trajectory.npy"):
        write_trajectory(folder / name, trajectory, protocol.matrix)
    write_cfl(folder / "basis.cfl", basis.reshape(1, 1, 1, 1, 1, *basis.shape))
    write_npy(folder / "rotations.npy", protocol.rotations())
    gradient = protocol.gradient
    times = np.arange(len(gradient)) * protocol.gradient_raster
    waveform = {"gx_mT_per_m": gradient.real, "gy_mT_per_m": gradient.imag}
    write_table(folder / "spiral.tsv", {"time_s": times, **waveform})
    write_protocol(folder, protocol)


def read_design_settings(folder: Path) -> dict[str, Any]:
    """Return the settings in a folder's ``design.json``; none if it is not a 3D fingerprinting design."""
    path = folder / DESIGN_FILE
    if (content := read_description(folder)).get("Kind") != _KIND:
        return {}
    # Designs from 0.1.0 have no gradient raster, and used the dwell time. It does not change the trajectory.
    content.setdefault("GradientRasterTime", content.get("DwellTime"))
    for key, kind in _FIELDS.values():
        if not isinstance(content.get(key), kind):
            raise InputError(
                f"{path}: {key} is {shown(content.get(key))}, which is not valid. The file was edited or is "
                "damaged. Run aslflow design mrf3d again."
            )
    return {name: content[key] for name, (key, _) in _FIELDS.items()}


def read_flip_angles(path: Path) -> dict[str, tuple[float, ...]]:
    """Return a table's ``flip_angles`` in degrees and, if it has them, its ``tr`` in seconds."""
    timing = [name for name in read_table(path, [_ANGLE_COLUMN]) if re.match(r"tr(\b|_|ms)|repetition", name)]
    # A column of TRs under another name would be ignored, and the default TR used without notice.
    if timing and not any(re.sub(r"[ _-]", "", name) == "trms" for name in timing):
        raise InputError(
            f"{path}: the column {shown(timing[0])} seems to hold repetition times, but its unit is unknown. "
            f"Rename it to {_TR_COLUMN}, and give it in milliseconds."
        )
    table = read_numbers(path, [_ANGLE_COLUMN, _TR_COLUMN] if timing else [_ANGLE_COLUMN])
    settings = {"flip_angles": tuple(table[_ANGLE_COLUMN])}
    if timing:
        if wrong := [tr for tr in table[_TR_COLUMN] if not 1 <= tr <= 500]:
            raise InputError(
                f"{path}: the column {_TR_COLUMN} holds {wrong[0]:g}. Give 1 to 500 milliseconds."
            )
        settings["tr"] = tuple(tr / 1000 for tr in table[_TR_COLUMN])
    try:
        PulseTrain.from_settings(settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return settings


def write_flip_angles(path: Path, train: PulseTrain) -> Path:
    """Write the flip angles and TRs with one row for each TR, and return the path."""
    return write_table(path, {_ANGLE_COLUMN: train.flip_angles, _TR_COLUMN: [tr * 1000 for tr in train.tr]})
