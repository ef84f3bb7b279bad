"""Reading a field map: its images, and the readout and echo times in their sidecars."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...messages import Message
from ...models.anatomy.volume import Volume
from ...models.preprocessing.distortion.field import Readout
from ..io.images import load_image, read_header
from .fields import Fields, Findings, inherited_fields
from .layout import entities, images_in, stem
from .run import Run

PAIR, PHASES, READY = "opposite phase encodings", "phase difference", "field map"
_HERTZ_PER_UNIT = {"HZ": 1.0, "RADS": 1 / (2 * math.pi), "T": 42.577478e6, "TESLA": 42.577478e6}
# Seconds; wide enough for any scanner, and narrow enough to catch milliseconds.
_READOUT_RANGE = (1e-4, 0.3)
# In order of preference. dcm2niix writes the estimates for Philips scans.
_READOUT_KEYS = (
    "TotalReadoutTime",
    "EffectiveEchoSpacing",
    "EstimatedTotalReadoutTime",
    "EstimatedEffectiveEchoSpacing",
)
_ECHO_RANGE = (1e-4, 0.1)
_MIN_OPPOSED_COSINE = 0.8  # the cosine between two phase encodings; slices may be tilted a little
_SIEMENS_PHASE_RANGE = 4096
# Volumes under this fraction of the brightest have another contrast: suppressed, weighted, or less relaxed.
_MIN_RELATIVE_BRIGHTNESS = 0.9
_MAX_VOLUMES = 6


@dataclass(frozen=True)
class Scan:
    """An image with its merged sidecars.

    Attributes
    ----------
    volumes
        Of an ASL series: those that can serve in a pair of opposite phase encodings.
    series
        Of another run's M0: that run's ASL image, whose sidecar supplies what the M0's lacks.
    """

    image: Path
    suffix: str
    fields: Fields
    sidecars: tuple[Path, ...]
    dataset: Path
    volumes: tuple[int, ...] = ()
    series: Scan | None = None

    @property
    def in_fmap(self) -> bool:
        """Whether it was acquired as a field map."""
        return self.image.parent.name == "fmap"


@dataclass(frozen=True)
class FieldSource:
    """The inputs from which a run's B0 field is estimated.

    Attributes
    ----------
    kind
        ``opposite phase encodings``, ``phase difference`` or ``field map``.
    images
        The image encoded like the series and the opposite one; a phase difference or two phases; or a map.
    readout, m0_readouts
        The phase encoding of the series, and of each of its separate M0 images.
    pair_readouts
        The phase encoding of each of two oppositely encoded images.
    volumes, opposed_volumes
        The volumes to take from the first and from the second image, if it is an ASL series.
    echo_gap
        The difference of the two echo times, in seconds.
    hertz_per_unit
        The factor that converts a directly measured field map to Hz.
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
    opposed_volumes: tuple[int, ...] = ()

    @property
    def files(self) -> tuple[Path, ...]:
        """Every image that is read."""
        return (*self.images, *filter(None, [self.magnitude]))

    @property
    def description(self) -> str:
        """The kind, and the files' names."""
        return f"{self.kind} ({', '.join(path.name for path in self.images)})"


def read_readout(scan: Scan) -> Readout:
    """Return an image's phase encoding, or raise an ``InputError`` that names each bad or missing field."""
    return read_m0_readout(scan, None)


def read_m0_readout(scan: Scan, series: Scan | None) -> Readout:
    """Return an M0 image's phase encoding, taking any field that its sidecar lacks from ``series``."""
    fields, key = scan.fields, "PhaseEncodingDirection"
    direction = scan.fields.direction or (series.fields.direction if series else None)
    if direction is None:
        hint = " PhaseEncodingAxis lacks the sign." if "PhaseEncodingAxis" in fields else ""
        fields.refuse(
            key, f"is missing. Give i, j or k, followed by a minus for the reverse direction, as in j-.{hint}"
        )
    elif not re.fullmatch(r"[ijk]-?", direction):
        fields.refuse(
            key, f"is {direction}. Write i, j or k, followed by a minus for the reverse direction, as in j-."
        )
        direction = None
    axis = "ijk".index((direction or "j")[0])
    # An M0 takes the series' time, unless its own is at least as well founded.
    known = [
        (name, one)
        for names in (_READOUT_KEYS[:2], _READOUT_KEYS[2:])
        for one in filter(None, (scan, series))
        for name in names
        if name in one.fields
    ]
    if not known:
        fields.require("TotalReadoutTime", "Give it, or EffectiveEchoSpacing, in seconds.")
    seconds = _readout_seconds(*known[0], axis) if known else None
    _refuse_problems(fields.findings)
    assert direction is not None and seconds is not None
    return Readout(axis, -1 if direction.endswith("-") else 1, seconds)


def _readout_seconds(key: str, scan: Scan, axis: int) -> float | None:
    """Return the total readout time from one of ``_READOUT_KEYS``, or raise an ``InputError``."""
    fields = scan.fields
    if key.endswith("EchoSpacing"):
        lines = fields.number("ReconMatrixPE", 2, 4096) or read_header(scan.image).shape[axis]
        seconds: float | None = (fields.number(key, 1e-6, 0.005) or 0) * (lines - 1)
    else:
        seconds = fields.number(key, *_READOUT_RANGE)
    _refuse_problems(fields.findings)
    if key.startswith("Estimated"):
        text = f"gave the readout time, {seconds:.3g} s, since the sidecar has no TotalReadoutTime."
        fields.note("readout-time-estimated", key, text)
    return seconds


def static_volumes(run: Run) -> tuple[int, ...]:
    """Return the volumes of a run's image that show the unsuppressed head: its M0, else its controls."""
    timing = run.acquisition.without_later_echoes() if run.echo_files else run.acquisition
    volumes = timing.indices("m0scan")
    if not len(volumes) and not timing.background_suppression:
        volumes = timing.indices("control")
    # A run that was joined from several files has volumes beyond those of its first image.
    return tuple(volumes[volumes < read_header(run.image).n_volumes].tolist())


def has_other_shim(scan: Scan, series: Scan) -> bool:
    """Return whether both sidecars state ``ShimSetting``, and the settings differ."""
    first, second = (one.fields.raw("ShimSetting") for one in (scan, series))
    return None not in (first, second) and first != second


def read_source(group: list[Scan], series: Scan, m0s: list[Scan], run: Run) -> FieldSource:
    """Describe one field map as a source for a run, or raise an ``InputError`` that says what it lacks.

    Parameters
    ----------
    group
        The images of the field map.
    series, m0s
        The ASL image and its separate M0 images, with their sidecars.
    run
        The run, whose M0 or control volumes can complete a pair of opposite phase encodings.
    """
    scan, readout = group[0], read_readout(series)
    if scan.suffix in ("m0scan", "epi", "asl"):
        return _opposed_pair(group, series, m0s, run)
    magnitudes = (_sibling(scan.image, name) for name in ("magnitude1", "magnitude", "magnitude2"))
    magnitude, fields = next(filter(None, magnitudes), None), scan.fields
    if scan.suffix == "fieldmap":
        scale = _HERTZ_PER_UNIT.get(fields.word("Units") or "")
        if fields.require("Units", "Give Hz, rad/s or T.") and scale is None:
            fields.refuse("Units", f"is {fields.text('Units')}; give Hz, rad/s or T.")
        _refuse_problems(fields.findings)
        source = FieldSource(READY, (scan.image,), readout, magnitude=magnitude, hertz_per_unit=scale or 1)
    else:
        images, gap = _phase_images(scan)
        source = FieldSource(PHASES, images, readout, magnitude=magnitude, echo_gap=gap)
    for path in source.files:
        read_header(path)
    return source


def _phase_images(scan: Scan) -> tuple[tuple[Path, ...], float]:
    """Return a gradient-echo field map's phase images, and the difference of its echo times in seconds."""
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
        raise InputError(
            f"{scan.image.name}: both echo times are {times[0]:g} s, but a field map needs two different "
            "ones. Correct them in the sidecar."
        )
    return tuple(images), times[1] - times[0]


def _opposed_pair(group: list[Scan], series: Scan, m0s: list[Scan], run: Run) -> FieldSource:
    """Choose two images with opposite phase encoding, given the arguments of ``read_source``.

    The partner of a reversed image comes from the same field map if possible, else it is an M0, else the
    series itself.
    """
    readout = read_readout(series)
    encoded = [(scan, read_m0_readout(scan, series if scan in m0s else scan.series)) for scan in group]
    own = [(scan, read_m0_readout(scan, series)) for scan in m0s]
    if volumes := static_volumes(run):
        own.append((replace(series, volumes=volumes), readout))
    pairs = [(a, b) for a in (*encoded, *own) for b in encoded if _cosine(a, b) < -_MIN_OPPOSED_COSINE]
    if not pairs:
        names = " and ".join(f"{scan.image.name} ({scan.fields.direction})" for scan, _ in encoded)
        raise InputError(
            f"{names} must be paired with an image of the opposite PhaseEncodingDirection, and this run has "
            "none. An M0, or a series without background suppression, can serve."
        )

    def fitness(pair: tuple[tuple[Scan, Readout], ...]) -> tuple[bool, bool, bool, float]:
        names = [{**entities(scan.image), "dir": "", "suffix": scan.suffix} for scan, _ in pair]
        same_shim = not any(has_other_shim(scan, series) for scan, _ in pair)
        return same_shim, names[0] == names[1], pair[0] in encoded, round(_cosine(pair[0], (series, readout)))

    (first, forward), (second, reverse) = max(pairs, key=fitness)
    images, readouts = (first.image, second.image), (forward, reverse)
    return FieldSource(PAIR, images, readout, (), readouts, first.volumes, opposed_volumes=second.volumes)


def _cosine(*encoded: tuple[Scan, Readout]) -> float:
    """Return the cosine between two phase encodings in world space, as files may order axes differently."""
    first, second = (readout.step(read_header(scan.image).affine) for scan, readout in encoded)
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second)))


def _sibling(image: Path, suffix: str) -> Path | None:
    return next((path for path in images_in(image.parent, suffix) if stem(path) == stem(image)), None)


def _refuse_problems(findings: Findings) -> None:
    if findings.problems:
        raise InputError(" ".join(dict.fromkeys(findings.problems)))


def load_brightest(path: Path, volumes: Sequence[int] = ()) -> Volume:
    """Load an image's brightest volume and a few of the same contrast, as (X, Y, Z, N).

    If ``volumes`` is given, only those are considered.
    """
    image = load_image(path, 4)
    data = image.data[..., list(volumes)] if volumes else image.data
    brightness = np.abs(data).mean(axis=(0, 1, 2))
    return Volume(
        data[..., np.flatnonzero(brightness >= _MIN_RELATIVE_BRIGHTNESS * brightness.max())[:_MAX_VOLUMES]],
        image.affine,
    )


def load_phase(path: Path) -> tuple[Volume, list[Message]]:
    """Return a phase image in radians, and a warning if its scale had to be assumed."""
    image = load_image(path, 3)
    data, low, high = image.data, float(image.data.min()), float(image.data.max())
    if max(-low, high) <= 2.02 * np.pi:
        return Volume(data, image.affine), []
    # Noise and wraps both put the two ends of the scale side by side.
    jumps = sum(np.count_nonzero(np.abs(np.diff(data, axis=axis)) > 0.9 * (high - low)) for axis in range(3))
    is_integer, warnings = np.array_equal(data, np.round(data)), []
    if not jumps or (low < 0 and not 0.9 < -high / low < 1.1):
        if not is_integer or max(-low, high) > _SIEMENS_PHASE_RANGE:
            raise InputError(
                f"{path.name} runs from {low:g} to {high:g} and has no phase wraps, so its scale is "
                "unknown. Convert it to radians from -pi to pi"
            )
        low, high = -_SIEMENS_PHASE_RANGE * (low < 0), _SIEMENS_PHASE_RANGE
        text = (
            f"{path.name} has no phase wraps that show its scale, so Siemens's was assumed: {low} to {high} "
            "for -pi to pi. If that is wrong, so is the distortion correction: convert the image to "
            "radians."
        )
        warnings.append(Message("phase-scale-assumed", text))
    return Volume(((data - low) / (high - low) - 0.5) * (2 * np.pi), image.affine), warnings
