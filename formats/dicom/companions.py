"""Writing the images that accompany the ASL runs: M0, field maps, T1w and the scanner's own maps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from . import roles
from .dataset import SCANNER_MAPS, Session, describe_dataset
from .roles import nearest
from .series import Series, shared_fields

_Member = tuple[Series, int, dict[str, Any]]
_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))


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
    corrected
        The ASL series that have been given a field map.
    """

    session: Session
    by_role: Mapping[str, Sequence[Series]]
    runs: Mapping[Series, Path]
    written: dict[Series, list[Path]] = field(default_factory=dict)
    reasons: dict[Series, str] = field(default_factory=dict)
    corrected: set[Series] = field(default_factory=set)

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
            stem = self.session.stem(f"{m0.digest}-{runs[0].digest}", "perf", ["m0scan"], len(distinct) > 1)
            extra = {
                "RepetitionTimePreparation": m0.repetition_time,
                **self._links(self.runs[run] for run in runs),
            }
            path = self._write(m0, f"{stem}_m0scan", extra, m0.image.data * np.float32(scale))
            for run in runs:
                self.written.setdefault(run, []).append(path)

    def _targets(self, runs: Iterable[Series]) -> dict[str, list[str]]:
        """Mark runs as having a field map, and return an ``IntendedFor`` of their ASL and M0 images."""
        self.corrected.update(runs := list(runs))
        return self._links(
            dict.fromkeys(p for run in runs for p in [self.runs[run], *self.written.get(run, [])])
        )

    def write_field_maps(self) -> None:
        """Write the field maps. Each run gets one: a reversed M0, else a measured map, else reversed EPI."""
        m0s = self.by_role[roles.M0]
        reversed_m0 = {
            run: nearest(run, (m0 for m0 in m0s if roles.are_opposed(run, m0))) for run in self.runs
        }
        for m0 in dict.fromkeys(filter(None, reversed_m0.values())):
            runs = [run for run, chosen in reversed_m0.items() if chosen is m0]
            self._write_epi(
                m0, "m0scan", {"RepetitionTimePreparation": m0.repetition_time, **self._targets(runs)}
            )
        maps = [*self.by_role["phasediff"], *self.by_role["fieldmap"], *self.by_role["phase1"]]
        complete = {one: members for one in maps if (members := self._field_map_images(one))}
        for one, members in complete.items():
            runs = [run for run in self.runs if run not in self.corrected and nearest(run, complete) is one]
            stem = self.session.stem(
                one.digest, "fmap", ["phasediff", "fieldmap", "phase1"], len(complete) > 1
            )
            for suffix, (series, volume, extra) in members.items():
                links = self._targets(runs) if runs and "magnitude" not in suffix else {}
                self._write(series, f"{stem}_{suffix}", {**extra, **links}, series.image.data[..., [volume]])
        usable = [
            epi
            for epi in self.by_role["epi"]
            if {"PhaseEncodingDirection", "TotalReadoutTime"} <= set(epi.fields)
        ]
        for epi in set(self.by_role["epi"]) - set(usable):
            self.reasons[epi] = (
                "It is a field map whose headers lack the phase encoding. Add --set "
                f"{epi.number}:PhaseEncodingDirection=DIRECTION and --set "
                f"{epi.number}:TotalReadoutTime=SECONDS."
            )
        left = [run for run in self.runs if run not in self.corrected]
        for epi in usable:
            alike = [
                other
                for other in usable
                if other.text("PhaseEncodingDirection") == epi.text("PhaseEncodingDirection")
            ]
            runs = [run for run in left if nearest(run, alike) is epi]
            self._write_epi(epi, "epi", self._targets(runs) if runs else {})

    def _write_epi(self, series: Series, suffix: str, extra: Mapping[str, Any]) -> None:
        """Write an image to ``fmap/``, with a ``dir-`` label such as AP from its phase encoding."""
        direction = series.text("PhaseEncodingDirection")
        end = nib.aff2axcodes(series.image.affine)["ijk".index(direction[0])]
        label = end + _OPPOSITE[end] if direction.endswith("-") else _OPPOSITE[end] + end
        stem = self.session.stem(series.digest, "fmap", [suffix], False, f"_dir-{label}")
        self._write(series, f"{stem}_{suffix}", extra)

    def _field_map_images(self, one: Series) -> dict[str, _Member]:
        """Return a measured field map's series, volume and fields by suffix, or {} if a part is missing."""
        beside = [other for other in self.by_role[roles.MAGNITUDE] if other.grid == one.grid]
        closest = nearest(one, beside)
        own = sorted(
            (m for m in beside if closest and (m.number, m.visit) == (closest.number, closest.visit)),
            key=lambda m: m.value("EchoTime") or 0,
        )
        magnitudes: list[_Member] = [(series, volume, {}) for series in own for volume in range(len(series))]
        self.reasons[one] = (
            "It is a field map that lacks its magnitude image, its second phase image or its echo times."
        )
        if not magnitudes:
            return {}
        if one in self.by_role["fieldmap"]:
            return {"fieldmap": (one, 0, {"Units": "Hz"}), "magnitude": magnitudes[0]}
        members: dict[str, _Member] = {f"magnitude{n}": m for n, m in enumerate(magnitudes[:2], 1)}
        if one in self.by_role["phase1"]:
            second = nearest(one, self.by_role["phase2"])
            return members | {"phase1": (one, 0, {}), "phase2": (second, 0, {})} if second else {}
        first = one.value("EchoTime1") or own[0].value("EchoTime")
        last = one.value("EchoTime2", "EchoTime")
        return (
            members | {"phasediff": (one, 0, {"EchoTime1": first, "EchoTime2": last, "EchoTime": None})}
            if first and last and first < last
            else {}
        )

    def write_anatomy(self) -> None:
        """Write every T1w series to ``anat/``."""
        for series in self.by_role["T1w"]:
            stem = self.session.stem(series.digest, "anat", ["T1w"], len(self.by_role["T1w"]) > 1)
            self._write(series, f"{stem}_T1w", shared_fields(series, "RepetitionTime", "InversionTime"))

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
