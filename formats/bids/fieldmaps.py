"""Choosing the field map of a run, from file names and sidecars alone."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError
from ...messages import Message
from ...models.scan.vendors import vendor_of
from .field_sources import (
    FieldSource,
    Scan,
    has_other_shim,
    read_m0_readout,
    read_readout,
    read_source,
    static_volumes,
)
from .fields import Fields, Findings, inherited_fields
from .layout import entities, images_in, stem
from .reader import read_run
from .run import Run

# In order of preference. Opposite encodings measure the shift itself, so no readout time can mislead them.
_KINDS = (("m0scan", "epi", "asl"), ("fieldmap",), ("phasediff",), ("phase1",))


@dataclass(frozen=True)
class FieldPlan:
    """The field map chosen for a run. If ``source`` is None, distortion is not corrected.

    Attributes
    ----------
    inputs
        The images and sidecars of the chosen field map.
    """

    source: FieldSource | None = None
    inputs: tuple[Path, ...] = ()
    warnings: tuple[Message, ...] = ()
    notes: tuple[Message, ...] = ()

    @property
    def description(self) -> str:
        """The source in words, as ``aslflow check`` prints it."""
        return self.source.description if self.source else "none"


def find_fieldmap(run: Run) -> FieldPlan:
    """Find a run's field map, by ``B0FieldSource`` or else ``IntendedFor``, preferring its own session's.

    Parameters
    ----------
    run
        From ``read_run``.

    Returns
    -------
    FieldPlan
        A field map that cannot be used is no error: the plan has no ``source``, and a warning says why.
    """
    if run.image.parent.name != "perf":
        return FieldPlan()
    series = _with_sidecars(run.image, run.dataset)
    scans = [_with_sidecars(path, run.dataset) for path in _candidates(run)]
    maps, problems = _assigned_maps(series, scans, run)
    if _is_spiral(run):
        text = (
            "The readout is a spiral, which off-resonance blurs and does not shift, so no field map is used."
        )
        has_maps = maps or any(scan.in_fmap for scan in scans)
        return FieldPlan(notes=(Message("fieldmap-spiral", text),) if has_maps else ())
    m0s, found = [scan for scan in scans if scan.image in run.m0.files], []
    for group in _groups(maps):
        try:
            usable = [image for scan in group for image in _static_images(scan, run, problems)]
            if usable:
                source = _source_with_m0_readouts(usable, series, m0s, run)
                found.append((source, [scan for scan in usable if scan.image in source.files]))
        except InputError as error:
            problems.append(str(error))
    if not found:
        if not problems:
            return FieldPlan(notes=_unclaimed_note(scans, series))
        text = f"Distortion is not corrected: {' '.join(dict.fromkeys(problems))}"
        return FieldPlan(warnings=(Message("fieldmap-unusable", text),))
    found.sort(key=lambda pair: any(has_other_shim(scan, series) for scan in pair[1]))
    source, used = found[0]
    notes = [note for scan in (series, *used) for note in scan.fields.findings.notes]
    if others := [f"{other.description}." for other, _ in found[1:]] + problems:
        text = (
            f"Distortion is estimated from {source.description}. These other field maps were not used: "
            f"{' '.join(others)}"
        )
        notes.append(Message("fieldmap-chosen", text))
    sidecars = [path for scan in used for path in scan.sidecars if path.is_file()]
    warnings = _mismatch_warnings(source, used, series)
    return FieldPlan(source, (*source.files, *sidecars), warnings, tuple(dict.fromkeys(notes)))


def _assigned_maps(series: Scan, scans: list[Scan], run: Run) -> tuple[list[Scan], list[str]]:
    """Return the images that are assigned to a run as field maps, and any problem with its B0FieldSource.

    They all come from one session: the run's own if that has any, since the field changes between visits.
    """
    wanted = _listed(series.fields, "B0FieldSource")
    # A run that is itself part of a field map needs no B0FieldSource.
    identifiers = wanted or _listed(series.fields, "B0FieldIdentifier")
    identified = [scan for scan in scans if identifiers & _listed(scan.fields, "B0FieldIdentifier")]
    intended = [scan for scan in scans if _is_intended(scan, run)]
    direction = series.fields.direction or next(
        (scan.fields.direction for scan in scans if scan.image in run.m0.files), None
    )
    problems = []
    if wanted and not identified:
        problems.append(
            f"the run's B0FieldSource is {min(wanted)}, but no other image has that B0FieldIdentifier. Add "
            "it to the field map's sidecar."
        )
        problems += _sidecar_problems(scans)
    for session in dict.fromkeys(scan.image.parents[1] for scan in scans):
        for claimed in (identified, intended):
            # An image beside the series is a field map only if it is encoded in another direction.
            maps = [
                scan for scan in claimed if scan.in_fmap or scan.fields.direction not in (None, direction)
            ]
            if maps := [scan for scan in maps if scan.image.parents[1] == session]:
                return maps, problems
    if wanted and identified:
        problems.append(
            f"the images with the B0FieldIdentifier {min(wanted)} ({identified[0].image.name}) do not state "
            "a PhaseEncodingDirection opposite to the run's. Check that field in their sidecars."
        )
    return [], problems


def _is_spiral(run: Run) -> bool:
    """Return whether the readout is a spiral. That of GE's 3D difference images is, even if it is unnamed."""
    is_ge_product = vendor_of(run.manufacturer) == "GE" and len(run.acquisition.indices("deltam")) > 0
    return "spiral" in run.readout or (run.readout == "3D" and is_ge_product)


def _static_images(scan: Scan, run: Run, problems: list[str]) -> list[Scan]:
    """Return an image itself or, for another ASL run, what shows its head without suppression.

    If that run has nothing of the kind, the reason is appended to ``problems``.
    """
    if scan.suffix != "asl":
        return [scan]
    try:
        other = read_run(scan.image, scan.dataset)
    except InputError:
        problems.append(f"the opposed ASL run {scan.image.name} cannot be read. Fix that run first.")
        return []
    if m0_files := [path for path in other.m0.files if path not in run.m0.files]:
        return [replace(_with_sidecars(path, scan.dataset), series=scan) for path in m0_files]
    if volumes := static_volumes(other):
        return [replace(scan, volumes=volumes)]
    problems.append(
        f"the opposed ASL run {scan.image.name} has neither an M0 of its own nor controls without "
        "background suppression, so it cannot serve as a field map."
    )
    return []


def _mismatch_warnings(source: FieldSource, used: list[Scan], series: Scan) -> tuple[Message, ...]:
    """Warn if a field map was measured in another session or with another shim than the run."""
    session = used[0].image.parents[1]
    if session.name.startswith("ses-") and session != series.image.parents[1]:
        text = (
            f"Distortion is estimated from {source.description}, which is from another session. The field "
            "changes with the head's position and the shim, so the correction may be wrong. Assign a field "
            "map of the run's own session, or pass --ignore fieldmaps."
        )
        return (Message("fieldmap-other-session", text),)
    if any(has_other_shim(scan, series) for scan in used):
        text = (
            f"Distortion is estimated from {source.description}, whose ShimSetting differs from the run's. "
            "It measures another field, so the correction may be wrong. Check the report's figures."
        )
        return (Message("fieldmap-other-shim", text),)
    return ()


def _candidates(run: Run) -> list[Path]:
    """List the subject's images that could be field maps, with those of the run's own session first."""
    session = run.image.parents[1]
    subject = session.parent if session.name.startswith("ses-") else session
    folders = dict.fromkeys([session / "fmap", subject / "fmap", *sorted(subject.glob("ses-*/fmap"))])
    places = [(run.image.parent, suffix) for suffix in _KINDS[0]]
    places += [
        (folder, suffix) for folder in folders for kind in _KINDS for suffix in kind if suffix != "asl"
    ]
    own = (run.image, *run.echo_files)
    paths = (path for place in places for path in images_in(*place) if path not in own)
    return [path for path in paths if entities(path).get("part", "mag") == "mag" or "phase" in _suffix(path)]


def _suffix(path: Path) -> str:
    return path.name.rpartition("_")[2].partition(".")[0]


def _with_sidecars(image: Path, dataset: Path) -> Scan:
    fields, sidecars = inherited_fields(image, dataset, _suffix(image), Findings())
    return Scan(image, _suffix(image), fields, tuple(sidecars), dataset)


def _listed(fields: Fields, key: str) -> set[str]:
    value = fields.raw(key)
    return (
        set()
        if value is None
        else {str(item).strip() for item in (value if isinstance(value, list) else [value])}
    )


def _is_intended(scan: Scan, run: Run) -> bool:
    """Return whether an image is meant for a run, by ``IntendedFor`` or, in ``perf/``, by its name."""
    names = (re.split(r"[/\\:]", target)[-1] for target in _listed(scan.fields, "IntendedFor"))
    targets = {name.partition(".nii")[0] for name in names}
    if targets & {path.name.partition(".nii")[0] for path in (run.image, *run.m0.files)}:
        return True
    if scan.in_fmap or scan.suffix == "asl":
        return False
    own = entities(run.image)
    alike = all(own.get(key, value) == value for key, value in entities(scan.image).items() if key != "dir")
    return scan.image in run.m0.files or (not targets and alike)


def _unclaimed_note(scans: list[Scan], series: Scan) -> tuple[Message, ...]:
    """Return a note if the session has a field map or an opposed run, but none is assigned to this run."""
    direction = series.fields.direction or ""
    opposite = direction.rstrip("-") if direction.endswith("-") else f"{direction}-"
    near = [scan for scan in scans if scan.in_fmap and scan.image.parents[1] == series.image.parents[1]]
    near += [scan for scan in scans if scan.suffix == "asl" and scan.fields.direction == opposite]
    if not near:
        return ()
    text = (
        "Distortion is not corrected, because no field map is assigned to this run. To use "
        f"{near[0].image.name}, add {series.image.name} to IntendedFor in its sidecar."
    )
    return (Message("fieldmap-unclaimed", " ".join([text, *_sidecar_problems(near)])),)


def _sidecar_problems(scans: list[Scan]) -> list[str]:
    """List the errors in these images' sidecars, which may be why none is assigned to the run."""
    return [problem for scan in scans for problem in scan.fields.findings.problems]


def _groups(scans: list[Scan]) -> list[list[Scan]]:
    """Group images by field map, with the preferred kind first."""
    groups: dict[tuple, list[Scan]] = {}
    for rank, kind in enumerate(_KINDS):
        for scan in (scan for scan in scans if scan.suffix in kind):
            groups.setdefault((rank, stem(scan.image) if rank else ""), []).append(scan)
    return list(groups.values())


def _source_with_m0_readouts(group: list[Scan], series: Scan, m0s: list[Scan], run: Run) -> FieldSource:
    readout = read_readout(series)
    source = read_source(group, series, m0s, run)
    by_file = {scan.image: scan for scan in m0s}
    m0_readouts = tuple(
        read_m0_readout(by_file[path], series) if path in by_file else readout for path in run.m0.files
    )
    return replace(source, m0_readouts=m0_readouts)
