"""The built-in protocols of the simulator."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...errors import UsageError
from ..estimators.fingerprint.schedule import default_schedule
from ..scan.acquisition import Acquisition, readout_time
from ..scan.readout.encoding import hadamard_encoding
from .options import KINDS, PROTOCOL_OPTIONS, SimulationOptions

# Labeling type, duration, delays and repeats.
_PAIRED = {
    "single-delay": ("PCASL", 1.8, (1.8,), 12),
    "multi-delay": ("PCASL", 1.8, (0.25, 0.7, 1.15, 1.6, 2.05, 2.5), 4),
    "pasl": ("PASL", 0.8, (0.9, 1.2, 1.5, 1.8, 2.2, 2.6), 4),
    "pasl-no-cutoff": ("PASL", np.inf, (0.4, 0.7, 1.0, 1.3, 1.6, 1.9, 2.2, 2.6, 3.0), 4),
    "look-locker": ("PCASL", 1.6, (0.2, 0.5, 0.8, 1.1, 1.4, 1.7, 2.0, 2.3), 8),
    "look-locker-pasl": ("PASL", 0.8, (0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2.1, 2.4), 8),
    "multi-echo": ("PCASL", 1.0, (0.2, 0.7, 1.2, 1.7, 2.2), 3),
}
_FLIP_ANGLE, _ECHO_TIMES = 35.0, (0.015, 0.06, 0.105, 0.15)
_BLOCK_DURATIONS = {4: 1.0, 8: 0.5, 12: 0.3}
_FINAL_DELAY = 0.2
_ENCODED_VOLUMES = 48
_SHORTEST_TR = 5.0
READOUT_TIME = 0.3


def standard_protocol(options: SimulationOptions, n_slices: int) -> Acquisition:
    """The timing table of a kind of scan."""
    if options.kind is None:
        raise UsageError(f"Give a KIND ({', '.join(KINDS)}) or --design.")
    for name in options.protocol_options():
        if options.kind not in PROTOCOL_OPTIONS[name]:
            raise UsageError(f"{options.flag(name)} does not apply to {options.kind}.")
    step = options.slice_time
    if options.kind == "mrf-asl":
        offsets = _offsets(step or 0.0, n_slices) if step or n_slices == 1 else []
        frames = options.frames or 700
        return default_schedule(frames, options.scan_time or frames * 6 / 7, slice_offsets=offsets)
    offsets, encoding = _offsets(step, n_slices) if step else [], None
    flip, train = 90.0, []
    types: Sequence[str]
    if options.kind == "time-encoded":
        size = options.hadamard or 8
        encoding = hadamard_encoding([_BLOCK_DURATIONS[size]] * (size - 1))
        types = encoding.volume_types * (options.repeats or _ENCODED_VOLUMES // size)
        labeling, duration, delays = "PCASL", encoding.duration, np.full(len(types), _FINAL_DELAY)
    else:
        labeling, duration, distinct, repeats = _PAIRED[options.kind]
        delays = np.tile(np.repeat(distinct, 2), options.repeats or repeats)
        types = ("label", "control") * (len(delays) // 2)
        if options.kind.startswith("look-locker"):
            flip, delays = options.flip_angle or _FLIP_ANGLE, np.resize(distinct, len(delays))
            types = np.repeat(types[: len(delays) // len(distinct)], len(distinct)).tolist()
            train = [(round(readout_time(labeling == "PASL", duration, d), 6), flip) for d in distinct]
            if max(offsets, default=0) >= (gap := min(np.diff(distinct))):
                options.refuse("slice_time", f"{n_slices} slices must fit between readouts {gap:.2g} s apart")
    busy = readout_time(labeling == "PASL", duration, delays.max()) + max(offsets, default=0) + READOUT_TIME
    echoes = sorted(options.echo_times or (_ECHO_TIMES if options.kind == "multi-echo" else [0.0]))
    return Acquisition(
        labeling,
        np.repeat(types, len(echoes)).tolist(),
        *(duration, np.repeat(delays, len(echoes)), max(_SHORTEST_TR, round(busy, 3)), flip),
        slice_offsets=offsets,
        cutoff="Q2TIPS" if labeling == "PASL" and np.isfinite(duration) else None,
        encoding=encoding,
        background_suppression=bool(options.suppression),
        echo_times=np.tile(echoes, len(types)),
        look_locker=train,
    )


def kind_of(acquisition: Acquisition) -> str:
    """The kind that a timing table belongs to."""
    if acquisition.fingerprinting:
        return "mrf-asl"
    if acquisition.encoding is not None:
        return "time-encoded"
    if acquisition.look_locker:
        return "look-locker-pasl" if acquisition.pulsed else "look-locker"
    if acquisition.multi_echo:
        return "multi-echo"
    if acquisition.pulsed:
        return "pasl" if acquisition.bolus_known else "pasl-no-cutoff"
    return "single-delay" if acquisition.n_measurements == 1 else "multi-delay"


def _offsets(step: float, n_slices: int) -> list[float]:
    if step * (n_slices - 1) > 3:
        raise UsageError(f"--slice-time {step:g} makes {n_slices} slices last over 3 s; give a shorter one.")
    return (step * np.arange(n_slices)).round(6).tolist()
