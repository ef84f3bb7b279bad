"""Storing and caching trained networks.

A network file is a NumPy ``.npz`` archive of plain arrays, one of which is JSON text. Nothing is pickled. The
cache lets all the jobs that share a schedule use the result of one training.
"""

from __future__ import annotations

import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ... import __version__
from ...errors import AslflowError, InputError
from ...models.estimators.fingerprint.networks import Network, Networks, trained_facts
from ...models.kinetics.two_compartment import PARAMETERS
from ...models.scan.acquisition import Acquisition
from ...models.scan.constants import Constants
from ..io.atomic import write_bytes
from ..io.text import refuse_pointer, shown, unreadable
from ..io.versions import check_format_version

FORMAT_VERSION = 1
_MAX_BYTES = 64 * 2**20
_TRAIN_AGAIN = "Make it again with 'aslflow train'."
_CONSTANTS = {
    "T1Blood": "t1_blood",
    "LabelingEfficiency": "labeling_efficiency",
    "SuppressionEfficiency": "suppression_efficiency",
    "PartitionCoefficient": "partition_coefficient",
}
_SCHEDULE = {
    "ArterialSpinLabelingType": "labeling",
    "VolumeTypes": "volume_types",
    "LabelingDuration": "durations",
    "PostLabelingDelay": "delays",
    "RepetitionTimePreparation": "repetition_times",
    "FlipAngle": "flip_angles",
    "SliceTiming": "slice_offsets",
}
CACHE_VARIABLE = "ASLFLOW_CACHE_DIR"
_LOCK_TIMEOUT_S = 1800.0  # in case the job that holds the lock has been suspended


def write_networks(path: str | Path, networks: Networks) -> Path:
    """Write a network file atomically.

    Parameters
    ----------
    path
        Its exact name: no extension is added.
    networks
        From ``aslflow.models.train_networks``.

    Returns
    -------
    Path
        The file that was written.
    """
    schedule, constants = asdict(networks.schedule), asdict(networks.constants)
    metadata = {
        "FormatVersion": FORMAT_VERSION,
        "GeneratedBy": f"aslflow {__version__}",
        "Schedule": {key: schedule[name] for key, name in _SCHEDULE.items()},
        "Constants": {key: constants[name] for key, name in _CONSTANTS.items()},
        "Ranges": dict(zip(PARAMETERS, networks.ranges.tolist(), strict=True)),
        "Noise": networks.noise,
        "Samples": networks.samples,
        "Seed": networks.seed,
        "HeldOutRMSE": networks.held_out_rmse,
    }
    arrays: dict[str, Any] = {"metadata": np.array(json.dumps(metadata))}
    for name, network in networks.members.items():
        arrays[f"{name}_errors"] = network.errors
        for layer, (weights, biases) in enumerate(zip(network.weights, network.biases, strict=True)):
            arrays[f"{name}_weights{layer}"], arrays[f"{name}_biases{layer}"] = weights, biases
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return write_bytes(path, buffer.getvalue())


def read_networks_for(path: str | Path, schedule: Acquisition, constants: Constants) -> Networks:
    """Read a network file, and refuse it unless it was trained for this schedule and these constants."""
    networks = read_networks(path)
    if reason := networks.mismatch(schedule, constants):
        raise InputError(
            f"{path} was trained for another schedule: {reason}. Leave out --network, or make one with "
            "'aslflow train' from this run's sidecar and with the same constants."
        )
    return networks


def read_networks(path: str | Path) -> Networks:
    """Read a network file, and check that it is complete.

    Parameters
    ----------
    path
        From ``aslflow train`` or ``write_networks``.

    Returns
    -------
    Networks
        With the schedule and constants that they were trained for.

    Raises
    ------
    InputError
        If the file is unreadable, damaged or of a newer format.
    """
    try:
        with open(path, "rb") as file:
            content = file.read(_MAX_BYTES)
    except OSError as error:
        raise unreadable(path, error) from error
    refuse_pointer(path, content[:200])
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                raise ValueError("it is too large")
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            metadata = json.loads(str(arrays["metadata"]))
            check_format_version(path, metadata["FormatVersion"], FORMAT_VERSION)
            return _networks(metadata, arrays)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, EOFError, MemoryError, RuntimeError,
            zipfile.BadZipFile, zlib.error) as error:  # fmt: skip
        cause = shown(str(error))
        raise InputError(
            f"{path}: the file is not a network file, or is damaged ({cause}). {_TRAIN_AGAIN}"
        ) from error


def _networks(metadata: dict[str, Any], arrays: Any) -> Networks:
    """Rebuild the networks from a file's metadata and arrays, checking their shapes and values."""
    columns = {name: metadata["Schedule"][key] for key, name in _SCHEDULE.items()}
    schedule = Acquisition(**columns, fingerprinting=True)
    return Networks(
        members={name: _network(name, arrays, len(schedule) + 1) for name in PARAMETERS},
        schedule=schedule,
        constants=Constants(**{name: metadata["Constants"][key] for key, name in _CONSTANTS.items()}),
        ranges=_finite_array([metadata["Ranges"][name] for name in PARAMETERS], (len(PARAMETERS), 2)),
        noise=float(_finite_array(metadata["Noise"], ())),
        samples=int(_finite_array(metadata["Samples"], ())),
        seed=int(_finite_array(metadata["Seed"], ())),
        held_out_rmse={name: float(_finite_array(metadata["HeldOutRMSE"][name], ())) for name in PARAMETERS},
    )


def _network(name: str, arrays: Any, width: int) -> Network:
    """Rebuild one parameter's network, whose first layer has ``width`` inputs, and check each shape."""
    weights: list[np.ndarray] = []
    biases = []
    while (key := f"{name}_weights{len(weights)}") in arrays:
        inputs, width = width, arrays[key].shape[-1]
        biases.append(_finite_array(arrays[f"{name}_biases{len(weights)}"], (width,)))
        weights.append(_finite_array(arrays[key], (inputs, width)).astype(np.float32))
    if width != 1:
        raise ValueError(f"a layer of {name} is missing")
    errors = arrays[f"{name}_errors"]
    return Network(tuple(weights), tuple(biases), _finite_array(errors, (2, max(errors.shape[-1], 1))))


def _finite_array(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(values, float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("an array has the wrong shape, or is not finite")
    return array


def user_cache() -> Path | None:
    """Return the folder of cached networks, or None if the user has no home folder."""
    if chosen := os.environ.get(CACHE_VARIABLE):
        return Path(os.path.expanduser(chosen), "networks").absolute()
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return base / "aslflow" / "networks" if base.is_absolute() else None


def cache_name(schedule: Acquisition, constants: Constants, **training: float) -> str:
    """Return a file name that is a hash of everything that the trained networks depend on."""
    facts = {key: values.round(6).tolist() for key, values in trained_facts(schedule, constants).items()}
    identity = repr((__version__, schedule.volume_types, facts, sorted(training.items())))
    return f"{hashlib.sha256(identity.encode()).hexdigest()[:20]}.npz"


def cached_networks(name: str, folders: Sequence[Path], train: Callable[[], Networks]) -> Networks:
    """Read ``name`` from any of the folders, or else train and save it in the first writable one.

    When several jobs start together, one trains while the others wait. The lock is released if its process
    dies. Where locks do not work, each job trains for itself, which is safe because files are written
    atomically.
    """
    for folder in folders:
        if networks := _read_if_valid(folder / name):
            return networks
    path = next((folder / name for folder in folders if _writable(folder)), None)
    if path is None:
        return train()
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(f"{path}.lock", timeout=_LOCK_TIMEOUT_S))
        if not (networks := _read_if_valid(path)):
            networks = train()
            with suppress(AslflowError):  # a full cache costs time, not the run
                write_networks(path, networks)
    return networks


def _read_if_valid(path: Path) -> Networks | None:
    """Return the file's networks, or None if it is absent or damaged."""
    with suppress(AslflowError):
        return read_networks(path)
    return None


def _writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK)
    return False
