"""The folder that ``aslflow simulate mrf3d`` writes."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...models.mrf3d.grid import centred_affine
from ...models.mrf3d.matching import TissueMaps
from ...models.mrf3d.phantom import Phantom
from ...models.mrf3d.protocol import Protocol
from ..derivatives.folder import write_dataset_description
from ..io.atomic import write_json
from ..io.images import save_image
from ..raw.ismrmrd_file import write_ismrmrd
from ..raw.kspace import write_kspace
from .design import FLIP_ANGLE_FILE, write_protocol
from .trajectory import write_trajectory

_FILES = {"bart": ("kspace.cfl", "trajectory.cfl"), "npy": ("kspace.npy", "trajectory.mat")}


def write_scan(folder: Path, file_format: str, kspace: np.ndarray, protocol: Protocol) -> list[str | Path]:
    """Write the raw data and the protocol, and return the arguments that ``aslflow recon`` needs.

    Parameters
    ----------
    folder, file_format
        Where to write, and ``bart``, ``ismrmrd`` or ``npy``.
    kspace, protocol
        (coils, groups, TRs, samples), and the acquisition that it comes from.
    """
    write_protocol(folder, protocol)
    if file_format == "ismrmrd":
        settings = vars(protocol) | vars(protocol.train)
        return [write_ismrmrd(folder / "kspace.h5", kspace, protocol.trajectory(), settings)]
    kspace_name, trajectory_name = _FILES[file_format]
    return [
        write_kspace(folder / kspace_name, kspace),
        *("--trajectory", write_trajectory(folder / trajectory_name, protocol.trajectory(), protocol.matrix)),
        *("--flip-angles", folder / FLIP_ANGLE_FILE),
    ]


def write_fields(folder: Path, phantom: Phantom, fov: float) -> list[str | Path]:
    """Write the phantom's field maps, if any, and return the arguments that name them."""
    arguments: list[str | Path] = []
    for name, values in (("b0", phantom.b0), ("b1", phantom.b1)):
        if values is not None:
            path = save_image(folder / f"{name}.nii.gz", values, centred_affine(len(values), fov))
            arguments += [f"--{name}", path]
    if phantom.b0 is not None:
        write_json(folder / "b0.json", {"Units": "Hz"})
    return arguments


def write_truth(folder: Path, truth: TissueMaps, parenchyma: np.ndarray, fov: float) -> None:
    """Write the true maps and the mask of grey and white matter to ``derivatives/truth``.

    Parameters
    ----------
    folder
        The simulated scan's folder.
    truth, parenchyma
        The maps and the mask, as cubes.
    fov
        The side of those cubes in mm.
    """
    root = folder / "derivatives" / "truth"
    write_dataset_description(root)
    images = {"T1map": truth.t1, "T2map": truth.t2, "PDmap": truth.pd, "desc-parenchyma_mask": parenchyma}
    for ending, values in images.items():
        save_image(
            root / "sub-01" / "anat" / f"sub-01_{ending}.nii.gz", values, centred_affine(len(values), fov)
        )
