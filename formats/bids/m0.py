"""Reading which kind of M0 a run has, and the settings of its M0 volumes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...models.calibration import protocol
from ...models.calibration.protocol import FieldFinding, M0Protocol, M0Volume, SeriesSettings
from ...models.calibration.train_recovery import has_train
from ...models.scan.acquisition import Acquisition
from ..io.images import read_header
from ..io.text import shown
from .columns import per_volume, repetition_times, seconds
from .fields import Fields
from .m0_files import M0File, check_display_scale, choose_m0_files, find_m0_files, read_m0_file
from .readout import echo_times
from .run import M0Source
from .scanner import vendor

_M0_TYPES = ("SEPARATE", "INCLUDED", "ESTIMATE", "ABSENT")


def choose_m0(
    image: Path, dataset: Path, fields: Fields, acquisition: Acquisition | None
) -> tuple[M0Source, list[Path]]:
    """Choose the M0 of a run. Problems, warnings and notes go to ``fields.findings``.

    Parameters
    ----------
    image, dataset
        The run's image, and the root of its dataset.
    fields
        The run's sidecar.
    acquisition
        The timing of its volumes; None if that could not be read, in which case fewer things are checked.

    Returns
    -------
    source, files
        The M0 to use, and its images and sidecars.
    """
    declared = fields.word("M0Type")
    if declared not in (None, *_M0_TYPES):
        fields.refuse(
            "M0Type", f"is {shown(fields.raw('M0Type'))}; use Separate, Included, Estimate or Absent."
        )
        return M0Source("absent"), []
    files = find_m0_files(image)
    if acquisition is None and declared != "SEPARATE":
        if declared is None:
            fields.warn(
                "m0-type-missing", "M0Type", "is missing. Add Separate, Included, Estimate or Absent."
            )
        return M0Source("absent"), []
    included = acquisition is not None and len(acquisition.indices("m0scan")) > 0
    kind = _choose_kind(fields, declared, included, bool(files), image)
    consulted: list[Path] = []
    if kind == "separate":
        source, consulted = _from_files(image, dataset, files, fields, acquisition)
    elif kind == "estimate":
        given = fields.require("M0Estimate", "Add the M0 of blood, in the image's units.")
        source = M0Source(kind, estimate=fields.number("M0Estimate", 1e-12, 1e15) if given else None)
    elif acquisition is not None:
        source = _from_series(fields, acquisition, included)
    else:
        source = M0Source("absent")
    if acquisition is not None and source.kind in ("separate", "included", "controls"):
        source = _check_recovery(fields, acquisition, source)
    return source, consulted


def _choose_kind(fields: Fields, declared: str | None, included: bool, separate: bool, image: Path) -> str:
    """Return the kind of M0 that M0Type declares or, if the run lacks that, the kind that it has.

    Parameters
    ----------
    fields, image
        The run's sidecar and image.
    declared
        M0Type in upper case; None if it is missing.
    included, separate
        Whether the series has m0scan volumes, and whether its folder has an m0scan image.
    """
    found = {"included": included, "separate": separate, "estimate": "M0Estimate" in fields}
    available = next((kind for kind, there in found.items() if there), "absent")
    words = {
        "included": "the m0scan volumes of the series",
        "separate": "the separate m0scan image",
        "estimate": "M0Estimate",
        "absent": "no M0",
    }
    kind = (declared or "").lower()
    if found.get(kind) or kind == "estimate":
        for other in (name for name, there in found.items() if there and name != kind):
            fields.note(
                "m0-other-unused",
                "M0Type",
                f"is {kind.title()}, so the run uses {words[kind]} and not {words[other]}.",
            )
        return kind
    if kind == "absent" and not included:
        if available != "absent":
            fields.warn(
                "m0-declared-absent",
                "M0Type",
                f"is Absent, so {words[available]} was not used. To use it, set M0Type to "
                f"{available.title()}.",
            )
        return kind
    if available != "absent" or not kind:
        fields.warn(
            "m0-type-contradicted",
            "M0Type",
            f"is {kind.title() or 'missing'}, but the run was found to have {words[available]}, and was "
            f"processed accordingly. If that is right, set M0Type to {available.title()}.",
        )
    elif kind == "included":
        fields.refuse(
            "M0Type",
            "is Included, but aslcontext.tsv has no m0scan row. Mark the M0 volumes there, or set M0Type "
            "to Absent.",
        )
    else:
        in_fmap = find_m0_files(image.parent.parent / "fmap" / image.name)
        aside = " (the one in fmap/ is for distortion correction)" if in_fmap else ""
        fields.refuse(
            "M0Type",
            f"is Separate, but {image.parent.name}/ has no m0scan image{aside}. Add it, or "
            "set M0Type to Absent.",
        )
    return available


def _from_series(fields: Fields, acquisition: Acquisition, included: bool) -> M0Source:
    """Describe the M0 within the series: its m0scan volumes, else its controls if they can serve."""
    if included:
        volumes = _read_volumes(fields, acquisition.volume_types, acquisition.repetition_times)
        return _compare_with_series(volumes, fields, fields, acquisition, ())
    if not protocol.controls_show_m0(acquisition):
        return M0Source("absent")
    controls = acquisition.without_later_echoes().indices("control")
    return M0Source("controls", recovery_times=tuple(acquisition.repetition_times[row] for row in controls))


def _from_files(
    image: Path, dataset: Path, paths: list[Path], run: Fields, acquisition: Acquisition | None
) -> tuple[M0Source, list[Path]]:
    """Describe the run's separate M0. ``paths`` are the candidates; the rest is as for ``choose_m0``."""
    candidates = [read_m0_file(path, dataset) for path in paths]
    chosen = choose_m0_files(image, candidates, run)
    by_file = [_read_file_volumes(file, run, acquisition) for file in chosen]
    source = M0Source("separate", tuple(file.image for file in chosen))
    if acquisition is not None and all(by_file):
        volumes = [volume for own in by_file for volume in own]
        source = _compare_with_series(volumes, chosen[0].fields, run, acquisition, source.files)
    directions = [file.direction for file, own in zip(chosen, by_file, strict=True) for _ in own]
    if len(set(directions)) > 1 and all(directions):
        source = replace(source, directions=tuple(directions))
    for file in chosen:
        check_display_scale(file.fields, run)
        own = file.fields.findings
        run.findings.problems.extend(own.problems)
        run.findings.notes.extend(own.notes)
        # A series of inversion times has no use for a TR.
        run.findings.warnings.extend(w for w in own.warnings if not (source.inverted and w.code[:3] == "tr-"))
    return source, [*source.files, *(path for file in chosen for path in file.sidecars)]


def _read_file_volumes(file: M0File, run: Fields, acquisition: Acquisition | None) -> list[M0Volume]:
    """Return the settings of each volume of a separate M0; none if its image cannot be read."""
    fields = file.fields
    try:
        types = ["m0scan"] * read_header(file.image).n_volumes
    except InputError as error:
        fields.findings.problems.append(str(error))
        return []
    # A TR that is too short for the series is still wrong when it has been copied to M0's sidecar.
    key = "RepetitionTimePreparation"
    copied = key in fields and fields.numbers(key) == run.numbers(key)
    shortest = acquisition.times.max() if acquisition and copied else 0.0
    trs = repetition_times(fields, types, np.full(len(types), shortest))
    return _read_volumes(fields, types, trs.tolist())


def _read_volumes(fields: Fields, types: Sequence[str], trs: Sequence[float]) -> list[M0Volume]:
    """Return the settings of the ``m0scan`` volumes of an image with these volume types and TRs."""
    rows = np.flatnonzero(np.array(types) == "m0scan")

    def column(key: str, values: np.ndarray | Sequence[float] | None) -> np.ndarray:
        """Return a field's value for each M0 volume, whether it is listed for those or for all volumes."""
        if values is not None and len(values) == len(rows):
            return np.asarray(values)
        if key == "EchoTime" and values is not None and np.ptp(values) == 0:
            values = values[:1]
        found = per_volume(fields, key, values, types)
        return np.zeros(len(rows)) if found is None else found[rows]

    columns = (
        np.take(trs, rows),
        column("InversionTime", seconds(fields, "InversionTime")),
        column("EchoTime", echo_times(fields)),
        column("FlipAngle", fields.numbers("FlipAngle")),
    )
    return [M0Volume(*map(float, values)) for values in zip(*columns, strict=True)]


def _compare_with_series(
    volumes: list[M0Volume], own: Fields, run: Fields, acquisition: Acquisition, files: tuple[Path, ...]
) -> M0Source:
    """Describe M0 volumes relative to their series, and report how they differ from it.

    Parameters
    ----------
    volumes, own
        Their settings, and the sidecar of the first, which takes the findings.
    run, acquisition
        The sidecar of the series, and the timing of its volumes.
    files
        The separate M0 images; empty if the volumes are included in the series.
    """
    series = SeriesSettings(
        timing=acquisition,
        echo_times=echo_times(run),
        inversion_times=np.array(run.numbers("InversionTime") or ()),
        states_flip_angle="FlipAngle" in run,
        states_bolus_duration="BolusDuration" in run,
        is_ge=vendor(run) == "GE",
    )
    may_be_train = has_train(acquisition) and own.flag("LookLocker") is not False
    m0 = M0Protocol(volumes, series, included=not files, may_be_train=may_be_train)
    _report(own, m0.findings)
    return M0Source(
        "separate" if files else "included",
        files,
        m0.recovery_times,
        m0.inverted,
        echo_offsets=m0.echo_offsets,
        gains=m0.gains,
        scale_to_controls=m0.scale_to_controls,
        in_trains=m0.in_trains,
    )


def _check_recovery(fields: Fields, acquisition: Acquisition, source: M0Source) -> M0Source:
    """Return the source with any vendor's own recovery time, and report times that are missing or short."""
    fitted = source.in_trains or (source.kind == "controls" and has_train(acquisition))
    if fitted or source.inverted or not source.recovery_times:
        return source
    times = source.recovery_times
    if vendor(fields) == "GE" and source.kind != "controls":
        times, findings = protocol.ge_recovery_times(times, acquisition)
        _report(fields, findings)
    if min(times) <= 0:
        volumes = "the controls" if source.kind == "controls" else "the m0scan volumes"
        which = " and ".join(file.name for file in source.files) or volumes
        fields.findings.problems.append(
            f"RepetitionTimePreparation of {which} "
            "is needed to correct M0 for incomplete recovery. Give it in seconds."
        )
    else:
        fields.findings.warnings.extend(protocol.short_recovery_warnings(times))
    return replace(source, recovery_times=times)


def _report(fields: Fields, findings: Iterable[FieldFinding]) -> None:
    """Record each finding as a warning or a note about its field."""
    for field, message, is_warning in findings:
        (fields.warn if is_warning else fields.note)(message.code, field, message)
