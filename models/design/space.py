"""The protocols that a search may choose from, each as a vector of positions on the grids."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..scan.acquisition import readout_time
from .kinetic_options import KineticOptions, PcaslOptions
from .pacing import Pace, fill_repetition_times, make_pace
from .protocols import SHORTEST_CUT_LABEL, Protocol, label_blocks, make_protocol

register_jitable(readout_time)  # the search's kernels call it


class Space(NamedTuple):
    """A state holds one position in ``delays`` for each row, and then its positions in ``labels``.

    Attributes
    ----------
    labels
        (choices, blocks) durations, from the shortest to the longest.
    label_source
        (rows, blocks): which entry of the state picks each block's duration. Rows and blocks that share an
        entry vary together, and that is all that tells the kinds of protocol apart.
    delays
        Evenly spaced. One below ``shortest_delay`` stands for a label that is cut short by the difference.
    images
        Readouts that one row takes.
    """

    labels: np.ndarray
    label_source: np.ndarray
    delays: np.ndarray
    delay_step: float
    shortest_delay: float
    pace: Pace
    images: float
    pulsed: bool


def make_space(options: KineticOptions, rows: int) -> Space:
    """The choices for a protocol of this many delays."""
    labels, source = np.array([options.scan_lds[:1]]), np.zeros((rows, options.n_blocks), np.int64)
    below = 0
    if isinstance(options, PcaslOptions):
        own_label = options.multi_ld or (options.protocol == "pcasl" and len(set(options.scan_lds)) > 1)
        if options.optimize_ld or own_label or options.n_blocks > 1:
            leads = options.ld_max - _steps(options.ld_max - options.ld_min, options.ld_step)[::-1]
            labels = np.array([label_blocks(options, lead) for lead in leads])
        if own_label:
            source += np.arange(rows)[:, None]
        elif options.protocol == "hadamardvar":
            source += np.arange(options.n_blocks)
        if options.shorten_labels:
            below = len(_steps(max(labels.max() - SHORTEST_CUT_LABEL, 0), options.pld_step)) - 1
    start = options.shortest_delay - below * options.pld_step
    return Space(
        labels.round(6),
        source + rows,
        (start + _steps(options.pld_max - start, options.pld_step)).round(6),
        float(options.pld_step),
        float(options.shortest_delay),
        make_pace(options),
        float((options.n_blocks + 1) * options.scan_segments),
        options.pulsed,
    )


def _steps(length: float, step: float) -> np.ndarray:
    return np.arange(int(length / step + 1e-6) + 1) * step


def highest_state(space: Space) -> np.ndarray:
    """The last position that each entry of a state may take."""
    rows, size = len(space.label_source), space.label_source.max() + 1
    return np.where(np.arange(size) < rows, len(space.delays), len(space.labels)) - 1


@register_jitable
def decode(space: Space, state: np.ndarray, timing: np.ndarray) -> float:
    """Fill ``timing`` (rows * blocks, 2) with each block's duration and delay; return a pass's length.

    That is infinite for a state that cannot keep to a fixed TR or the limits on RF.
    """
    rows, blocks = space.label_source.shape
    work = np.zeros((3, rows))
    labels, times, repetition_times = work[0], work[1], work[2]
    for row in range(rows):
        delay = max(space.delays[state[row]], space.shortest_delay)
        cut = delay - space.delays[state[row]]
        for block in range(blocks - 1, -1, -1):
            duration = space.labels[state[space.label_source[row, block]], block]
            duration = max(duration - cut, min(duration, SHORTEST_CUT_LABEL))
            timing[row * blocks + block, 0], timing[row * blocks + block, 1] = duration, delay
            delay = readout_time(space.pulsed, duration, delay)
            labels[row] += duration
        times[row] = delay
    return fill_repetition_times(space.pace, labels, times, repetition_times) * space.images


def state_timing(space: Space, state: np.ndarray) -> tuple[np.ndarray, float]:
    """Durations and delays (rows, blocks, 2) of a state, and the length of one pass."""
    timing = np.empty((space.label_source.size, 2))
    once = decode(space, state, timing)
    return timing.reshape(*space.label_source.shape, 2), once


def state_protocol(space: Space, state: np.ndarray, options: KineticOptions) -> Protocol:
    """The protocol of a state, with its rows in order of time."""
    timing, _ = state_timing(space, state)
    timing = timing[np.argsort(timing[:, -1].sum(axis=1), kind="stable")]
    return make_protocol(options, timing[:, :, 0], timing[:, -1, 1])


def nearest_state(space: Space, protocol: Protocol) -> np.ndarray:
    """The state closest to a time-encoded protocol, in a space of free blocks."""
    assert protocol.encoding is not None
    delays = np.abs(space.delays[:, None] - protocol.delays).argmin(axis=0)
    return np.append(delays, np.abs(space.labels - protocol.encoding.block_durations).argmin(axis=0))
