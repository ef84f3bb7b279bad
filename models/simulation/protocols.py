"""The built-in protocols of the simulator."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...errors import UsageError
from ..acquisition import Acquisition, readout_time
from ..encoding import hadamard_encoding
from ..fingerprint.schedule import default_schedule
from .options import KINDS, PROTOCOL_OPTIONS, SimulationOptions

# Labeling type, duration, delays and repeats.
_PAIRED = {
    "single-delay": ("PCASL", 1.8, (1.8,), 12),
    "multi-delay": ("PCASL", 1.8, (0.25, 0.7, 1.15, 1.6, 2.05, 2.5), 4),
    "pasl": ("PASL", 0.8, (0.9, 1.2, 1.5, 1.8, 2.2, 2.6), 4),
    "pasl-no-cutoff": ("PASL", np.inf, (0.4, 0.7, 1.0, 1.3, 1.6, 1.9, 2.2, 2.6, 3.0), 4),
}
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
    busy = readout_time(labeling == "PASL", duration, delays.max()) + max(offsets, default=0) + READOUT_TIME
    return Acquisition(
        *(labeling, types, duration, delays, max(_SHORTEST_TR, round(busy, 3))),
        slice_offsets=offsets,
        cutoff="Q2TIPS" if options.kind == "pasl" else None,
        encoding=encoding,
        background_suppression=bool(options.suppression),
    )


def kind_of(acquisition: Acquisition) -> str:
    """The kind that a timing table belongs to."""
    if acquisition.fingerprinting:
        return "mrf-asl"
    if acquisition.encoding is not None:
        return "time-encoded"
    if acquisition.pulsed:
        return "pasl" if acquisition.bolus_known else "pasl-no-cutoff"
    return "single-delay" if acquisition.n_measurements == 1 else "multi-delay"


def _offsets(step: float, n_slices: int) -> list[float]:
    if step * (n_slices - 1) > 3:
        raise UsageError(f"--slice-time {step:g} makes {n_slices} slices last over 3 s; give a shorter one.")
    return (step * np.arange(n_slices)).round(6).tolist()
