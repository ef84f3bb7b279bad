"""ISMRMRD raw data and their XML header. Settings are in mm, degrees and seconds.

Readouts are read in blocks through h5py, because the ismrmrd library's one-by-one access takes far longer.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..io.atomic import atomic_path
from .arrays import reading
from .kspace import RawData, count_groups

ISMRMRD_SUFFIXES = (".h5", ".hdf5", ".mrd", ".ismrmrd")
_FORMAT_NAME = "ISMRMRD"
_RECORDS_PER_READ = 256
_POSITION_TOLERANCE_MM = 0.1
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
    """Open the imaging readouts as groups of ``n_trs``, with any geometry, trajectory and noise scans."""
    import h5py

    with reading(path, _FORMAT_NAME), h5py.File(path, "r") as file:
        records, parts, points = file["dataset/data"], [], []
        for start in range(0, len(records), _RECORDS_PER_READ):
            block = records[start : start + _RECORDS_PER_READ]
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
            trajectory = np.moveaxis(trajectory[:, :, _kept_samples(first), :3], -1, 0)
        noise = [scan for scan in noise if len(scan) == n_coils]

    def read_group(group: int) -> np.ndarray:
        sorted_rows, back = np.unique(order[group], return_inverse=True)
        with reading(path, _FORMAT_NAME), h5py.File(path, "r") as file:
            readouts = file["dataset/data"][sorted_rows]
            return np.stack([_samples(readouts[index]) for index in back], axis=1)

    encoded, settings = _read_spaces(path, int(first["encoding_space_ref"]))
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
    """Return the mask of acquisitions that have any of the flags ``ACQ_IS_<kind>``."""
    import ismrmrd

    return heads["flags"] & np.uint64(sum(1 << getattr(ismrmrd, f"ACQ_IS_{kind}") - 1 for kind in kinds)) != 0


def _kept_samples(head: np.void) -> slice:
    """Return the range of an acquisition's samples that are not marked as discarded."""
    return slice(int(head["discard_pre"]), int(head["number_of_samples"]) - int(head["discard_post"]))


def _samples(record: np.void) -> np.ndarray:
    """Return an acquisition's (coils, samples), without the discarded samples."""
    head = record["head"]
    return record["data"].view(np.complex64).reshape(head["active_channels"], -1)[:, _kept_samples(head)]


def _imaging_records(heads: np.ndarray) -> np.ndarray:
    """Return the indices of the imaging readouts, in the encoding space that has the most samples."""
    calibration = _flagged(heads, ("PARALLEL_CALIBRATION",))
    calibration &= ~_flagged(heads, ("PARALLEL_CALIBRATION_AND_IMAGING",))
    candidates, spaces = ~_flagged(heads, _NOT_IMAGING) & ~calibration, heads["encoding_space_ref"]
    largest = np.bincount(spaces, candidates * heads["number_of_samples"]).argmax()
    return np.flatnonzero(candidates & (spaces == largest))


def _arrange(path: Path, heads: np.ndarray, n_trs: int) -> np.ndarray:
    """Return record indices as (groups, TRs), by a counter that numbers the TRs or else in file order."""
    imaging = _imaging_records(heads)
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
    """Return the (4, 4) affine from the readout's axes to RAS+, or None if the file has no geometry."""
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
    if np.ptp(heads["position"], axis=0).max() > _POSITION_TOLERANCE_MM:
        raise InputError(f"{path}: position differs between readouts. Only one volume can be reconstructed.")
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = axes[0], heads["position"][0]
    return _LPS_TO_RAS @ pose


def write_ismrmrd(
    path: Path, kspace: np.ndarray, trajectory: np.ndarray, settings: Mapping[str, Any]
) -> Path:
    """Write a 3 T spiral scan at the isocentre, with axes that point right, anterior and superior.

    Parameters
    ----------
    path
        The file to write, which is also returned.
    kspace, trajectory
        (coils, groups, TRs, samples), and (3, groups, TRs, samples) in cycles per voxel.
    settings
        ``matrix`` and ``fov`` of a cube; ``dwell``, ``te`` and ``ti``; and ``flip_angles`` and ``tr`` with
        one value for each TR.
    """
    import h5py
    from ismrmrd import hdf5

    n_coils, n_groups, n_trs, n_samples = kspace.shape
    block = np.zeros(n_trs, hdf5.acquisition_dtype)
    heads = block["head"]
    heads["version"], heads["number_of_samples"], heads["trajectory_dimensions"] = 1, n_samples, 3
    heads["available_channels"] = heads["active_channels"] = n_coils
    heads["sample_time_us"], heads["idx"]["contrast"] = settings["dwell"] * 1e6, np.arange(n_trs)
    for name, direction in zip(_DIRECTIONS, _LPS_TO_RAS[:3, :3], strict=True):
        heads[name] = direction
    with atomic_path(path) as partial, h5py.File(partial, "w") as file:
        file.create_dataset(
            "dataset/xml", data=[_header_xml(settings).encode()], dtype=h5py.string_dtype("ascii")
        )
        records = file.create_dataset("dataset/data", (n_groups * n_trs,), block.dtype, maxshape=(None,))
        for group in range(n_groups):
            heads["idx"]["repetition"] = group
            for tr in range(n_trs):
                block["traj"][tr] = trajectory[:, group, tr].T.ravel()
                block["data"][tr] = kspace[:, group, tr].ravel().view(np.float32)
            records[group * n_trs : (group + 1) * n_trs] = block
    return path


def _read_header(path: Path) -> Any:
    """Return the parsed XML header."""
    import h5py
    from ismrmrd import xsd

    with reading(path, _FORMAT_NAME), h5py.File(path, "r") as file, warnings.catch_warnings(action="ignore"):
        return xsd.CreateFromDocument(file["dataset/xml"][0])


def read_sequence(path: Path, min_train_length: int) -> dict[str, Any]:
    """Return those of ``flip_angles``, ``tr``, ``te`` and ``ti`` that the header gives.

    A list of at least ``min_train_length`` values has one for each TR. Converters also write short lists of
    the scanner protocol's values: of these the first TR is used, and the flip angles are ignored.
    """
    if not (sequence := _read_header(path).sequenceParameters):
        return {}
    settings: dict[str, Any] = {}
    if len(sequence.flipAngle_deg) >= min_train_length:
        settings["flip_angles"] = tuple(map(float, sequence.flipAngle_deg))
    with reading(path, _FORMAT_NAME):
        times = {"tr": sequence.TR, "te": sequence.TE, "ti": sequence.TI}
        settings |= {name: ms[0] / 1000 for name, ms in times.items() if ms}
        if len(sequence.TR) >= min_train_length:
            settings["tr"] = tuple(tr / 1000 for tr in sequence.TR)
    return settings


def _read_spaces(path: Path, index: int) -> list[dict[str, Any]]:
    """Return ``matrix`` and ``fov`` of an encoding's encoded and recon space; empty if it is not 3D."""
    encodings = _read_header(path).encoding
    if index >= len(encodings):
        raise InputError(
            f"{path}: its readouts belong to encoding {index}, counted from 0, but the header describes "
            f"{len(encodings)}. Convert the raw data again."
        )
    spaces = []
    with reading(path, _FORMAT_NAME):
        for space in (encodings[index].encodedSpace, encodings[index].reconSpace):
            matrix, fov = ((sides.x, sides.y, sides.z) for sides in (space.matrixSize, space.fieldOfView_mm))
            spaces.append({"matrix": matrix, "fov": fov} if min(matrix) > 1 and min(fov) > 0 else {})
    return spaces


def _header_xml(settings: Mapping[str, Any]) -> str:
    """Return the XML header for ``write_ismrmrd``."""
    from ismrmrd import xsd

    matrix, fov = settings["matrix"], settings["fov"]
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=matrix, y=matrix, z=matrix),
        fieldOfView_mm=xsd.fieldOfViewMm(x=fov, y=fov, z=fov),
    )
    encoding = xsd.encodingType(
        encodedSpace=space,
        reconSpace=space,
        encodingLimits=xsd.encodingLimitsType(),
        trajectory=xsd.trajectoryType.SPIRAL,
    )
    sequence = xsd.sequenceParametersType(
        TR=[tr * 1000 for tr in settings["tr"]],
        TE=[settings["te"] * 1000],
        TI=[settings["ti"] * 1000],
        flipAngle_deg=list(settings["flip_angles"]),
    )
    at_3_tesla = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=127_732_434)
    return xsd.ToXML(
        xsd.ismrmrdHeader(experimentalConditions=at_3_tesla, encoding=[encoding], sequenceParameters=sequence)
    )
