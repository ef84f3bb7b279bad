"""What the brightness of a series' volumes says about their order. Each test may also say nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage, special

CYCLED, GROUPED = "cycled", "grouped"
# Drift and motion move the mean signal by a few percent; an M0 among labeled volumes stands 20% or more out.
_BRIGHT = 1.12
_MOST_M0_VOLUMES = 10
# Of the static signal. Perfusion gives 0.1% or more; drift within a pair gives less.
_SMALLEST_PERFUSION = 0.0006
_SURE_PERFUSION = 0.002
_LARGEST_DRIFT = 0.05
_SLOWEST_TISSUE_T1 = 1.6


def slice_levels(series: np.ndarray) -> np.ndarray:
    """Each slice's share of the head's mean signal, shape (volumes, slices). Rows sum to that mean."""
    mean = np.abs(series).mean(axis=3)
    head = mean >= 0.4 * np.percentile(mean, 98)
    return np.einsum("xyzt,xyz->tz", series, head / head.sum())


def bright_ends(levels: np.ndarray, cycle: int) -> tuple[int, int]:
    """How many volumes at the start, and at the end, outshine all the others.

    The first delay of a series can be its brightest, so a count that leaves whole ``cycle``s is preferred,
    and none is found if the series is whole without it.
    """
    counts = range(1, min(_MOST_M0_VOLUMES, len(levels) - 2) + 1)
    gaps = {(k, 0): levels[:k].min() / levels[k:].max() for k in counts}
    gaps |= {(0, k): levels[-k:].min() / levels[:-k].max() for k in counts}
    found = [ends for ends, gap in gaps.items() if gap > _BRIGHT]
    whole = [ends for ends in found if (len(levels) - sum(ends)) % cycle == 0]
    if cycle > 2 and (whole or len(levels) % cycle == 0):
        found = whole
    return max(found, key=lambda ends: gaps[ends], default=(0, 0))


def outshines(levels: np.ndarray, volumes: Sequence[int]) -> bool:
    """Whether these volumes are brighter than all the others, as M0 is."""
    others = np.delete(levels, volumes)
    return bool(others.size and levels[list(volumes)].min() > _BRIGHT * others.max())


def perfusion_sign(labels: np.ndarray, controls: np.ndarray) -> int:
    """1 if the controls' levels are clearly above their labels', -1 if below, else 0."""
    shares = (controls - labels) / max(np.abs(controls).mean(), 1e-30)
    mean = shares.mean()
    if len(shares) < 3:
        clear = abs(mean) > _SURE_PERFUSION and (shares * mean > 0).all()
    else:
        error = shares.std(ddof=1) / np.sqrt(len(shares))
        clear = abs(mean) > max(_SMALLEST_PERFUSION, special.stdtrit(len(shares) - 1, 0.975) * error)
    return int(np.sign(mean)) if clear else 0


def delay_indices(order: str, repeats: Sequence[int]) -> np.ndarray:
    """The delay of each measurement: every delay in turn (cycled), or all repeats of each (grouped)."""
    if order == GROUPED:
        return np.repeat(np.arange(len(repeats)), repeats)
    return np.array([i for turn in range(max(repeats)) for i, count in enumerate(repeats) if turn < count])


def likeliest_order(
    orders: Mapping[str, np.ndarray], static: np.ndarray | None, differences: np.ndarray
) -> str | None:
    """The order under which repeats resemble each other, if there clearly is one.

    ``static`` and ``differences`` have a row of ``slice_levels`` for each measurement. Drift also makes
    neighbours alike, so the static signal counts only if it varies by more than drift would.
    """
    evidence = [differences]
    if static is not None and np.ptp(total := static.sum(axis=1)) > _LARGEST_DRIFT * total.mean():
        evidence.insert(0, static)
    for rows in evidence:
        scatter = {name: _scatter(rows, groups) for name, groups in orders.items()}
        best, other = sorted(scatter, key=lambda name: scatter[name])
        count = orders[best].max() + 1
        if len(rows) == count or scatter[best] >= 0.5 * scatter[other]:
            continue
        explained = _scatter(rows, np.zeros(len(rows), int)) - scatter[best]
        ratio = explained / (count - 1) / max(scatter[best] / (len(rows) - count), 1e-30)
        if special.fdtrc(count - 1, len(rows) - count, ratio) < 0.01:
            return best
    return None


def _scatter(rows: np.ndarray, groups: np.ndarray) -> float:
    return sum(
        float(((own := rows[groups == g] - rows[groups == g].mean(axis=0)) * own).sum()) for g in set(groups)
    )


def repeats_differ(static: np.ndarray, groups: np.ndarray) -> bool:
    """Whether supposed repeats differ in static signal by more than drift and a few jolts would explain."""
    repeats = [static[groups == group] for group in set(groups) if (groups == group).sum() > 1]
    shares = [np.abs(own / np.median(own) - 1) for own in repeats if np.median(own) > 0]
    return bool(shares and np.median(np.concatenate(shares)) > _LARGEST_DRIFT)


def shows_suppression(share_of_m0: float, time: float) -> bool | None:
    """Whether controls read ``time`` s after labeling began are darker than saturation alone leaves them."""
    recovered = 1 - np.exp(-time / _SLOWEST_TISSUE_T1)
    if share_of_m0 < 0.75 * recovered:
        return True
    return False if share_of_m0 > max(0.95 * recovered, 0.7) else None


def smoothest_volume(series: np.ndarray) -> int | None:
    """The one volume that is far less noisy than the rest, as M0 is among difference images."""
    mean = np.abs(series).mean(axis=3)
    head = ndimage.binary_erosion(mean >= 0.4 * np.percentile(mean, 98), np.ones((3, 3, 1), bool))
    if series.shape[3] < 2 or not head.any():
        return None
    roughness = [
        np.median(np.abs(volume - ndimage.uniform_filter(volume, (3, 3, 1)))[head])
        / max(np.abs(volume[head]).mean(), 1e-30)
        for volume in np.moveaxis(series, 3, 0)
    ]
    first, second = np.argsort(roughness)[:2]
    return int(first) if 1.5 * roughness[first] < roughness[second] else None


def looks_unsubtracted(series: np.ndarray) -> bool:
    """Whether neighbouring volumes agree to a few percent, as label and control do and differences do not."""
    if series.shape[3] < 2:
        return False
    first, second = series[..., 0], series[..., 1]
    return bool(np.linalg.norm(first - second) < 0.08 * np.linalg.norm(first))
