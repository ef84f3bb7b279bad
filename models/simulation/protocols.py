"""The built-in protocols of the simulator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import UsageError
from ..estimators.fingerprint.schedule import default_schedule
from ..scan.acquisition import Acquisition
from ..scan.labeling.base import ExampleProtocol
from ..scan.labeling.continuous import PseudoContinuous
from ..scan.labeling.pulsed import Pulsed
from ..scan.readout.encoding import hadamard_encoding
from .options import KINDS, SimulationOptions

_PCASL, _PASL = PseudoContinuous(), Pulsed()
_PAIRED = {
    "single-delay": ExampleProtocol(_PCASL, 1.8, (1.8,), 12),
    "multi-delay": ExampleProtocol(_PCASL, 1.8, (0.25, 0.7, 1.15, 1.6, 2.05, 2.5), 4),
    "pasl": ExampleProtocol(_PASL, 0.8, (0.9, 1.2, 1.5, 1.8, 2.2, 2.6), 4),
    "pasl-no-cutoff": ExampleProtocol(_PASL, np.inf, (0.4, 0.7, 1.0, 1.3, 1.6, 1.9, 2.2, 2.6, 3.0), 4),
    "look-locker": ExampleProtocol(_PCASL, 1.6, (0.2, 0.5, 0.8, 1.1, 1.4, 1.7, 2.0, 2.3), 8),
    "look-locker-pasl": ExampleProtocol(_PASL, 0.8, (0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2.1, 2.4), 8),
    "multi-echo": ExampleProtocol(_PCASL, 1.0, (0.2, 0.7, 1.2, 1.7, 2.2), 3),
}
_CUTOFFS = {"pasl": "Q2TIPS", "look-locker-pasl": "Q2TIPS"}
_LOOK_LOCKER_FLIP = 35.0  # degrees
_ECHO_TIMES = (0.015, 0.06, 0.105, 0.15)  # seconds
_BLOCK_DURATIONS = {4: 1.0, 8: 0.5, 12: 0.3}  # seconds, by the size of the Hadamard matrix
_FINAL_DELAY = 0.2  # seconds after the last time-encoded block
_ENCODED_VOLUMES = 48
_SHORTEST_TR = 5.0  # seconds
_READOUT_DURATION = 0.3  # seconds from the last slice's excitation to the end of the repetition
_LONGEST_SLICE_STACK = 3.0  # seconds


def standard_protocol(options: SimulationOptions, n_slices: int) -> Acquisition:
    """Build the timing table of the kind of scan that the options name."""
    if options.kind is None:
        raise UsageError(f"Give a KIND ({', '.join(KINDS)}) or --design.")
    options.require_applicable()
    step = options.slice_time
    if options.kind == "mrf-asl":
        offsets = _slice_offsets(step or 0.0, n_slices) if step or n_slices == 1 else []
        frames = options.frames or 700
        return default_schedule(frames, options.scan_time or frames * 6 / 7, slice_offsets=offsets)
    offsets, encoding = _slice_offsets(step, n_slices) if step else [], None
    flip, train = 90.0, []
    types: Sequence[str]
    if options.kind == "time-encoded":
        size = options.hadamard or 8
        encoding = hadamard_encoding([_BLOCK_DURATIONS[size]] * (size - 1))
        types = encoding.volume_types * (options.repeats or _ENCODED_VOLUMES // size)
        protocol = ExampleProtocol(_PCASL, encoding.duration, (_FINAL_DELAY,), 1)
        delays = np.full(len(types), _FINAL_DELAY)
    else:
        protocol = options.example() or _PAIRED[options.kind]
        delays = np.tile(np.repeat(protocol.delays, 2), options.repeats or protocol.repeats)
        types = ("label", "control") * (len(delays) // 2)
    if options.kind.startswith("look-locker"):
        flip, delays = options.flip_angle or _LOOK_LOCKER_FLIP, np.resize(protocol.delays, len(delays))
        types = np.repeat(types[: len(delays) // len(protocol.delays)], len(protocol.delays)).tolist()
        times = protocol.scheme.readout_time(protocol.duration, np.array(protocol.delays))
        train = [(time, flip) for time in times.round(6)]
        if max(offsets, default=0) >= (gap := min(np.diff(protocol.delays))):
            options.refuse("slice_time", f"{n_slices} slices must fit between readouts {gap:.2g} s apart")
    echoes = sorted(options.echo_times or (_ECHO_TIMES if options.kind == "multi-echo" else [0.0]))
    table = Acquisition(
        protocol.scheme,
        np.repeat(types, len(echoes)).tolist(),
        protocol.duration,
        np.repeat(delays, len(echoes)),
        flip_angles=flip,
        slice_offsets=offsets,
        cutoff=_CUTOFFS.get(options.kind),
        encoding=encoding,
        background_suppression=bool(options.suppression),
        echo_times=np.tile(echoes, len(types)),
        look_locker=train,
    )
    return with_repetition_times(table, _SHORTEST_TR)


def with_repetition_times(table: Acquisition, shortest: float = 0.0) -> Acquisition:
    """Fill in each missing TR with the shortest that fits every volume, and at least ``shortest`` seconds."""
    last_slice = table.scheme.preparation_time + table.times.max() + max(table.slice_offsets, default=0)
    needed = max(shortest, round(last_slice + _READOUT_DURATION, 3))
    return replace(table, repetition_times=tuple(time or needed for time in table.repetition_times))


def _slice_offsets(step: float, n_slices: int) -> list[float]:
    """Return each slice's seconds after the first, for ascending slices ``step`` seconds apart."""
    if step * (n_slices - 1) > _LONGEST_SLICE_STACK:
        raise UsageError(
            f"With --slice-time {step:g}, reading {n_slices} slices takes over {_LONGEST_SLICE_STACK:g} s, "
            "by when most of the label has decayed. Give a shorter time or fewer slices."
        )
    return (step * np.arange(n_slices)).round(6).tolist()
