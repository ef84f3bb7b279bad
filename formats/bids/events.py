"""A run's ``_events.tsv``, and when each of its volumes was acquired."""

from __future__ import annotations

import re
import unicodedata
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...models.preprocessing.conditions import BASELINE, Event
from ...models.scan.acquisition import PERFUSION_TYPES, Acquisition
from ..io.cells import has_doubtful_comma, parse_number
from ..io.tables import read_table
from ..io.text import shown
from .fields import Findings, applicable, inherited_fields
from .run import Run

_BASELINES = (BASELINE, "rest", "off", "air", "roomair", "normocapnia")
# Labels that would take the file name of another map.
_TAKEN = re.compile(
    r"(relative|pvc).*|.*(sd|change)|model|unsmoothed|qualitycontrol|map|fit|conditions", re.IGNORECASE
)


def find_events(run: Run) -> Path | None:
    """Return the most specific events file that applies to a run."""
    return next(reversed(applicable(run.image, run.dataset, "events.tsv", Findings())), None)


def read_events(path: Path) -> list[Event]:
    """Read the events that have a duration, each named by the letters and digits of its ``trial_type``."""
    table = read_table(path, ("onset", "duration"))
    types = next((cells for name, cells in table.items() if re.fullmatch("trial.?type", name)), None)
    if has_doubtful_comma([*table["onset"], *table["duration"]]):
        raise InputError(
            f"{path}: a comma in its times could mark decimals or thousands. Write a decimal point."
        )
    events: list[Event] = []
    untimed = set()
    spelled: dict[str, tuple[str, str]] = {}
    for onset, duration, kind in zip(
        table["onset"], table["duration"], types or ["task"] * len(table["onset"]), strict=True
    ):
        kind = unicodedata.normalize("NFKC", kind)
        if {onset.lower(), duration.lower(), kind.lower()} & {"n/a", ""}:
            untimed.add(kind.lower())
            continue
        start, length = parse_number(onset), parse_number(duration)
        if start is None or length is None or length < 0:
            raise InputError(
                f"{path}: an event has the onset {shown(onset)} and the duration {shown(duration)}; give "
                "seconds as plain numbers, with a duration of 0 or more."
            )
        label = re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", kind)) or "task"
        label = (
            BASELINE
            if label.lower() == BASELINE
            else f"condition{label}1"
            if _TAKEN.fullmatch(label)
            else label
        )
        first, label = spelled.setdefault(label.lower(), (kind, label))
        if first.lower() != kind.lower():
            raise InputError(
                f"{path}: the trial types {shown(first)} and {shown(kind)} would share a file name, which "
                "keeps only letters and digits; rename one."
            )
        if length:
            events.append(Event(start, length, label))
    # Such a block would pass for baseline, and shrink the change.
    lasting = {event.label for event in events}
    for kind, label in spelled.values():
        if types and kind.lower() in untimed and label in lasting and spelled.keys().isdisjoint(_BASELINES):
            raise InputError(f"{path}: an event of {shown(kind)} lacks its onset or duration; give both.")
    rest = next((spelled[name][1] for name in _BASELINES if name in spelled), None)
    return [Event(e.onset, e.duration, BASELINE if e.label == rest else e.label) for e in events]


def volume_edges(run: Run) -> list[float]:
    """Return the seconds at which each volume starts and the last one ends; empty if they are unknown."""
    fields, _ = inherited_fields(run.image, run.dataset, "asl", Findings())
    starts, lengths = fields.numbers("VolumeTiming") or [], np.array(run.acquisition.repetition_times)
    if len(starts) == len(lengths) > 1:
        return [*starts, 2 * starts[-1] - starts[-2]]
    if not (together := _volumes_per_label(run.acquisition)):
        return []
    # A segmented readout takes several preparations for each volume.
    whole = (fields.numbers("RepetitionTime") or [0.0])[0]
    if 1.9 * lengths.max() < whole < 100:
        lengths[:] = whole
    return np.r_[0, np.cumsum(lengths / together)].tolist() if lengths.all() else []


def _volumes_per_label(timing: Acquisition) -> int:
    """Count the echoes and Look-Locker readouts that share one TR; 0 if they are not stored together."""
    echoes, readouts = timing.readout.n_echoes, timing.readout.n_excitations
    first, labeled = timing.first_echoes(), timing.without_later_echoes().indices(*PERFUSION_TYPES)
    scattered = (np.diff(first) < 0).any() or (
        readouts > 1 and (timing.readout_numbers()[labeled] != np.arange(len(labeled)) % readouts).any()
    )
    return 0 if scattered else echoes * readouts
