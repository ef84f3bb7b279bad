"""The folder that ``aslflow design mrf3d`` writes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...models.mrf3d.protocol import Protocol
from ..design.folder import DESIGN_FILE, FORMAT_VERSION, read_description
from ..io.atomic import write_json
from ..io.tables import write_table
from ..io.text import shown
from ..pulseq.extra import remove_sequence
from ..raw.arrays import write_cfl, write_npy
from .flip_angles import write_flip_angles
from .trajectory import write_trajectory

FLIP_ANGLE_FILE = "flip_angles.tsv"
_KIND = "mrf3d"
# Each setting's name in the file, and its type.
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
    """The settings in a folder's ``design.json``; none if it holds no 3D fingerprinting design."""
    path = folder / DESIGN_FILE
    if (content := read_description(folder)).get("Kind") != _KIND:
        return {}
    # A design that states no raster has its gradients on that of its samples. The trajectory is the same.
    content.setdefault("GradientRasterTime", content.get("DwellTime"))
    for key, kind in _FIELDS.values():
        if not isinstance(content.get(key), kind):
            raise InputError(f"{path}: {key} is {shown(content.get(key))}. Run aslflow design mrf3d again.")
    return {name: content[key] for name, (key, _) in _FIELDS.items()}
