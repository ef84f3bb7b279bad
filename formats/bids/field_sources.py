"""The images and numbers that a field is estimated from, read from their sidecars."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...models.preprocessing.distortion.field import Readout
from ..io.images import read_header
from .fields import Fields, Findings
from .inheritance import inherited_fields
from .layout import images_in
from .names import entities, stem
from .run import Run

PAIR, PHASES, READY = "opposite phase encodings", "phase difference", "field map"
_HERTZ_PER_UNIT = {"HZ": 1.0, "RADS": 1 / (2 * math.pi), "T": 42.577478e6, "TESLA": 42.577478e6}
# Seconds; wide enough for any scanner, and narrow enough to catch milliseconds.
_READOUT_RANGE, _ECHO_RANGE = (1e-4, 0.3), (1e-4, 0.1)
_LEAST_OPPOSITION = 0.8  # the cosine between two phase encodings; slices may be tilted a little


@dataclass(frozen=True)
class Scan:
    """An image with its merged sidecars."""

    image: Path
    suffix: str
    fields: Fields
    sidecars: tuple[Path, ...]
    dataset: Path

    @property
    def in_fmap(self) -> bool:
        """Whether it was acquired as a field map."""
        return self.image.parent.name == "fmap"


@dataclass(frozen=True)
class FieldSource:
    """What to estimate a run's field from.

    Attributes
    ----------
    kind
        ``opposite phase encodings``, ``phase difference`` or ``field map``.
    images
        The image encoded like the series and the opposite one; a phase difference or two phases; or a map.
    readout, m0_readouts
        Of the series, and of each of its separate M0 images.
    pair_readouts, volumes
        Of the two images; and the volumes to take from the first, if it is the series itself.
    echo_gap, hertz_per_unit
        Seconds between two phases, and the scale of a ready map.
    """

    kind: str
    images: tuple[Path, ...]
    readout: Readout
    m0_readouts: tuple[Readout, ...] = ()
    pair_readouts: tuple[Readout, ...] = ()
    volumes: tuple[int, ...] = ()
    magnitude: Path | None = None
    echo_gap: float = 0.0
    hertz_per_unit: float = 1.0

    @property
    def files(self) -> tuple[Path, ...]:
        """Every image that is read."""
        return (*self.images, *filter(None, [self.magnitude]))

    @property
    def description(self) -> str:
        """The kind, and the files' names."""
        return f"{self.kind} ({', '.join(path.name for path in self.images)})"


def read_readout(scan: Scan) -> Readout:
    """An image's phase encoding, or an ``InputError`` that names each field that is missing or wrong."""
    return read_m0_readout(scan, None)


def read_m0_readout(scan: Scan, series: Scan | None) -> Readout:
    """Likewise, but what the sidecar does not say is as for the ``series``."""
    fields, key = scan.fields, "PhaseEncodingDirection"
    direction = scan.fields.direction or (series.fields.direction if series else None)
    if direction is None:
        fields.refuse(key, "is missing. Give i, j or k, with a minus after it for the reverse.")
    elif not re.fullmatch(r"[ijk]-?", direction):
        fields.refuse(key, f"is {direction}; write i, j or k, with a minus after it for the reverse.")
        direction = None
    axis, seconds = "ijk".index((direction or "j")[0]), None
    if "TotalReadoutTime" not in fields and "EffectiveEchoSpacing" in fields:
        lines = fields.number("ReconMatrixPE", 2, 4096) or read_header(scan.image).shape[axis]
        seconds = (fields.number("EffectiveEchoSpacing", 1e-6, 0.005) or 0) * (lines - 1)
    elif "TotalReadoutTime" not in fields and series:
        seconds = read_readout(series).seconds
    elif fields.require("TotalReadoutTime", "Give it, or EffectiveEchoSpacing, in seconds."):
        seconds = fields.number("TotalReadoutTime", *_READOUT_RANGE)
    _refuse_problems(fields.findings)
    assert direction is not None and seconds is not None
    return Readout(axis, -1 if direction.endswith("-") else 1, seconds)


def read_source(group: list[Scan], series: Scan, m0s: list[Scan], run: Run) -> FieldSource:
    """One field map's images as a source for this run, or an ``InputError`` that says what is lacking."""
    scan, readout = group[0], read_readout(series)
    if scan.suffix in ("m0scan", "epi"):
        return _pair(group, series, m0s, run)
    magnitudes = (_sibling(scan.image, name) for name in ("magnitude1", "magnitude", "magnitude2"))
    magnitude, fields = next(filter(None, magnitudes), None), scan.fields
    if scan.suffix == "fieldmap":
        scale = _HERTZ_PER_UNIT.get(fields.word("Units") or "")
        if fields.require("Units", "Give Hz, rad/s or T.") and scale is None:
            fields.refuse("Units", f"is {fields.text('Units')}; give Hz, rad/s or T.")
        _refuse_problems(fields.findings)
        source = FieldSource(READY, (scan.image,), readout, magnitude=magnitude, hertz_per_unit=scale or 1)
    else:
        images, gap = _echoes(scan)
        source = FieldSource(PHASES, images, readout, magnitude=magnitude, echo_gap=gap)
    for path in source.files:
        read_header(path)
    return source


def _echoes(scan: Scan) -> tuple[tuple[Path, ...], float]:
    images, findings = [scan.image], scan.fields.findings
    places = [(scan.fields, "EchoTime1"), (scan.fields, "EchoTime2")]
    if scan.suffix == "phase1":
        if (second := _sibling(scan.image, "phase2")) is None:
            raise InputError(f"{scan.image.name} has no {stem(scan.image)}_phase2 image beside it.")
        images.append(second)
        later = inherited_fields(second, scan.dataset, "phase2", findings)[0]
        places = [(scan.fields, "EchoTime"), (later, "EchoTime")]
    times = [
        fields.number(key, *_ECHO_RANGE) or 0.0
        for fields, key in places
        if fields.require(key, "Give it in seconds.")
    ]
    _refuse_problems(findings)
    if abs(times[1] - times[0]) < _ECHO_RANGE[0]:
        raise InputError(f"{scan.image.name}: its two echo times are the same, {times[0]:g} s.")
    return tuple(images), times[1] - times[0]


def _pair(group: list[Scan], series: Scan, m0s: list[Scan], run: Run) -> FieldSource:
    """The opposite image, and the best twin for it: of the same field map, else an M0, else the series."""
    readout = read_readout(series)
    encoded = [(scan, read_m0_readout(scan, series if scan in m0s else None)) for scan in group]
    own = [(scan, read_m0_readout(scan, series)) for scan in m0s]
    timing = run.acquisition
    volumes = timing.indices("m0scan").tolist()
    if not volumes and not timing.background_suppression:
        volumes = timing.indices("control").tolist()
    own += [(series, readout)] * bool(volumes)
    pairs = [(a, b) for a in (*encoded, *own) for b in encoded if _cosine(a, b) < -_LEAST_OPPOSITION]
    if not pairs:
        names = " and ".join(f"{scan.image.name} ({scan.fields.direction})" for scan, _ in encoded)
        raise InputError(
            f"{names} needs an image with the opposite PhaseEncodingDirection, which may be an M0 or a "
            "series without background suppression, and this run has none."
        )

    def fitness(pair: tuple[tuple[Scan, Readout], ...]) -> tuple[bool, bool, float]:
        names = [{**entities(scan.image), "dir": "", "suffix": scan.suffix} for scan, _ in pair]
        return names[0] == names[1], pair[0] in encoded, round(_cosine(pair[0], (series, readout)))

    (first, forward), (second, reverse) = max(pairs, key=fitness)
    taken = tuple(volumes) if first is series else ()
    return FieldSource(PAIR, (first.image, second.image), readout, (), (forward, reverse), taken)


def _cosine(*encoded: tuple[Scan, Readout]) -> float:
    """In the world, since the two files' axes may be stored in any order."""
    first, second = (readout.step(read_header(scan.image).affine) for scan, readout in encoded)
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second)))


def _sibling(image: Path, suffix: str) -> Path | None:
    return next((path for path in images_in(image.parent, suffix) if stem(path) == stem(image)), None)


def _refuse_problems(findings: Findings) -> None:
    if findings.problems:
        raise InputError(" ".join(dict.fromkeys(findings.problems)))
