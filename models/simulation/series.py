"""The images that a timing table gives of a phantom."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage

from ..anatomy.blur import blurred
from ..kinetics.buxton import BUXTON
from ..kinetics.model import KineticModel
from ..kinetics.multi_echo import MultiEcho
from ..kinetics.two_compartment import FingerprintModel
from ..preprocessing.motion.rigid import HEAD_RADIUS_MM, grid_centre, rigid_matrices
from ..scan.acquisition import Acquisition
from ..scan.constants import Constants
from .departures import ARTERIAL_LEAD
from .fingerprints import fingerprint_frames, fingerprint_maps
from .phantom import M0, T1, T2, TISSUES, Phantom, Voxels

M0_REPETITION_TIME = 10.0
UNCUT_BOLUS = 0.9  # seconds: how long a pulsed label lasts when nothing cuts it off
_SUPPRESSED = 0.08  # the share of static tissue that is left at the first slice


@dataclass(frozen=True)
class Scan:
    """A simulated run.

    Attributes
    ----------
    m0
        A separate M0 image; None for fingerprinting, and where the series includes one.
    motion
        (volumes, 6): how the head has moved since the first volume, as in ``rigid_matrices``.
    truth
        3D maps by BIDS ending.
    """

    series: np.ndarray
    m0: np.ndarray | None
    motion: np.ndarray
    truth: dict[str, np.ndarray]


def simulate_scan(
    phantom: Phantom,
    acquisition: Acquisition,
    constants: Constants,
    rng: np.random.Generator,
    *,
    noise: float = 0.0,
    motion: float = 0.0,
    drift: float = 0.0,
    model: KineticModel = BUXTON,
    blur: float = 0.0,
    labeling_noise: float = 0.0,
    **physics: Any,
) -> Scan:
    """Scan a phantom. The options are ``SimulationOptions``'s, and ``physics`` is ``FingerprintModel``'s."""
    still, count = phantom.voxels(), len(acquisition)
    # Separate streams: a moving scan has the noise of the still one.
    noise_rng, motion_rng, labeling_rng = rng.spawn(3)
    excitations = np.unique(acquisition.first_echoes(), return_inverse=True)[1]
    path = head_path(excitations.max() + 1, motion, motion_rng, in_plane=phantom.shape[2] == 1)[excitations]
    poses = rigid_matrices(path, grid_centre(phantom.shape, phantom.affine))
    if acquisition.fingerprinting:
        images = fingerprint_frames(
            phantom, still, FingerprintModel(acquisition, constants, **physics), poses
        )
    else:
        gains = 1 + labeling_noise * labeling_rng.normal(size=count)[_label_numbers(acquisition)]
        images = _volumes(phantom, still, acquisition, constants, poses, model, gains)

    def measured(image: np.ndarray, signed: bool = False) -> np.ndarray:
        noisy = blurred(image, tuple(blur * (np.arange(3) == acquisition.slice_axis))) + noise_rng.normal(
            0, noise * M0[0], image.shape
        )
        return (noisy if signed else np.abs(noisy)).astype(np.float32)

    series = np.empty((*phantom.shape, count), np.float32, order="F")
    for volume, (image, gain) in enumerate(zip(images, np.linspace(1, 1 + drift, count), strict=True)):
        series[..., volume] = measured(gain * image, acquisition.volume_types[volume] == "deltam")
    separate = not acquisition.fingerprinting and "m0scan" not in acquisition.volume_types
    relaxed = _recovered(still, M0_REPETITION_TIME) * np.exp(-min(acquisition.echo_times) / T2)
    m0 = measured(still.image(_first_sine(acquisition) * relaxed.sum(axis=1))) if separate else None
    return Scan(series, m0, path, _truth(still, acquisition, model))


def _label_numbers(acquisition: Acquisition) -> np.ndarray:
    """A number for each volume, shared by the echoes and readouts that follow one label."""
    first = acquisition.first_echoes()
    if not acquisition.look_locker:
        return first
    return np.maximum.accumulate(first * (acquisition.readout_numbers() == 0))[first]


def _first_sine(acquisition: Acquisition) -> float:
    return float(np.sin(np.radians(acquisition.look_locker[0][1]))) if acquisition.look_locker else 1.0


def head_path(count: int, largest: float, rng: np.random.Generator, *, in_plane: bool = False) -> np.ndarray:
    """A slow wander with a few jerks, which moves the cortex by at most about ``largest`` mm."""
    steps = ndimage.gaussian_filter1d(rng.normal(size=(count, 6)), 1.0, axis=0)
    steps += 4 * rng.normal(size=(count, 6)) * (rng.random((count, 1)) < 0.05)
    path = np.cumsum(steps, axis=0) - steps[0]
    if in_plane:
        path[:, 2:5] = 0
    path *= largest / max(np.linalg.norm(path, axis=1).max(), 1e-12)
    path[:, 3:] /= HEAD_RADIUS_MM
    return path


def _recovered(voxels: Voxels, time: float) -> np.ndarray:
    return voxels.fractions * M0 * -np.expm1(-time / T1)


def _static(voxels: Voxels, acquisition: Acquisition, volume: int) -> np.ndarray:
    """A volume without its label."""
    kind, offsets = acquisition.volume_types[volume], acquisition.voxel_offsets(voxels.mask)[:, None]
    if kind == "cbf":
        return voxels.parameters()["cbf"]
    static = _recovered(voxels, acquisition.repetition_times[volume])
    if acquisition.look_locker:
        static = (
            static * _first_sine(acquisition) if kind == "m0scan" else _in_train(voxels, acquisition, volume)
        )
    static *= np.exp(-acquisition.echo_times[volume] / T2) * (kind != "deltam")
    if acquisition.background_suppression and kind != "m0scan":
        static *= 1 - (1 - _SUPPRESSED) * np.exp(-offsets / T1)
    return static.sum(axis=1)


def _in_train(voxels: Voxels, acquisition: Acquisition, volume: int) -> np.ndarray:
    """Tissue that is saturated when labeling starts, as a Look-Locker readout shows it."""
    times, degrees = np.transpose(acquisition.look_locker[: acquisition.readout_numbers()[volume] + 1])
    state = -np.expm1(-(times[0] + acquisition.voxel_offsets(voxels.mask)[:, None]) / T1)
    for wait, angle in zip(np.diff(times), np.radians(degrees), strict=False):
        state = 1 - (1 - state * np.cos(angle)) * np.exp(-wait / T1)
    return voxels.fractions * M0 * state * np.sin(np.radians(degrees[-1]))


def _difference(voxels: Voxels, labels: Acquisition, constants: Constants, model: KineticModel) -> np.ndarray:
    """The sum of each tissue's own signal, so that mixed voxels do not follow one kinetic curve."""
    offsets = labels.voxel_offsets(voxels.mask)
    own: dict[str, Any] = {}
    if isinstance(model, MultiEcho):
        model, own = replace(model, m0_echo=0.0), {"t2": T2[:2]}
    curves = model.signal(
        labels,
        constants,
        voxels.cbf[:, :2],
        voxels.att[:, :2],
        t1_tissue=T1[:2],
        slice_offset=offsets[:, None],
        **own,
    )
    difference = (curves.sum(axis=2) * voxels.fractions[:, :2]) @ M0[:2]
    if voxels.arteries.any():
        arrival = voxels.att[:, 0] - ARTERIAL_LEAD
        difference += M0[0] * model.signal(
            labels, constants, 0, arrival, abv=voxels.arteries, slice_offset=offsets
        ).sum(axis=1)
    return _first_sine(labels) * difference / constants.partition_coefficient


def _labels(acquisition: Acquisition, volume: int) -> Acquisition | None:
    """The boluses that a volume has inverted, one a row."""
    kind, encoding = acquisition.volume_types[volume], acquisition.encoding
    durations, delays = np.array([acquisition.durations[volume]]), np.array([acquisition.delays[volume]])
    if encoding is not None and kind in ("label", "control"):
        inverted = np.array(encoding.matrix[acquisition.cycle_positions()[volume]], bool)
        durations, delays = (
            np.array(encoding.block_durations)[inverted],
            encoding.block_delays(delays[0])[inverted],
        )
    elif kind not in ("label", "deltam"):
        return None
    durations = np.where(np.isinf(durations), UNCUT_BOLUS, durations)
    readout: dict[str, Any] = {
        "slice_offsets": acquisition.slice_offsets,
        "slice_axis": acquisition.slice_axis,
        "echo_times": acquisition.echo_times[volume],
        "look_locker": acquisition.look_locker,
    }
    return (
        Acquisition(acquisition.labeling, ["deltam"] * len(delays), durations, delays, **readout)
        if len(delays)
        else None
    )


def _volumes(
    phantom: Phantom,
    still: Voxels,
    acquisition: Acquisition,
    constants: Constants,
    poses: np.ndarray,
    model: KineticModel,
    gains: np.ndarray,
) -> Iterator[np.ndarray]:
    of_still_head = lru_cache(maxsize=64)(lambda labels: _difference(still, labels, constants, model))
    for volume, pose in enumerate(poses):
        voxels = still if np.allclose(pose, np.eye(4)) else phantom.voxels(pose)
        signal = _static(voxels, acquisition, volume)
        if labels := _labels(acquisition, volume):
            difference = (
                of_still_head(labels) if voxels is still else _difference(voxels, labels, constants, model)
            )
            signal = (
                signal
                + gains[volume] * (1 if acquisition.volume_types[volume] == "deltam" else -1) * difference
            )
        yield voxels.image(signal)


def _truth(voxels: Voxels, acquisition: Acquisition, model: KineticModel) -> dict[str, np.ndarray]:
    maps = fingerprint_maps(voxels, acquisition)
    if not acquisition.fingerprinting:
        maps = {name: maps[name] for name in ("cbf", "att", "T1map", "M0map")}
    if not acquisition.bolus_known:
        maps["bolus"] = np.full(len(voxels.fractions), UNCUT_BOLUS)
    if isinstance(model, MultiEcho):
        maps["texch"] = np.full(len(voxels.fractions), model.texch)
    brain = voxels.fractions.sum(axis=1) > 0.5
    maps = {name: values * brain for name, values in maps.items()}
    maps |= {f"label-{name}_probseg": voxels.fractions[:, i] for i, name in enumerate(TISSUES)}
    maps["desc-brain_mask"] = brain
    if voxels.arteries.any() and not acquisition.fingerprinting:
        maps["abv"] = voxels.arteries * brain
    if voxels.lesions.any():
        maps["desc-lesions_dseg"] = (((voxels.lesions > 0.5) @ [1, 2]) * brain).astype(np.uint8)
    return {ending: voxels.image(values) for ending, values in maps.items()}
