"""The decay of static tissue over the echoes: its T2, and the echoes at which it reaches the noise floor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...messages import Message
from ..scan.acquisition import PERFUSION_TYPES, Acquisition
from .outliers import SD_PER_MAD
from .subtraction import pair_volumes
from .volume_order import head_voxels

_T2_GRID = np.geomspace(0.02, 0.25, 250)  # seconds
_CSF_T2 = 1.5  # seconds; any value far above the echo times would do
_MIN_SNR = 4.0  # of the static signal; a magnitude image then shows 97% of the difference
_HEAD_THRESHOLD = 0.3  # fraction of the mean image's 98th percentile


def static_t2(signals: np.ndarray, echoes: np.ndarray) -> np.ndarray | None:
    """Fit T2 to (V, N) magnitudes at (N,) echo times, by a grid search.

    CSF would lengthen T2 in every voxel of cortex, so it has a term of its own. That term may have either
    sign, because background suppression can invert CSF.

    Returns
    -------
    numpy.ndarray or None
        (V,) seconds; None if there are fewer than three different echo times.
    """
    times, counts = np.unique(echoes, return_counts=True)
    if len(times) < 3:
        return None
    means, csf = np.abs(signals) @ (np.equal.outer(echoes, times) / counts), np.exp(-times / _CSF_T2)
    curves = np.exp(-times / _T2_GRID[:, None])
    curves -= np.outer(curves @ csf / (csf @ csf), csf)
    curves /= np.linalg.norm(curves, axis=1, keepdims=True)
    parts = np.array_split(means, len(means) // 4096 + 1)
    return _T2_GRID[np.concatenate([(part @ curves.T).argmax(axis=1) for part in parts])]


def drop_noisy_echoes(series: np.ndarray, timing: Acquisition) -> tuple[Acquisition, list[Message]]:
    """Mark as ``n/a`` the late echoes of a 4D series whose static signal is near the noise floor.

    The first two echoes are always kept. Returns the timing table, and a note if it was changed.
    """
    if not (timing.readout.n_echoes > 1 and len(timing.indices("label"))):
        return timing, []
    pairing, coarse = pair_volumes(timing), series[::2, ::2]
    first_echo = coarse[..., timing.without_later_echoes().indices("label", "control")]
    head = coarse[head_voxels(first_echo, _HEAD_THRESHOLD)]
    differences, static, echoes = pairing.subtract(head), pairing.static(head), pairing.timing.echo_times
    # A difference's spread over the head includes its noise and its label. The static signal must
    # exceed both.
    spread = SD_PER_MAD * np.median(np.abs(differences - np.median(differences, axis=0)), axis=0)
    spread /= [np.linalg.norm(difference.weights) for difference in pairing.differences]
    above_noise = np.median(static, axis=0) > _MIN_SNR * spread
    usable = [bool(above_noise[np.equal(echoes, echo)].mean() > 0.5) for echo in timing.echoes]
    if all(usable[2:]):
        return timing, []
    first = timing.echoes[usable.index(False, 2)]
    noisy = np.isin(timing.volume_types, PERFUSION_TYPES) & (np.array(timing.echo_times) >= first)
    text = (
        f"The echoes from {first:g} s on were left out. Their static signal is near the noise floor, "
        "where magnitude images underestimate control minus label."
    )
    types = tuple(np.where(noisy, "n/a", timing.volume_types))
    return replace(timing, volume_types=types), [Message("echoes-drowned", text)]
