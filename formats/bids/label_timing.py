"""A sidecar's label durations and delays, in the form in which a labeling scheme reads them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...models.scan.acquisition import PERFUSION_TYPES
from .columns import per_volume, seconds
from .fields import Fields

IN_SECONDS = "in seconds, as one number or as one for each volume."
_SHORTEST_LABEL = 0.005  # seconds
# Seconds. A single delay outside this range is of no use: the label has not arrived, or it has decayed.
_USEFUL_SINGLE_DELAY = (0.7, 3.0)


class TimingFields:
    """The ``SidecarReader`` of one run; its methods are described there.

    Without volume ``types`` the fields are checked, but no column is returned. In a fingerprinting scan a
    control frame may have no duration, and the repetition time is defined differently.
    """

    def __init__(self, fields: Fields, types: Sequence[str] | None, is_fingerprint: bool) -> None:
        self._fields, self._types, self._is_fingerprint = fields, types, is_fingerprint
        self.labeled = np.isin(types or (), PERFUSION_TYPES)
        self.require, self.refuse, self.warn, self.note = (
            fields.require,
            fields.refuse,
            fields.warn,
            fields.note,
        )
        self.flag, self.word, self.number = fields.flag, fields.word, fields.number

    def __contains__(self, key: str) -> bool:
        return key in self._fields

    def seconds(self, key: str) -> np.ndarray | None:
        return seconds(self._fields, key)

    def column(self, key: str) -> np.ndarray | None:
        times = self.seconds(key) if self.require(key, f"Add it {IN_SECONDS}") else None
        column = None if self._types is None else per_volume(self._fields, key, times, self._types)
        return None if column is None else column * self.labeled

    def label_durations(self) -> np.ndarray | None:
        durations, types = self.column("LabelingDuration"), self._types
        if durations is None or types is None:
            return None
        needed = np.isin(types, ("label", "deltam")) if self._is_fingerprint else self.labeled
        if (short := np.flatnonzero(needed & (durations < _SHORTEST_LABEL))).size:
            self.refuse(
                "LabelingDuration",
                f"is {durations[short[0]]:g} for a {types[short[0]]} (volume {short[0]}, counting from 0). "
                "Give its duration in seconds, or list it as m0scan or n/a in aslcontext.tsv.",
            )
        return durations

    def without_label_duration(self, durations: np.ndarray, delays: np.ndarray) -> np.ndarray:
        labeled, shorter = durations > 0, delays - durations
        if self._is_fingerprint or not labeled.any() or shorter[labeled].min() < 0:
            return delays
        is_single = np.ptp(delays[labeled]) == 0
        trs = self.seconds("RepetitionTimePreparation")
        if trs is None:
            trs = np.array((self._fields.numbers("RepetitionTime") or [np.inf])[:1])
        trs = trs[labeled] if len(trs) == len(delays) else trs.max()
        too_long = np.any((delays + durations)[labeled] > trs + 1e-3) and np.all(delays[labeled] <= trs)
        if too_long and not (is_single and shorter.max() < _USEFUL_SINGLE_DELAY[0]):
            self.warn(
                "delay-holds-label",
                "PostLabelingDelay",
                f"reaches {delays.max():g} s, which together with the label does not fit in the TR. It was "
                "therefore read as the inflow time, and LabelingDuration was subtracted from it. Check both "
                "fields and the TR against the protocol.",
            )
            return shorter.round(9)
        if is_single and delays.max() > _USEFUL_SINGLE_DELAY[1]:
            self.warn(
                "delay-doubtful",
                "PostLabelingDelay",
                f"is {delays.max():g} s, which is unusually long. If that is the inflow time, which includes "
                f"the label duration, CBF is several times too high; in that case write {shorter.max():.4g}.",
            )
        return delays
