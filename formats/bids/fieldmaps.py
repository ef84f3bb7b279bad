"""Which field map belongs to a run, from names and sidecars alone."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError
from ...messages import Message
from .field_sources import FieldSource, Scan, read_m0_readout, read_readout, read_source
from .fields import Fields, Findings
from .inheritance import inherited_fields
from .layout import images_in
from .names import entities, stem
from .run import Run

# In order of preference. Opposite encodings measure the shift itself, so no readout time can mislead them.
_KINDS = (("m0scan", "epi"), ("fieldmap",), ("phasediff",), ("phase1",))


@dataclass(frozen=True)
class FieldPlan:
    """What a run's distortion will be corrected with; nothing, if ``source`` is None.

    Attributes
    ----------
    inputs
        Every file that the choice and the field rest on.
    """

    source: FieldSource | None = None
    inputs: tuple[Path, ...] = ()
    warnings: tuple[Message, ...] = ()
    notes: tuple[Message, ...] = ()

    @property
    def description(self) -> str:
        """For ``aslflow check``."""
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
    series, scans = _scan(run.image, run.dataset), [_scan(path, run.dataset) for path in _candidates(run)]
    identifiers = _listed(series.fields, "B0FieldSource")
    claimed = [scan for scan in scans if identifiers & _listed(scan.fields, "B0FieldIdentifier")]
    problems = []
    if identifiers and not claimed:
        problems.append(f"no image has its B0FieldSource, {min(identifiers)}, as B0FieldIdentifier.")
        problems += _faults(scans)
    claimed = claimed or [scan for scan in scans if _is_intended(scan, run)]
    # An M0 beside the series is a field map only if it is encoded in another direction.
    direction = series.fields.direction or next(
        (s.fields.direction for s in claimed if s.image in run.m0.files), None
    )
    maps = [scan for scan in claimed if scan.in_fmap or scan.fields.direction not in (None, direction)]
    found = []
    for group in _groups(maps):
        try:
            found.append(_completed(group, series, [s for s in scans if s.image in run.m0.files], run))
        except InputError as error:
            problems.append(str(error))
    sidecars = [path for scan in maps for path in scan.sidecars if path.is_file()]
    if found:
        others = [f"{source.description}." for source in found[1:]] + problems
        text = f"Distortion is measured from {found[0].description}. Not used: {' '.join(others)}"
        notes = (Message("fieldmap-chosen", text),) if others else ()
        return FieldPlan(found[0], (*found[0].files, *sidecars), notes=notes)
    if problems:
        text = f"Distortion is not corrected: {' '.join(dict.fromkeys(problems))}"
        return FieldPlan(None, tuple(sidecars), warnings=(Message("fieldmap-unusable", text),))
    return FieldPlan(notes=_unclaimed(scans, run))


def _candidates(run: Run) -> list[Path]:
    """The run's own session first."""
    session = run.image.parents[1]
    subject = session.parent if session.name.startswith("ses-") else session
    folders = dict.fromkeys([session / "fmap", subject / "fmap", *sorted(subject.glob("ses-*/fmap"))])
    places = [(run.image.parent, suffix) for suffix in _KINDS[0]]
    places += [(folder, suffix) for folder in folders for kind in _KINDS for suffix in kind]
    paths = (path for place in places for path in images_in(*place))
    return [path for path in paths if entities(path).get("part", "mag") == "mag" or "phase" in _suffix(path)]


def _suffix(path: Path) -> str:
    return path.name.rpartition("_")[2].partition(".")[0]


def _scan(image: Path, dataset: Path) -> Scan:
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
    names = (re.split(r"[/\\:]", target)[-1] for target in _listed(scan.fields, "IntendedFor"))
    targets = {name.partition(".nii")[0] for name in names}
    if targets & {path.name.partition(".nii")[0] for path in (run.image, *run.m0.files)}:
        return True
    if scan.in_fmap:
        return False
    own = entities(run.image)
    alike = all(own.get(key, value) == value for key, value in entities(scan.image).items() if key != "dir")
    return scan.image in run.m0.files or (not targets and alike)


def _unclaimed(scans: list[Scan], run: Run) -> tuple[Message, ...]:
    near = [scan for scan in scans if scan.in_fmap and scan.image.parents[1] == run.image.parents[1]]
    if not near:
        return ()
    text = (
        f"Distortion is not corrected, as nothing in fmap/ names this run. To use {near[0].image.name}, add "
        f"{run.image.name} to its IntendedFor."
    )
    return (Message("fieldmap-unclaimed", " ".join([text, *_faults(near)])),)


def _faults(scans: list[Scan]) -> list[str]:
    """A sidecar that cannot be read claims no run."""
    return [problem for scan in scans for problem in scan.fields.findings.problems]


def _groups(scans: list[Scan]) -> list[list[Scan]]:
    """The images of each field map, best first."""
    groups: dict[tuple, list[Scan]] = {}
    for rank, kind in enumerate(_KINDS):
        for scan in (scan for scan in scans if scan.suffix in kind):
            groups.setdefault((rank, stem(scan.image) if rank else ""), []).append(scan)
    return list(groups.values())


def _completed(group: list[Scan], series: Scan, m0s: list[Scan], run: Run) -> FieldSource:
    readout = read_readout(series)
    source = read_source(group, series, m0s, run)
    by_file = {scan.image: scan for scan in m0s}
    m0_readouts = tuple(
        read_m0_readout(by_file[path], series) if path in by_file else readout for path in run.m0.files
    )
    return replace(source, m0_readouts=m0_readouts)
