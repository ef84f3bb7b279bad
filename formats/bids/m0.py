"""Choosing a run's calibration image, and how long it had to recover."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ...messages import Message
from ...models.scan.acquisition import Acquisition
from ..io.text import shown
from .fields import Fields
from .m0_files import find_m0_files, read_m0_files
from .m0_volumes import m0_source, m0_volumes
from .run import M0Source
from .scanner import vendor

_DECLARED = ("SEPARATE", "INCLUDED", "ESTIMATE", "ABSENT")
GE_RECOVERY_TIME = 2.0


def choose_m0(
    image: Path, dataset: Path, fields: Fields, acquisition: Acquisition | None
) -> tuple[M0Source, list[Path]]:
    """The M0 to use, and the files consulted. Without a timing table, only what can be is checked."""
    declared = fields.word("M0Type")
    if declared not in (None, *_DECLARED):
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
    kind = _kind(fields, declared, included, bool(files), image)
    consulted: list[Path] = []
    if kind == "separate":
        source, consulted = read_m0_files(image, dataset, files, fields, acquisition)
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


def _kind(fields: Fields, declared: str | None, included: bool, separate: bool, image: Path) -> str:
    """What M0Type says, or the evident M0 where that is not there."""
    found = {"included": included, "separate": separate, "estimate": "M0Estimate" in fields}
    evident = next((kind for kind, there in found.items() if there), "absent")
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
        if evident != "absent":
            fields.warn(
                "m0-declared-absent",
                "M0Type",
                f"is Absent, so {words[evident]} was not used. Write {evident.title()} to use it.",
            )
        return kind
    if evident != "absent" or not kind:
        fields.warn(
            "m0-type-contradicted",
            "M0Type",
            f"is {kind.title() or 'missing'}, but the run was found to have {words[evident]}.",
        )
    elif kind == "included":
        fields.refuse(
            "M0Type",
            "is Included, but the context table has no m0scan row. Mark the M0 volumes, or write Absent.",
        )
    else:
        in_fmap = find_m0_files(image.parent.parent / "fmap" / image.name)
        aside = " (the one in fmap/ is for distortion correction)" if in_fmap else ""
        fields.refuse(
            "M0Type",
            f"is Separate, but {image.parent.name}/ has no m0scan image{aside}. Add it, or write Absent.",
        )
    return evident


def _from_series(fields: Fields, acquisition: Acquisition, included: bool) -> M0Source:
    volumes = acquisition.without_later_echoes().indices("m0scan" if included else "control")
    if not included and (
        acquisition.background_suppression or acquisition.fingerprinting or not len(volumes)
    ):
        return M0Source("absent")
    if included:
        found = m0_volumes(fields, acquisition.volume_types, acquisition.repetition_times)
        return m0_source(found, fields, acquisition)
    recovery = tuple(acquisition.repetition_times[volume] for volume in volumes)
    return M0Source("controls", recovery_times=recovery)


def _check_recovery(fields: Fields, acquisition: Acquisition, source: M0Source) -> M0Source:
    fitted = source.in_trains or (source.kind == "controls" and acquisition.look_locker)
    if fitted or source.inverted or not source.recovery_times:
        return source
    if (
        vendor(fields) == "GE"
        and source.kind != "controls"
        and not acquisition.slice_offsets
        and len(set(source.recovery_times)) == 1
    ):
        if not len(acquisition.indices("label", "control")):
            fields.note(
                "m0-ge-recovery",
                "Manufacturer",
                f"is GE, whose M0 recovers for {GE_RECOVERY_TIME:g} s whatever its TR.",
            )
            return replace(source, recovery_times=(GE_RECOVERY_TIME,) * len(source.recovery_times))
        fields.warn(
            "m0-ge-recovery-unknown",
            "Manufacturer",
            "is GE, but the series holds pairs, so M0 was taken to recover for its TR. If it is saturated "
            f"{GE_RECOVERY_TIME:g} s before the readout, as in GE's product sequence, "
            "CBF reads about 25% high.",
        )
    if min(source.recovery_times) <= 0:
        volumes = "the controls" if source.kind == "controls" else "the m0scan volumes"
        which = " and ".join(file.name for file in source.files) or volumes
        fields.findings.problems.append(
            f"RepetitionTimePreparation of {which} "
            "is needed to correct M0 for incomplete recovery. Give it in seconds."
        )
    elif max(source.recovery_times) < 1.5:
        fields.findings.warnings.append(
            Message(
                "m0-short-recovery",
                f"M0 recovered for only {max(source.recovery_times):g} s (RepetitionTimePreparation), "
                "so CBF depends strongly on the tissue T1.",
            )
        )
    return source
