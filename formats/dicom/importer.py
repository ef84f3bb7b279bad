"""Importing one session: each series is given a role, and is written or reported as incomplete."""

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
    """The outcome of importing one series.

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
        Why the imported values may be wrong, and the choices that were made.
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
        """Whether there is no missing value and no problem left for the user to fix."""
        return not (self.questions or self.problems)


class Importer:
    """Imports a session's series. With ``trust``, an order that the images contradict gives a warning."""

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
        """Return a series' role, from the user's choice if there is one, and otherwise from its headers."""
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
        stated = {one: self._user_values(one) for one in self.readings}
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

    def _user_values(self, series: Series) -> dict[str, Value]:
        """Return the user's values for a series, from this import and from earlier ones.

        A value that names no series goes to those whose headers lack it or, if none does, to all of them.
        """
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
                if key in _TIMING and len({one.name for one in takers}) > 1:
                    shared.append(key)
        if shared:
            text = (
                f"--set gave the same {' and '.join(shared)} to ASL series with different names. If their "
                "protocols differ, give each its own value, as in --set "
                f"{series.number}:{shared[0]}=SECONDS."
            )
            self.readings[series].warnings.append(Message("import-value-shared", text))
        stated |= {key: Value(value, "you") for key, value in own.items()}
        return {key: value for key, value in stated.items() if key != "Role"}

    def _write_run(self, series: Series, reading: Reading, stated: Mapping[str, Value]) -> Path:
        """Write one complete ASL series, named by its echo if it has several, and return its image."""
        echoes = [
            one for one in self.readings if (one.number, one.visit) == (series.number or -1, series.visit)
        ]
        echoes = echoes if len({one.value("EchoTime") for one in echoes}) > 1 else [series]
        stem = self.session.stem(echoes[0].digest, "perf", ["asl"], len(self.readings) > len(echoes))
        echo = f"_echo-{echoes.index(series) + 1}" if len(echoes) > 1 else ""
        name = Path(f"{stem}{echo}_asl")
        origins = {key: value.origin for key, value in reading.values.items()}
        self.session.remember(series.digest, name, {key: one.value for key, one in stated.items()}, origins)
        data, sidecar = asl_series.voxels_of(series, reading), asl_series.sidecar_of(series, reading)
        return self.session.write(name, data, series.image.affine, sidecar, reading.get("VolumeTypes"))

    def _review(self, series: Series, image: Path, has_field_map: bool) -> list[Message]:
        """Return warnings about a written run, including those that processing it would give."""
        warnings, known = [], self.readings[series].values
        if self.joins_others:
            text = (
                f"{self.session.prefix} already had other ASL scans, so this one was added as a further "
                "run. If it belongs to another person or visit, remove it and import it with its own "
                "--participant-label or --session-label."
            )
            warnings.append(Message("import-session-shared", text))
        if len({one.visit for one in self.series}) > 1:
            text = (
                "The source holds several examinations, which were imported as one session. If they are "
                "separate visits, import each with its own --session-label."
            )
            warnings.append(Message("import-several-visits", text))
        lacking = [key for key in ("PhaseEncodingDirection", "TotalReadoutTime") if key not in known]
        if has_field_map and lacking:
            text = (
                f"The field map cannot be used, because the ASL headers do not give {' or '.join(lacking)}. "
                "Import again with --set for each missing value."
            )
            warnings.append(Message("import-field-map-unusable", text))
        try:
            return [*warnings, *read_run(image, self.session.root).warnings]
        except InputError as error:
            return [
                *warnings,
                Message(
                    "import-not-processable", f"The series was imported, but cannot be processed yet. {error}"
                ),
            ]

    def _result(self, series: Series, image: Path | None, companions: Companions) -> ImportedSeries:
        role = self.roles[series]
        if (reading := self.readings.get(series)) is None:
            files = tuple(companions.written.get(series, ()))
            unused = (
                "It was not recognised as ASL, M0, T1w or a field map."
                if role == roles.SKIP
                else f"Its role is {role}, but no imported ASL run uses it."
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
