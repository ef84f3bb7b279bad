"""Signs that a reconstruction's maps should not be trusted."""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from ...messages import Message
from .dictionary import B1_RANGE, relaxation_grid
from .matching import TissueMaps

_MOST_MISMATCH = 0.15
_MOST_AT_LIMITS = 0.1
_MOST_UNCOVERED = 0.05


def check_centre_is_bright(kspace: np.ndarray, trajectory: np.ndarray) -> None:
    """Refuse readouts that run against their trajectory, which would give smooth but wrong maps."""
    radius = np.linalg.norm(trajectory[:, 0, 0], axis=0)
    centre, edge = (np.linalg.norm(kspace[..., sample]) for sample in (radius.argmin(), radius.argmax()))
    if centre <= edge:
        raise InputError(
            "The signal is no stronger at the centre of k-space than at its edge. Check that the trajectory "
            "belongs to these data, and lists the samples in the same order."
        )


def map_warnings(maps: TissueMaps) -> list[Message]:
    """Warn when the signals do not look like the dictionary's."""
    warnings = []
    advice = "Check the flip angles, the timing, the trajectory and the order of the readouts."
    if (mismatch := float(np.median(maps.mismatch[maps.mask]))) > _MOST_MISMATCH:
        warnings.append(
            Message(
                "recon-mismatch",
                f"The dictionary leaves {mismatch:.0%} of a typical voxel's signal unexplained. {advice}",
            )
        )
    t1, t2 = maps.t1[maps.mask], maps.t2[maps.mask]
    grid_t1, grid_t2 = (values.astype(np.float32) for values in relaxation_grid())
    at_limits = (t1 == grid_t1.min()) | (t1 == grid_t1.max()) | (t2 == grid_t2.min()) | (t2 >= t1)
    if at_limits.mean() > _MOST_AT_LIMITS:
        warnings.append(
            Message(
                "recon-at-limits",
                f"{at_limits.mean():.0%} of the voxels lie on a limit of the dictionary. {advice}",
            )
        )
    return warnings


def field_warnings(mask: np.ndarray, b0: np.ndarray | None, b1: np.ndarray | None) -> list[Message]:
    """Warn when a field map is NaN in much of the object, or B1 lies beyond the dictionary's range."""
    warnings = [
        Message(
            "recon-field-coverage",
            f"The {name} map misses {missed:.0%} of the object, which is left uncorrected.",
        )
        for name, field in (("B0", b0), ("B1", b1))
        if field is not None and (missed := np.isnan(field[mask]).mean()) > _MOST_UNCOVERED
    ]
    low, high = B1_RANGE
    if b1 is not None and (beyond := np.mean((b1[mask] < low) | (b1[mask] > high))) > _MOST_UNCOVERED:
        warnings.append(
            Message(
                "recon-b1-clipped",
                f"B1 is outside {low} to {high} in {beyond:.0%} of the object, and was clipped.",
            )
        )
    return warnings
