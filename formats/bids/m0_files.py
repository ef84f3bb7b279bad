"""Separate M0 images: which belong to a run, and their timing."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...messages import Message
from ...models.scan.acquisition import Acquisition
from ..io.images import read_header
from .columns import repetition_times
from .fields import Fields, Findings
from .inheritance import inherited_fields
from .layout import images_in
from .m0_volumes import M0Volume, m0_source, m0_volumes
from .names import entities, stem
from .run import M0Source


@dataclass(frozen=True)
class _Candidate:
    image: Path
    sidecars: list[Path]
    fields: Fields
    targets: frozenset[str]

    @property
    def direction(self) -> str:
        return self.fields.direction or entities(self.image).get("dir", "")


def find_m0_files(image: Path) -> list[Path]:
    """The magnitude M0 images beside a run."""
    return [path for path in images_in(image.parent, "m0scan") if entities(path).get("part", "mag") == "mag"]


def read_m0_files(
    image: Path, dataset: Path, files: list[Path], run: Fields, acquisition: Acquisition | None
) -> tuple[M0Source, list[Path]]:
    """The run's M0 among ``files``, and the files that the choice rests on."""
    candidates = [_candidate(path, dataset) for path in files]
    chosen = _choose(image, candidates, run)
    found = [_volumes(candidate, run, acquisition) for candidate in chosen]
    volumes = [volume for of_file in found for volume in of_file]
    source = M0Source("separate", tuple(candidate.image for candidate in chosen))
    if acquisition is not None and all(found):
        source = m0_source(volumes, run, acquisition, source.files)
    directions = [
        candidate.direction for candidate, of_file in zip(chosen, found, strict=True) for _ in of_file
    ]
    if len(set(directions)) > 1 and all(directions):
        source = replace(source, directions=tuple(directions))
    for candidate in chosen:
        _compare_scales(candidate.fields, run)
        own = candidate.fields.findings
        run.findings.problems.extend(own.problems)
        run.findings.notes.extend(own.notes)
        # A series of inversion times has no use for a TR.
        run.findings.warnings.extend(w for w in own.warnings if not (source.inverted and w.code[:3] == "tr-"))
    return source, [*source.files, *(path for candidate in candidates for path in candidate.sidecars)]


def _candidate(image: Path, dataset: Path) -> _Candidate:
    # Its own findings: a fault in an M0 that is not chosen does not stop this run.
    fields, sidecars = inherited_fields(image, dataset, "m0scan", Findings())
    value = fields.raw("IntendedFor") or []
    names = [re.split(r"[/\\:]", str(item))[-1] for item in (value if isinstance(value, list) else [value])]
    return _Candidate(image, sidecars, fields, frozenset(stem(name) for name in names if "_asl" in name))


def _choose(image: Path, candidates: list[_Candidate], run: Fields) -> list[_Candidate]:
    """The likeliest candidates: by phase encoding, then IntendedFor, then the entities of their names."""
    others = {stem(path) for path in images_in(image.parent, "asl")} - {stem(image)}
    own, direction = entities(image), run.direction

    def opposed(candidate: _Candidate) -> bool:
        if direction and (theirs := candidate.fields.direction):
            return theirs != direction
        return "dir" in own and entities(candidate.image).get("dir", own["dir"]) != own["dir"]

    def rank(candidate: _Candidate) -> tuple[int, ...]:
        claim = 2 if stem(image) in candidate.targets else 0 if candidate.targets & others else 1
        shared = [_same(value, own[key]) for key, value in entities(candidate.image).items() if key in own]
        return (
            claim > 0,
            not opposed(candidate),
            claim,
            -shared.count(False),
            shared.count(True),
            stem(candidate.image) not in others,
        )

    best = max(map(rank, candidates))
    chosen = [candidate for candidate in candidates if rank(candidate) == best]
    names = [entities(candidate.image) | {"echo": ""} for candidate in chosen]
    chosen += [
        c
        for c in candidates
        if c not in chosen and "echo" in (e := entities(c.image)) and e | {"echo": ""} in names
    ]
    name, claim = " and ".join(candidate.image.name for candidate in chosen), best[2]
    served = {entities(f"{target}_asl").get("acq") for target in chosen[0].targets}
    if claim == 0 and own.get("acq") not in served:
        run.findings.problems.append(
            f"{name} is intended for another acquisition, and this run has no M0 of its own. "
            f"If they share readout and gain, add {image.name} to its IntendedFor; if not, "
            "set M0Type to Absent."
        )
    elif (
        claim < 2 and len({(entities(c.image).get("acq"), entities(c.image).get("rec")) for c in chosen}) > 1
    ):
        run.findings.problems.append(
            f"{name} are equally likely to be this run's M0, and may differ in gain. Name {image.name} in "
            "the IntendedFor of each that is."
        )
    elif claim == 0 or (claim == 1 and best[3] < 0):
        run.findings.warnings.append(
            Message(
                "m0-of-another-run",
                f"{name} was used as M0, though it is named or intended for another run. If that is right, "
                f"add {image.name} to its IntendedFor.",
            )
        )
    elif claim == 1 or len(candidates) > 1:
        why = (
            "its IntendedFor names this run"
            if claim == 2
            else "no IntendedFor names this run, and it fits best"
        )
        run.findings.notes.append(Message("m0-chosen", f"{name} was used as M0: {why}."))
    if opposed(chosen[0]):
        chosen[0].fields.warn(
            "m0-direction-differs",
            "PhaseEncodingDirection",
            "is not the series', so the two are distorted differently. Unless that is corrected, CBF is "
            "wrong near the sinuses and ear canals.",
        )
    return chosen


def _same(first: str, second: str) -> bool:
    return first.lstrip("0") == second.lstrip("0")


def _volumes(candidate: _Candidate, run: Fields, acquisition: Acquisition | None) -> list[M0Volume]:
    fields = candidate.fields
    try:
        types = ["m0scan"] * read_header(candidate.image).n_volumes
    except InputError as error:
        fields.findings.problems.append(str(error))
        return []
    # A TR that was impossible for the series is no truer for having been copied to the M0's sidecar.
    key = "RepetitionTimePreparation"
    copied = key in fields and fields.numbers(key) == run.numbers(key)
    shortest = acquisition.times.max() if acquisition and copied else 0.0
    trs = repetition_times(fields, types, np.full(len(types), shortest))
    return m0_volumes(fields, types, trs.tolist())


def _compare_scales(m0: Fields, run: Fields) -> None:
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
