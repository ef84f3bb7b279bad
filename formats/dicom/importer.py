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
from .calibration import keep_m0_volumes
from .choices import EVERY_SERIES, LABELS, NONE, PARTNERS, Choices, selects
from .companions import Companions
from .dataset import Session, entities_of
from .pairing import Pairing, doubts, pair_field_maps, pair_m0, question_if_m0_lost
from .repeats import are_copies
from .scan import Scan
from .series import Series, Unread
from .values import Question, Reading, Value

_EARLIER = "you, earlier"
_TIMING = ("PostLabelingDelay", "LabelingDuration")


@dataclass(frozen=True)
class ImportedSeries:
    """The outcome of importing one series.

    Attributes
    ----------
    title, number
        How messages name the series, and its number on the scanner, if known.
    role
        ``asl``, ``m0scan``, the suffix of a structural image or a field map, ``derived`` or ``skip``.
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


def _is_spiral(series: Series, reading: Reading) -> bool:
    return (
        "spiral"
        in f"{series.sequence} {series.text('ScanOptions')} {reading.get('PulseSequenceType')}".lower()
    )


class Importer:
    """Imports a session's series. With ``trust``, an order that the images contradict gives a warning.

    ``personal`` holds those of the ``choices`` that are for this person alone. It is None in the import of a
    whole study, whose values do not replace the personal ones of an earlier import.
    """

    def __init__(
        self, session: Session, scan: Scan, choices: Choices, trust: bool, personal: Choices | None
    ) -> None:
        self.personal, self.personal_keys = personal, dict[Series, set[str]]()
        self.session, self.series, self.choices, self.trust = session, scan.series, choices, trust
        self.aborted, self.unread = scan.aborted, scan.unread
        self.by_role: dict[str, list[Series]] = defaultdict(list)
        self.header_times: dict[Series, float | list[float] | None] = {}
        self.roles = {one: self._role(one) for one in self.series}
        for one, role in self.roles.items():
            self.by_role[role].append(one)
            if role == roles.M0:
                keep_m0_volumes(one)
        self.readings = {one: asl_series.read_headers(one) for one in self.by_role[roles.ASL]}
        self.joins_others = session.had_asl and not any(session.knows(one.digest) for one in self.readings)
        self.companions = Companions(session, self.by_role)
        for one, full in self.aborted.items():
            self.companions.reasons[one] = (
                f"It has {len(one)} of the {len(full)} volumes of series {full.number}, and the same "
                f"protocol, so it was taken as aborted. To import it, add --set {one.number}:Role=asl, or "
                "Role=m0scan."
            )

    def _role(self, series: Series) -> str:
        """Return a series' role, from the user's choice if there is one, and otherwise from its headers."""
        others = [other for other in self.series if other.visit == series.visit and other not in self.aborted]
        role = roles.SKIP if series in self.aborted else roles.role_of(series, others)
        given, key = self.choices.own(series), f"{series.number} {series.grid} {len(series)}"
        if series in self.aborted:  # a rule for its name is meant for the full series
            given = self.choices.scopes.get(str(series.number), {})
        given = {name: value for name, value in given.items() if name not in PARTNERS}
        # The values of an ASL series are kept with its voxels, and not with its number.
        kept = (
            given if given.get("Role", role) != roles.ASL else {"Role": roles.ASL} if "Role" in given else {}
        )
        given = self.session.companion_values(key, kept) | given
        role = given.get("Role", role)
        if role != roles.ASL:
            self.header_times[series] = series.repetition_time
            series.given = given
            series.fields |= given
        return role

    def run(self) -> list[ImportedSeries]:
        """Write every ASL series that is complete, and the images that go with them."""
        stated = {one: self._user_values(one) for one in self.readings}
        for one, reading in self.readings.items():
            for key, value in stated[one].items():
                reading.state(key, value)
            if direction := reading.get("PhaseEncodingDirection"):
                one.fields["PhaseEncodingDirection"] = direction
        companions, m0s = self.companions, self.by_role[roles.M0]
        m0_pairings = pair_m0(list(self.readings), m0s)
        self._leave_out_uncalibrated_copies(m0_pairings)
        map_pairings = pair_field_maps(list(self.readings), m0s, list(companions.measured), companions.epis)
        calibrations, field_maps = {}, {}
        for one, reading in self.readings.items():
            found = question_if_m0_lost(one, m0_pairings[one], self.unread)
            m0 = self._complete(one, self._partner(one, "M0", found, m0s))
            reversed_m0s = [other for other in m0s if roles.are_opposed(one, other)]
            maps = [*reversed_m0s, *companions.measured, *companions.epis]
            pairing = self._partner(one, "FieldMap", map_pairings[one], maps)
            if _is_spiral(one, reading):  # it is blurred and not shifted, so no field map corrects it
                pairing = Pairing()
            if field_map := self._report(one, "FieldMap", pairing):
                field_maps[one] = field_map
            if m0:
                calibrations[one] = (m0, reading.get("M0Scale") or 1)
        ready = [one for one, reading in self.readings.items() if not (reading.questions or reading.problems)]
        for one in ready:
            companions.runs[one] = self._write_run(one, self.readings[one], stated[one])
        if ready or not self.readings:
            companions.write_m0({one: m0 for one, m0 in calibrations.items() if one in ready})
            companions.write_field_maps({one: found for one, found in field_maps.items() if one in ready})
            companions.write_anatomy()
            companions.write_scanner_maps()
        for one in ready:
            self._undo_earlier_pairing(one, field_maps)
        for one, image in companions.runs.items():
            self.readings[one].warnings += self._review(one, image, one in field_maps)
        return [*map(self._result, self.series), *map(self._result_of_unread, self.unread)]

    def _result_of_unread(self, series: Unread) -> ImportedSeries:
        """Return the outcome of a series that was not converted. It is a problem if it seems to be ASL."""
        given = {key: value for key, value in self.choices.own(series).items() if key == "Role"}
        skipped = self.session.companion_values(f"{series.number} unread", given).get("Role") == roles.SKIP
        if series.wanted and not skipped:
            problem = f"{series.reason} To go on without it, add --set {series.number}:Role=skip."
            return ImportedSeries(series.title, series.number, roles.ASL, problems=(problem,))
        note = Message("import-left-out", series.reason)
        return ImportedSeries(series.title, series.number, roles.SKIP, notes=(note,))

    def _leave_out_uncalibrated_copies(self, pairings: Mapping[Series, Pairing]) -> None:
        """Of a scan that was saved with and without NORM, drop the copy that has no M0 if the other has."""
        for one, reading in list(self.readings.items()):
            for twin in (other for other in pairings if are_copies(one, other)):
                if pairings[one].undecided and pairings[twin].partner and "M0" not in reading.stated:
                    self.readings.pop(one, None)
                    self.roles[one] = roles.SKIP
                    self.companions.reasons[one] = (
                        f"It is a copy of series {twin.number} with another intensity filter (NORM), and "
                        "only that series has an M0 that was filtered in the same way."
                    )
                else:
                    text = (
                        f"Series {twin.number} is the same scan with another intensity filter (NORM). To "
                        f"have one run, import with --set {twin.number}:Role=skip."
                    )
                    reading.notes.append(Message("import-copy", text))

    def _partner(self, run: Series, key: str, found: Pairing, candidates: Sequence[Series]) -> Pairing:
        """Return the ``M0`` or ``FieldMap`` that the user chose among ``candidates``, else the one found."""
        reading = self.readings[run]
        if (scope := reading.get(key)) is None:
            return found
        named = [one for one in candidates if selects(scope, one)]
        named = [one for one in named if one.value("EchoTime") == run.value("EchoTime")] or named
        if len(named) == 1:
            # The record keeps the number, since a series' name may identify the person.
            reading.values[key] = Value(str(named[0].number or scope), reading.values[key].origin)
            return Pairing(named[0], "you chose it")
        if scope != NONE and (named or reading.values[key].origin != _EARLIER):
            listed = ", ".join(one.title for one in candidates) or "none; set the Role of one first"
            reading.problems.append(
                f"{key} is {scope!r}, which names {len(named)} of the series that can serve. Give the number "
                f"of one. The candidates are: {listed}."
            )
        return Pairing()

    def _complete(self, series: Series, m0: Pairing) -> Series | None:
        """Complete a series' values, and return the separate M0 that calibrates it, if any."""
        reading = self.readings[series]
        if m0.undecided and reading.get("M0Type") in (None, "Separate"):
            self._report(series, "M0", m0)
        asl_series.complete(series, reading, m0.partner, self.trust)
        kind = reading.get("M0Type")
        if kind in ("Included", "Estimate"):
            reading.questions.pop("M0", None)
        if kind == "Separate" and m0.partner:
            if m0.partner.grid == series.grid and reading.get("SliceTiming"):  # BIDS requires it of a 2D M0
                m0.partner.fields.setdefault("SliceTiming", reading.get("SliceTiming"))
            reading.warnings += self._overridden_time_warning(m0.partner)
            return self._report(series, "M0", m0)
        declined = "M0Type" in reading.stated or reading.get("M0") == NONE
        if kind == "Absent" and not declined and self.session.had_separate_m0(series.digest):
            reading.values["M0Type"] = Value("Separate", "an earlier import")
        elif kind == "Absent" and not declined:
            reading.warnings += self._unused_m0_warning(series)
        return None

    def _overridden_time_warning(self, m0: Series) -> list[Message]:
        """Warn if the user replaced an M0's TR, as a pattern that is meant for the run may do."""
        held, given = self.header_times[m0], m0.repetition_time
        if not held or given == held:
            return []
        text = (
            f"You gave RepetitionTimePreparation as {given} for the M0, {m0.title}, but it is {held} "
            "according to the header. Your value was used; check that it was meant for the M0."
        )
        return [Message("import-header-overridden", text)]

    def _unused_m0_warning(self, run: Series) -> list[Message]:
        """Warn that a run has no M0, if the source holds a series that could be one."""
        singles = [one for one in self.aborted if len(one) == 1 and self.roles[one] == roles.SKIP]
        if (one := next(iter([*self.by_role[roles.M0], *singles]), None)) is None:
            return []
        remedy = f"{one.number}:Role=m0scan" if one in singles else f"{run.number}:M0={one.number}"
        cause = "was taken as aborted" if one in singles else "has another readout, direction or visit"
        text = (
            f"This series has no M0, so its CBF may not be calibrated. The possible M0, {one.title}, "
            f"{cause}. If it was acquired for this series, add --set {remedy}."
        )
        return [Message("import-m0-unused", text)]

    def _report(self, run: Series, key: str, pairing: Pairing) -> Series | None:
        """Note a pairing with its reason, or ask for the partner if it is undecided. Return the partner."""
        reading, partner = self.readings[run], pairing.partner
        if pairing.undecided:
            reading.ask(key, pairing.reason)
        elif partner:
            parts = [] if key == "M0" else self.companions.field_map_parts(partner)
            others = sorted({str(one.number) for one in parts if one.number != partner.number})
            what = "M0" if key == "M0" else "field map"
            beside = f", with series {' and '.join(others)}" if others else ""
            text = f"The {what} is {partner.title}{beside}: {pairing.reason}."
            reading.notes.append(Message("import-paired", text))
            reading.warnings += doubts(run, partner, key)
        return partner

    def _undo_earlier_pairing(self, run: Series, field_maps: Mapping[Series, Series]) -> None:
        """Unlink a run from the M0 and field map of an earlier import, where this one has decided anew."""
        reading, companions = self.readings[run], self.companions
        image, *m0 = companions.images_of(run)
        if m0 or reading.get("M0Type") != "Separate":
            self.session.unlink([image], "perf", m0)
        if run in field_maps or reading.get("FieldMap") == NONE:
            for path in (image, *m0):
                # Runs that share an M0 each link it to their own field map.
                users = [
                    one for one in field_maps if one in companions.runs and path in companions.images_of(one)
                ]
                parts = [part for one in users for part in companions.field_map_parts(field_maps[one])]
                self.session.unlink(
                    [path], "fmap", [file for part in parts for file in companions.written[part]]
                )

    def _user_values(self, series: Series) -> dict[str, Value]:
        """Return the user's values for a series, from this import and from earlier ones.

        A value that names no series goes to those whose headers lack it or, if none does, to all of them.
        """
        stated = {
            key: Value(value, _EARLIER) for key, value in self.session.earlier_values(series.digest).items()
        }
        earlier, own, shared = dict(stated), self.choices.own(series), []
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
        self.readings[series].warnings += self._count_warning(series)
        stated |= {key: Value(value, "you") for key, value in own.items()}
        self._keep_personal_values(series, stated, earlier)
        return {key: value for key, value in stated.items() if key != "Role"}

    def _count_warning(self, series: Series) -> list[Message]:
        """Warn if a rule such as ``NAME#2`` was applied although an earlier scan of that name is unread."""
        rules = [scope for scope in self.choices.scopes if "#" in scope and selects(scope, series)]
        lost = [
            one
            for one in self.unread
            if one.wanted and one.name == series.name and (one.number or 0) < (series.number or 0)
        ]
        if not (rules and lost):
            return []
        text = (
            f"This series got the values of {rules[0]}, because {lost[0].title} could not be read and was "
            "not counted. If that was a completed scan, they are wrong: set this series' own by its number."
        )
        return [Message("import-count-doubtful", text)]

    def _keep_personal_values(
        self, series: Series, stated: dict[str, Value], earlier: Mapping[str, Value]
    ) -> None:
        """Note which values are this person's own and, in a study, put those back into ``stated``."""
        keys = self.session.personal_keys(series.digest) & set(earlier)
        if self.personal is not None:
            typed = {*self.personal.own(series), *self.personal.scopes.get(EVERY_SERIES, ())}
            keys = {key for key in keys if stated[key] is earlier[key]} | (typed & set(stated))
        self.personal_keys[series] = keys
        for key in sorted(keys) if self.personal is None else ():
            if stated[key].value != earlier[key].value:
                text = (
                    f"{key} was kept as you gave or edited it for this person, and not set to the study's "
                    f"{stated[key].value}. To change it, import this person with --participant-label."
                )
                self.readings[series].warnings.append(Message("import-value-kept", text))
                stated[key] = earlier[key]

    def _write_run(self, series: Series, reading: Reading, stated: Mapping[str, Value]) -> Path:
        """Write one complete ASL series, named by its echo if it has several, and return its image."""
        echoes = [
            one for one in self.readings if (one.number, one.visit) == (series.number or -1, series.visit)
        ]
        echoes = echoes if len({one.value("EchoTime") for one in echoes}) > 1 else [series]
        labels = {
            one: entities_of({key: own.get(key) for key in LABELS if own.get(key)})
            for one, own in self.readings.items()
        }
        several = list(labels.values()).count(labels[series]) > len(echoes)
        stem = self.session.stem(echoes[0].digest, "perf", ["asl"], several, labels[series])
        echo = f"_echo-{echoes.index(series) + 1}" if len(echoes) > 1 else ""
        name = Path(f"{stem}{echo}_asl")
        origins = {key: value.origin for key, value in reading.values.items()}
        given = {key: reading.get(key) if key in PARTNERS else one.value for key, one in stated.items()}
        self.session.remember(series.digest, name, given, origins, self.personal_keys[series])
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

    def _result(self, series: Series) -> ImportedSeries:
        role, companions = self.roles[series], self.companions
        if (reading := self.readings.get(series)) is None:
            files = tuple(companions.written.get(series, ()))
            if role != roles.SKIP:
                unused = f"Its role is {role}, but no imported ASL run uses it."
            elif "Role" in series.given:
                unused = "You set its Role to skip."
            else:
                unused = "It was not recognised as ASL, M0, a structural image or a field map."
            left_out = Message("import-left-out", companions.reasons.get(series, unused))
            notes = tuple(companions.notes.get(series, ())) if files else (left_out,)
            return ImportedSeries(series.title, series.number, role, files, notes=notes)
        image = companions.runs.get(series)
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
