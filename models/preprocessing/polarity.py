"""Checking and restoring the sign of control minus label.

A magnitude image shows inverted tissue as positive, and the label then makes it brighter instead of darker.
That happens if background suppression leaves tissue short of its null point: in the first slices, at some
delays, or in tissue of long T1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...errors import InputError
from ...messages import Message
from ..scan.acquisition import Acquisition
from .brightness import MIN_PERFUSION_FRACTION
from .outliers import SD_PER_MAD

_MIN_Z = 4.0  # standard errors by which a run of slices must differ from 0
_MIN_LEVEL = 0.15  # fraction of the strongest delay's signal; less may be an offset before the label arrives
_MIN_AGREEING_VOXELS = 0.65  # fraction of a run's voxels that have its sign; noise gives 0.5
_MIN_AGREEING_REPEATS = 0.8  # fraction of the repeats in which a patch is negative; artefacts come and go
_MIN_PATCH_FRACTION = 0.05  # of the brain; CSF and the edges of vessels give less
_NOISE_SAMPLES = 4  # about this many differences are used to measure the smooth part of the noise
_MIN_NULLED_FRACTION = 0.05  # of the brain, for a warning about tissue at its null


@dataclass(frozen=True)
class Reversal:
    """Where the sign of the difference is reversed.

    Attributes
    ----------
    where
        (V, G) booleans, by voxel and group.
    groups
        (M,) the group of each difference.
    """

    where: np.ndarray
    groups: np.ndarray

    @property
    def signs(self) -> np.ndarray:
        """The (V, M) factors, 1 or -1, that restore the sign."""
        return np.where(self.where, np.float32(-1), np.float32(1))[:, self.groups]


def may_be_inverted(timing: Acquisition) -> bool:
    """Decide whether static tissue may be inverted at the readout, by suppression or by multi-TI FAIR."""
    return timing.background_suppression or (
        timing.scheme.inverts_static_tissue and timing.n_measurements > 1
    )


def find_reversal(
    differences: np.ndarray, mask: np.ndarray, timing: Acquisition, groups: np.ndarray
) -> Reversal:
    """Find the parts of the brain where the difference is clearly negative.

    Runs of whole slices are tested first, in the order of their excitation, and then patches within slices.
    Nothing is reported unless some other part is clearly positive, since label and control may simply be
    swapped.

    Parameters
    ----------
    differences, timing
        The brain's (V, M) differences, and their table.
    mask
        The 3D mask that selected the V voxels.
    groups
        (M,) numbers from 0, equal for differences that have the same static signal.
    """
    counts = np.bincount(groups)
    means = differences @ (np.equal.outer(groups, np.arange(len(counts))) / counts).astype(np.float32)
    slices = np.nonzero(mask)[timing.slice_axis]
    order = np.take(timing.slice_offsets, slices) if any(timing.slice_offsets) else slices
    slice_numbers = np.unique(order, return_inverse=True)[1]  # slices that are excited together count as one
    sizes = np.bincount(slice_numbers)
    sums = np.column_stack([np.bincount(slice_numbers, column) for column in differences.T])
    noise = _voxel_noise(differences, means, groups)
    by_slice = max(np.abs(np.bincount(slice_numbers, column)).sum() for column in means.T) / len(
        slice_numbers
    )
    # Opposite signs within a slice cancel in its sum, so the size of the signal is also measured by voxel.
    typical = float(max(by_slice, np.sqrt((np.median(means**2, axis=0) - noise**2).clip(0)).max()))
    # Only repeats can distinguish a patch from smooth noise, which would become flow if its sign were
    # flipped.
    patch_noise = np.full(len(counts), np.inf)
    if len(groups) > len(counts):
        smooth_noise = _smooth_noise(differences, means, groups, mask, timing.slice_axis)
        patch_noise = np.maximum(np.where(typical > 2 * noise, noise, np.inf), smooth_noise)

    def is_significant(group: int, chosen: np.ndarray, sign: int) -> bool:
        """Decide whether a group's mean over the ``chosen`` slices clearly has this sign."""
        run_means, voxels = sums[chosen].sum(axis=0) / sizes[chosen].sum(), chosen[slice_numbers]
        scatter = run_means - (np.bincount(groups, run_means) / counts)[groups]
        among_repeats = np.sqrt((scatter**2).sum() / max(len(groups) - len(counts), 1) / counts[group])
        error = max(among_repeats, 2 * noise[group] / np.sqrt(voxels.sum()))  # neighbours are not independent
        level = sign * run_means[groups == group].mean()
        agreeing = np.mean(sign * means[voxels, group] > 0)
        return level > max(_MIN_Z * error, _MIN_LEVEL * typical) and agreeing > _MIN_AGREEING_VOXELS

    where, positive = np.zeros(means.shape, bool), False
    for group in range(len(counts)):
        remaining = sums[:, groups == group].mean(axis=1)
        positive |= is_significant(group, _largest_sum_run(remaining), 1)
        while remaining.min() < 0 and is_significant(group, run := _largest_sum_run(-remaining), -1):
            where[run[slice_numbers], group], remaining[run] = True, np.abs(remaining).sum()
        signs = np.where(where[:, group], -1, 1)
        patches = _negative_patches(
            signs * means[:, group], mask, timing.slice_axis, patch_noise[group], typical
        )
        is_negative = signs[patches] @ differences[patches][:, groups == group] < 0
        if patches.any() and np.mean(is_negative) > _MIN_AGREEING_REPEATS:
            where[:, group] ^= patches
    if where.any() and not positive:
        positive_patches = (
            _negative_patches(-m, mask, timing.slice_axis, n, typical)
            for m, n in zip(means.T, patch_noise, strict=True)
        )
        positive = any(found.any() for found in positive_patches)
    return Reversal(where & positive, groups)


def _voxel_noise(differences: np.ndarray, means: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the (G,) noise SD of the (V, G) group means of (V, M) differences.

    It is the larger of two estimates. The one from neighbouring voxels is too low in a smooth image, and the
    one from repeats is not always available.
    """
    counts = np.bincount(groups)
    noise = np.array([_neighbour_noise(mean) for mean in means.T])
    if dof := len(groups) - len(counts):
        variance = np.mean((differences[::7] - means[::7][:, groups]) ** 2) * len(groups) / dof
        noise = np.maximum(noise, np.sqrt(variance / counts))
    return noise


def _smooth_noise(
    differences: np.ndarray, means: np.ndarray, groups: np.ndarray, mask: np.ndarray, axis: int
) -> np.ndarray:
    """Return the (G,) SD of the white noise that would vary as much as the real noise after a 3 x 3 mean.

    Physiological noise is smooth, so a mean of nine voxels does not reduce it threefold.

    Parameters
    ----------
    differences, means, groups
        (V, M) differences, their (V, G) means by group, and the (M,) groups, of which some have repeats.
    mask, axis
        The 3D brain mask, and its slice axis.
    """
    counts = np.bincount(groups)
    some = np.flatnonzero(counts[groups] > 1)[:: (len(groups) - len(counts)) // _NOISE_SAMPLES + 1]
    residuals = (differences[:, some] - means[:, groups[some]]) / np.sqrt(1 - 1 / counts[groups[some]])
    smooth = [_in_plane_mean(column, mask, axis)[mask] for column in residuals.T]
    return 3 * SD_PER_MAD * np.median(np.abs(smooth)) / np.sqrt(counts)


def _largest_sum_run(values: np.ndarray) -> np.ndarray:
    """Return booleans that select the consecutive entries with the largest sum."""
    totals = np.r_[0, np.cumsum(values)]
    end = int(np.argmax(totals[1:] - np.minimum.accumulate(totals[:-1])))
    places = np.arange(len(values))
    return (places >= np.argmin(totals[: end + 1])) & (places <= end)


def _neighbour_noise(values: np.ndarray) -> float:
    """Estimate the noise SD of (V,) values from the steps between neighbours, which include some anatomy."""
    return float(SD_PER_MAD * np.median(np.abs(np.diff(values))) / np.sqrt(2)) if len(values) > 1 else np.inf


def _window(axis: int) -> list[int]:
    """Return the size of a 3 x 3 filter within the slices that lie along this axis."""
    return [1 if other == axis else 3 for other in range(3)]


def _in_plane_mean(values: np.ndarray, mask: np.ndarray, axis: int) -> np.ndarray:
    """Return the 3D image of a mask's (V,) values, after a 3 x 3 mean within each slice."""
    image = np.zeros(mask.shape, np.float32)
    image[mask] = values
    return ndimage.uniform_filter(image, _window(axis))


def _negative_patches(
    values: np.ndarray, mask: np.ndarray, axis: int, noise: float, typical: float
) -> np.ndarray:
    """Find regions that are too negative to be noise, and too thick to be the edge artefacts of motion.

    Parameters
    ----------
    values
        (V,) mean differences.
    mask, axis
        The 3D brain mask, and its slice axis.
    noise, typical
        The noise SD of one value, and the size of the perfusion signal.

    Returns
    -------
    numpy.ndarray
        (V,) booleans; all false if the regions cover little of the brain.
    """
    limit = max(_MIN_LEVEL * typical, 0.8 * noise)  # 2.4 SDs of a mean of nine
    if np.mean(values < -limit) < _MIN_PATCH_FRACTION:
        return np.zeros(len(values), bool)
    window, smooth = _window(axis), _in_plane_mean(values, mask, axis)
    cores = ndimage.minimum_filter(smooth < -limit, window)
    if not cores.any():
        return np.zeros(len(values), bool)
    patches = ndimage.binary_propagation(cores, mask=smooth < -0.6 * limit)
    patches = patches[mask] | (ndimage.maximum_filter(patches, window)[mask] & (values < -noise))
    return patches & (patches.mean() > _MIN_PATCH_FRACTION)


def reversal_warning(reversal: Reversal, mask: np.ndarray, timing: Acquisition, restored: bool) -> Message:
    """Return the warning that says where the sign was reversed.

    Parameters
    ----------
    reversal, mask, timing
        The result of ``find_reversal``, and the mask and table that it was given.
    restored
        Whether the sign was restored, or only reported.
    """
    slices = np.nonzero(mask)[timing.slice_axis][reversal.where.any(axis=1)]
    affected = np.max(reversal.where, axis=0)[reversal.groups]
    fraction, delays = reversal.where.any(axis=1).mean(), np.unique(np.array(timing.delays)[affected])
    place = f"{fraction:.0%} of the brain (slices {slices.min()} to {slices.max()}, counting from 0)"
    if not affected.all():
        place += f" at delays of {', '.join(f'{delay:g}' for delay in delays)} s"
    if not restored:
        return Message(
            "difference-partly-negative",
            f"Control minus label is clearly negative in {place}, so CBF is wrong there. Look for motion or "
            "drift in the report, and check the order of the volumes in aslcontext.tsv and the value of "
            "BackgroundSuppression.",
        )
    return Message(
        "sign-restored",
        f"Control minus label was negative in {place}, as it is in magnitude images when static tissue is "
        "still inverted at the readout. The sign was restored. Where the static signal is near zero (its "
        "null point), the difference cannot be recovered and CBF is still too low. To avoid this, time the "
        "inversion pulses so that tissue has passed its null point in every slice.",
    )


def null_point_warnings(
    static: np.ndarray, differences: np.ndarray, groups: np.ndarray
) -> tuple[Message, ...]:
    """Return a warning if label and control may have opposite signs, so that magnitudes lose the label.

    ``static`` is the (V, M) mean magnitude of label and control, and ``groups`` is as for ``find_reversal``.
    """
    worst = 0.0
    for group in np.unique(groups):
        size = np.percentile(np.abs(differences[:, groups == group].mean(axis=1)), 60)
        worst = max(worst, float(np.mean(static[:, groups == group].mean(axis=1) < 0.6 * size)))
    if worst < _MIN_NULLED_FRACTION:
        return ()
    return (
        Message(
            "static-nulled",
            f"In up to {worst:.0%} of the brain, the suppressed static signal is smaller than the label's "
            "signal. Magnitude images lose the difference there, so CBF is too low, and may look like an "
            "infarct. Weaker background suppression would avoid this.",
        ),
    )


def check_polarity(differences: np.ndarray, series: np.ndarray) -> tuple[Message, ...]:
    """Check that the brain's (V, M) differences are mostly positive, and return a warning if they are not.

    Raises
    ------
    InputError
        If they are consistently negative, and as large relative to the (V, N) ``series`` as perfusion is.
    """
    mean = differences.mean(axis=1, dtype=float)
    # Noise alone makes half of the voxels negative.
    negative = float((mean < 0).sum() / max((mean != 0).sum(), 1))
    if negative <= 0.55:
        return ()
    levels = np.median(differences, axis=0).astype(float)
    if len(levels) >= 3:
        consistent = levels.mean() < -3.5 * levels.std(ddof=1) / np.sqrt(len(levels))
    else:
        consistent = negative > 0.7
    large = np.median(mean) < -MIN_PERFUSION_FRACTION * np.abs(series).mean(axis=0).max()
    finding = f"Control minus label is negative in {negative:.0%} of the brain"
    if large and (consistent or negative > 0.85):
        raise InputError(
            f"{finding}, so label and control are probably swapped. Exchange them in the volume_type column "
            "of aslcontext.tsv; for deltam volumes or time encoding, check the sign of the images or matrix. "
            "Background suppression that leaves all tissue inverted has the same effect, and the same fix."
        )
    return (
        Message(
            "difference-negative",
            f"{finding}. Either there is no perfusion signal, or label and control are swapped. Check "
            "the order in aslcontext.tsv, and that the labeling worked.",
        ),
    )
