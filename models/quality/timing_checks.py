"""Timing that the perfusion signal contradicts. Each check returns a warning, or None."""

from __future__ import annotations

import numpy as np

from ...messages import Message
from ..kinetics.buxton import tissue_curve
from ..scan.acquisition import Acquisition
from ..scan.physiology import BLOOD_T1
from .measures import repeat_variance

_DIP, _STANDARD_ERRORS = 0.25, 4.0  # of the curve's peak
_LATEST_ATT, _HIGHEST_CBF = 2.2, 85.0  # medians that few adults pass
_LONG_DELAY = 2.3
_SCALED_CBF = 350.0  # a label's duration raises CBF at most threefold
# The stated order's misfit over the reversed one's. Real scans in the right order give under 1.
_BETTER_REVERSED = 1.4
_PATCHES_ACROSS = 8  # few enough to average noise out, and enough to part early arrival from late
_SHARED_NOISE = 0.05  # of the whole brain's signal, where no repeats show it
_T1_TISSUES = (0.8, 1.2, 1.7)  # from white matter to label that stays in blood
_BOLUSES = (0.6, 0.9, 1.3, 1.8)  # of PASL with no cut-off


def erratic_curve(differences: np.ndarray, timing: Acquisition) -> Message | None:
    """Whether the brain's mean of (voxels, pairs) falls and rises again, which one bolus cannot do."""
    groups = timing.measurement_groups()
    if groups.max() < 2 or len(set(timing.durations)) > 1:
        return None
    course, counts = differences.mean(axis=0, dtype=float), np.bincount(groups)
    curve = np.bincount(groups, course) / counts
    variance, freedom = repeat_variance(course, groups)
    # Without repeats, the curve's own roughness is all that shows its noise, and a dip must be deeper.
    noise = np.sqrt(2 * variance / counts) if freedom >= 3 else 0.1 * curve.max()
    dips = np.minimum(np.maximum.accumulate(curve), np.maximum.accumulate(curve[::-1])[::-1]) - curve
    if not (deep := dips > np.maximum(_DIP * curve.max(), _STANDARD_ERRORS * noise)).any():
        return None
    delay = timing.delays[int(np.argmax(groups == np.argmax(dips * deep)))]
    return Message(
        "timing-contradicted",
        f"The signal at the delay of {delay:g} s is far below that both before and after it, which no bolus "
        "gives. CBF and ATT may be far off. Check that PostLabelingDelay is in the order acquired.",
    )


def reversed_delays(differences: np.ndarray, mask: np.ndarray, timing: Acquisition) -> Message | None:
    """Whether patches of the brain's (voxels, pairs) follow a bolus far better with the delays reversed.

    The brain's mean curve cannot tell: backwards, it looks like late arrival.
    """
    groups = timing.measurement_groups()
    counts, firsts = np.bincount(groups), np.unique(groups, return_index=True)[1]
    # With three, late arrival can fit better in reverse. A train has only one order.
    if len(counts) < 4 or timing.readout.n_excitations > 1 or timing.scheme.typical_att is None:
        return None
    patches = _patch_sums(differences, mask, timing.slice_axis)
    curves = patches @ (np.equal.outer(groups, np.arange(len(counts))) / counts)
    delays, durations = np.take(timing.delays, firsts), np.take(timing.durations, firsts)
    order = np.argsort(delays)
    opposite = order[::-1][np.argsort(order)]
    stated = _misfit(curves, timing, delays, durations)
    backwards = min(_misfit(curves, timing, delays[opposite], d) for d in (durations, durations[opposite]))
    # Labeling that wavers moves all patches together, so their number is no defence against it.
    pattern = curves.mean(axis=1)
    course = pattern @ patches / (np.linalg.norm(pattern) or 1.0)
    variance, freedom = repeat_variance(course, groups)
    noise = variance if freedom >= 3 else np.mean((_SHARED_NOISE * course) ** 2)
    if stated <= _BETTER_REVERSED * backwards or stated - backwards <= 9 * noise / counts.min():
        return None
    return Message(
        "timing-contradicted",
        "The signal follows a bolus far better with the delays in reverse, the longest in place of the "
        "shortest. CBF and ATT may be far off. Check that PostLabelingDelay is in the order acquired.",
    )


def _patch_sums(differences: np.ndarray, mask: np.ndarray, slice_axis: int) -> np.ndarray:
    """(patches, pairs). A patch lies in one slice, so that its voxels share their timing."""
    places = [
        index if axis == slice_axis else (index - index.min()) * _PATCHES_ACROSS // (np.ptp(index) + 1)
        for axis, index in enumerate(np.nonzero(mask))
    ]
    flat = np.ravel_multi_index(places, [place.max() + 1 for place in places])
    return np.column_stack([np.bincount(flat, column) for column in differences.T])


def _misfit(curves: np.ndarray, timing: Acquisition, delays: np.ndarray, durations: np.ndarray) -> float:
    """The sum of squares that the best bolus for each of (patches, delays) leaves."""
    times = timing.scheme.readout_time(durations, delays)
    arrivals = np.arange(-0.5, times.max(), 0.05)[:, None]  # a slice that is read late sees an early one
    boluses = [durations] if timing.bolus_known else _BOLUSES
    shapes = np.concatenate(
        [
            tissue_curve(timing.scheme.input_decay, times, b, arrivals, t1, BLOOD_T1)
            for b in boluses
            for t1 in _T1_TISSUES
        ]
    )
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-12
    return float((curves**2).sum() - ((curves @ shapes.T).max(axis=1).clip(0) ** 2).sum())


def inflow_times(timing: Acquisition, cbf: float | None, att: float | None) -> Message | None:
    """Whether the brain's median CBF and ATT suggest that these delays include the label."""
    delays, durations = np.array(timing.delays), np.array(timing.durations)
    if timing.scheme.typical_att is None or not timing.scheme.delay_follows_label:
        return None
    if (delays < durations).any() or np.ptp(durations) > 0:
        return None
    if att is not None and att > max(_LATEST_ATT, durations.max() + 0.3):
        sign = f"the median ATT is {att:.2f} s"
    elif cbf is not None and _HIGHEST_CBF < cbf < _SCALED_CBF and delays.max() > _LONG_DELAY:
        sign = f"the median CBF is {cbf:.0f}"
    else:
        return None
    return Message(
        "delay-doubtful",
        f"Every PostLabelingDelay is longer than its label, and {sign}. If the field holds inflow times, "
        "which include the label, CBF reads far too high: subtract LabelingDuration.",
    )
