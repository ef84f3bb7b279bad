"""From a scan's files to all that a reconstruction needs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.mrf3d.fields import read_b0, read_b1
from ...formats.mrf3d.scan import ScanFiles, open_scan
from ...messages import Message
from ...models.mrf3d import checks, dictionary
from ...models.mrf3d.compression import compress_coils
from ...models.mrf3d.espirit import estimate_coil_maps, support_of
from ...models.mrf3d.sequence import PulseTrain
from ...models.numerics.resampling import resample
from ..base import StepInputs, StepOutputs, optional_file
from .base import ArrayStep

_LEAST_ENERGY_KEPT = 0.8
_LEAST_COVERED = 0.25


class LoadKspaceInputs(StepInputs):
    scan = traits.Instance(ScanFiles, mandatory=True, desc="the files and settings")
    in_files = traits.List(File(exists=True), desc="every file that is read, for the cache key")
    virtual_coils = traits.Int(12, usedefault=True, desc="most coils to keep")


class LoadKspaceOutputs(StepOutputs):
    kspace_file = File(exists=True, desc="(coils, groups, TRs, samples), divided by scale")
    trajectory_file = File(exists=True, desc="(3, groups, TRs, samples) in cycles per voxel")
    affine_file = File(exists=True, desc="voxel indices to RAS+ millimetres")
    scale = traits.Float(desc="restores the raw data's units")
    matrix = traits.Int(desc="voxels along each side")
    dwell = traits.Either(None, traits.Float, desc="seconds between samples, if known")
    train = traits.Instance(PulseTrain, desc="flip angles and timing")


class LoadKspace(ArrayStep):
    """Read raw data of any format, whiten their noise and compress their coils."""

    input_spec = LoadKspaceInputs
    output_spec = LoadKspaceOutputs

    def execute(self) -> dict[str, Any]:
        scan = open_scan(self.inputs.scan)
        trajectory = scan.read_trajectory()
        coils = compress_coils(scan.read_group, scan.raw.shape[1], self.inputs.virtual_coils, scan.raw.noise)
        self.record.update(scan.record)
        self.record.update({"VirtualCoils": len(coils.kspace), "CoilEnergyKept": round(coils.energy_kept, 4)})
        if scan.raw.noise is not None:
            self.note(
                Message("recon-whitened", "The coils' noise was whitened with the raw file's noise scans.")
            )
        if coils.energy_kept < _LEAST_ENERGY_KEPT:
            self.warn(
                Message(
                    "recon-coil-energy",
                    f"The virtual coils hold only {coils.energy_kept:.0%} of the energy. Raise "
                    "--virtual-coils.",
                )
            )
        files = self.save(kspace=coils.kspace, trajectory=trajectory, affine=scan.affine)
        return {
            **files,
            "scale": coils.scale,
            "matrix": scan.matrix,
            "dwell": scan.dwell,
            "train": scan.train,
        }


class CalibrateInputs(StepInputs):
    rank = traits.Int(5, usedefault=True, desc="number of basis functions")
    kspace_file = File(exists=True, mandatory=True, desc="(coils, groups, TRs, samples)")
    trajectory_file = File(exists=True, mandatory=True, desc="(3, groups, TRs, samples) in cycles per voxel")
    affine_file = File(exists=True, mandatory=True, desc="voxel indices to RAS+ millimetres")
    matrix = traits.Int(mandatory=True, desc="voxels along each side")
    train = traits.Instance(PulseTrain, mandatory=True, desc="flip angles and timing")
    b0_map = optional_file("NIfTI of the frequency offset, on any grid")
    b1_map = optional_file("NIfTI of the relative flip angle, on any grid")


class CalibrateOutputs(StepOutputs):
    coil_maps_file = File(exists=True, desc="(coils, N, N, N)")
    functions_file = File(exists=True, desc="the temporal basis, (2, TRs, rank)")
    states = traits.List(traits.Int, desc="each group's index into the basis")
    b0_file = optional_file("Hz, (N, N, N)")
    b1_file = optional_file("relative flip angle, (N, N, N)")


class Calibrate(ArrayStep):
    """Estimate the coil maps and the temporal basis, and bring the field maps onto the grid."""

    input_spec = CalibrateInputs
    output_spec = CalibrateOutputs

    def execute(self) -> dict[str, Any]:
        kspace, trajectory, train = self.load("kspace"), self.load("trajectory"), self.inputs.train
        checks.check_centre_is_bright(kspace, trajectory)
        from_equilibrium = dictionary.starts_from_equilibrium(kspace, trajectory)
        self.record["FirstGroup"] = "equilibrium" if from_equilibrium else "steady state"
        states, rank = dictionary.group_states(kspace.shape[1], from_equilibrium), self.inputs.rank
        subspace = dictionary.find_subspace(train, states, rank)
        coil_maps = estimate_coil_maps(kspace, trajectory, subspace.basis[..., 0], self.inputs.matrix)
        support = support_of(coil_maps)
        if not support.any():
            raise InputError(
                "No object shows in the data. Check that the trajectory belongs to this k-space."
            )
        b0, b1 = self._on_grid("b0_map", read_b0, support), self._on_grid("b1_map", read_b1, support)
        if b1 is not None:
            subspace = dictionary.find_subspace(train, states, rank, dictionary.typical_b1(b1[support]))
        files = self.save(coil_maps=coil_maps, functions=subspace.functions, b0=b0, b1=b1)
        return {**files, "states": states.tolist()}

    def _on_grid(self, name: str, read: Any, support: np.ndarray) -> np.ndarray | None:
        """A field map on the reconstruction's grid, NaN where it was not measured."""
        if (path := self.given(name)) is None:
            return None
        image, known = read(Path(path))
        grid = image.affine, support.shape, self.load("affine")
        covered = resample(known.astype(np.float32), *grid, order=0) > 0
        # Judged by the map's field of view, since a map masked to the brain rightly misses much of the head.
        seen = resample(np.ones_like(image.data), *grid, order=0)[support].mean()
        if seen < _LEAST_COVERED or not covered[support].any():
            raise InputError(
                f"{path}: it covers only {covered[support].mean():.0%} of the object. Its affine must be in "
                "the space of the output maps: reconstruct without it, and align it to those."
            )
        return np.where(covered, resample(image.data, *grid), np.nan)
