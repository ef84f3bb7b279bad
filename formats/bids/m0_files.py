"""Separate M0 images: which belong to a run, and their timing."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...messages import Message
from ...models.acquisition import Acquisition
from ..images import read_header
from .columns import per_volume, repetition_times, seconds
from .fields import Fields, Findings
from .inheritance import inherited_fields
from .layout import images_in
from .names import entities, stem
from .run import M0Source

# Settings that scale the signal, with the ratio between M0 and series that is worth a warning.
_SHOULD_MATCH = {"EchoTime": 1.1, "FlipAngle": 1.1}


@dataclass(frozen=True)
class _Candidate:
    image: Path
    sidecars: list[Path]
    fields: Fields
    targets: frozenset[str]


def find_m0_files(image: Path) -> list[Path]:
    """The magnitude M0 images beside a run."""
    return [path for path in images_in(image.parent, "m0scan") if entities(path).get("part", "mag") == "mag"]


def read_m0_files(
    image: Path, dataset: Path, files: list[Path], run: Fields, acquisition: Acquisition | None
) -> tuple[M0Source, list[Path]]:
    """The run's M0 among ``files``, and the files that the choice rests on."""
    candidates = [_candidate(path, dataset) for path in files]
    chosen = _choose(image, candidates, run)
    timings = [_timing(candidate, run, acquisition) for candidate in chosen]
    trs, inversions = (tuple(time for timing in timings for time in timing[i]) for i in (0, 1))
    inverted = len(inversions) == len(trs) and len(set(inversions)) > 1
    intended = all(stem(image) in candidate.targets for candidate in chosen)
    if len(chosen) > 1 and not (intended and (inverted or len(set(trs)) > 1)):
        run.findings.problems.append(
            f"{' and '.join(candidate.image.name for candidate in chosen)} are equally likely to be this "
            f"run's M0. Name {image.name} in the IntendedFor of only one."
        )
    for candidate in chosen:
        _compare_readouts(candidate.fields, run)
        run.findings.problems.extend(candidate.fields.findings.problems)
        if not inverted:
            run.findings.warnings.extend(candidate.fields.findings.warnings)
    source = M0Source("separate", tuple(c.image for c in chosen), inversions if inverted else trs, inverted)
    return source, [*source.files, *(path for candidate in candidates for path in candidate.sidecars)]


def _candidate(image: Path, dataset: Path) -> _Candidate:
    # Its own findings: a fault in an M0 that is not chosen does not stop this run.
    fields, sidecars = inherited_fields(image, dataset, "m0scan", Findings())
    value = fields.raw("IntendedFor") or []
    names = [re.split(r"[/\\:]", str(item))[-1] for item in (value if isinstance(value, list) else [value])]
    return _Candidate(image, sidecars, fields, frozenset(stem(name) for name in names if "_asl" in name))


def _choose(image: Path, candidates: list[_Candidate], run: Fields) -> list[_Candidate]:
    """The likeliest candidates: by IntendedFor, then phase encoding, then the entities of their names."""
    others = {stem(path) for path in images_in(image.parent, "asl")} - {stem(image)}
    own, direction = entities(image), run.text("PhaseEncodingDirection")

    def rank(candidate: _Candidate) -> tuple[int, ...]:
        claim = 2 if stem(image) in candidate.targets else 0 if candidate.targets & others else 1
        opposed = direction and candidate.fields.text("PhaseEncodingDirection") not in (None, direction)
        shared = [_same(value, own[key]) for key, value in entities(candidate.image).items() if key in own]
        return (
            claim,
            not opposed,
            -shared.count(False),
            shared.count(True),
            stem(candidate.image) not in others,
        )

    best = max(map(rank, candidates))
    chosen = [candidate for candidate in candidates if rank(candidate) == best]
    name, claim = chosen[0].image.name, best[0]
    served = {entities(f"{target}_asl").get("acq") for target in chosen[0].targets}
    if claim == 0 and own.get("acq") not in served:
        run.findings.problems.append(
            f"{name} is intended for another acquisition, and this run has no M0 of its own. "
            f"If they share readout and gain, add {image.name} to its IntendedFor; if not, "
            "set M0Type to Absent."
        )
    elif len(chosen) == 1 and (claim == 0 or (claim == 1 and best[2] < 0)):
        run.findings.warnings.append(
            Message(
                "m0-of-another-run",
                f"{name} was used as M0, though it is named or intended for another run. If that is right, "
                f"add {image.name} to its IntendedFor.",
            )
        )
    elif len(chosen) == 1 and (claim == 1 or len(candidates) > 1):
        why = (
            "its IntendedFor names this run"
            if claim == 2
            else "no IntendedFor names this run, and it fits best"
        )
        run.findings.notes.append(Message("m0-chosen", f"{name} was used as M0: {why}."))
    return chosen


def _same(first: str, second: str) -> bool:
    return first.lstrip("0") == second.lstrip("0")


def _timing(
    candidate: _Candidate, run: Fields, acquisition: Acquisition | None
) -> tuple[list[float], list[float]]:
    """Each volume's TR, and its inversion time where the sidecar has one."""
    fields = candidate.fields
    try:
        types = ["m0scan"] * read_header(candidate.image).n_volumes
    except InputError as error:
        fields.findings.problems.append(str(error))
        return [], []
    inversions = per_volume(fields, "InversionTime", seconds(fields, "InversionTime"), types)
    # A TR that was impossible for the series is no truer for having been copied to the M0's sidecar.
    key = "RepetitionTimePreparation"
    copied = key in fields and fields.numbers(key) == run.numbers(key)
    shortest = acquisition.times.max() if acquisition and copied else 0.0
    trs = repetition_times(fields, types, np.full(len(types), shortest))
    return trs.tolist(), [] if inversions is None else inversions.tolist()


def _compare_readouts(m0: Fields, run: Fields) -> None:
    echoes = m0.numbers("EchoTime") or [0.0]
    if max(echoes) - min(echoes) > 0.01 * abs(max(echoes)):
        m0.refuse(
            "EchoTime", "has several values, and several echoes are not supported. Keep the first echo."
        )
    for key, ratio in _SHOULD_MATCH.items():
        ours, theirs = (max(fields.numbers(key) or [0.0]) for fields in (m0, run))
        if min(ours, theirs) > 0 and max(ours, theirs) > ratio * min(ours, theirs):
            m0.warn(
                "m0-settings-differ",
                key,
                f"is {ours:g} for M0 and {theirs:g} for the series. The difference in signal is not "
                "corrected; --m0-scale can do so.",
            )
    ours, theirs = _philips_display_gain(m0), _philips_display_gain(run)
    if abs(ours - theirs) > 0.01 * abs(theirs):
        m0.warn(
            "m0-display-scale",
            "PhilipsScaleSlope",
            "shows that M0 and the series are display values on different scales. Convert them again with "
            f"`dcm2niix -p y`, or pass --m0-scale {theirs / ours:.4g}.",
        )


def _philips_display_gain(fields: Fields) -> float:
    """Display values over true ones, where the converter says that it stored the former."""
    if fields.flag("UsePhilipsFloatNotDisplayScaling") is not False:
        return 1.0
    slopes = [max(fields.numbers(f"Philips{kind}Slope") or [1.0]) for kind in ("Rescale", "Scale")]
    return slopes[0] * slopes[1] or 1.0
