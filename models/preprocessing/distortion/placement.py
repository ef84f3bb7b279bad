"""Registering a field to a run, and testing the correction against an undistorted image of the head."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...anatomy.volume import Volume
from ...numerics.resampling import transform_points
from ...scan.acquisition import Acquisition
from ..motion.estimation import CLEAR_AGREEMENT, make_matcher
from ..motion.splines import sample_spline, spline_coefficients
from .field import Field, Readout, Warp, head_mask, resample_smoothly, unwarp

_MAX_ROUNDS = 3  # of correcting the distortion and registering again
_CONVERGED_MM = 0.3
# A ratio of unexplained variances. Interpolation alone changes that variance by 1 or 2%.
_CLEARLY_WORSE_RATIO = 1.03
_MIN_TESTABLE_SHIFT_VOXELS = 0.25  # a weaker field changes the image too little to test its sign
# One of these multiples fits better than the field itself if the true shift is under 3/4 or over 3/2 of it.
_TRIAL_SCALES = (0.5, 2.0)


@dataclass(frozen=True, eq=False)
class PlacedField:
    """A field on a run's grid, with the results of testing it.

    Attributes
    ----------
    hertz, image
        The field in Hz, and the undistorted image that came with it, or None.
    coverage
        The fraction of the run's head that lies inside the field map's field of view.
    before, after, reversed
        The agreement (see ``Match``) of the run with that image: without correction, with it, and with the
        opposite sign. All are None if the headers alone placed the field. ``reversed`` is also None if the
        field is too weak to test its sign.
    better_scale
        A multiple of the field that agrees clearly better than the field itself, or None.
    """

    hertz: np.ndarray
    image: np.ndarray | None
    coverage: float
    before: float | None = None
    after: float | None = None
    reversed: float | None = None
    better_scale: float | None = None

    @property
    def sign_seems_wrong(self) -> bool:
        """Whether the opposite sign is clearly better than the stated one, and no worse than no field."""
        return _clearly_worse(self.after, self.reversed) and not _clearly_worse(self.reversed, self.before)

    @property
    def is_harmful(self) -> bool:
        """Whether the correction should be withheld: it lowers the agreement, or its sign seems wrong."""
        return _clearly_worse(self.after, self.before) or self.sign_seems_wrong


def _clearly_worse(first: float | None, second: float | None) -> bool:
    """Decide whether agreement ``first`` leaves clearly more variance unexplained; False if one is None."""
    return first is not None and second is not None and 1 - first > _CLEARLY_WORSE_RATIO * (1 - second) + 1e-3


def place_field(field: Field, reference: Volume, readout: Readout, acquisition: Acquisition) -> PlacedField:
    """Register a field to a run, and score the correction against no correction, other scales and sign.

    If the field has no image of the head, or that image does not match the run, the headers give its position
    and nothing is scored.

    Parameters
    ----------
    field
        On its own grid.
    reference
        A 3D image of the run, still distorted.
    readout
        The run's phase encoding.
    acquisition
        The run's timing table, which identifies the slice axis.
    """
    grid, head = (reference.shape, reference.affine), head_mask(reference.data)

    def to_run_grid(matrix: np.ndarray, data: np.ndarray) -> np.ndarray:
        return resample_smoothly(data, matrix @ field.affine, *grid)

    def placed(matrix: np.ndarray) -> PlacedField:
        indices = transform_points(np.linalg.inv(matrix @ field.affine), reference.points(head))
        within = ((indices > -1) & (indices < field.hertz.shape)).all(axis=1)
        image = None if field.image is None else to_run_grid(matrix, field.image)
        return PlacedField(to_run_grid(matrix, field.hertz), image, float(within.sum() / max(within.size, 1)))

    by_headers = placed(np.eye(4))
    if by_headers.image is None or not by_headers.coverage:
        return by_headers
    match, probe_points = (
        make_matcher(by_headers.image, reference.affine, acquisition),
        reference.points(head)[::97],
    )

    def fit(scale: float, matrix: np.ndarray, rounds: int = _MAX_ROUNDS) -> tuple[np.ndarray, float]:
        """Correct by ``scale`` times the field and register, in turn; return matrix and agreement."""
        for _ in range(rounds):
            hertz = scale * to_run_grid(matrix, field.hertz)
            found = match(unwarp(reference.data, reference.affine, hertz, readout))
            moved = np.linalg.norm(
                transform_points(found.transform, probe_points) - transform_points(matrix, probe_points),
                axis=1,
            ).max()
            matrix = found.transform
            if moved < _CONVERGED_MM:
                break
        return matrix, found.agreement

    start, before = fit(0, np.eye(4), rounds=1)
    start = start if before >= CLEAR_AGREEMENT else np.eye(4)
    matrix, after = fit(1, start)
    visible = np.percentile(np.abs(by_headers.hertz[head]), 99) * readout.seconds > _MIN_TESTABLE_SHIFT_VOXELS
    opposite = fit(-1, start)[1] if visible else None
    if max(before, after, opposite or 0) < CLEAR_AGREEMENT:
        return by_headers
    best, scale = max((fit(scale, matrix, rounds=1)[1], scale) for scale in _TRIAL_SCALES)
    better = scale if _clearly_worse(after, best) else None
    return replace(placed(matrix), before=before, after=after, reversed=opposite, better_scale=better)


def register_distorted(
    volume: Volume, step: np.ndarray, corrected: Volume, warp: Warp, acquisition: Acquisition
) -> np.ndarray | None:
    """Register a distorted volume, such as an M0 with its own phase encoding, to a corrected image.

    Parameters
    ----------
    volume
        The distorted 3D image.
    step
        Its (3,) displacement in mm per Hz, from ``Readout.step``.
    corrected, warp
        The undistorted target, and the field on its grid.
    acquisition
        The run's timing table, which identifies the slice axis.

    Returns
    -------
    matrix
        4x4, from world points of ``corrected`` to those of ``volume``; None if they do not match.
    """
    match, matrix = make_matcher(corrected.data, corrected.affine, acquisition), np.eye(4)
    spline = spline_coefficients(volume.data)
    for _ in range(_MAX_ROUNDS):
        points, jacobian = warp.undo(matrix, step)
        to_volume = np.linalg.inv(volume.affine) @ matrix @ corrected.affine
        found = match(sample_spline(spline, to_volume, points) * jacobian)
        if found.agreement < CLEAR_AGREEMENT:
            return None
        matrix = matrix @ found.transform
    return matrix
