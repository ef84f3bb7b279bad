"""Choosing the field map of a run, from file names and sidecars alone."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError
from ...messages import Message
from .field_sources import FieldSource, Scan, read_m0_readout, read_readout, read_source
from .fields import Fields, Findings, inherited_fields
from .layout import entities, images_in, stem
from .run import Run

# In order of preference. Opposite encodings measure the shift itself, so no readout time can mislead them.
_KINDS = (("m0scan", "epi"), ("fieldmap",), ("phasediff",), ("phase1",))


@dataclass(frozen=True)
class FieldPlan:
    """The field map chosen for a run. If ``source`` is None, distortion is not corrected.

    Attributes
    ----------
    inputs
        Every file that the choice and the field depend on.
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
    """Find a run's field map, by ``B0FieldSource`` or else ``IntendedFor``.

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
    series, scans = (
        _with_sidecars(run.image, run.dataset),
        [_with_sidecars(path, run.dataset) for path in _candidates(run)],
    )
    identifiers = _listed(series.fields, "B0FieldSource")
    claimed = [scan for scan in scans if identifiers & _listed(scan.fields, "B0FieldIdentifier")]
    problems = []
    if identifiers and not claimed:
        problems.append(
            f"the run's B0FieldSource is {min(identifiers)}, but no image has that B0FieldIdentifier. Add "
            "it to the field map's sidecar."
        )
        problems += _sidecar_problems(scans)
    claimed = claimed or [scan for scan in scans if _is_intended(scan, run)]
    # An M0 beside the series is a field map only if it is encoded in another direction.
    direction = series.fields.direction or next(
        (s.fields.direction for s in claimed if s.image in run.m0.files), None
    )
    maps = [scan for scan in claimed if scan.in_fmap or scan.fields.direction not in (None, direction)]
    found = []
    for group in _groups(maps):
        try:
            found.append(
                _source_with_m0_readouts(group, series, [s for s in scans if s.image in run.m0.files], run)
            )
        except InputError as error:
            problems.append(str(error))
    sidecars = [path for scan in maps for path in scan.sidecars if path.is_file()]
    if found:
        others = [f"{source.description}." for source in found[1:]] + problems
        text = (
            f"Distortion is estimated from {found[0].description}. These other field maps were not used: "
            f"{' '.join(others)}"
        )
        notes = (Message("fieldmap-chosen", text),) if others else ()
        return FieldPlan(found[0], (*found[0].files, *sidecars), notes=notes)
    if problems:
        text = f"Distortion is not corrected: {' '.join(dict.fromkeys(problems))}"
        return FieldPlan(None, tuple(sidecars), warnings=(Message("fieldmap-unusable", text),))
    return FieldPlan(notes=_unclaimed_note(scans, run))


def _candidates(run: Run) -> list[Path]:
    """List the subject's images that could be field maps, with those of the run's own session first."""
    session = run.image.parents[1]
    subject = session.parent if session.name.startswith("ses-") else session
    folders = dict.fromkeys([session / "fmap", subject / "fmap", *sorted(subject.glob("ses-*/fmap"))])
    places = [(run.image.parent, suffix) for suffix in _KINDS[0]]
    places += [(folder, suffix) for folder in folders for kind in _KINDS for suffix in kind]
    paths = (path for place in places for path in images_in(*place))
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
    if scan.in_fmap:
        return False
    own = entities(run.image)
    alike = all(own.get(key, value) == value for key, value in entities(scan.image).items() if key != "dir")
    return scan.image in run.m0.files or (not targets and alike)


def _unclaimed_note(scans: list[Scan], run: Run) -> tuple[Message, ...]:
    """Return a note if the session has field maps, although none is assigned to this run."""
    near = [scan for scan in scans if scan.in_fmap and scan.image.parents[1] == run.image.parents[1]]
    if not near:
        return ()
    text = (
        "Distortion is not corrected, because no field map in fmap/ is assigned to this run. To use "
        f"{near[0].image.name}, add {run.image.name} to IntendedFor in its sidecar."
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
