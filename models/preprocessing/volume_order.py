"""Whether the volumes look as their timing table says. Motion correction trusts it, so this comes first."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from ...messages import Message
from ..scan.acquisition import Acquisition
from .subtraction import list_volumes, pair_volumes

_CHANCE = 1e-3  # below which an order explains the images
_IDLE = 0.01  # above which it adds nothing
_LEAST_EFFECT = (0.01, 0.08)  # of the static signal and of the difference
_RESTLESS = 0.06  # median step of brightness between repeats; physiology and drift give a fifth of it
_DUMMY = 0.15  # by which a leading volume's brightness differs from its repeats'
_MOST_DUMMIES = 4


def check_order(series: np.ndarray, acquisition: Acquisition) -> tuple[Acquisition, list[Message]]:
    """The timing table that a 4D series supports, and warnings where that is not the stated one."""
    if acquisition.fingerprinting or acquisition.encoding is not None or not acquisition.n_measurements:
        return acquisition, []
    if acquisition.multi_echo:
        single, warnings = check_order(series, acquisition.without_later_echoes())
        return replace(single.select(acquisition.first_echoes()), echo_times=acquisition.echo_times), warnings
    regions = _regional_means(series)
    acquisition, warnings = _reordered(regions, acquisition)
    levels = regions.mean(axis=1)
    if dummies := _dummies(levels, acquisition):
        types = ["n/a" if volume in dummies else kind for volume, kind in enumerate(acquisition.volume_types)]
        acquisition = replace(acquisition, volume_types=tuple(types))
        warnings.append(
            Message(
                "dummy-left-out",
                f"Left out {list_volumes(dummies)}: far brighter or darker than its repeats, as a dummy or "
                "an M0 is. List such volumes as n/a or m0scan in aslcontext.tsv.",
            )
        )
    if (step := _step_between_repeats(levels, acquisition)) > _RESTLESS:
        warnings.append(
            Message(
                "timing-contradicted",
                f"Volumes that are listed with one delay typically differ by {step:.0%} in brightness, as "
                "those of different delays do. CBF and ATT may be far off. Check that PostLabelingDelay and "
                "aslcontext.tsv list every volume in the order acquired.",
            )
        )
    return acquisition, warnings


def _regional_means(series: np.ndarray) -> np.ndarray:
    """(volumes, regions): means over the head's octants, which are too large for motion to matter much."""
    coarse = series[::2, ::2]
    mean = np.abs(coarse).mean(axis=3)
    head = mean >= 0.3 * np.percentile(mean, 98)
    octants = sum(2**n * (axis > np.median(axis)) for n, axis in enumerate(np.nonzero(head)))
    voxels = coarse[head]
    return np.column_stack([voxels[octants == n].mean(axis=0, dtype=float) for n in np.unique(octants)])


def _reordered(regions: np.ndarray, acquisition: Acquisition) -> tuple[Acquisition, list[Message]]:
    """Give the delays another regular order, if that explains the images and the stated one does not."""
    groups, pairs = acquisition.measurement_groups(), pair_volumes(acquisition).differences
    volumes = np.array(sorted(volume for pair in pairs for volume in pair.volumes))
    width = len(pairs[0].volumes)
    if len(volumes) != width * len(pairs) or np.ptp(groups[volumes].reshape(-1, width), axis=1).any():
        return acquisition, []
    rows = volumes.reshape(-1, width)
    stated = groups[rows[:, 0]]
    static = regions[rows].mean(axis=1)
    difference = np.array([np.dot(pair.weights, regions[list(pair.volumes)]) for pair in pairs])
    signals = [(static, _LEAST_EFFECT[0])] * (width > 1) + [(difference, _LEAST_EFFECT[1])]
    found = []
    for length, other in _regular_orders(stated):
        gains = [_chance(values, stated, other, effect) for values, effect in signals]
        if min(_chance(values, other, stated, effect) for values, effect in signals) > _IDLE:
            # Drift and a moved head also make blocks of static signal, so blocks must show in the difference.
            found.append((min(gains) if length == 1 else gains[-1], length, other))
    if not found or (best := min(found, key=lambda item: item[:2]))[0] > _CHANCE:
        return acquisition, []
    _, length, other = best
    source = np.arange(len(acquisition))
    source[rows] = rows[np.argmax(other[:, None] == stated, axis=1)]
    moved = replace(acquisition.select(source), volume_types=acquisition.volume_types)
    unit = "pair" if width > 1 else "volume"
    delays = ", ".join(f"{acquisition.delays[rows[stated == g][0, 0]]:g}" for g in dict.fromkeys(stated))
    return moved, [
        Message(
            "delays-reordered",
            "The images contradict the order of PostLabelingDelay: they show a change of delay after every "
            f"{unit if length == 1 else f'{length} {unit}s'}. That order was used, running through {delays} "
            "s as first listed. Check it against the protocol, and correct the sidecar.",
        )
    ]


def _regular_orders(stated: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each other way to cycle through the same delays in runs of one length, and that length."""
    listed = np.array(list(dict.fromkeys(stated)))
    counts = np.bincount(stated)[listed]
    if len(listed) < 2:
        return
    for length in sorted({n for n in range(1, counts.max()) if not (counts % n).any()} | {counts.max()}):
        rounds = np.concatenate([np.arange(count) // length for count in counts])
        other = np.repeat(listed, counts)[np.argsort(rounds, kind="stable")]
        if (other != stated).any():
            yield int(length), other


def _chance(values: np.ndarray, known: np.ndarray, added: np.ndarray, least_effect: float) -> float:
    """The F test's chance that grouping ``added`` explains so much of (rows, regions) beyond ``known``.

    The regions move together, so they count as one.
    """

    def left(*groupings: np.ndarray) -> tuple[float, int]:
        design = np.column_stack([np.equal.outer(g, np.unique(g)) for g in groupings]).astype(float)
        weights, _, rank, _ = np.linalg.lstsq(design, values, rcond=None)
        return float(((values - design @ weights) ** 2).sum()), len(values) - int(rank)

    (before, more), (after, fewer) = left(known), left(known, added)
    power = float((values**2).sum())
    if fewer < 1 or more == fewer or before - after <= least_effect**2 * power:
        return 1.0
    return float(
        fdtrc(more - fewer, fewer, (before - after) / (more - fewer) * fewer / (after + 1e-12 * power))
    )


def _repeats(acquisition: Acquisition) -> Iterator[np.ndarray]:
    groups = acquisition.measurement_groups()
    for kind in ("control", "label"):
        rows = acquisition.indices(kind)
        yield from (rows[groups[rows] == group] for group in np.unique(groups[rows]))


def _dummies(levels: np.ndarray, acquisition: Acquisition) -> list[int]:
    """The labels and controls that open the series, for as long as they are unlike their repeats."""
    paired, sets, found = acquisition.indices("control", "label"), list(_repeats(acquisition)), []
    for volume in paired[:_MOST_DUMMIES]:
        later = next(rows[rows > volume] for rows in sets if volume in rows)
        if not len(later) or (usual := np.median(levels[later])) <= 0:
            break
        # One repeat does not say which of the two is odd, unless the rest of the series sides with it.
        witnesses = later if len(later) > 1 else paired[paired > volume][:_MOST_DUMMIES]
        scatter = np.median(np.abs(levels[witnesses] / usual - 1))
        if abs(levels[volume] / usual - 1) < max(_DUMMY, 6 * scatter):
            break
        found.append(int(volume))
    return found


def _step_between_repeats(levels: np.ndarray, acquisition: Acquisition) -> float:
    steps = [np.diff(levels[rows]) / (levels[rows].mean() or 1.0) for rows in _repeats(acquisition)]
    joined = np.abs(np.concatenate([[], *steps]))
    return float(np.median(joined)) if len(joined) >= 6 else 0.0
