"""The compiled core of the two-compartment model: exact steps from event to event.

Voxels advance side by side in blocks, so that every inner loop is one run of vector instructions.
"""

from __future__ import annotations

import numpy as np
from numba.extending import register_jitable

from ..numerics.compiled import kernel

LANES = 64


@register_jitable
def _decay(exponent: float) -> float:
    """``exp(-exponent)`` to 2e-13, in arithmetic alone: a call to the C library would not vectorise."""
    x = min(exponent, 64.0) * (-1.0 / 256)
    y = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    for _ in range(8):
        y *= y
    return y


@register_jitable
def _mean_decay(exponent: float) -> float:
    """The mean of ``exp(-x)`` from 0 to ``exponent``."""
    return 1.0 - exponent / 2 if abs(exponent) < 1e-4 else (1.0 - _decay(exponent)) / exponent


@kernel
def add_dispersed_label(
    times: np.ndarray,
    edges: np.ndarray,
    voxels: np.ndarray,
    cumulative: np.ndarray,
    out: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Add to ``out[rows]`` the label that is in the arteries at ``times``.

    ``voxels`` (V, 3) holds the shortest and longest transit time, and the drop under a steady label.
    ``cumulative`` is the share that has arrived, at even steps from the one time to the other.
    """
    levels = np.empty(len(times))
    for voxel in range(len(rows)):
        shortest, longest, drop = voxels[voxel]
        # Rows that differ only in another parameter, for a derivative, come together.
        if voxel == 0 or shortest != voxels[voxel - 1, 0] or longest != voxels[voxel - 1, 1]:
            density, passed = (len(cumulative) - 1) / max(longest - shortest, 1e-12), 0
            for frame in range(len(times)):
                while edges[passed] + longest < times[frame]:
                    passed += 1
                level, edge = float(passed & 1), passed
                while edges[edge] + shortest < times[frame]:
                    place = (times[frame] - edges[edge] - shortest) * density
                    below = min(int(place), len(cumulative) - 2)
                    arrived = cumulative[below] + (place - below) * (
                        cumulative[below + 1] - cumulative[below]
                    )
                    level += (1.0 - 2.0 * (edge & 1)) * arrived
                    edge += 1
                levels[frame] = level
        row = out[rows[voxel]]
        for frame in range(len(times)):
            row[frame] += drop * levels[frame]


@kernel
def integrate_block(
    voxels: np.ndarray,
    ends: np.ndarray,
    saturating: np.ndarray,
    flip_scales: np.ndarray,
    soaked: np.ndarray,
    excitations: np.ndarray,
    edges: np.ndarray,
    blood_rate: float,
    arterial: np.ndarray,
    out: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Add the signals of ``LANES`` voxels, sorted by transit time, to ``out[rows]``.

    ``voxels`` has a row for each of: transit time, arterial volume, flip (rad), relaxation rate, MT rate,
    recovery, flow, the drop in arterial magnetisation under the label, and the signal's weight. Time is cut
    into segments that stop at ``ends``; one with a ``flip_scales`` of 0 or more stops with an excitation.
    ``edges`` are the times at which the label turns on and off, by turns, and then infinity.

    Blood that arrives during a segment has felt the last ``soaked`` of the ``excitations``. ``arterial``,
    unless empty, is the drop (V, N) in the arteries at each excitation, where it is not that in the blood
    which enters the tissue.
    """
    att, abv, flip, relaxation, mt_rate, recovery, flow, drop = (
        voxels[0], voxels[1], voxels[2], voxels[3], voxels[4], voxels[5], voxels[6], voxels[7],
    )  # fmt: skip
    weight, in_slab = voxels[8], soaked.any()
    cosines = np.empty((len(excitations) * in_slab, LANES))
    spared, saturated = np.ones(LANES), np.zeros(LANES)  # of the blood's label, and of its magnetisation
    tissue, labelled = np.ones(LANES), np.empty(LANES)
    sine, cosine, signal = np.empty(LANES), np.empty(LANES), np.empty(LANES)
    rate, steady, dip = np.empty((2, LANES)), np.empty((2, LANES)), np.empty((2, LANES))
    for rf in range(2):
        for i in range(LANES):
            rate[rf, i] = relaxation[i] + rf * mt_rate[i]
            steady[rf, i] = (recovery[i] + flow[i]) / rate[rf, i]
            dip[rf, i] = flow[i] * drop[i] / rate[rf, i]
    # Waits and delays seldom change from frame to frame, so each kind of segment keeps its last decay.
    decays, lengths = np.empty((4, LANES)), np.full(4, -1.0)
    start, scale, passed, frame = 0.0, -1.0, 0, 0
    for segment in range(len(ends)):
        end, rf, excites = ends[segment], saturating[segment], flip_scales[segment] >= 0
        length, kind = end - start, rf + 2 * excites
        if abs(length - lengths[kind]) > 1e-11:
            lengths[kind] = length
            for i in range(LANES):
                decays[kind, i] = _decay(rate[rf, i] * length)
        while edges[passed] + att[LANES - 1] < start:
            passed += 1
        if in_slab:
            spared[:], saturated[:] = 1.0, 0.0
            for earlier in range(frame - 1, frame - 1 - soaked[segment], -1):
                left = np.exp(-blood_rate * (end - excitations[earlier]))
                for i in range(LANES):
                    saturated[i] += spared[i] * (1.0 - cosines[earlier, i]) * left
                    spared[i] *= cosines[earlier, i]
            for i in range(LANES):
                dip[rf, i] = spared[i] * flow[i] * drop[i] / rate[rf, i]
        level = float(passed % 2)
        for i in range(LANES):
            target = steady[rf, i] - level * dip[rf, i]
            tissue[i] = target + (tissue[i] - target) * decays[kind, i]
            labelled[i] = level
        if soaked[segment]:
            for i in range(LANES):
                tissue[i] -= (
                    flow[i] * saturated[i] * length * _mean_decay((rate[rf, i] - blood_rate) * length)
                )
        # Each edge that reaches any of the voxels by now adds a step response.
        edge = passed
        while edges[edge] + att[0] < end:
            sign, lead = 1.0 - 2.0 * (edge % 2), end - edges[edge]
            for i in range(LANES):
                since = min(max(lead - att[i], 0.0), length)
                tissue[i] -= sign * dip[rf, i] * (1.0 - _decay(rate[rf, i] * since))
                labelled[i] += sign * (lead > att[i])
            edge += 1
        start = end
        if not excites:
            continue
        if flip_scales[segment] != scale:
            scale = flip_scales[segment]
            for i in range(LANES):
                sine[i], cosine[i] = np.sin(scale * flip[i]), np.cos(scale * flip[i])
        if in_slab:
            cosines[frame] = cosine
        for i in range(LANES):
            labelled[i] *= drop[i]
        if len(arterial):
            for i in range(len(rows)):
                labelled[i] = arterial[rows[i], frame]
        for i in range(LANES):
            artery = 1.0 - saturated[i] - spared[i] * labelled[i]
            signal[i] = (tissue[i] + abv[i] * (artery - tissue[i])) * sine[i]
            tissue[i] *= cosine[i]
        for i in range(len(rows)):
            out[rows[i], frame] += weight[i] * signal[i]
        frame += 1
