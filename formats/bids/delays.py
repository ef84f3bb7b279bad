"""Delays that were counted from the start of labeling, as some scanners show them."""

from __future__ import annotations

import numpy as np

from .columns import seconds
from .fields import Fields

# Seconds. A lone delay outside this range is of no use: label has not arrived, or has decayed.
_LONE_DELAY = (0.7, 3.0)


def without_label_duration(fields: Fields, durations: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Continuous labeling's delays, less the label duration if only that lets them fit in the TR."""
    labeled = durations > 0
    if not labeled.any() or (shorter := delays - durations)[labeled].min() < 0:
        return delays
    lone = np.ptp(delays[labeled]) == 0
    trs = seconds(fields, "RepetitionTimePreparation")
    if trs is None:
        trs = np.array((fields.numbers("RepetitionTime") or [np.inf])[:1])
    trs = trs[labeled] if len(trs) == len(delays) else trs.max()
    too_long = np.any((delays + durations)[labeled] > trs + 1e-3) and np.all(delays[labeled] <= trs)
    if too_long and not (lone and shorter.max() < _LONE_DELAY[0]):
        fields.warn(
            "delay-holds-label",
            "PostLabelingDelay",
            f"reaches {delays.max():g} s, which with the label does not fit in the TR. It was taken as the "
            "inflow time, and LabelingDuration was subtracted. Check both fields and the TR against the "
            "protocol.",
        )
        return shorter.round(9)
    if lone and delays.max() > _LONE_DELAY[1]:
        fields.warn(
            "delay-doubtful",
            "PostLabelingDelay",
            f"is {delays.max():g} s, which is unusually long. If that is the inflow time, which includes the "
            f"label, CBF reads several times too high: write {shorter.max():.4g}.",
        )
    return delays
