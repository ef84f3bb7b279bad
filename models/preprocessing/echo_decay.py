"""What static tissue shows across the echoes: its T2, and where it sinks into the noise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...messages import Message
from ..scan.acquisition import PERFUSION_TYPES, Acquisition
from .outliers import SD_PER_MAD
from .subtraction import pair_volumes

_T2_GRID = np.geomspace(0.02, 0.25, 250)
_T2_FLUID = 1.5  # seconds; any value far above the echo times would do
_LEAST_SNR = 4.0  # a magnitude image then shows 97% of the difference


def static_t2(signals: np.ndarray, echoes: np.ndarray) -> np.ndarray | None:
    """(V,) seconds from (V, N) magnitudes at these N echo times; None for fewer than three different ones.

    CSF, which would lengthen T2 in every voxel of cortex, has a term of its own. Suppression can give that
    either sign.
    """
    times, counts = np.unique(echoes, return_counts=True)
    if len(times) < 3:
        return None
    means, fluid = np.abs(signals) @ (np.equal.outer(echoes, times) / counts), np.exp(-times / _T2_FLUID)
    curves = np.exp(-times / _T2_GRID[:, None])
    curves -= np.outer(curves @ fluid / (fluid @ fluid), fluid)
    curves /= np.linalg.norm(curves, axis=1, keepdims=True)
    parts = np.array_split(means, len(means) // 4096 + 1)
    return _T2_GRID[np.concatenate([(part @ curves.T).argmax(axis=1) for part in parts])]


def without_drowned_echoes(series: np.ndarray, timing: Acquisition) -> tuple[Acquisition, list[Message]]:
    """Leave out the echoes of a 4D series whose static signal is too near zero to carry the difference."""
    if not (timing.multi_echo and len(timing.indices("label"))):
        return timing, []
    pairing, coarse = pair_volumes(timing), series[::2, ::2]
    mean = np.abs(coarse[..., timing.without_later_echoes().indices("label", "control")]).mean(axis=3)
    head = coarse[mean >= 0.3 * np.percentile(mean, 98)]
    differences, static, echoes = pairing.subtract(head), pairing.static(head), pairing.timing.echo_times
    # The spread of a difference over the head holds its noise and its label, and both must be small.
    spread = SD_PER_MAD * np.median(np.abs(differences - np.median(differences, axis=0)), axis=0)
    spread /= [np.linalg.norm(difference.weights) for difference in pairing.differences]
    clear = np.median(static, axis=0) > _LEAST_SNR * spread
    usable = [bool(clear[np.equal(echoes, echo)].mean() > 0.5) for echo in timing.echoes]
    if all(usable[2:]):
        return timing, []
    first = timing.echoes[usable.index(False, 2)]
    drowned = np.isin(timing.volume_types, PERFUSION_TYPES) & (np.array(timing.echo_times) >= first)
    text = (
        f"The echoes from {first:g} s on were left out: static tissue has sunk into the noise there, and "
        "magnitude images then lose the difference."
    )
    types = tuple(np.where(drowned, "n/a", timing.volume_types))
    return replace(timing, volume_types=types), [Message("echoes-drowned", text)]
