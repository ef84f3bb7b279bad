"""ISMRMRD raw data. Readouts go through h5py in blocks: the library's one-by-one access takes far longer."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...models.mrf3d.protocol import Protocol
from ..io.atomic import atomic_path
from .arrays import reading
from .ismrmrd_header import KIND, header_xml, read_spaces
from .kspace import RawData, count_groups

ISMRMRD_SUFFIXES = (".h5", ".hdf5", ".mrd", ".ismrmrd")
_BLOCK = 256
_SAME_PLACE_MM = 0.1
_NOT_IMAGING = (
    "NOISE_MEASUREMENT",
    "NAVIGATION_DATA",
    "PHASECORR_DATA",
    "HPFEEDBACK_DATA",
    "DUMMYSCAN_DATA",
    "RTFEEDBACK_DATA",
    "SURFACECOILCORRECTIONSCAN_DATA",
    "PHASE_STABILIZATION_REFERENCE",
    "PHASE_STABILIZATION",
)
# The standard has no counter for the TR within a train; these are the ones that converters use.
_TR_COUNTERS = ("contrast", "set", "phase", "repetition", "segment", "kspace_encode_step_1")
_DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")
_LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])


def open_ismrmrd(path: Path, n_trs: int) -> RawData:
    """The imaging readouts, with the file's geometry, trajectory and noise scans where it has them."""
    import h5py

    with reading(path, KIND), h5py.File(path, "r") as file:
        records, parts, points = file["dataset/data"], [], []
        for start in range(0, len(records), _BLOCK):
            block = records[start : start + _BLOCK]
            parts.append(block["head"].copy())
            points += list(block["traj"])
        heads = np.concatenate(parts)
        noise = [_samples(records[index]) for index in np.flatnonzero(_flagged(heads, _NOT_IMAGING[:1]))]
        order = _arrange(path, heads, n_trs)
        first = heads[order[0, 0]]
        n_coils, n_samples = _samples(records[order[0, 0]]).shape
        trajectory = None
        if (dimensions := int(first["trajectory_dimensions"])) >= 3:
            trajectory = np.array([points[index] for index in order.flat]).reshape(
                *order.shape, -1, dimensions
            )
            trajectory = np.moveaxis(trajectory[:, :, _kept(first), :3], -1, 0)
        noise = [scan for scan in noise if len(scan) == n_coils]

    def read_group(group: int) -> np.ndarray:
        rising, back = np.unique(order[group], return_inverse=True)
        with reading(path, KIND), h5py.File(path, "r") as file:
            readouts = file["dataset/data"][rising]
            return np.stack([_samples(readouts[index]) for index in back], axis=1)

    encoded, settings = read_spaces(path, int(first["encoding_space_ref"]))
    if first["sample_time_us"] > 0:
        settings["dwell"] = float(first["sample_time_us"]) / 1e6
    return RawData(
        (n_coils, *order.shape, n_samples),
        read_group,
        _pose(path, heads[order.ravel()]),
        trajectory,
        np.concatenate(noise, axis=1) if noise else None,
        settings,
        encoded,
    )


def _flagged(heads: np.ndarray, kinds: tuple[str, ...]) -> np.ndarray:
    import ismrmrd

    return heads["flags"] & np.uint64(sum(1 << getattr(ismrmrd, f"ACQ_IS_{kind}") - 1 for kind in kinds)) != 0


def _kept(head: np.void) -> slice:
    return slice(int(head["discard_pre"]), int(head["number_of_samples"]) - int(head["discard_post"]))


def _samples(record: np.void) -> np.ndarray:
    head = record["head"]
    return record["data"].view(np.complex64).reshape(head["active_channels"], -1)[:, _kept(head)]


def _imaging(heads: np.ndarray) -> np.ndarray:
    """The fingerprinting readouts. Of several encoding spaces, theirs is the one with the most samples."""
    calibration = _flagged(heads, ("PARALLEL_CALIBRATION",))
    calibration &= ~_flagged(heads, ("PARALLEL_CALIBRATION_AND_IMAGING",))
    candidates, spaces = ~_flagged(heads, _NOT_IMAGING) & ~calibration, heads["encoding_space_ref"]
    largest = np.bincount(spaces, candidates * heads["number_of_samples"]).argmax()
    return np.flatnonzero(candidates & (spaces == largest))


def _arrange(path: Path, heads: np.ndarray, n_trs: int) -> np.ndarray:
    """Record numbers as (groups, TRs): by a counter that numbers the TRs, or else in the file's order."""
    imaging = _imaging(heads)
    n_groups = count_groups(path, len(imaging), n_trs)
    for name in (
        "number_of_samples",
        "active_channels",
        "trajectory_dimensions",
        "discard_pre",
        "discard_post",
    ):
        if len(values := np.unique(heads[name][imaging])) > 1:
            raise InputError(
                f"{path}: {name} differs between readouts ({values[0]} and {values[-1]}). "
                "Flag or remove those that are not part of the fingerprinting scan."
            )
    for name in _TR_COUNTERS:
        counter = heads["idx"][name][imaging]
        if np.array_equal(np.unique(counter, return_counts=True)[1], np.full(n_trs, n_groups)):
            return imaging[np.argsort(counter, kind="stable")].reshape(n_trs, n_groups).T
    return imaging.reshape(n_groups, n_trs)


def _pose(path: Path, heads: np.ndarray) -> np.ndarray | None:
    axes = np.stack([heads[name] for name in _DIRECTIONS], axis=-1)
    if not axes.any():
        return None
    if not np.allclose(axes, axes[0], atol=1e-3) or not np.allclose(
        axes[0].T @ axes[0], np.eye(3), atol=1e-2
    ):
        raise InputError(
            f"{path}: read_dir, phase_dir and slice_dir must be orthonormal, and the same in every "
            "readout. Put each readout's rotation into its trajectory."
        )
    if np.ptp(heads["position"], axis=0).max() > _SAME_PLACE_MM:
        raise InputError(f"{path}: position differs between readouts. Only one volume can be reconstructed.")
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = axes[0], heads["position"][0]
    return _LPS_TO_RAS @ pose


def write_ismrmrd(path: Path, kspace: np.ndarray, protocol: Protocol) -> Path:
    """Write a scan at the isocentre whose trajectory's axes point right, anterior and superior."""
    import h5py
    from ismrmrd import hdf5

    n_coils, n_groups, n_trs, n_samples = kspace.shape
    trajectory = protocol.trajectory()
    block = np.zeros(n_trs, hdf5.acquisition_dtype)
    heads = block["head"]
    heads["version"], heads["number_of_samples"], heads["trajectory_dimensions"] = 1, n_samples, 3
    heads["available_channels"] = heads["active_channels"] = n_coils
    heads["sample_time_us"], heads["idx"]["contrast"] = protocol.dwell * 1e6, np.arange(n_trs)
    for name, direction in zip(_DIRECTIONS, _LPS_TO_RAS[:3, :3], strict=True):
        heads[name] = direction
    with atomic_path(path) as partial, h5py.File(partial, "w") as file:
        file.create_dataset(
            "dataset/xml", data=[header_xml(protocol).encode()], dtype=h5py.string_dtype("ascii")
        )
        records = file.create_dataset("dataset/data", (n_groups * n_trs,), block.dtype, maxshape=(None,))
        for group in range(n_groups):
            heads["idx"]["repetition"] = group
            for tr in range(n_trs):
                block["traj"][tr] = trajectory[:, group, tr].T.ravel()
                block["data"][tr] = kspace[:, group, tr].ravel().view(np.float32)
            records[group * n_trs : (group + 1) * n_trs] = block
    return path
