"""Quality control of a reconstruction: checks on the data and the maps, and tissue means."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...errors import InputError
from ...messages import Message
from ..anatomy.normalisation import Template
from ..anatomy.preprocessing import preprocess
from ..anatomy.volume import Volume
from .dictionary import B1_RANGE, relaxation_grid
from .matching import TissueMaps, synthetic_t1w

_MAX_MEDIAN_MISMATCH = 0.15  # of ``TissueMaps.mismatch`` within the mask
_MAX_FRACTION_AT_LIMITS = 0.1  # of the voxels, matched to an entry on the edge of the dictionary
_MAX_FRACTION_UNCORRECTED = 0.05  # of the voxels, where a field map is missing or out of range
_MAX_VOXEL_MM = 5.0  # coarser maps are not segmented
_MIN_TEMPLATE_CORRELATION = 0.6  # between the synthetic T1w and the registered template
_PURE_TISSUE_FRACTION = 0.9  # a voxel must hold more than this of a tissue to count in its mean
_MIN_PRIOR = 0.7  # and the registered template must give that tissue more than this probability


def check_centre_is_bright(kspace: np.ndarray, trajectory: np.ndarray) -> None:
    """Raise ``InputError`` unless the signal is stronger at the centre of k-space than at its edge.

    This catches samples that are stored in the reverse order of the trajectory. They would give smooth but
    wrong maps that match the dictionary well, so no later check would notice.

    ``kspace`` is (coils, groups, TRs, samples), and ``trajectory`` is (3, groups, TRs, samples).
    """
    radius = np.linalg.norm(trajectory[:, 0, 0], axis=0)
    centre, edge = (np.linalg.norm(kspace[..., sample]) for sample in (radius.argmin(), radius.argmax()))
    if centre <= edge:
        raise InputError(
            "The signal is no stronger at the centre of k-space than at its edge, so the data and the "
            "trajectory do not agree. Check that the trajectory belongs to these data, and lists the "
            "samples in the same order."
        )


def map_warnings(maps: TissueMaps) -> list[Message]:
    """Return warnings if the signals match the dictionary poorly, or often match its extreme entries."""
    warnings = []
    advice = "Check the flip angles, the timing, the trajectory and the order of the readouts."
    if (mismatch := float(np.median(maps.mismatch[maps.mask]))) > _MAX_MEDIAN_MISMATCH:
        warnings.append(
            Message(
                "recon-mismatch",
                f"In the median voxel, the signal differs by {mismatch:.0%} from the best dictionary entry. "
                f"The signal model does not describe these data, so T1 and T2 may be wrong. {advice}",
            )
        )
    t1, t2 = maps.t1[maps.mask], maps.t2[maps.mask]
    grid_t1, grid_t2 = (values.astype(np.float32) for values in relaxation_grid())
    at_limits = (t1 == grid_t1.min()) | (t1 == grid_t1.max()) | (t2 == grid_t2.min()) | (t2 >= t1)
    if at_limits.mean() > _MAX_FRACTION_AT_LIMITS:
        warnings.append(
            Message(
                "recon-at-limits",
                f"In {at_limits.mean():.0%} of the voxels, T1 or T2 is at the end of the dictionary's range. "
                f"Such values are rare in tissue, so the maps may be wrong. {advice}",
            )
        )
    return warnings


def field_warnings(mask: np.ndarray, b0: np.ndarray | None, b1: np.ndarray | None) -> list[Message]:
    """Return warnings if a field map is NaN, or B1 is outside the dictionary's range, in much of ``mask``."""
    warnings = [
        Message(
            "recon-field-coverage",
            f"The {name} map has no value in {missed:.0%} of the object, so those voxels were not corrected "
            f"for {name}. Check the coverage and alignment of the map given with --{name.lower()}.",
        )
        for name, field in (("B0", b0), ("B1", b1))
        if field is not None and (missed := np.isnan(field[mask]).mean()) > _MAX_FRACTION_UNCORRECTED
    ]
    low, high = B1_RANGE
    if (
        b1 is not None
        and (beyond := np.mean((b1[mask] < low) | (b1[mask] > high))) > _MAX_FRACTION_UNCORRECTED
    ):
        warnings.append(
            Message(
                "recon-b1-clipped",
                f"The B1 map is outside the dictionary's range of {low} to {high} in {beyond:.0%} of the "
                "object. The nearest limit was used there, so T2 in particular may be biased. Check the "
                "scaling of the map given with --b1.",
            )
        )
    return warnings


def tissue_means(
    maps: TissueMaps, affine: np.ndarray, load_template: Callable[[], Template]
) -> dict[str, dict[str, float]]:
    """Segment the synthetic T1w, and summarise T1 and T2 in nearly pure grey and white matter.

    Parameters
    ----------
    maps
        The matched maps.
    affine
        (4, 4) from their voxel indices to RAS+ mm.
    load_template
        Returns the brain template. It is called only if the voxels are small enough to segment.

    Returns
    -------
    dict
        For ``GM`` and ``WM``: the count of ``Voxels``, and ``T1``, ``T1SD``, ``T2`` and ``T2SD`` in seconds.

    Raises
    ------
    InputError
        If the image cannot be segmented. The text is a clause, which the caller completes to a sentence.
    """
    head = Volume(synthetic_t1w(maps), affine)
    if head.spacing.max() > _MAX_VOXEL_MM:
        raise InputError(f"its voxels are larger than {_MAX_VOXEL_MM:g} mm")
    template = load_template()
    anatomy = preprocess(head, template)
    if anatomy.template_correlation < _MIN_TEMPLATE_CORRELATION or anatomy.low_contrast:
        raise InputError("it does not match the brain template. If it is a brain, check its orientation")
    found = anatomy.t1w.with_data(anatomy.tissues).resampled_to(head).data
    # The segmentation counts slightly darker voxels as pure, and a little CSF lengthens T1 and T2 greatly. So
    # the template must agree, which unlike a test of intensity does not select by noise.
    expected = anatomy.normalisation.to_subject(template.t1w.with_data(template.tissues))
    priors = expected.resampled_to(head, average=True).data
    far_from_csf = maps.mask & (priors[..., 2] < 1 - _PURE_TISSUE_FRACTION)
    means: dict[str, dict[str, float]] = {}
    for index, name in enumerate(("GM", "WM")):
        pure = far_from_csf & (found[..., index] > _PURE_TISSUE_FRACTION) & (priors[..., index] > _MIN_PRIOR)
        if not pure.any():
            raise InputError(f"no voxel is more than {_PURE_TISSUE_FRACTION:.0%} {name}")
        means[name] = {"Voxels": int(pure.sum())}
        for key, values in (("T1", maps.t1[pure]), ("T2", maps.t2[pure])):
            means[name] |= {key: round(float(values.mean()), 4), f"{key}SD": round(float(values.std()), 4)}
    return means
