"""The sign of the difference.

A magnitude image shows tissue that is still inverted as positive, and label then makes it brighter. That
happens where suppression overshoots its null: in the first slices, at some delays, or in some tissue.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...errors import InputError
from ...messages import Message
from ..scan.acquisition import Acquisition
from .outliers import SD_PER_MAD

# Of the static signal. Perfusion gives 0.1% or more; an imbalance between label and control gives less.
_SMALLEST_PERFUSION = 0.0006
_STANDARD_ERRORS = 4.0
_LEAST_SIZE = 0.15  # of the strongest delay's signal: less is an offset, where no label has yet arrived
_LEAST_NEGATIVE = 0.65  # of a reversed block's voxels; noise gives a half
_SAMPLES = 4  # differences that show how smooth the noise is
_LEAST_PATCHES = 0.05  # of the brain; CSF and the edges of vessels give less


@dataclass(frozen=True)
class Reversal:
    """Where the difference is reversed: (voxels, groups), and each difference's group."""

    where: np.ndarray
    groups: np.ndarray

    @property
    def signs(self) -> np.ndarray:
        """(voxels, differences) of 1 and -1."""
        return np.where(self.where, np.float32(-1), np.float32(1))[:, self.groups]


def may_be_inverted(timing: Acquisition) -> bool:
    """Whether static tissue meets an inversion: of suppression, or of FAIR at its shorter times."""
    return timing.background_suppression or (timing.pulsed and timing.n_measurements > 1)


def find_reversal(
    differences: np.ndarray, mask: np.ndarray, timing: Acquisition, groups: np.ndarray
) -> Reversal:
    """Find the clearly negative parts of the brain's (V, M) differences, if others are clearly positive.

    Differences with one number in ``groups`` share their static signal. Whole slices are judged first, in
    the order of their excitation, and then patches of what is left.
    """
    counts = np.bincount(groups)
    means = differences @ (np.equal.outer(groups, np.arange(len(counts))) / counts).astype(np.float32)
    slices = np.nonzero(mask)[timing.slice_axis]
    order = np.take(timing.slice_offsets, slices) if any(timing.slice_offsets) else slices
    cells = np.unique(order, return_inverse=True)[1]
    sizes = np.bincount(cells)
    sums = np.column_stack([np.bincount(cells, column) for column in differences.T])
    noise, spare = np.array([_noise(mean) for mean in means.T]), len(groups) - len(counts)
    if spare:  # neighbours share their noise in a smooth image, and repeats do not
        variance = np.mean((differences[::7] - means[::7][:, groups]) ** 2) * len(groups) / spare
        noise = np.maximum(noise, np.sqrt(variance / counts))
    by_slice = max(np.abs(np.bincount(cells, column)).sum() for column in means.T) / len(cells)
    # Signs that differ within a slice cancel in its sum.
    typical = float(max(by_slice, np.sqrt((np.median(means**2, axis=0) - noise**2).clip(0)).max()))

    # Only repeats can tell a patch from smooth noise, which would turn into flow if it were flipped.
    patch_noise = np.where(bool(spare) & (typical > 2 * noise), noise, np.inf)
    if spare:  # physiological noise is smooth, and a window's mean of nine does not shrink it threefold
        some = np.flatnonzero(counts[groups] > 1)[:: spare // _SAMPLES + 1]
        residuals = (differences[:, some] - means[:, groups[some]]) / np.sqrt(1 - 1 / counts[groups[some]])
        smooth = [_in_plane_mean(column, mask, timing.slice_axis)[mask] for column in residuals.T]
        patch_noise = np.maximum(patch_noise, 3 * SD_PER_MAD * np.median(np.abs(smooth)) / np.sqrt(counts))

    def stands_out(group: int, chosen: np.ndarray, sign: int) -> bool:
        course, voxels = sums[chosen].sum(axis=0) / sizes[chosen].sum(), chosen[cells]
        scatter = course - (np.bincount(groups, course) / counts)[groups]
        among_repeats = np.sqrt((scatter**2).sum() / max(len(groups) - len(counts), 1) / counts[group])
        error = max(among_repeats, 2 * noise[group] / np.sqrt(voxels.sum()))  # neighbours are not independent
        level = sign * course[groups == group].mean()
        agreeing = np.mean(sign * means[voxels, group] > 0)
        return level > max(_STANDARD_ERRORS * error, _LEAST_SIZE * typical) and agreeing > _LEAST_NEGATIVE

    where, positive = np.zeros(means.shape, bool), False
    for group in range(len(counts)):
        left = sums[:, groups == group].mean(axis=1)
        positive |= stands_out(group, _heaviest_run(left), 1)
        while left.min() < 0 and stands_out(group, run := _heaviest_run(-left), -1):
            where[run[cells], group], left[run] = True, np.abs(left).sum()
        signs = np.where(where[:, group], -1, 1)
        patches = _negative_patches(
            signs * means[:, group], mask, timing.slice_axis, patch_noise[group], typical
        )
        # An artefact comes and goes between repeats.
        if patches.any() and np.mean(signs[patches] @ differences[patches][:, groups == group] < 0) > 0.8:
            where[:, group] ^= patches
    if where.any() and not positive:
        bright = (
            _negative_patches(-m, mask, timing.slice_axis, n, typical)
            for m, n in zip(means.T, patch_noise, strict=True)
        )
        positive = any(found.any() for found in bright)
    return Reversal(where & positive, groups)


def _heaviest_run(values: np.ndarray) -> np.ndarray:
    """Which neighbouring entries have the largest sum."""
    totals = np.r_[0, np.cumsum(values)]
    end = int(np.argmax(totals[1:] - np.minimum.accumulate(totals[:-1])))
    places = np.arange(len(values))
    return (places >= np.argmin(totals[: end + 1])) & (places <= end)


def _noise(values: np.ndarray) -> float:
    """An upper estimate of a brain image's noise, from the steps between neighbours."""
    return float(SD_PER_MAD * np.median(np.abs(np.diff(values))) / np.sqrt(2)) if len(values) > 1 else np.inf


def _window(axis: int) -> list[int]:
    return [1 if other == axis else 3 for other in range(3)]


def _in_plane_mean(values: np.ndarray, mask: np.ndarray, axis: int) -> np.ndarray:
    image = np.zeros(mask.shape, np.float32)
    image[mask] = values
    return ndimage.uniform_filter(image, _window(axis))


def _negative_patches(
    values: np.ndarray, mask: np.ndarray, axis: int, noise: float, typical: float
) -> np.ndarray:
    """Voxels in regions that are too negative for noise and too thick for the rims that motion leaves."""
    limit = max(_LEAST_SIZE * typical, 0.8 * noise)  # 2.4 SDs of a mean of nine
    if np.mean(values < -limit) < _LEAST_PATCHES:
        return np.zeros(len(values), bool)
    window, smooth = _window(axis), _in_plane_mean(values, mask, axis)
    cores = ndimage.minimum_filter(smooth < -limit, window)
    if not cores.any():
        return np.zeros(len(values), bool)
    patches = ndimage.binary_propagation(cores, mask=smooth < -0.6 * limit)
    patches = patches[mask] | (ndimage.maximum_filter(patches, window)[mask] & (values < -noise))
    return patches & (patches.mean() > _LEAST_PATCHES)


def reversal_warning(reversal: Reversal, mask: np.ndarray, timing: Acquisition, mended: bool) -> Message:
    """Say where the sign was reversed. ``timing`` is that of the differences."""
    slices = np.nonzero(mask)[timing.slice_axis][reversal.where.any(axis=1)]
    affected = np.max(reversal.where, axis=0)[reversal.groups]
    share, delays = reversal.where.any(axis=1).mean(), np.unique(np.array(timing.delays)[affected])
    place = f"{share:.0%} of the brain (slices {slices.min()} to {slices.max()}, from 0)"
    if not affected.all():
        place += f" at delays of {', '.join(f'{delay:g}' for delay in delays)} s"
    if not mended:
        return Message(
            "difference-partly-negative",
            f"Control minus label is clearly negative in {place}, so CBF is wrong there. Motion or drift "
            "can do that, and so can a wrong order in aslcontext.tsv, or suppression that the sidecar does "
            "not state.",
        )
    return Message(
        "sign-restored",
        f"Control minus label was negative in {place}, as when static tissue is read out below its null. "
        "The sign was restored. Where tissue passes through the null the signal is lost, and CBF still "
        "reads low.",
    )


def near_null(static: np.ndarray, differences: np.ndarray, groups: np.ndarray) -> tuple[Message, ...]:
    """A warning if label and control may lie on either side of zero, where their magnitudes cancel.

    Both arrays are (voxels, differences); ``static`` is the mean magnitude of label and control.
    """
    worst = 0.0
    for group in np.unique(groups):
        size = np.percentile(np.abs(differences[:, groups == group].mean(axis=1)), 60)
        worst = max(worst, float(np.mean(static[:, groups == group].mean(axis=1) < 0.6 * size)))
    if worst < 0.05:
        return ()
    return (
        Message(
            "static-nulled",
            f"In up to {worst:.0%} of the brain, suppression leaves less static signal than there is label. "
            "Magnitude images lose the difference there, so CBF reads low, or 0 like an infarct.",
        ),
    )


def check_polarity(differences: np.ndarray, series: np.ndarray) -> tuple[Message, ...]:
    """Refuse brain voxels' (V, M) differences that are clearly negative; return warnings if doubtfully so."""
    mean = differences.mean(axis=1, dtype=float)
    negative = float((mean < 0).sum() / max((mean != 0).sum(), 1))
    if negative <= 0.55:
        return ()
    levels = np.median(differences, axis=0).astype(float)
    if len(levels) >= 3:
        consistent = levels.mean() < -3.5 * levels.std(ddof=1) / np.sqrt(len(levels))
    else:
        consistent = negative > 0.7
    large = np.median(mean) < -_SMALLEST_PERFUSION * np.abs(series).mean(axis=0).max()
    finding = f"Control minus label is negative in {negative:.0%} of the brain"
    if large and (consistent or negative > 0.85):
        raise InputError(
            f"{finding}, so label and control are probably swapped. Exchange them in the volume_type column "
            "of aslcontext.tsv; for deltam volumes or time encoding, check the sign of the images or matrix. "
            "Suppression that leaves all tissue below its null has the same effect, and the same cure."
        )
    return (
        Message(
            "difference-negative",
            f"{finding}. Either there is no perfusion signal, or label and control are swapped.",
        ),
    )
