"""Choosing an ASL series' M0 and field map from the evidence in the headers, or leaving it to the user.

The candidates are narrowed by what they share with the series, and then by when they were acquired.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ...messages import Message
from ...models.preprocessing.brightness import slice_levels
from . import roles
from .repeats import in_order, seconds_between
from .series import Series, Unread

# A candidate is clearly the nearest if every other is further away than twice its gap plus this. Scans of
# one block follow each other within a few minutes.
_PAUSE_S = 600
_ADJUSTMENTS = ("ReceiveCoilName", "ReceiveCoilActiveElements", "TxRefAmp")  # each changes the signal
_SAME_POSITION_MM = 0.5
_SAME_BRIGHTNESS = 0.02  # the choice between two M0 images this alike changes CBF by no more than that


@dataclass(frozen=True)
class Pairing:
    """The ``partner`` of a series and the ``reason`` for it, or the candidates left ``undecided``."""

    partner: Series | None = None
    reason: str = ""
    undecided: tuple[Series, ...] = ()


@dataclass(frozen=True)
class _Evidence:
    """A ``test`` of a series and a candidate, and the ``words`` for a candidate that passes it."""

    words: str
    test: Callable[[Series, Series], object]


def _same(*keys: str) -> Callable[[Series, Series], bool]:
    """Return a test that two series both have these fields, with equal values."""
    return lambda run, other: all(k in run.fields and run.fields[k] == other.fields.get(k) for k in keys)


def _same_position(run: Series, other: Series) -> bool:
    return run.grid == other.grid and np.allclose(run.affine, other.affine, atol=_SAME_POSITION_MM)


def _gradient_correction(series: Series) -> set[str]:
    return series.image_type & {"DIS2D", "DIS3D"}


def shim_differs(first: Series, second: Series) -> bool:
    """Return whether both series record their shim, and it is not the same."""
    return _differs(first, second, "ShimSetting")


def _differs(first: Series, second: Series, key: str) -> bool:
    return key in first.fields and key in second.fields and first.fields[key] != second.fields[key]


def filter_differs(first: Series, second: Series) -> bool:
    """Return whether only one of two series had the coil's shading removed."""
    return {first.normalized, second.normalized} == {True, False}


_SHIM = _Evidence("has the same shim", _same("ShimSetting"))
_POSITION = _Evidence("has the same slice positions", _same_position)
_FILTERS = (
    _Evidence("has the same intensity filter (NORM or none)", lambda a, b: a.normalized == b.normalized),
    _Evidence(
        "has the same gradient correction", lambda a, b: _gradient_correction(a) == _gradient_correction(b)
    ),
)
_MATRIX = _Evidence("has the same matrix", lambda a, b: a.grid == b.grid)
# In order of how much a difference would change the intensity scale.
_M0_EVIDENCE = (
    _MATRIX,
    _Evidence("has the same readout", _same("SequenceName")),
    _Evidence("has the same echo time", _same("EchoTime")),
    _Evidence("comes from the same sequence", _same("PulseSequenceDetails")),
    *_FILTERS,
    _Evidence("has the same coil elements", _same("ReceiveCoilActiveElements")),
    _SHIM,
    _Evidence("has the same transmitter voltage", _same("TxRefAmp")),
    _POSITION,
    _Evidence("has the same phase encoding", _same("PhaseEncodingDirection")),
)


def pair_m0(runs: Sequence[Series], m0s: Sequence[Series]) -> dict[Series, Pairing]:
    """Choose each run's separate M0. One whose intensity filter differs is left for the user to confirm."""
    candidates = {
        run: [
            m0
            for m0 in m0s
            if m0.visit == run.visit
            and not roles.are_opposed(run, m0)
            and (m0.text("MRAcquisitionType") == run.text("MRAcquisitionType") or "Role" in m0.given)
        ]
        for run in runs
    }
    pairings = _pair(candidates, _M0_EVIDENCE, _equally_bright)
    for run, pairing in pairings.items():
        if pairing.partner and filter_differs(run, pairing.partner):
            reason = (
                f"Only one of this series and its M0, series {pairing.partner.number}, had the coil's "
                "shading removed (ImageType NORM), so CBF would carry that shading. Export the matching copy "
                "if the scanner saved one"
            )
            pairings[run] = Pairing(None, reason, (pairing.partner,))
    return pairings


def question_if_m0_lost(run: Series, pairing: Pairing, unread: Sequence[Unread]) -> Pairing:
    """Leave a pairing undecided if an M0 that could not be converted may be the run's own.

    It cannot be if the chosen M0 was acquired between the two.
    """
    if not (chosen := pairing.partner) or run.number is None or chosen.number is None:
        return pairing
    for lost in unread:
        if not lost.wanted or lost.number is None or not roles.M0_NAME.search(lost.name):
            continue
        if not min(run.number, lost.number) < chosen.number < max(run.number, lost.number):
            reason = f"Series {chosen.number} fits, but so may {lost.title}, which could not be read"
            return Pairing(None, reason, (chosen,))
    return pairing


def pair_field_maps(
    runs: Sequence[Series], m0s: Sequence[Series], measured: Sequence[Series], epis: Sequence[Series]
) -> dict[Series, Pairing]:
    """Choose each run's field map. With equal shims, the order is: reversed M0, measured map, EPI.

    Of a set of EPI images, the one that is opposed to the run stands for all.
    """
    candidates = {}
    for run in runs:
        opposed = [one for one in epis if roles.are_opposed(run, one)]
        direction = [one for one in epis if _same("PhaseEncodingDirection")(epis[0], one)]
        kinds = [*(m0 for m0 in m0s if roles.are_opposed(run, m0)), *measured, *(opposed or direction)]
        candidates[run] = [one for one in kinds if one.visit == run.visit]
    evidence = (
        _SHIM,
        _Evidence("is an M0 with reversed phase encoding", lambda _, other: other in m0s),
        _Evidence("measures the field directly", lambda _, other: other in measured),
        _Evidence("has the same table position", _same("TablePosition")),
        _POSITION,
        *_FILTERS,
        _Evidence("has the same echo time", _same("EchoTime")),
    )
    return _pair(candidates, evidence, _equal_shims)


def _pair(
    candidates: Mapping[Series, list[Series]],
    evidence: Sequence[_Evidence],
    interchangeable: Callable[[Series, Sequence[Series]], str],
) -> dict[Series, Pairing]:
    """Narrow each run's candidates by each piece of evidence in turn, and then by order and time."""
    left, reasons = dict(candidates), {run: list[str]() for run in candidates}
    for run in candidates:
        for item in evidence:
            passing = [other for other in left[run] if item.test(run, other)]
            if 0 < len(passing) < len(left[run]):
                left[run] = passing
                reasons[run].append(item.words)
    pairings = {}
    for run, own in left.items():
        if len(own) > 1:
            peers = [other for other in left if left[other] == own]
            own, words = _by_order(run, peers, own)
            reasons[run] += words
        if len(own) > 1 and (agreement := interchangeable(run, own)):
            own = [closest(run, own) or own[0]]
            reasons[run].append(f"is the nearest of several that {agreement}")
        if len(own) > 1:
            numbers = " and ".join(str(one.number or one.name) for one in own)
            reason = f"Series {numbers} fit equally well, and neither their order nor their times decide"
            pairings[run] = Pairing(None, reason, tuple(own))
        else:
            reason = f"it {', and '.join(reasons[run] or ['is the only candidate'])}"
            pairings[run] = Pairing(own[0], reason) if own else Pairing()
    return pairings


def _by_order(
    run: Series, peers: Sequence[Series], candidates: list[Series]
) -> tuple[list[Series], list[str]]:
    """Narrow the candidates by when they were acquired, and say how. The runs ``peers`` share them."""
    if any(one.number is None and one.start is None for one in (run, *candidates)):
        return candidates, []
    ordered = in_order([*peers, *candidates])
    blocks = [list(block) for _, block in groupby(ordered, lambda one: one in candidates)]
    place = next(index for index, block in enumerate(blocks) if run in block)
    nearest, own, words = _clearly_nearest(run, candidates), candidates, []
    # Runs and candidates alternate, and each has its partner: the protocol repeats one block.
    if len(blocks) > 2 and len(blocks) % 2 == 0:
        follows = place % 2 == 0
        own = blocks[place + 1 if follows else place - 1]
        if nearest and nearest not in own:
            return candidates, []
        words = [f"{'follows' if follows else 'precedes'} this series, as in each repeat of the protocol"]
    if len(own) == 1:
        return own, words
    if nearest:
        return [nearest], [*words, "is by far the nearest in time"]
    if 0 < len(named := [one for one in own if _is_named_after(run, one)]) < len(own):
        own, words = named, [*words, "is named after this series"]
        if len(own) == 1:
            return own, words
    if ordered.index(own[-1]) < ordered.index(run):
        return own[-1:], [*words, "is the last one before this series"]
    return own, words


def _is_named_after(run: Series, m0: Series) -> bool:
    """Return whether an M0 has the run's name with M0 added, as ``M0_pcasl_rest`` has ``pcasl_rest``."""
    rest, count = roles.M0_NAME.subn("", m0.description)
    return bool(count) and len({re.sub(r"[\W_]", "", name.lower()) for name in (rest, run.description)}) == 1


def _clearly_nearest(run: Series, candidates: Sequence[Series]) -> Series | None:
    """Return the candidate that a pause separates from all the others, or None."""
    gaps = {}
    for other in candidates:
        if (time := seconds_between(run, other)) is None:
            return None
        first = run if time > 0 else other
        gaps[other] = max(abs(time) - len(first) * (first.value("RepetitionTime") or 0), 0)
    best, second = sorted(gaps, key=gaps.__getitem__)[:2]
    return best if gaps[second] > 2 * gaps[best] + _PAUSE_S else None


def _equally_bright(run: Series, m0s: Sequence[Series]) -> str:
    levels = [slice_levels(m0.image.data).sum(axis=1).mean() for m0 in m0s]
    alike = max(levels) <= (1 + _SAME_BRIGHTNESS) * min(levels)
    return f"agree in brightness within {_SAME_BRIGHTNESS:.0%}" if alike else ""


def _equal_shims(run: Series, maps: Sequence[Series]) -> str:
    return "have this series' shim" if all(_SHIM.test(run, other) for other in maps) else ""


def closest(series: Series, candidates: Iterable[Series]) -> Series | None:
    """Return the candidate most likely acquired with a series, by shim, position, time and number."""

    def distance(other: Series) -> tuple[float, ...]:
        time = round(abs(seconds_between(series, other) or 0))
        numbers = abs((other.number or 0) - (series.number or 0))
        return (
            shim_differs(series, other),
            not _same_position(series, other),
            time,
            numbers,
            other.number or 0,
        )

    return min((other for other in candidates if other.visit == series.visit), key=distance, default=None)


def doubts(run: Series, partner: Series, key: str) -> list[Message]:
    """Return warnings about what a run and its ``M0`` or ``FieldMap`` do not share."""
    found = []
    if key == "M0" and filter_differs(run, partner):
        text = (
            f"Only one of this series and its M0, {partner.title}, had the coil's shading removed (ImageType "
            "NORM), so CBF will carry that shading. Export the matching copy if the scanner saved one."
        )
        found.append(Message("import-m0-filter-differs", text))
    if key == "M0" and (changed := [name for name in _ADJUSTMENTS if _differs(run, partner, name)]):
        text = (
            f"The M0, {partner.title}, differs from this series in {' and '.join(changed)}, so their scales "
            "may differ, and CBF with them. Compare CBF with that of the study's other scans."
        )
        found.append(Message("import-m0-adjusted", text))
    if shim_differs(run, partner):
        effect = (
            "The scanner was adjusted in between, so their scales may differ, and CBF with them. Compare CBF "
            "with that of the study's other scans."
            if key == "M0"
            else "It therefore shows another field, and may correct distortion wrongly. Check the correction "
            f"in the report, or leave it out with --set {run.number}:FieldMap=none."
        )
        what = "M0" if key == "M0" else "field map"
        text = f"The {what}, {partner.title}, has another shim than this series. {effect}"
        found.append(Message("import-shim-differs", text))
    return found
