"""Testing the order of a series' delays against its images: repeats of one delay should look alike.

``likeliest_order`` serves an import that has no stated order, and ``check_order`` tests a stated one.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from ...messages import Message
from ..scan.acquisition import Acquisition
from .subtraction import list_volumes, pair_volumes

CYCLED = "cycled"  # every delay in turn
GROUPED = "grouped"  # all repeats of one delay, then those of the next
_SIGNIFICANT_P = 0.01  # an order with a larger p value explains nothing
_OVERRULING_P = 1e-3  # an order needs a smaller p value than this to replace the sidecar's
_MIN_STATIC_EFFECT = 0.01  # RMS that an order must explain, as a fraction of the static signal
_MIN_DIFFERENCE_EFFECT = 0.08  # the same, as a fraction of the difference signal
_MAX_DRIFT = 0.05  # fraction by which drift can change the static signal over a series
# The median fractional change of brightness from one repeat to the next. Physiology and drift give a
# fifth of it.
_MAX_REPEAT_STEP = 0.06
_MIN_STEPS = 6  # for that median
_MIN_DUMMY_DEVIATION = 0.15  # fraction by which a dummy scan's brightness differs from that of its repeats
_MAX_DUMMIES = 4
_HEAD_THRESHOLD = 0.3  # fraction of the mean image's 98th percentile


def head_voxels(series: np.ndarray, threshold: float) -> np.ndarray:
    """Return a rough head mask: where a 4D series' mean reaches this fraction of its 98th percentile."""
    mean = np.abs(series).mean(axis=3)
    return mean >= threshold * np.percentile(mean, 98)


def delay_indices(order: str, repeats: Sequence[int]) -> np.ndarray:
    """Return the index of each measurement's delay, given the order and each delay's number of repeats."""
    return _in_runs(np.array(repeats), max(repeats) if order == GROUPED else 1)


def _in_runs(repeats: np.ndarray, length: int) -> np.ndarray:
    """Return the index of each measurement's delay, if the delay changes after every ``length`` repeats."""
    rounds = np.concatenate([np.arange(count) // length for count in repeats])
    return np.repeat(np.arange(len(repeats)), repeats)[np.argsort(rounds, kind="stable")]


def _residual(values: np.ndarray, *groupings: np.ndarray) -> tuple[float, int]:
    """Fit group means to (rows, regions), and return the residual sum of squares and degrees of freedom."""
    design = np.column_stack([np.equal.outer(g, np.unique(g)) for g in groupings]).astype(float)
    weights, _, rank, _ = np.linalg.lstsq(design, values, rcond=None)
    return float(((values - design @ weights) ** 2).sum()), len(values) - int(rank)


def _p_value(values: np.ndarray, known: np.ndarray, added: np.ndarray, min_effect: float = 0.0) -> float:
    """Return the p value of an F test of whether one grouping of the rows explains more than another.

    Parameters
    ----------
    values
        (rows, regions). The regions vary together, so they count as one in the degrees of freedom.
    known, added
        (rows,) group numbers: those of the null model, and those that are tested beside them.
    min_effect
        An effect whose RMS is below this fraction of the values' RMS gets a p value of 1.
    """
    (before, dof_before), (after, dof) = _residual(values, known), _residual(values, known, added)
    power, n_added = float((values**2).sum()), dof_before - dof
    if dof < 1 or n_added == 0 or before - after <= min_effect**2 * power:
        return 1.0
    return float(fdtrc(n_added, dof, (before - after) / n_added * dof / (after + 1e-12 * power)))


def likeliest_order(
    orders: Mapping[str, np.ndarray], static: np.ndarray | None, differences: np.ndarray
) -> str | None:
    """Choose between two orders of the delays, when no order is stated.

    Parameters
    ----------
    orders
        The (M,) delay indices of each candidate, by name.
    static, differences
        (M, slices) levels of each measurement. Drift also makes neighbours alike, so the static signal is
        used only if it varies by more than drift would.

    Returns
    -------
    str or None
        The order under which repeats resemble each other, if it is clearly the better one.
    """
    evidence = [differences]
    if static is not None and np.ptp(total := static.sum(axis=1)) > _MAX_DRIFT * total.mean():
        evidence.insert(0, static)
    for rows in evidence:
        scatter = {name: _residual(rows, groups)[0] for name, groups in orders.items()}
        best, other = sorted(scatter, key=lambda name: scatter[name])
        significant = _p_value(rows, np.zeros(len(rows)), orders[best]) < _SIGNIFICANT_P
        if significant and scatter[best] < 0.5 * scatter[other]:
            return best
    return None


def repeats_differ(static: np.ndarray, groups: np.ndarray) -> bool:
    """Decide whether the (M,) static levels of supposed repeats differ by more than drift would explain."""
    repeats = [static[groups == group] for group in set(groups) if (groups == group).sum() > 1]
    deviations = [np.abs(own / np.median(own) - 1) for own in repeats if np.median(own) > 0]
    return bool(deviations and np.median(np.concatenate(deviations)) > _MAX_DRIFT)


def check_order(series: np.ndarray, acquisition: Acquisition) -> tuple[Acquisition, list[Message]]:
    """Test the stated timing against the 4D series. Motion correction relies on it, so this comes first.

    Returns
    -------
    acquisition, warnings
        The timing, with its delays reordered and dummy scans marked ``n/a`` if the images demand that, and a
        warning for each change or remaining contradiction.
    """
    if not acquisition.readout.has_pairs or not acquisition.n_measurements:
        return acquisition, []
    if acquisition.readout.n_echoes > 1:
        single, warnings = check_order(series, acquisition.without_later_echoes())
        return replace(single.select(acquisition.first_echoes()), echo_times=acquisition.echo_times), warnings
    regions = _regional_means(series)
    acquisition, warnings = _reorder_delays(regions, acquisition)
    levels = regions.mean(axis=1)
    if dummies := _find_dummies(levels, acquisition):
        types = ["n/a" if volume in dummies else kind for volume, kind in enumerate(acquisition.volume_types)]
        acquisition = replace(acquisition, volume_types=tuple(types))
        warnings.append(
            Message(
                "dummy-left-out",
                "The series starts with volumes that are far brighter or darker than their repeats, as "
                f"dummy scans and M0 images are. They were left out ({list_volumes(dummies)}). List such "
                "volumes as n/a or m0scan in aslcontext.tsv.",
            )
        )
    if (step := _step_between_repeats(levels, acquisition)) > _MAX_REPEAT_STEP:
        warnings.append(
            Message(
                "timing-contradicted",
                f"Volumes that are listed with the same delay typically differ by {step:.0%} in brightness, "
                "as volumes of different delays do. If the delays are wrong, so are CBF and ATT. Check that "
                "PostLabelingDelay and aslcontext.tsv list every volume in the order acquired.",
            )
        )
    return acquisition, warnings


def _regional_means(series: np.ndarray) -> np.ndarray:
    """Return the (volumes, regions) means over the head's octants, which motion hardly affects."""
    coarse = series[::2, ::2]
    head = head_voxels(coarse, _HEAD_THRESHOLD)
    octants = sum(2**n * (axis > np.median(axis)) for n, axis in enumerate(np.nonzero(head)))
    voxels = coarse[head]
    return np.column_stack([voxels[octants == n].mean(axis=0, dtype=float) for n in np.unique(octants)])


def _reorder_delays(regions: np.ndarray, acquisition: Acquisition) -> tuple[Acquisition, list[Message]]:
    """Give the delays another regular order, if that explains the images and the stated order adds nothing.

    ``regions`` holds the (volumes, regions) mean signals. Returns the timing, and a warning if it changed.
    """
    groups, pairs = acquisition.measurement_groups(), pair_volumes(acquisition).differences
    volumes = np.array(sorted(volume for pair in pairs for volume in pair.volumes))
    volumes_per_pair = len(pairs[0].volumes)
    if (
        len(volumes) != volumes_per_pair * len(pairs)
        or np.ptp(groups[volumes].reshape(-1, volumes_per_pair), axis=1).any()
    ):
        return acquisition, []
    rows = volumes.reshape(-1, volumes_per_pair)
    stated = groups[rows[:, 0]]
    static = regions[rows].mean(axis=1)
    difference = np.array([np.dot(pair.weights, regions[list(pair.volumes)]) for pair in pairs])
    signals = (
        [(static, _MIN_STATIC_EFFECT)] if volumes_per_pair > 1 else []
    )  # deltam volumes have no static signal
    signals.append((difference, _MIN_DIFFERENCE_EFFECT))
    found = []
    for length, other in _regular_orders(stated):
        p_values = [_p_value(values, stated, other, effect) for values, effect in signals]
        if min(_p_value(values, other, stated, effect) for values, effect in signals) > _SIGNIFICANT_P:
            # Drift and motion also make runs of similar static signal, so runs must show in the difference.
            found.append((min(p_values) if length == 1 else p_values[-1], length, other))
    if not found or (best := min(found, key=lambda item: item[:2]))[0] > _OVERRULING_P:
        return acquisition, []
    _, length, other = best
    source = np.arange(len(acquisition))
    source[rows] = rows[np.argmax(other[:, None] == stated, axis=1)]
    reordered = replace(acquisition.select(source), volume_types=acquisition.volume_types)
    unit = "pair" if volumes_per_pair > 1 else "volume"
    delays = ", ".join(f"{acquisition.delays[rows[stated == g][0, 0]]:g}" for g in dict.fromkeys(stated))
    return reordered, [
        Message(
            "delays-reordered",
            "The images contradict the order of PostLabelingDelay: they show a change of delay after every "
            f"{unit if length == 1 else f'{length} {unit}s'}. That order was used instead, with the "
            f"delays in the sequence {delays} s. Check it against the protocol, and correct the sidecar.",
        )
    ]


def _regular_orders(stated: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each other order that cycles through the stated delays in equal runs, after its run length."""
    listed = np.array(list(dict.fromkeys(stated)))
    counts = np.bincount(stated)[listed]
    if len(listed) < 2:
        return
    for length in sorted({n for n in range(1, counts.max()) if not (counts % n).any()} | {counts.max()}):
        other = listed[_in_runs(counts, length)]
        if (other != stated).any():
            yield int(length), other


def _repeat_sets(acquisition: Acquisition) -> Iterator[np.ndarray]:
    """Yield the indices of each set of volumes that have the same type and the same timing."""
    groups = acquisition.measurement_groups()
    for kind in ("control", "label"):
        rows = acquisition.indices(kind)
        yield from (rows[groups[rows] == group] for group in np.unique(groups[rows]))


def _find_dummies(levels: np.ndarray, acquisition: Acquisition) -> list[int]:
    """Return the leading labels and controls whose brightness is far from that of their later repeats."""
    paired, sets, found = acquisition.indices("control", "label"), list(_repeat_sets(acquisition)), []
    for volume in paired[:_MAX_DUMMIES]:
        later = next(rows[rows > volume] for rows in sets if volume in rows)
        if not len(later) or (typical := np.median(levels[later])) <= 0:
            break
        # With one repeat, either of the two could be wrong, so the next volumes must agree with the repeat.
        references = later if len(later) > 1 else paired[paired > volume][:_MAX_DUMMIES]
        scatter = np.median(np.abs(levels[references] / typical - 1))
        if abs(levels[volume] / typical - 1) < max(_MIN_DUMMY_DEVIATION, 6 * scatter):
            break
        found.append(int(volume))
    return found


def _step_between_repeats(levels: np.ndarray, acquisition: Acquisition) -> float:
    """Return the median fractional change of brightness between successive repeats; 0 if there are few."""
    steps = [np.diff(levels[rows]) / (levels[rows].mean() or 1.0) for rows in _repeat_sets(acquisition)]
    joined = np.abs(np.concatenate([[], *steps]))
    return float(np.median(joined)) if len(joined) >= _MIN_STEPS else 0.0
