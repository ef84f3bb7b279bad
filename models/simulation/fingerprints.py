"""The frames of a fingerprinting scan of a phantom."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import UsageError
from ..kinetics.two_compartment import PARAMETERS, FingerprintModel
from ..kinetics.two_compartment_physics import Excitation, Transit
from ..numerics.resampling import resample
from ..scan.acquisition import Acquisition
from .options import SimulationOptions
from .phantom import Phantom, Voxels

_OWN_OPTIONS = ("tissue_lag", "slice_profile", "slab_time")


def fingerprint_physics(options: SimulationOptions, acquisition: Acquisition) -> dict[str, Any]:
    """Return the keywords of ``FingerprintModel`` that these options ask for."""
    if acquisition.readout.is_subtracted:
        if given := [name for name in _OWN_OPTIONS if getattr(options, name) is not None]:
            raise UsageError(f"{options.flag(given[0])} applies only to mrf-asl. Leave it out.")
        return {}
    return {
        "transit": Transit(dispersion=options.dispersion or 0.0, tissue_lag=options.tissue_lag or 0.0),
        "excitation": Excitation(
            slice_profile="none" if options.slice_profile is None else options.slice_profile,
            slab_time=options.slab_time or 0.0,
        ),
    }


def fingerprint_maps(voxels: Voxels, acquisition: Acquisition) -> dict[str, np.ndarray]:
    """Return the true parameters by BIDS suffix, including the flip angle."""
    return {**voxels.parameters(), "flip": acquisition.flip_angles[0] * voxels.flip_scale}


def fingerprint_frames(
    phantom: Phantom, still: Voxels, model: FingerprintModel, poses: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the noise-free 3D frames of a head that moves through ``poses`` (frames, 4, 4).

    Each frame depends on all before it, so the signal is computed for the ``still`` head and then resampled.
    """
    maps = fingerprint_maps(still, model.acquisition)
    parameters = np.column_stack([maps[name] for name in PARAMETERS])
    signals = model.signals(parameters, model.acquisition.voxel_offsets(still.mask), dtype=np.float32)
    for signal, pose in zip(signals.T, poses, strict=True):
        frame, back = still.image(signal * maps["M0map"]), np.linalg.inv(pose)
        yield resample(frame, phantom.affine, phantom.shape, phantom.affine, transform=back, order=3)
