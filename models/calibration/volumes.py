"""Which M0 volumes are used, and whether the first of them is fully relaxed.

A volume's ``level`` is its median signal in the brain. Times are in seconds.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...messages import Message
from .controls import LOG_BRIGHTNESS_UNCERTAINTY
from .hypotheses import AS_STATED, NOTE_CBF_CHANGE, Findings, Hypothesis, Prediction, compare
from .protocol import SAME_ECHO_TIME
from .recovery import recovery

_MAX_BLANK_LEVEL = 0.03  # fraction of the brightest volume, after correction for recovery
_MAX_SUPPRESSED_LEVEL = 0.5  # fraction of the brightest repeat
_MAX_REPEAT_RATIO = 1.12  # repeats of M0 agree to a few percent
_MIN_VISIBLE_EXCESS = 0.02  # a first volume that is brighter by a smaller fraction looks like its repeats
_EXCESS_LIMITS = (0.5, 2.0)  # the observed excess of a relaxed first volume, over the predicted one
_EXACT_MATCH = 0.01  # log brightness; a sidecar that predicts M0 this well needs no message

_RELAXED = "fully-relaxed"


def select_direction(
    signals: np.ndarray, directions: Sequence[str], series: np.ndarray, findings: Findings
) -> np.ndarray:
    """Select the M0 volumes whose distortion matches that of the series, by correlation.

    Parameters
    ----------
    signals, directions
        (V, N) M0 volumes, and the phase-encoding direction of each.
    series
        (V,) mean image of the ASL series.
    findings
        Takes a note of the choice.

    Returns
    -------
    numpy.ndarray
        (N,) booleans.
    """
    members = {name: np.array(directions) == name for name in sorted(set(directions))}
    best = max(members, key=lambda name: np.corrcoef(series, signals[:, members[name]].mean(axis=1))[0, 1])
    text = (
        "There are M0 images of several phase-encoding directions, and the series has no "
        f"PhaseEncodingDirection. The M0 of direction {best} resembles the series most, and was used."
    )
    findings.notes.append(Message("m0-chosen", text))
    return members[best]


def select_echo(levels: np.ndarray, offsets: np.ndarray, findings: Findings) -> np.ndarray:
    """Select the M0 echo nearest to that of the series, given each volume's offset in echo time.

    If the nearest echo is not the series' own, the decay between the two nearest is extrapolated to it.

    Returns
    -------
    numpy.ndarray
        (N,) each volume's signal over what it would be at the series' echo time; 0 for the unused volumes.
    """
    nearest = np.abs(offsets - offsets[np.argmin(np.abs(offsets))]) <= SAME_ECHO_TIME
    gains = nearest.astype(float)
    if nearest.all():
        return gains
    text = "M0 has several echoes. The one nearest to the EchoTime of the series was used."
    if np.abs(offsets).min() > SAME_ECHO_TIME and levels.min() > 0:
        second = offsets == offsets[~nearest][np.argmin(np.abs(offsets[~nearest]))]
        spacing = offsets[second][0] - offsets[nearest][0]
        gains[nearest] = (levels[second].mean() / levels[nearest].mean()) ** (offsets[nearest] / spacing)
        text += " It was corrected to that EchoTime with the decay measured between the two nearest echoes."
    findings.notes.append(Message("m0-echo-chosen", text))
    return gains


def select_usable(
    levels: np.ndarray, times: np.ndarray, t1: float, findings: Findings, delays: np.ndarray | float = 0.0
) -> np.ndarray:
    """Select the volumes that are neither blank nor background-suppressed.

    Parameters
    ----------
    levels, times
        (N,) median signals, and recovery times after saturation.
    t1
        The assumed tissue T1.
    findings
        Takes warnings about volumes that are left out, and about repeats that differ.
    delays
        (N,) for controls. Volumes are repeats if they have the same recovery time and the same delay.

    Returns
    -------
    numpy.ndarray
        (N,) booleans.
    """
    relaxed, delays = levels / recovery(times, t1), np.broadcast_to(delays, times.shape)
    repeats = np.equal.outer(times, times) & np.equal.outer(delays, delays)
    brightest = np.where(repeats, levels, 0).max(axis=1)
    usable = (relaxed >= _MAX_BLANK_LEVEL * relaxed.max()) & (levels >= _MAX_SUPPRESSED_LEVEL * brightest)
    if not usable.all():
        text = (
            f"{(~usable).sum()} of the {len(usable)} volumes that serve as M0 were left out, because they "
            "are much darker than the others, as blank or background-suppressed images are. Check that the "
            "right volumes are listed as M0."
        )
        findings.warnings.append(Message("m0-blank", text))
    if (ratio := (brightest / (levels + 1e-30))[usable].max()) > _MAX_REPEAT_RATIO:
        text = (
            f"The volumes that serve as M0 differ {ratio:.2g}-fold in brightness at the same "
            "RepetitionTimePreparation, so CBF may be wrongly scaled. Check that each is an unsuppressed "
            "image with the same receiver gain, and remove those that are not."
        )
        findings.warnings.append(Message("m0-repeats-differ", text))
    return usable


def relaxed_by_repeats(levels: np.ndarray, times: np.ndarray, t1: float, findings: Findings) -> bool:
    """Decide whether the first M0 volume is fully relaxed, from how much brighter it is than its repeats.

    Parameters
    ----------
    levels, times
        (N,) median signals, and stated recovery times.
    t1
        The assumed tissue T1.
    findings
        Takes the comparison, and a note if the answer is yes.
    """
    repeats, excess = levels[1:][times[1:] == times[0]], float(1 / recovery(times[0], t1) - 1)
    if not (len(repeats) and np.median(repeats) > 0 and excess > _MIN_VISIBLE_EXCESS):
        return False
    limits = (_EXCESS_LIMITS[0] * excess, _EXCESS_LIMITS[1] * excess)
    brighter = Prediction(levels[0] / np.median(repeats) - 1, excess, LOG_BRIGHTNESS_UNCERTAINTY, limits)
    if (
        findings.record("FirstVolume", compare([Hypothesis(_RELAXED, [brighter])], otherwise=AS_STATED))
        != _RELAXED
    ):
        return False
    text = (
        "The first M0 volume is brighter than its repeats, as it is when no dummy scan comes before it. "
        "It was treated as fully relaxed."
    )
    findings.notes.append(Message("m0-first-volume", text))
    return True


def relaxed_by_controls(
    level: float, recovered: float, implied_m0s: Sequence[float], findings: Findings
) -> bool:
    """Decide whether an M0 volume that opens the series is fully relaxed, by comparing with the controls.

    Parameters
    ----------
    level
        Its median signal.
    recovered
        The fraction of M0 that recovers in its stated TR.
    implied_m0s
        The median M0s that the controls allow. Empty if the controls cannot show M0.
    findings
        Takes the comparison, and a message if the answer matters and is not certain.
    """
    excess = 1 / recovered - 1  # the fraction by which the two hypotheses differ in CBF
    if excess < NOTE_CBF_CHANGE:
        return False
    testable = bool(implied_m0s) and min(implied_m0s) > 0

    def hypothesis(name: str, m0: float) -> Hypothesis:
        if not testable:
            return Hypothesis(name, m0=m0)
        mismatch = np.abs(np.log(m0 / np.array(implied_m0s))).min()
        return Hypothesis(name, [Prediction(mismatch, 0.0, LOG_BRIGHTNESS_UNCERTAINTY)], m0)

    as_stated = hypothesis(AS_STATED, level / recovered)
    comparison = compare([as_stated, hypothesis(_RELAXED, level)], otherwise=AS_STATED)
    relaxed = findings.record("FirstVolume", comparison) == _RELAXED
    cure = "If no dummy scan came before it, set its RepetitionTimePreparation to 10."
    if not testable:
        text = (
            "M0 is the first volume of the series, and was assumed to have recovered for its TR. It may "
            f"instead be fully relaxed, and CBF is then {1 - recovered:.0%} too low. {cure}"
        )
        findings.add_by_effect(Message("m0-first-volume", text), excess)
        return False
    if not relaxed and (not comparison.rivals or as_stated.score * LOG_BRIGHTNESS_UNCERTAINTY < _EXACT_MATCH):
        return False
    choice = "fully relaxed" if relaxed else "having recovered for its TR"
    text = f"M0 is the series' first volume, and is brighter than the controls. It was treated as {choice}."
    if comparison.rivals:
        text += (
            " Both a fully relaxed M0 and controls that are saturated before labeling would explain that, "
            f"and CBF differs by {excess:.0%} between the two. Check the protocol. {cure}"
        )
    findings.add_by_effect(Message("m0-first-volume", text), excess if comparison.rivals else 0.0)
    return relaxed
