"""The grade of a run's images. Doubts about its metadata are warnings, and do not enter."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from ...messages import Message
from .catalogue import MEASURES

GOOD, DOUBTFUL, POOR = GRADES = ("good", "doubtful", "poor")
_POOR_SNR, _POOR_NEGATIVE, _POOR_QEI, _POOR_FD_MM = 0.7, 0.3, 0.2, 2.5
_SHADED = 1.5  # widens the limits of asymmetry where no M0 took the coil's shading out
_TERRITORIES = ("anterior", "middle", "posterior")
_EITHER = "That may be disease, or labeling that failed in an artery; the images alone cannot tell which."
# Warnings that are about the images, and what each makes of them.
_FAULTS = {
    "no-flow": (POOR, "There is no perfusion signal."),
    "cbf-implausible": (POOR, "The map's values are not those of a living brain."),
    "much-motion": (DOUBTFUL, "The head moved much."),
    "m0-clipped": (DOUBTFUL, "The M0 image is clipped."),
    "mask-misses-brain": (DOUBTFUL, "The mask misses part of the brain."),
    "mask-size": (DOUBTFUL, "The mask is of an unlikely size."),
    "static-nulled": (DOUBTFUL, "The difference is lost where suppression nulls the tissue."),
    "difference-partly-negative": (DOUBTFUL, "The difference is negative in part of the brain."),
}

Values = Mapping[str, float | None]
Reason = tuple[str, Message]


@dataclass(frozen=True)
class Grade:
    """One of ``GRADES``, and why it is not better, worst first."""

    word: str
    reasons: tuple[Message, ...]


def grade_run(
    values: Values, warnings: Collection[str] = (), *, relative: bool = False, whole: bool = True
) -> Grade:
    """Judge a run by its measures and the codes of its warnings. The level of CBF alone lowers nothing.

    ``whole`` is false where the mask is not meant to be a whole brain, so that its coverage is no fault.
    """
    found = [(word, Message(code, text)) for code, (word, text) in _FAULTS.items() if code in warnings]
    if "no-flow" not in warnings:
        found += [*_noise(values), *_pattern(values, _SHADED if relative else 1.0), *_arrival(values)]
    if whole and (text := _unusual(values, "coverage")):
        found.append(
            (DOUBTFUL, Message("grade-coverage", f"Much of the brain is outside the image: {text}."))
        )
    found.sort(key=lambda reason: -GRADES.index(reason[0]))
    return Grade(found[0][0] if found else GOOD, tuple(message for _, message in found))


def _unusual(values: Values, *names: str) -> str:
    """Those of the measures that are outside their usual range, in words."""
    found = [(MEASURES[name], value) for name in names if (value := values.get(name)) is not None]
    return "; ".join(
        f"{measure.label} is {value:.2f} (usually {measure.usual_text})"
        for measure, value in found
        if not measure.is_usual(value)
    )


def _noise(values: Values) -> Iterator[Reason]:
    def beyond(name: str, limit: float, side: int) -> bool:
        return (value := values.get(name)) is not None and side * (value - limit) > 0

    negative = "negative_brain" if values.get("negative_signal") is None else "negative_signal"
    if text := _unusual(values, "snr", negative):
        poor = beyond("snr", _POOR_SNR, -1) or beyond(negative, _POOR_NEGATIVE, 1)
        yield (
            POOR if poor else DOUBTFUL,
            Message("grade-noise", f"Noise or artefact rivals the signal: {text}."),
        )
    if text := _unusual(values, "qei"):
        word = POOR if beyond("qei", _POOR_QEI, -1) else DOUBTFUL
        yield word, Message("grade-contrast", f"The map does not follow the anatomy: {text}.")
    if text := _unusual(values, "outlier_share"):
        yield DOUBTFUL, Message("grade-outliers", f"Many pairs were spoilt: {text}.")
    if beyond("fd_mean", _POOR_FD_MM, 1):
        yield POOR, Message("grade-motion", f"The head never lay still: {_unusual(values, 'fd_mean')}.")


def _pattern(values: Values, slack: float) -> Iterator[Reason]:
    names = {
        "the brain": "asymmetry",
        **{f"the {part} territory": f"asymmetry_{part}" for part in _TERRITORIES},
    }
    uneven = {
        place: value
        for place, name in names.items()
        if (value := values.get(name)) is not None and not MEASURES[name].is_usual(value / slack)
    }
    if uneven:
        parts = [
            f"{2 * abs(value) / (2 + abs(value)):.0%} lower on the {'right' if value > 0 else 'left'} in "
            f"{place}"
            for place, value in uneven.items()
        ]
        yield DOUBTFUL, Message("grade-asymmetry", f"CBF is {', and '.join(parts)}. {_EITHER}")
    ratio = values.get("posterior_ratio")
    if ratio is not None and not MEASURES["posterior_ratio"].is_usual(max(ratio, 0) ** (1 / slack)):
        text = f"CBF in the posterior territory is {ratio:.2f} times that of the rest. {_EITHER}"
        yield DOUBTFUL, Message("grade-territory", text)


def _arrival(values: Values) -> Iterator[Reason]:
    if text := _unusual(values, "late_share"):
        text = f"Label arrives too late for these delays, so CBF may read low: {text}."
        yield DOUBTFUL, Message("grade-late", text)
    spread = "spatial_cov_brain" if values.get("spatial_cov_gm") is None else "spatial_cov_gm"
    if text := _unusual(values, "arterial_share", spread):
        text = f"The map is patchy, from label still in arteries, a lesion or noise: {text}."
        yield DOUBTFUL, Message("grade-arterial", text)
