"""One session's series, each given its role and written or asked about."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError
from ...messages import Message
from ..bids.reader import read_run
from . import asl_series, roles
from .calibration import choose_m0, keep_m0_volumes
from .choices import EVERY_SERIES, Choices
from .companions import Companions
from .dataset import Session
from .series import Series
from .values import Question, Reading, Value

_TIMING = ("PostLabelingDelay", "LabelingDuration")


@dataclass(frozen=True)
class ImportedSeries:
    """What became of one series.

    Attributes
    ----------
    title, number
        How messages name the series, and its number on the scanner, if known.
    role
        ``asl``, ``m0scan``, ``T1w``, a field map's suffix, ``derived`` or ``skip``.
    files
        The images written. An ASL series with ``questions`` or ``problems`` has none.
    values
        For ASL: by key, each ``value`` with its ``origin``.
    questions
        Values that no header holds, each with its ``key``, the ``form`` to type and ``where`` to find it.
    problems
        Why it could not be imported.
    warnings, notes
        What casts doubt on the import, and choices that the user should know of.
    """

    title: str
    number: int | None
    role: str
    files: tuple[Path, ...] = ()
    values: Mapping[str, Value] = field(default_factory=dict)
    questions: tuple[Question, ...] = ()
    problems: tuple[str, ...] = ()
    warnings: tuple[Message, ...] = ()
    notes: tuple[Message, ...] = ()

    @property
    def complete(self) -> bool:
        """Whether nothing is left for the user to give or mend."""
        return not (self.questions or self.problems)


class Importer:
    """With ``trust``, an order of volumes that the images contradict is only warned of."""

    def __init__(self, session: Session, series: Sequence[Series], choices: Choices, trust: bool) -> None:
        self.session, self.series, self.choices, self.trust = session, series, choices, trust
        self.by_role: dict[str, list[Series]] = defaultdict(list)
        self.roles = {one: self._role(one) for one in series}
        for one, role in self.roles.items():
            self.by_role[role].append(one)
            if role == roles.M0:
                keep_m0_volumes(one)
        self.readings = {one: asl_series.read_headers(one) for one in self.by_role[roles.ASL]}
        self.joins_others = session.had_asl and not any(session.knows(one.digest) for one in self.readings)

    def _role(self, series: Series) -> str:
        role = roles.role_of(series, [other for other in self.series if other.visit == series.visit])
        given, key = self.choices.own(series), f"{series.number} {series.grid} {len(series)}"
        # The values of an ASL series are kept with its voxels, and not with its number.
        kept = (
            given if given.get("Role", role) != roles.ASL else {"Role": roles.ASL} if "Role" in given else {}
        )
        given = self.session.companion_values(key, kept) | given
        role = given.pop("Role", role)
        if role != roles.ASL:
            series.given = given
            series.fields |= given
        return role

    def run(self) -> list[ImportedSeries]:
        """Write every ASL series that is complete, and the images that go with them."""
        stated = {one: self._stated(one) for one in self.readings}
        runs, m0s = {}, {}
        for one, reading in self.readings.items():
            for key, value in stated[one].items():
                reading.state(key, value)
            if direction := reading.get("PhaseEncodingDirection"):
                one.fields["PhaseEncodingDirection"] = direction
            m0 = choose_m0(one, self.by_role[roles.M0])
            asl_series.complete(one, reading, m0, self.trust)
            if reading.questions or reading.problems:
                continue
            if m0 and reading.get("M0Type") == "Separate":
                m0s[one] = (m0, reading.get("M0Scale") or 1)
            elif (
                not m0
                and "M0Type" not in reading.stated
                and reading.get("M0Type") == "Absent"
                and self.session.had_separate_m0(one.digest)
            ):
                reading.values["M0Type"] = Value("Separate", "an earlier import")
            runs[one] = self._write_run(one, reading, stated[one])
        companions = Companions(self.session, self.by_role, runs)
        if runs or not self.readings:
            companions.write_m0(m0s)
            companions.write_field_maps()
            companions.write_anatomy()
            companions.write_scanner_maps()
        for one, image in runs.items():
            self.readings[one].warnings += self._review(one, image, one in companions.corrected)
        return [self._result(one, runs.get(one), companions) for one in self.series]

    def _stated(self, series: Series) -> dict[str, Value]:
        """Among several series, a value for all goes to those that lack it, if any do."""
        stated = {
            key: Value(value, "you, earlier")
            for key, value in self.session.earlier_values(series.digest).items()
        }
        own, shared = self.choices.own(series), []
        for key, value in self.choices.scopes.get(EVERY_SERIES, {}).items():
            lacking = [one for one, reading in self.readings.items() if key not in reading.values]
            takers = [one for one in lacking or self.readings if key not in self.choices.own(one)]
            if series in takers:
                stated[key] = Value(value, "you")
                shared += [key] * (key in _TIMING and len({one.name for one in takers}) > 1)
        if shared:
            text = (
                f"Series of different names got the same {' and '.join(shared)}. If their protocols differ, "
                f"give each its own, as --set {series.number}:{shared[0]}=SECONDS."
            )
            self.readings[series].warnings.append(Message("import-value-shared", text))
        stated |= {key: Value(value, "you") for key, value in own.items()}
        return {key: value for key, value in stated.items() if key != "Role"}

    def _write_run(self, series: Series, reading: Reading, stated: Mapping[str, Value]) -> Path:
        echoes = [
            one for one in self.readings if (one.number, one.visit) == (series.number or -1, series.visit)
        ]
        echoes = echoes if len({one.value("EchoTime") for one in echoes}) > 1 else [series]
        stem = self.session.stem(echoes[0].digest, "perf", ["asl"], len(self.readings) > len(echoes))
        name = Path(f"{stem}{f'_echo-{echoes.index(series) + 1}' * (len(echoes) > 1)}_asl")
        origins = {key: value.origin for key, value in reading.values.items()}
        self.session.remember(series.digest, name, {key: one.value for key, one in stated.items()}, origins)
        data, sidecar = asl_series.voxels_of(series, reading), asl_series.sidecar_of(series, reading)
        return self.session.write(name, data, series.image.affine, sidecar, reading.get("VolumeTypes"))

    def _review(self, series: Series, image: Path, has_field_map: bool) -> list[Message]:
        """Doubts about the run as it now stands in the dataset, the app's own among them."""
        warnings, known = [], self.readings[series].values
        if self.joins_others:
            text = (
                f"{self.session.prefix} already had other ASL scans, and this one was added as a further "
                "run. If it is another person's or another visit's, remove it and import it under its own "
                "label."
            )
            warnings.append(Message("import-session-shared", text))
        if len({one.visit for one in self.series}) > 1:
            text = "The source holds several examinations. If they are visits, give each a --session-label."
            warnings.append(Message("import-several-visits", text))
        lacking = [key for key in ("PhaseEncodingDirection", "TotalReadoutTime") if key not in known]
        if has_field_map and lacking:
            text = f"To use the field map, --set {' and '.join(lacking)}, which no header gives."
            warnings.append(Message("import-field-map-unusable", text))
        try:
            return [*warnings, *read_run(image, self.session.root).warnings]
        except InputError as error:
            return [*warnings, Message("import-not-processable", f"It was imported, but {error}")]

    def _result(self, series: Series, image: Path | None, companions: Companions) -> ImportedSeries:
        role = self.roles[series]
        if (reading := self.readings.get(series)) is None:
            files = tuple(companions.written.get(series, ()))
            unused = (
                "not ASL, M0, T1w or a field map" if role == roles.SKIP else f"{role}, of no imported run"
            )
            notes = () if files else (Message("import-left-out", companions.reasons.get(series, unused)),)
            return ImportedSeries(series.title, series.number, role, files, notes=notes)
        return ImportedSeries(
            series.title,
            series.number,
            role,
            (image,) if image else (),
            reading.values,
            tuple(reading.questions.values()),
            tuple(reading.problems),
            tuple(reading.warnings),
            tuple(reading.notes),
        )
