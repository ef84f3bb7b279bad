"""The delays of one protocol, saved as separate runs, read as one run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...messages import Message
from ...models.scan.acquisition import COLUMNS, PERFUSION_TYPES
from ..io.images import read_header
from .fields import Findings, inherited_fields
from .layout import entities, images_in, read_filter
from .reader import read_run
from .run import M0Source, Run

_SLICE_TIME_STEP = 0.005  # Siemens rounds slice times to 2.5 ms
_SAME_PLACE_MM = 0.01


@dataclass(frozen=True, kw_only=True)
class JoinedRun(Run):
    """A run whose volumes are those of ``parts`` in turn. Its ``image``, the first, names the results."""

    parts: tuple[Path, ...] = ()


def first_parts(images: Sequence[Path], dataset: Path, filter_file: Path | None = None) -> list[Path]:
    """Return the images without those that are joined to an earlier one."""
    groups = (
        group
        for folder in dict.fromkeys(image.parent for image in images)
        for group in _groups(folder, dataset, filter_file)
    )
    later = {run.image for group in groups if _delays_differ(group) for run in group[1:]}
    return [image for image in images if image not in later]


def read_joined(image: Path, dataset: Path, filter_file: Path | None = None) -> Run:
    """Read a run together with the others of its session that differ from it only in their delays."""
    run = read_run(image, dataset)
    group = next(
        (g for g in _groups(image.parent, dataset, filter_file) if image in [r.image for r in g]), [run]
    )
    if _delays_differ(group):
        return _join(group)
    if len(images_in(image.parent, "asl")) == 1:
        return run
    why = (
        "some runs of its protocol share a delay"
        if len(group) > 1
        else "no other readable run has its grid, readout and labeling"
    )
    warning = Message(
        "delays-not-joined",
        f"This run was fitted alone despite --join-delays, because {why}. Choose the runs with "
        "--bids-filter-file.",
    )
    return replace(run, warnings=(*run.warnings, warning))


def _groups(folder: Path, dataset: Path, filter_file: Path | None) -> list[list[Run]]:
    """Group a folder's readable, single-echo runs by protocol: all settings but the label timing."""
    groups: list[list[Run]] = []
    for image in filter(read_filter(filter_file).matches, images_in(folder, "asl")):
        try:
            run = read_run(image, dataset)
        except InputError:
            continue  # it fails by itself, with its own message
        if (
            not (run.acquisition.readout.has_plain_timing and run.acquisition.n_measurements)
            or run.echo_files
        ):
            continue
        if group := next((group for group in groups if _same_protocol(group[0], run)), None):
            group.append(run)
        else:
            groups.append([run])
    return groups


def _shared_settings(run: Run) -> tuple[Any, ...]:
    """Return everything that runs must have in common to be joined."""
    fields = inherited_fields(run.image, run.dataset, "asl", Findings())[0]
    timing = run.acquisition
    return (
        {key: value for key, value in entities(run.image).items() if key not in ("run", "acq")},
        (run.shape[:3], run.field_strength, run.labeling_efficiency, run.suppression_pulses),
        (
            timing.scheme,
            timing.scheme.details(timing),
            timing.background_suppression,
            timing.slice_axis,
            len(timing.slice_offsets),
        ),
        (
            {timing.flip_angles[volume] for volume in timing.indices(*PERFUSION_TYPES)},
            "deltam" in timing.volume_types,
        ),
        set(fields.numbers("EchoTime") or ()),
        [fields.direction, fields.text("VascularCrushing")],
    )


def _same_protocol(first: Run, second: Run) -> bool:
    """Return whether two runs share their settings, slice timing and position."""
    return (
        _shared_settings(first) == _shared_settings(second)
        and np.allclose(
            first.acquisition.slice_offsets, second.acquisition.slice_offsets, atol=_SLICE_TIME_STEP
        )
        and np.allclose(
            read_header(first.image).affine, read_header(second.image).affine, atol=_SAME_PLACE_MM
        )
    )


def _delays_differ(group: Sequence[Run]) -> bool:
    """Decide whether no two runs share a delay. Those that do are repeats or conditions, and stay apart."""
    timings = [
        {
            (run.acquisition.durations[v], run.acquisition.delays[v])
            for v in run.acquisition.indices(*PERFUSION_TYPES)
        }
        for run in group
    ]
    return len(group) > 1 and len(set().union(*timings)) == sum(map(len, timings))


def _join(runs: Sequence[Run]) -> JoinedRun:
    """Concatenate the runs' volumes into one run, which is named after the first."""
    first = runs[0]
    columns: dict[str, Any] = {
        name: [value for run in runs for value in getattr(run.acquisition, name)]
        for name in ("volume_types", *COLUMNS)
    }
    names = ", ".join(run.image.name for run in runs)
    note = Message("delays-joined", f"These runs were fitted together, under the first one's name: {names}.")
    return replace(
        JoinedRun(**vars(first), parts=tuple(run.image for run in runs)),
        shape=(*first.shape[:3], sum(run.shape[3] for run in runs)),
        acquisition=replace(first.acquisition, **columns),
        m0=_m0([run.m0 for run in runs]),
        inputs=tuple(dict.fromkeys(path for run in runs for path in run.inputs)),
        warnings=tuple(dict.fromkeys(text for run in runs for text in run.warnings)),
        notes=(note, *dict.fromkeys(text for run in runs for text in run.notes)),
    )


def _m0(sources: Sequence[M0Source]) -> M0Source:
    """Choose the best kind of M0 that any part has. Volumes within the series come from every part."""
    kinds = ("separate", "included", "estimate", "controls", "absent")
    best = min(sources, key=lambda source: kinds.index(source.kind))
    if best.kind not in ("included", "controls"):
        return best
    alike = [vars(source) for source in sources if source.kind == best.kind]
    columns: dict[str, Any] = {
        name: tuple(value for source in alike for value in source[name])
        if all(s[name] for s in alike)
        else ()
        for name, column in vars(best).items()
        if isinstance(column, tuple)
    }
    return replace(best, **columns)
