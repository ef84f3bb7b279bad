"""Training the networks of a schedule into a file."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError, UsageError
from ..formats.bids.reader import read_run
from ..formats.bids.scanner import read_scanner
from ..formats.bids.sidecar import read_acquisition
from ..formats.derivatives.network import read_networks, write_networks
from ..formats.design.folder import find_sidecar
from ..formats.io.atomic import atomic_path
from ..models.estimators.fingerprint.networks import Networks
from ..models.estimators.fingerprint.training import DEFAULT_NOISE, DEFAULT_SAMPLES, train_networks
from ..models.scan.acquisition import Acquisition
from ..models.scan.constants import ConstantOverrides, Constants, resolve_constants


def train_to_file(
    source: str | Path,
    out: str | Path,
    *,
    constants: ConstantOverrides | None = None,
    samples: int = DEFAULT_SAMPLES,
    noise: float = DEFAULT_NOISE,
    seed: int = 0,
    n_threads: int = 1,
    progress: Callable[[float, float], None] | None = None,
) -> Networks:
    """Train for a design folder or a sidecar, as ``aslflow train`` does, and write the network file."""
    _check_destination(Path(out))
    schedule, resolved = _read_schedule(Path(source), constants)
    # The folder is tried first, so that a wrong one does not cost a training.
    with atomic_path(out) as partial:
        partial.touch()
        try:
            networks = train_networks(
                schedule,
                resolved,
                samples=samples,
                noise=noise,
                seed=seed,
                n_threads=n_threads,
                progress=progress,
            )
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
        write_networks(partial, networks)
    return networks


def _read_schedule(source: Path, overrides: ConstantOverrides | None) -> tuple[Acquisition, Constants]:
    if not (os.path.lexists(source / "asl.json") or source.suffix == ".json"):
        raise UsageError(
            f"{source} is neither a design folder that holds asl.json nor a run's _asl.json file."
        )
    sidecar = find_sidecar(source)
    for image in (sidecar.with_suffix(ending) for ending in (".nii.gz", ".nii")):
        if image.is_file():  # read it as the app will, with inherited fields
            run = read_run(image)
            return run.acquisition, run.constants(overrides)
    schedule = read_acquisition(sidecar)
    tesla, efficiency, _ = read_scanner(sidecar)
    return schedule, resolve_constants(
        schedule.scheme, overrides, field_strength=tesla, labeling_efficiency=efficiency
    )


def _check_destination(out: Path) -> None:
    if not os.path.exists(out) or (out.is_file() and not out.stat().st_size):
        return
    if not out.is_file():
        raise UsageError(f"--out {out} is not a file. Name one, such as {out / 'network.npz'}.")
    if out.suffix != ".npz":
        try:
            read_networks(out)
        except InputError:
            raise UsageError(f"--out {out} exists and is not a network file. Choose another name.") from None
