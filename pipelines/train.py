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
    """Train the networks of a schedule and write them to a file, as ``aslflow train`` does.

    Parameters
    ----------
    source
        A design folder that contains ``asl.json``, or a run's ``_asl.json`` file.
    out
        The network file to write.
    constants
        Values that replace those of the sidecar and the defaults.
    samples, noise, seed, n_threads, progress
        As for ``aslflow.models.train_networks``.

    Returns
    -------
    Networks
        The networks that were written.
    """
    _check_destination(Path(out))
    schedule, resolved = _read_schedule(Path(source), constants)
    # Create the file before training, so that an unwritable folder is reported at once.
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
    """Return the timing table and the constants that the app would use for this design or run."""
    if not (os.path.lexists(source / "asl.json") or source.suffix == ".json"):
        raise UsageError(
            f"{source} is neither a design folder that contains asl.json nor a run's _asl.json file. "
            "Give one of those."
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
    """Refuse an ``out`` that is a folder, or an existing file that is neither ``.npz`` nor a network file."""
    if not os.path.exists(out) or (out.is_file() and not out.stat().st_size):
        return
    if not out.is_file():
        raise UsageError(f"--out {out} is not a file. Give a file name, such as {out / 'network.npz'}.")
    if out.suffix != ".npz":
        try:
            read_networks(out)
        except InputError:
            raise UsageError(
                f"--out {out} exists and is not a network file. It was left as it is; choose another name."
            ) from None
