"""The images that go with the ASL runs: M0, field maps, T1w and the scanner's own maps."""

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
from .series import Series
from .sidecars import shared_fields

_Member = tuple[Series, int, dict[str, Any]]
_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))


@dataclass
class Companions:
    """Writes them, linked to the ASL images in ``runs``. ``written`` gathers each series' files."""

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
        """``users`` gives each run's M0 and its factor. An M0 is written once for each factor."""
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
        self.corrected.update(runs := list(runs))
        return self._links(
            dict.fromkeys(p for run in runs for p in [self.runs[run], *self.written.get(run, [])])
        )

    def write_field_maps(self) -> None:
        """Each run gets one source of its field: a reversed M0, else a measured map, else reversed EPI."""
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
        complete = {one: members for one in maps if (members := self._members(one))}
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
                f"a field map, which needs --set {epi.number}:PhaseEncodingDirection and :TotalReadoutTime"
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
        direction = series.text("PhaseEncodingDirection")
        end = nib.aff2axcodes(series.image.affine)["ijk".index(direction[0])]
        label = end + _OPPOSITE[end] if direction.endswith("-") else _OPPOSITE[end] + end
        stem = self.session.stem(series.digest, "fmap", [suffix], False, f"_dir-{label}")
        self._write(series, f"{stem}_{suffix}", extra)

    def _members(self, one: Series) -> dict[str, _Member]:
        """A measured field map's images by suffix, each with its volume and its own fields."""
        beside = [other for other in self.by_role[roles.MAGNITUDE] if other.grid == one.grid]
        closest = nearest(one, beside)
        own = sorted(
            (m for m in beside if closest and (m.number, m.visit) == (closest.number, closest.visit)),
            key=lambda m: m.value("EchoTime") or 0,
        )
        magnitudes: list[_Member] = [(series, volume, {}) for series in own for volume in range(len(series))]
        self.reasons[one] = "a field map without its magnitude image, its second phase or its echo times"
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
        """Every T1w."""
        for series in self.by_role["T1w"]:
            stem = self.session.stem(series.digest, "anat", ["T1w"], len(self.by_role["T1w"]) > 1)
            self._write(series, f"{stem}_T1w", shared_fields(series, "RepetitionTime", "InversionTime"))

    def write_scanner_maps(self) -> None:
        """Apart from the raw data, where nothing takes them for a run."""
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
