"""Several echoes of each excitation, as a list of ``EchoTime`` or as ``echo-`` files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...models.scan.acquisition import PERFUSION_TYPES, Acquisition
from ..io.images import read_header
from .columns import per_volume
from .fields import Fields, Findings, inherited_fields
from .readout import echo_times
from .run import M0Source, Run

# Seconds from the first echo to the last. Over less, blood and tissue decay too much alike; and such echoes
# are gradient echoes, taken for BOLD, whose decay is not T2.
_SHORTEST_SPAN = 0.06
_SAME_ECHO = 0.01  # of the longest
_SAME_PLACE_MM = 0.01


def echo_column(fields: Fields, types: Sequence[str], is_fingerprint: bool) -> np.ndarray:
    """Return each volume's echo time in seconds: all 0 unless the labeled volumes have several."""
    listed, labeled, none = echo_times(fields), np.isin(types, PERFUSION_TYPES), np.zeros(len(types))
    own = listed[labeled] if len(listed) == len(types) else listed
    if np.ptp(own) <= _SAME_ECHO * abs(own.max()):
        return none
    if is_fingerprint or own.min() <= 0:
        cure = (
            "A fingerprinting scan must have a single echo time."
            if is_fingerprint
            else "Every echo time must be above 0."
        )
        fields.refuse("EchoTime", f"runs from {own.min():g} to {own.max():g}. {cure}")
        return none
    column = per_volume(fields, "EchoTime", listed, types)
    return none if column is None else np.maximum(column, 0).round(6)


def with_echoes(fields: Fields, acquisition: Acquisition, echoes: np.ndarray) -> Acquisition:
    """Return the acquisition with each volume's echo time (s), or only its first echo if all are close."""
    if not echoes.any():
        return acquisition
    timing = replace(acquisition, echo_times=tuple(echoes))
    labeled = timing.indices(*PERFUSION_TYPES)
    if set(np.bincount(timing.first_echoes()[labeled])) - {0, len(timing.echoes)}:
        fields.refuse(
            "EchoTime",
            f"has {len(timing.echoes)} values among the labeled volumes, but not every label and control of "
            "each delay has them all. Check it against PostLabelingDelay and aslcontext.tsv.",
        )
        return acquisition
    if np.ptp(timing.echoes) >= _SHORTEST_SPAN:
        return timing
    fields.note(
        "later-echoes-unused",
        "EchoTime",
        f"spans only {np.ptp(timing.echoes):.3g} s, which is too short to separate blood from tissue by "
        "their T2. Only the first echo was used, and no exchange time was fitted.",
    )
    types = np.array(timing.volume_types, dtype=object)
    types[labeled[echoes[labeled] > timing.echoes[0]]] = "n/a"
    return replace(acquisition, volume_types=tuple(types))


def join_echoes(runs: Sequence[Run]) -> Run:
    """Join the runs of ``echo-`` files into one, in which each volume is followed by its later echoes."""
    first, findings = runs[0], Findings()
    sidecars = [inherited_fields(run.image, run.dataset, "asl", findings)[0] for run in runs]
    times = [float(echo_times(fields).min()) for fields in sidecars]
    for run, fields, earlier, time in zip(runs, sidecars, [0.0, *times], times, strict=False):
        readout = run.acquisition.readout
        if readout.n_echoes > 1 or not readout.is_subtracted or not time > earlier:
            cure = "Each echo- file needs a single echo time, longer than that of the previous echo."
            fields.refuse("EchoTime", f"is {fields.text('EchoTime') or 'missing'}. {cure}")
        elif (run.shape, run.acquisition) != (first.shape, first.acquisition) or not np.allclose(
            read_header(run.image).affine, read_header(first.image).affine, atol=_SAME_PLACE_MM
        ):
            findings.problems.append(
                f"{run.image.name} differs from the first echo in grid, volumes or timing, so they cannot "
                "be echoes of one excitation. If they are separate scans, name them with acq- instead of "
                "echo-."
            )
    name = (
        first.image.relative_to(first.dataset) if first.image.is_relative_to(first.dataset) else first.image
    )
    findings.refuse_if_any(name)
    count = len(first.acquisition)
    repeated = first.acquisition.select(np.repeat(np.arange(count), len(runs)))
    timing = (
        with_echoes(sidecars[0], repeated, np.tile(times, count)) if repeated.n_measurements else repeated
    )
    if timing.readout.n_echoes == 1:
        return replace(first, notes=(*first.notes, *findings.notes))
    return replace(
        first,
        shape=(*first.shape[:3], len(timing)),
        acquisition=timing,
        m0=_with_later_echoes(first.m0, np.subtract(times, times[0])),
        inputs=tuple(dict.fromkeys(path for run in runs for path in run.inputs)),
        echo_files=tuple(run.image for run in runs),
    )


def _with_later_echoes(source: M0Source, offsets: np.ndarray) -> M0Source:
    """Repeat the M0 volumes within the series for each echo, ``offsets`` seconds after the first."""
    if source.kind != "included":
        return source
    own = source.echo_offsets or np.zeros(len(source.recovery_times))
    return replace(
        source,
        recovery_times=tuple(np.repeat(source.recovery_times, len(offsets)).tolist()),
        gains=tuple(np.repeat(source.gains, len(offsets)).tolist()),
        echo_offsets=tuple(np.add.outer(own, offsets).ravel().round(6).tolist()),
    )
