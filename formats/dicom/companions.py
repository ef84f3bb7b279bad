"""Writing the images that accompany the ASL runs: M0, field maps, anatomy and the scanner's own maps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...messages import Message
from . import roles
from .dataset import SCANNER_MAPS, Session, describe_dataset, entities_of
from .pairing import closest
from .series import Series, shared_fields

_Member = tuple[Series, int, dict[str, Any]]
_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))
_MEASURED_SUFFIXES = ("phasediff", "fieldmap", "phase1", "phase2", "magnitude", "magnitude1", "magnitude2")


def _acq(series: Series) -> str:
    return entities_of(series.given, ["acq"])


def _m0_fields(m0: Series) -> dict[str, Any]:
    """Return the fields that BIDS requires of an M0 image, beyond those of any image."""
    timing = shared_fields(m0, "SliceTiming") if m0.text("MRAcquisitionType") == "2D" else {}
    return timing | {"RepetitionTimePreparation": m0.repetition_time}


def _inversion_of(series: Series) -> str | None:
    return found[1] if (found := roles.INVERSION_NAME.search(series.description)) else None


@dataclass
class Companions:
    """Writes the accompanying images, and links them to the ASL runs with ``IntendedFor``.

    Attributes
    ----------
    runs
        The image written for each ASL series.
    written
        The files written for each other series, and the M0 files of each ASL series.
    reasons
        Why a series was left out.
    notes
        The choices that were made for a series that was written.
    measured, epis
        The field maps that have all their parts, and the EPI images that have their phase encoding.
    """

    session: Session
    by_role: Mapping[str, Sequence[Series]]
    runs: dict[Series, Path] = field(default_factory=dict)
    written: dict[Series, list[Path]] = field(default_factory=dict)
    reasons: dict[Series, str] = field(default_factory=dict)
    notes: dict[Series, list[Message]] = field(default_factory=dict)
    measured: dict[Series, dict[str, _Member]] = field(init=False)
    epis: list[Series] = field(init=False)

    def __post_init__(self) -> None:
        maps = [*self.by_role["phasediff"], *self.by_role["fieldmap"], *self.by_role["phase1"]]
        self.measured = {one: members for one in maps if (members := self._field_map_images(one))}
        needed = {"PhaseEncodingDirection", "TotalReadoutTime"}
        self.epis = [epi for epi in self.by_role["epi"] if needed <= set(epi.fields)]
        for one in set(maps) - set(self.measured):
            self.reasons[one] = (
                "It is a field map that lacks its magnitude image, its second phase image or its echo times."
            )
        for epi in set(self.by_role["epi"]) - set(self.epis):
            self.reasons[epi] = (
                "It is a field map whose headers lack the phase encoding. Add --set "
                f"{epi.number}:PhaseEncodingDirection=DIRECTION and --set "
                f"{epi.number}:TotalReadoutTime=SECONDS."
            )

    def _stem(self, series: Series, folder: str, suffixes: Sequence[str], peers: Iterable[Series]) -> Path:
        """Return a series' path without its suffix. It has ``run-`` if another of ``peers`` has its label."""
        several = [_acq(other) for other in peers].count(_acq(series)) > 1
        return self.session.stem(series.digest, folder, suffixes, several, _acq(series))

    def _write(
        self, series: Series, name: str, extra: Mapping[str, Any], data: np.ndarray | None = None
    ) -> Path:
        data = series.image.data if data is None else data
        sidecar = shared_fields(series) | {"Units": series.fields.get("Units")} | dict(extra)
        sidecar = {key: value for key, value in sidecar.items() if value is not None}
        path = self.session.write(
            Path(name), data[..., 0] if data.shape[3] == 1 else data, series.image.affine, sidecar
        )
        self.written.setdefault(series, []).append(path)
        return path

    def _links(self, paths: Iterable[Path]) -> dict[str, list[str]]:
        return {"IntendedFor": [f"bids::{path.relative_to(self.session.root).as_posix()}" for path in paths]}

    def write_m0(self, users: Mapping[Series, tuple[Series, float]]) -> None:
        """Write each separate M0 once per scale factor. ``users`` maps each run to its M0 and factor."""
        distinct = list(dict.fromkeys(users.values()))
        for m0, scale in distinct:
            runs = [run for run, used in users.items() if used == (m0, scale)]
            several = [_acq(other) for other, _ in distinct].count(_acq(m0)) > 1
            stem = self.session.stem(f"{m0.digest}-{runs[0].digest}", "perf", ["m0scan"], several, _acq(m0))
            extra = _m0_fields(m0) | self._links(self.runs[run] for run in runs)
            path = self._write(m0, f"{stem}_m0scan", extra, m0.image.data * np.float32(scale))
            for run in runs:
                self.written.setdefault(run, []).append(path)

    def _targets(self, runs: Iterable[Series]) -> dict[str, list[str]]:
        """Return an ``IntendedFor`` of these runs' ASL and M0 images, or nothing if there is no run."""
        images = dict.fromkeys(path for run in runs for path in self.images_of(run))
        return self._links(images) if images else {}

    def images_of(self, run: Series) -> list[Path]:
        """Return a run's ASL image and its separate M0."""
        return [self.runs[run], *self.written.get(run, [])]

    def field_map_parts(self, chosen: Series) -> list[Series]:
        """Return the series that make a field map: its phase and magnitude, or an EPI of each direction."""
        if chosen in self.measured:
            return list(dict.fromkeys(series for series, *_ in self.measured[chosen].values()))
        directions: dict[str, list[Series]] = {}
        for epi in self.epis if chosen in self.epis else ():
            directions.setdefault(epi.text("PhaseEncodingDirection"), []).append(epi)
        directions[chosen.text("PhaseEncodingDirection")] = [chosen]
        return [one for alike in directions.values() if (one := closest(chosen, alike))]

    def write_field_maps(self, chosen: Mapping[Series, Series]) -> None:
        """Write every field map, and link it to the runs for which it was ``chosen``."""

        def users(series: Series) -> list[Series]:
            return [run for run, one in chosen.items() if series in self.field_map_parts(one)]

        for m0 in filter(users, self.by_role[roles.M0]):
            self._write_epi(m0, "m0scan", _m0_fields(m0) | self._targets(users(m0)))
        for one, members in self.measured.items():
            stem = self._stem(one, "fmap", _MEASURED_SUFFIXES, self.measured)
            for suffix, (series, volume, fields) in members.items():
                links = {} if "magnitude" in suffix else self._targets(users(one))
                self._write(series, f"{stem}_{suffix}", fields | links, series.image.data[..., [volume]])
        for epi in self.epis:
            self._write_epi(epi, "epi", self._targets(users(epi)))

    def _write_epi(self, series: Series, suffix: str, extra: Mapping[str, Any]) -> None:
        """Write an image to ``fmap/``, with a ``dir-`` label such as AP from its phase encoding."""
        direction = series.text("PhaseEncodingDirection")
        end = nib.aff2axcodes(series.image.affine)["ijk".index(direction[0])]
        label = end + _OPPOSITE[end] if direction.endswith("-") else _OPPOSITE[end] + end
        stem = self.session.stem(series.digest, "fmap", [suffix], False, f"{_acq(series)}_dir-{label}")
        self._write(series, f"{stem}_{suffix}", extra)

    def _field_map_images(self, one: Series) -> dict[str, _Member]:
        """Return a measured field map's series, volume and fields by suffix, or {} if a part is missing."""
        beside = [other for other in self.by_role[roles.MAGNITUDE] if other.grid == one.grid]
        partner = closest(one, beside)
        own = sorted(
            (m for m in beside if partner and (m.number, m.visit) == (partner.number, partner.visit)),
            key=lambda m: m.value("EchoTime") or 0,
        )
        magnitudes: list[_Member] = [(series, volume, {}) for series in own for volume in range(len(series))]
        if not magnitudes:
            return {}
        if one in self.by_role["fieldmap"]:
            return {"fieldmap": (one, 0, {"Units": "Hz"}), "magnitude": magnitudes[0]}
        members: dict[str, _Member] = {f"magnitude{n}": m for n, m in enumerate(magnitudes[:2], 1)}
        if one in self.by_role["phase1"]:
            second = closest(one, self.by_role["phase2"])
            return members | {"phase1": (one, 0, {}), "phase2": (second, 0, {})} if second else {}
        first = one.value("EchoTime1") or own[0].value("EchoTime")
        last = one.value("EchoTime2", "EchoTime")
        return (
            members | {"phasediff": (one, 0, {"EchoTime1": first, "EchoTime2": last, "EchoTime": None})}
            if first and last and first < last
            else {}
        )

    def write_anatomy(self) -> None:
        """Write every structural image to ``anat/``."""
        for suffix in roles.STRUCTURAL:
            for series in self.by_role[suffix]:
                if suffix == "MP2RAGE":
                    self._write_inversion(series)
                else:
                    stem = self._stem(series, "anat", [suffix], self.by_role[suffix])
                    fields = shared_fields(series, "RepetitionTime", "InversionTime")
                    self._write(series, f"{stem}_{suffix}", fields)

    def _write_inversion(self, series: Series) -> None:
        """Write one inversion of an MP2RAGE, with the fields that BIDS requires of it."""
        index = _inversion_of(series)
        if not index:
            self.reasons[series] = "Its name has neither INV1 nor INV2, so its inversion is unknown."
            return
        fields = shared_fields(series, "InversionTime", "RepetitionTimeExcitation", "NumberShots")
        fields["RepetitionTimePreparation"] = series.value("RepetitionTimePreparation", "RepetitionTime")
        required = ("InversionTime", "RepetitionTimePreparation", "EchoTime", "FlipAngle")
        if lacking := [key for key in required if not fields.get(key)]:
            advice = " and ".join(f"--set {series.number}:{key}=VALUE" for key in lacking)
            self.reasons[series] = f"It is an MP2RAGE inversion that lacks a value for BIDS. Add {advice}."
            return
        # Some headers hold the time between inversions under this name too.
        if fields.get("RepetitionTimeExcitation", 0) >= fields["InversionTime"]:
            del fields["RepetitionTimeExcitation"]
        estimates = {"RepetitionTimeExcitation": 2 * fields["EchoTime"], "NumberShots": series.grid[2]}
        if estimated := [key for key in estimates if key not in fields]:
            text = (
                f"BIDS requires {' and '.join(estimated)}, which the headers lack. The time between "
                "excitations is estimated as twice the echo time, and the shots as the number of slices. "
                "aslflow uses neither; before T1 mapping, give the true values with --set."
            )
            self.notes.setdefault(series, []).append(Message("import-mp2rage-estimated", text))
        peers = [other for other in self.by_role["MP2RAGE"] if _inversion_of(other) == index]
        stem = self._stem(series, "anat", [f"inv-{index}_MP2RAGE"], peers)
        self._write(series, f"{stem}_inv-{index}_MP2RAGE", estimates | fields | {"Units": "arbitrary"})

    def write_scanner_maps(self) -> None:
        """Write the scanner's own maps under ``derivatives/``, so that none is mistaken for a run."""
        for series in self.by_role[roles.DERIVED]:
            flow = series.image_type & {"RCBF", "RELCBF", "CBF"} or "cbf" in series.name.lower()
            label = f"series{series.number or 0}x{series.digest[:6]}"
            name = f"{self.session.prefix}_desc-{label}_{'cbf' if flow else 'map'}"
            describe_dataset(self.session.root / SCANNER_MAPS, "The scanner's own maps", "derivative")
            self._write(
                series,
                str(SCANNER_MAPS / self.session.folder / "perf" / name),
                shared_fields(series, "ImageType"),
            )
