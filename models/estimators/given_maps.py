"""The tissue T1 and the ATT that a user gives for each voxel: as a map, or as a T1 for each tissue."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...messages import Message
from ..numerics.resampling import resample
from ..scan.physiology import ADULT, Physiology

_MIN_BRAIN_COVERAGE = 0.5  # a map that covers a smaller fraction of the brain is refused
_MAX_GAP_FRACTION = 0.01  # of the brain; larger gaps give a warning
_MIN_VOXEL_COVERAGE = 0.1  # the fraction of an ASL voxel that usable values must fill


@dataclass(frozen=True)
class MapKind:
    """What to expect of a map of times.

    Attributes
    ----------
    name, flag
        The quantity and its command-line option, for messages.
    usable_range
        In seconds. A voxel outside it is taken as a failed fit.
    median_range
        In seconds. The brain's median must lie inside it.
    likely_mistake
        The image that users tend to give instead.
    """

    name: str
    flag: str
    usable_range: tuple[float, float]
    median_range: tuple[float, float]
    likely_mistake: str


T1_MAP = MapKind("T1", "--t1-tissue", (0.1, 6.0), (0.3, 4.0), "a T1-weighted image")
ATT_MAP = MapKind("ATT", "--att-map", (0.05, 6.0), (0.1, 4.0), "a CBF map")


def seconds_from_map(
    kind: MapKind, values: np.ndarray, affine: np.ndarray, mask: np.ndarray, mask_affine: np.ndarray
) -> tuple[np.ndarray, list[Message]]:
    """Check a map of times, convert it to seconds, and average it onto the ASL grid.

    Parameters
    ----------
    kind
        Which quantity it holds.
    values, affine
        The 3D map in seconds or milliseconds, on any grid, and its voxel-to-world matrix.
    mask, mask_affine
        The boolean brain mask of the ASL scan, and its voxel-to-world matrix.

    Returns
    -------
    tuple
        (V,) seconds, with NaN where the map has no usable value; and warnings.

    Raises
    ------
    InputError
        If the values are implausible, or cover less than half of the brain.
    """
    if not (values > 0).any():
        raise InputError(f"The map has no value above 0. Give a map of {kind.name} in seconds.")

    def on_asl_grid(image: np.ndarray) -> np.ndarray:
        return resample(image.astype(np.float32), affine, mask.shape, mask_affine, average=True)[mask]

    positive_fraction = on_asl_grid(values > 0)
    is_covered = positive_fraction > 0.5
    _require_coverage(is_covered)
    median = np.median(on_asl_grid(np.maximum(values, 0))[is_covered] / positive_fraction[is_covered])
    warnings, (low, high) = [], kind.median_range
    if low <= median / 1000 <= high:
        text = (
            f"The map's median in the brain is {median:.0f}, so its values were read as milliseconds. Check "
            "that this is their unit."
        )
        warnings.append(Message("map-milliseconds", text))
        values = values / 1000
    elif not low <= median <= high:
        raise InputError(
            f"The map's median in the brain is {median:.3g}, but a plausible {kind.name} is from {low:g} to "
            f"{high:g} s. Give a map of {kind.name} in seconds, not {kind.likely_mistake}."
        )

    # Only usable values are averaged, so that holes and the background do not shorten the times beside them.
    is_usable = (values >= kind.usable_range[0]) & (values <= kind.usable_range[1])
    weight, total = on_asl_grid(is_usable), on_asl_grid(np.where(is_usable, values, 0))
    has_value = weight > _MIN_VOXEL_COVERAGE
    _require_coverage(has_value)
    if (missing := 1 - has_value.mean()) > _MAX_GAP_FRACTION:
        text = (
            f"The map has no usable value in {missing:.0%} of the brain, so the default {kind.name} was used "
            "there. Check that the map covers the brain and is aligned with the ASL scan."
        )
        warnings.append(Message("map-gaps", text))
    return np.where(has_value, total / np.maximum(weight, _MIN_VOXEL_COVERAGE), np.nan).astype(
        float
    ), warnings


def _require_coverage(is_covered: np.ndarray) -> None:
    """Raise an ``InputError`` if too few of the brain's (V,) voxels are covered."""
    if is_covered.mean() < _MIN_BRAIN_COVERAGE:
        raise InputError(
            f"The map covers only {is_covered.mean():.0%} of the brain in the ASL scan. Give a map that is "
            "aligned with the scan in world coordinates; its grid may differ."
        )


def t1_from_tissues(
    fractions: np.ndarray, grey: float, white: float, physiology: Physiology = ADULT
) -> np.ndarray:
    """Average the T1s of grey and white matter in each voxel, weighted by their perfusion signals.

    Parameters
    ----------
    fractions
        (V, 3) volume fractions of grey matter, white matter and CSF.
    grey, white
        The two T1s, in seconds.
    physiology
        Gives the ratio of the two tissues' CBF.

    Returns
    -------
    numpy.ndarray
        (V,) seconds.
    """
    return grey + (white - grey) * white_signal_fraction(fractions, physiology)


def white_signal_fraction(fractions: np.ndarray, physiology: Physiology) -> np.ndarray:
    """Return white matter's (V,) fraction of the perfusion signal, from (V, 3) tissue fractions."""
    grey, white = np.maximum(fractions[:, :2], 0).T.astype(float)
    return white / (physiology.grey_to_white_cbf * grey + white + 1e-6)
