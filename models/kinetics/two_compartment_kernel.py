"""The compiled core of the two-compartment model.

Between two events the Bloch equation has constant coefficients, so each step is exact. Voxels are processed
side by side in blocks, so that every inner loop compiles to vector instructions. That is also why
``integrate_block`` is one long function of explicit loops.
"""

from __future__ import annotations

import numpy as np
from numba.extending import register_jitable

from ..numerics.compiled import kernel

LANES = 64  # voxels in a block
_BATCH = 32  # frames that are buffered before they are written out


@register_jitable
def _decay(exponent: float) -> float:
    """Return ``exp(-exponent)`` to within 2e-13, from a Taylor series and repeated squaring.

    A call to the C library's ``exp`` would not vectorise.
    """
    x = min(exponent, 64.0) * (-1.0 / 256)
    y = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    for _ in range(8):
        y *= y
    return y


@register_jitable
def _mean_decay(exponent: float) -> float:
    """Return the mean of ``exp(-x)`` for x from 0 to ``exponent``."""
    return 1.0 - exponent / 2 if abs(exponent) < 1e-4 else (1.0 - _decay(exponent)) / exponent


@register_jitable
def _transit_ranges(earliest: np.ndarray, latest: np.ndarray, drops: np.ndarray) -> np.ndarray:
    """Return the shortest and longest transit time (components, 2) of each label component in a block.

    The arguments are (components, LANES). Voxels with a drop of 0 receive none of it and are ignored.
    """
    ranges = np.empty((len(drops), 2))
    for component in range(len(drops)):
        first, last = np.inf, np.inf
        for i in range(LANES):
            if drops[component, i]:
                last = latest[component, i] if first == np.inf else max(last, latest[component, i])
                first = min(first, earliest[component, i])
        ranges[component, 0], ranges[component, 1] = first, last
    return ranges


@kernel
def integrate_block(
    voxels: np.ndarray,
    tissue_label: np.ndarray,
    arterial_label: np.ndarray,
    cumulative: np.ndarray,
    ends: np.ndarray,
    rf_on: np.ndarray,
    flip_scales: np.ndarray,
    slab_survival: np.ndarray,
    slab_saturation: np.ndarray,
    edges: np.ndarray,
    blood_r1: float,
    weights: np.ndarray,
    out: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Simulate one block of ``LANES`` voxels, and add their weighted signals to ``out[rows]``.

    The label is a sum of components. A component's "drop" is the amount by which it lowers the
    magnetisation of arriving blood, as a fraction of M0. Time is cut into S segments.

    Parameters
    ----------
    voxels
        (6, LANES): arterial volume, flip angle in radians, and in 1/s the apparent R1, the MT rate, R1 and
        the flow.
    tissue_label
        (2, components, LANES): the transit time to the tissue in seconds, and the drop.
    arterial_label
        (3, components, LANES): the shortest and the longest transit time to the arteries, and the drop.
    cumulative
        The fraction of an arterial component that has arrived, at even steps between those two times.
    ends
        (S,) the time at which each segment ends, in seconds.
    rf_on
        (S,) 1 during label or control RF, which saturates tissue by magnetisation transfer; otherwise 0.
    flip_scales
        (S,) the excitation that ends each segment, as a fraction of the voxel's flip angle; -1 for none.
    slab_survival
        (S,) the fraction of the arriving label that has survived excitations in the slab.
    slab_saturation
        (S,) the fraction of the blood's magnetisation that they have saturated, at the segment's end.
    edges
        The times at which labeling starts and stops, alternately, followed by infinity.
    blood_r1
        1/s.
    weights
        (LANES,) the weight of this layer of the slice profile.
    out, rows
        (V, N) the signals of all voxels, and the rows of this block, which may be fewer than ``LANES``.
    """
    abv, flip, relaxation, mt_rate, r1, flow = (
        voxels[0], voxels[1], voxels[2], voxels[3], voxels[4], voxels[5],
    )  # fmt: skip
    att, drop = tissue_label[0], tissue_label[1]
    shortest, longest, arterial_drop = arterial_label[0], arterial_label[1], arterial_label[2]
    last_step, increments = len(cumulative) - 1.0, np.append(np.diff(cumulative), 0.0)
    steps_per_second = last_step / np.maximum(longest - shortest, 1e-12)
    ranges = _transit_ranges(att, att, drop)
    arterial_ranges = _transit_ranges(shortest, longest, arterial_drop)
    # For each component, the number of edges that have reached every voxel; and the net drop they leave.
    passed, arterial_passed = np.zeros(len(att), np.int64), np.zeros(len(shortest), np.int64)
    net_drop, arterial_net, arterial_total = np.zeros(LANES), np.zeros(LANES), np.empty(LANES)
    tissue, sine, cosine = np.ones(LANES), np.empty(LANES), np.empty(LANES)
    signals = np.empty((_BATCH, LANES))
    rate, steady, label_gain = np.empty((2, LANES)), np.empty((2, LANES)), np.empty((2, LANES))
    # Without and with RF: the relaxation rate, the steady state, and its change for a drop of 1.
    for rf in range(2):
        for i in range(LANES):
            rate[rf, i] = relaxation[i] + rf * mt_rate[i]
            steady[rf, i] = (r1[i] + flow[i]) / rate[rf, i]
            label_gain[rf, i] = flow[i] / rate[rf, i]
    # Waits and delays seldom change between frames, so the last decay of each kind of segment is cached.
    decays, lengths = np.empty((4, LANES)), np.full(4, -1.0)
    start, scale, frame = 0.0, -1.0, 0
    for segment in range(len(ends)):
        end, rf, excites = ends[segment], rf_on[segment], flip_scales[segment] >= 0
        length, kind = end - start, rf + 2 * excites
        if abs(length - lengths[kind]) > 1e-11:
            lengths[kind] = length
            for i in range(LANES):
                decays[kind, i] = _decay(rate[rf, i] * length)
        # Tissue: relax toward the steady state under the label that had arrived when the segment began.
        for component in range(len(att)):
            while edges[passed[component]] + ranges[component, 1] < start:
                sign = 1.0 - 2.0 * (passed[component] & 1)
                for i in range(LANES):
                    net_drop[i] += sign * drop[component, i]
                passed[component] += 1
        survival, saturation = slab_survival[segment], slab_saturation[segment]
        for i in range(LANES):
            target = steady[rf, i] - survival * net_drop[i] * label_gain[rf, i]
            tissue[i] = target + (tissue[i] - target) * decays[kind, i]
        if saturation:
            for i in range(LANES):
                tissue[i] -= flow[i] * saturation * length * _mean_decay((rate[rf, i] - blood_r1) * length)
        # Each further edge that has reached any voxel by the end of the segment adds a step response.
        for component in range(len(att)):
            edge = passed[component]
            while edges[edge] + ranges[component, 0] < end:
                sign, elapsed = survival * (1.0 - 2.0 * (edge & 1)), end - edges[edge]
                for i in range(LANES):
                    since = min(max(elapsed - att[component, i], 0.0), length)
                    tissue[i] -= (
                        sign * drop[component, i] * label_gain[rf, i] * (1.0 - _decay(rate[rf, i] * since))
                    )
                edge += 1
        start = end
        if not excites:
            continue
        if flip_scales[segment] != scale:
            scale = flip_scales[segment]
            for i in range(LANES):
                sine[i], cosine[i] = weights[i] * np.sin(scale * flip[i]), np.cos(scale * flip[i])
        # Arteries: sum the label that is present at the excitation, from past edges and arriving ones.
        for component in range(len(shortest)):
            while edges[arterial_passed[component]] + arterial_ranges[component, 1] < end:
                sign = 1.0 - 2.0 * (arterial_passed[component] & 1)
                for i in range(LANES):
                    arterial_net[i] += sign * arterial_drop[component, i]
                arterial_passed[component] += 1
        for i in range(LANES):
            arterial_total[i] = arterial_net[i]
        for component in range(len(shortest)):
            edge = arterial_passed[component]
            while edges[edge] + arterial_ranges[component, 0] < end:
                sign, elapsed = 1.0 - 2.0 * (edge & 1), end - edges[edge]
                for i in range(LANES):
                    position = min(
                        max((elapsed - shortest[component, i]) * steps_per_second[component, i], 0.0),
                        last_step,
                    )
                    below = np.uint64(position)
                    arrived = cumulative[below] + (position - below) * increments[below]
                    arterial_total[i] += sign * arterial_drop[component, i] * arrived
                edge += 1
        # Read out both compartments, and tip the tissue.
        slot, frame = frame % _BATCH, frame + 1
        for i in range(LANES):
            artery = 1.0 - saturation - survival * arterial_total[i]
            signals[slot, i] = (tissue[i] + abv[i] * (artery - tissue[i])) * sine[i]
            tissue[i] *= cosine[i]
        if slot == _BATCH - 1 or frame == out.shape[1]:
            for i in range(len(rows)):
                row = out[rows[i], frame - 1 - slot :]
                for k in range(slot + 1):
                    row[k] += signals[k, i]
