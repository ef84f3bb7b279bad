"""Separate M0 images: which of those in a folder belong to a run."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ...messages import Message
from .fields import Fields, Findings, inherited_fields
from .layout import entities, images_in, stem

# Which run a file's IntendedFor names, from the worst match to the best.
_ANOTHER_RUN, _NO_RUN, _THIS_RUN = range(3)
_SAME_DISPLAY_GAIN = 0.01  # fraction


@dataclass(frozen=True)
class M0File:
    """An m0scan image and its sidecars. ``targets`` are the stems of the runs in its IntendedFor."""

    image: Path
    sidecars: list[Path]
    fields: Fields
    targets: frozenset[str]

    @property
    def direction(self) -> str:
        """The phase-encoding direction from the sidecar, else from the file's name; empty if unknown."""
        return self.fields.direction or entities(self.image).get("dir", "")


class _Match(NamedTuple):
    """How well a file suits a run. Larger is better, and earlier fields decide first."""

    not_for_another_run: bool
    same_direction: bool
    intended_for: int
    minus_differing_entities: int
    equal_entities: int
    not_named_as_another_run: bool


def find_m0_files(image: Path) -> list[Path]:
    """Return the magnitude M0 images in the folder of a run."""
    return [path for path in images_in(image.parent, "m0scan") if entities(path).get("part", "mag") == "mag"]


def read_m0_file(image: Path, dataset: Path) -> M0File:
    """Read the sidecars of an M0 image.

    It gets its own findings, so that a fault in an M0 that is not chosen does not stop the run.
    """
    fields, sidecars = inherited_fields(image, dataset, "m0scan", Findings())
    value = fields.raw("IntendedFor") or []
    names = [re.split(r"[/\\:]", str(item))[-1] for item in (value if isinstance(value, list) else [value])]
    return M0File(image, sidecars, fields, frozenset(stem(name) for name in names if "_asl" in name))


def choose_m0_files(image: Path, candidates: list[M0File], run: Fields) -> list[M0File]:
    """Return the files that suit a run best: by phase encoding, then IntendedFor, then their names' entities.

    The other echoes of a chosen file are included. Doubts about the choice go to ``run.findings``.
    """
    matches = [_match(file, image, run) for file in candidates]
    best = max(matches)
    chosen = [file for file, match in zip(candidates, matches, strict=True) if match == best]
    names = [entities(file.image) | {"echo": ""} for file in chosen]
    chosen += [
        file
        for file in candidates
        if file not in chosen and "echo" in (own := entities(file.image)) and own | {"echo": ""} in names
    ]
    name, intended_for = " and ".join(file.image.name for file in chosen), best.intended_for
    served = {entities(f"{target}_asl").get("acq") for target in chosen[0].targets}
    acquisitions = {(entities(file.image).get("acq"), entities(file.image).get("rec")) for file in chosen}
    if intended_for == _ANOTHER_RUN and entities(image).get("acq") not in served:
        run.findings.problems.append(
            f"{name} is intended for another acquisition, and this run has no M0 of its own. "
            f"If they share readout and gain, add {image.name} to its IntendedFor; if not, "
            "set M0Type to Absent."
        )
    elif intended_for != _THIS_RUN and len(acquisitions) > 1:
        run.findings.problems.append(
            f"{name} are equally likely to be this run's M0, and may differ in gain. Add {image.name} to "
            "the IntendedFor of the right one."
        )
    elif intended_for == _ANOTHER_RUN or (intended_for == _NO_RUN and best.minus_differing_entities < 0):
        text = (
            f"{name} was used as M0, though it is named or intended for another run. If its gain differs "
            f"from this run's, CBF is wrongly scaled. If it is the right M0, add {image.name} to its "
            "IntendedFor."
        )
        run.findings.warnings.append(Message("m0-of-another-run", text))
    elif intended_for == _NO_RUN or len(candidates) > 1:
        why = "its IntendedFor names this run"
        if intended_for == _NO_RUN:
            why = "no IntendedFor names this run, and this file matches it best"
        run.findings.notes.append(Message("m0-chosen", f"{name} was used as M0: {why}."))
    if not best.same_direction:
        chosen[0].fields.warn(
            "m0-direction-differs",
            "PhaseEncodingDirection",
            "differs from that of the series, so the two are distorted differently. Unless distortion is "
            "corrected, CBF is wrong near the sinuses and ear canals. Use an M0 of the same direction if "
            "there is one.",
        )
    return chosen


def _match(file: M0File, image: Path, run: Fields) -> _Match:
    """Compare an M0 file with the run of this image and sidecar."""
    own, theirs = entities(image), entities(file.image)
    if run.direction and file.fields.direction:
        same_direction = file.fields.direction == run.direction
    else:
        same_direction = "dir" not in own or theirs.get("dir", own["dir"]) == own["dir"]
    other_runs = {stem(path) for path in images_in(image.parent, "asl")} - {stem(image)}
    if stem(image) in file.targets:
        intended_for = _THIS_RUN
    else:
        intended_for = _ANOTHER_RUN if file.targets & other_runs else _NO_RUN
    equal = [value.lstrip("0") == own[key].lstrip("0") for key, value in theirs.items() if key in own]
    return _Match(
        intended_for != _ANOTHER_RUN,
        same_direction,
        intended_for,
        -equal.count(False),
        equal.count(True),
        stem(file.image) not in other_runs,
    )


def check_display_scale(m0: Fields, run: Fields) -> None:
    """Warn if M0 and the series hold Philips display values with different scale factors."""
    m0_gain, series_gain = _philips_display_gain(m0), _philips_display_gain(run)
    if abs(m0_gain - series_gain) > _SAME_DISPLAY_GAIN * abs(series_gain):
        m0.warn(
            "m0-display-scale",
            "PhilipsScaleSlope",
            "shows that M0 and the series hold display values on different scales, so CBF is wrongly scaled. "
            f"Convert them again with `dcm2niix -p y`, or pass --m0-scale {series_gain / m0_gain:.4g}.",
        )


def _philips_display_gain(fields: Fields) -> float:
    """Return the ratio of stored to true intensities: 1 unless the converter stored display values."""
    if fields.flag("UsePhilipsFloatNotDisplayScaling") is not False:
        return 1.0
    slopes = [max(fields.numbers(f"Philips{kind}Slope") or [1.0]) for kind in ("Rescale", "Scale")]
    return slopes[0] * slopes[1] or 1.0
