"""Checks that a result could come from a living brain. Each returns a warning, or None."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...messages import Message
from ..preprocessing.motion.rigid import HEAD_RADIUS_MM, framewise_displacement
from ..scan.physiology import ADULT, Physiology
from .catalogue import MEASURES
from .measures import repeat_variance

_LEAST_FILLING = 0.45  # of the ellipsoid in the box about a mask; a brain fills nearly all of it
_REGIONS_PER_AXIS = 4
_LEAST_PERFUSED_SHARE = 0.7
_LEAST_STANDARD_ERRORS = 2.5
_MOST_NEGATIVE_SHARE = 0.35
_MOST_CLIPPED_SHARE = 0.005
_MOST_MISSED_SHARE = 0.2
_MOST_MISSED_SHARE_BY_BRIGHTNESS = 0.35  # without perfusion to go by, blurred scalp counts too
_MOST_MEAN_FD_MM, _MOST_FD_MM = MEASURES["fd_mean"].usual[1], MEASURES["fd_max"].usual[1]


def no_flow(differences: np.ndarray, groups: np.ndarray, mask: np.ndarray) -> Message | None:
    """Whether (voxels, pairs) of control minus label hold any perfusion, whatever their scale.

    The map cannot tell: a fit that keeps CBF positive, or scales it to a usual size, finds flow in noise.
    """
    cells = tuple((axis - axis.min()) * _REGIONS_PER_AXIS // (np.ptp(axis) + 1) for axis in np.nonzero(mask))
    regions = np.ravel_multi_index(cells, (_REGIONS_PER_AXIS,) * 3)
    sizes = np.bincount(regions)
    perfused = np.mean(np.bincount(regions, differences.mean(axis=1))[sizes > sizes.max() / 5] > 0)
    # Drift moves every region at once, so the whole brain's mean must also stand out among the repeats.
    course = differences.mean(axis=0, dtype=float)
    variance, freedom = repeat_variance(course, groups)
    if perfused < _LEAST_PERFUSED_SHARE:
        evidence = f"control is brighter than label in only {perfused:.0%} of the brain's regions"
    elif freedom >= 4 and course.mean() < _LEAST_STANDARD_ERRORS * np.sqrt(variance / len(course)):
        evidence = "the brain's mean of control minus label is within its scatter from pair to pair"
    else:
        return None
    return Message(
        "no-flow",
        f"No perfusion signal was found: {evidence}. Do not use these maps. The scan may be of a phantom, "
        "the labeling may have failed, or aslcontext.tsv may list the volumes in the wrong order.",
    )


def mostly_noise(differences: np.ndarray) -> Message | None:
    """Whether single voxels of (voxels, pairs) say little, although the brain as a whole has flow."""
    if (negative := np.mean(differences.mean(axis=1) < 0)) <= _MOST_NEGATIVE_SHARE:
        return None
    return Message(
        "very-noisy",
        f"The scan is very noisy: control minus label is below 0 in {negative:.0%} of the brain's voxels, "
        "where pure noise would give 50%. Trust only means over large regions.",
    )


def implausible_cbf(cbf: float, what: str, physiology: Physiology) -> str | None:
    """Whether ``cbf``, named by ``what``, is physiological in a brain of this length."""
    low, high = physiology.plausible_cbf
    if low <= cbf <= high:
        return None
    return f"{what} is {cbf:.4g} mL/100 g/min, far from physiological ({low:g} to {high:g})."


def high_cbf(median: float | None, physiology: Physiology) -> Message | None:
    """Whether a human brain's median CBF, though possible, is more often a fault."""
    if median is None or physiology.high_median_cbf is None or median <= physiology.high_median_cbf:
        return None
    return Message(
        "cbf-high",
        f"The brain's median CBF is {median:.0f} mL/100 g/min. Children, anaemia and hypercapnia can give "
        "that. If none applies, check the delays, the label duration and how M0 was acquired.",
    )


def clipped_m0(m0: np.ndarray) -> Message | None:
    """Whether the M0 image, as the scanner stored it, runs into a ceiling."""
    ceiling = float(m0.max())
    tissue = m0 > 0.25 * ceiling
    count = np.count_nonzero(m0 == ceiling)
    if ceiling <= 0 or count < max(_MOST_CLIPPED_SHARE * tissue.sum(), 5):
        return None
    # A noise-free simulation is flat too, but has an empty background and no converter's limit.
    at_limit = ceiling in [2.0**bits - less for bits in (8, 12, 15, 16) for less in (0, 1)]
    if not (at_limit or np.mean(m0 != 0) > 0.9 > np.mean(tissue) or _noisy_below(m0[tissue], ceiling)):
        return None
    return Message(
        "m0-clipped",
        f"The M0 image is clipped: {count / tissue.sum():.1%} of the head's voxels are at its highest value, "
        f"{ceiling:g}. CBF reads too high there. Export or acquire M0 with a lower gain.",
    )


def _noisy_below(values: np.ndarray, ceiling: float) -> bool:
    """Whether these are a scanner's whole numbers, with no second plateau under the ceiling."""
    levels, counts = np.unique(values[values < ceiling], return_counts=True)
    return bool(len(levels) > 100 and np.all(levels == levels.round()) and counts.max() < 0.02 * counts.sum())


def missed_brain(
    mask: np.ndarray,
    voxel_size: tuple[float, ...],
    reference: np.ndarray,
    perfusion: np.ndarray | None,
    from_user: bool = False,
    physiology: Physiology = ADULT,
) -> Message | None:
    """Whether much thick, bright and perfused tissue lies outside the mask.

    Scalp is too thin to count. Muscle, which surrounds a rodent's brain, has too little ``perfusion``:
    the 3D mean of control minus label, where there is one.
    """
    if perfusion is None and not physiology.human:
        return None
    level = min(np.median(reference[mask]), np.percentile(reference, 98))
    # One voxel's margin, except across thick or few slices, where it would hide too much.
    thick = [
        3 if length > 8 and size < 1.4 * min(voxel_size) else 1
        for length, size in zip(mask.shape, voxel_size, strict=True)
    ]
    core = ndimage.minimum_filter(reference > 0.3 * level, thick, mode="nearest")
    missed = ndimage.maximum_filter(core, thick) & ~ndimage.maximum_filter(mask, thick)
    share = missed.sum() / (missed.sum() + mask.sum())
    if perfusion is not None:
        outside = max(perfusion[missed].sum(), 0.0)
        share = min(share, outside / (outside + abs(perfusion[mask].sum()) or 1.0))
    if share <= (_MOST_MISSED_SHARE_BY_BRIGHTNESS if perfusion is None else _MOST_MISSED_SHARE):
        return None
    cure = "Check that --mask belongs to this scan" if from_user else "Pass a better one with --mask"
    return Message(
        "mask-misses-brain", f"The brain mask seems to miss about {share:.0%} of the brain. {cure}."
    )


def unlikely_mask(mask: np.ndarray, voxel_size: tuple[float, ...], from_user: bool = False) -> Message | None:
    """Whether a mask is larger than a brain or, if it is ours, far too small for its own extent."""
    volume = mask.sum() * np.prod(voxel_size) / 1000
    box = np.prod([np.ptp(axis) + 1 for axis in np.nonzero(mask)])
    if volume > MEASURES["mask_volume"].usual[1]:
        fault = "more than a brain, so scalp or muscle may lower the summary values"
    elif not from_user and mask.sum() < _LEAST_FILLING * np.pi / 6 * box:
        fault = "too little for a brain of its extent"
    else:
        return None
    return Message(
        "mask-size",
        f"The brain mask holds {volume:.4g} mL, {fault}. Check its outline in the report; a T1w image or "
        "--mask can mend it.",
    )


def much_motion(parameters: np.ndarray, length_mm: float, physiology: Physiology) -> Message | None:
    """Judge (volumes, 6) of translations in mm and rotations in radians, for a brain of this length."""
    if len(parameters) < 2:
        return None
    size = 1.0 if physiology.human else length_mm / ADULT.brain_length
    steps = framewise_displacement(parameters, size * HEAD_RADIUS_MM)[1:]
    if steps.mean() <= _MOST_MEAN_FD_MM and steps.max() <= _MOST_FD_MM:
        return None
    return Message(
        "much-motion",
        f"The head moved much: {steps.mean():.2f} mm between volumes on average and {steps.max():.1f} mm "
        f"at most (the limits are {_MOST_MEAN_FD_MM:g} and {_MOST_FD_MM:g}). Look for rims in the CBF map.",
    )
