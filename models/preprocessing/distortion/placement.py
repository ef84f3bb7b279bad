"""Placing a field in a run, and testing it against an undistorted picture of the head."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...anatomy.volume import Volume
from ...numerics.resampling import move
from ...scan.acquisition import Acquisition
from ..motion.estimation import CLEAR_AGREEMENT, matcher
from ..motion.splines import sample_spline, spline_coefficients
from .field import Field, Readout, Warp, head_mask, sampled, unwarp

_ROUNDS = 3
_SETTLED_MM = 0.3
# Of the variance that is left unexplained. Interpolation alone changes it by a percent or two.
_CLEARLY_WORSE = 1.03
# A field that moves no tissue by this many voxels changes too little for its sign to show.
_VISIBLE_VOXELS = 0.25
# One of these does better than the field itself if the true shift is under 3/4 of it, or over 3/2.
_OTHER_SCALES = (0.5, 2.0)


@dataclass(frozen=True, eq=False)
class Placed:
    """A field on a run's grid.

    Attributes
    ----------
    hertz, image
        The field, and the undistorted picture that came with it, if one did.
    coverage
        The share of the run's head that the field's own grid holds.
    before, after, reversed
        The share of the run's local detail that the picture explains: without correction, with it, and with
        the opposite sign. None if the two could not be registered, so that the headers placed the field.
    better_scale
        A multiple of the field that clearly explains more than the field itself, if one does.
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
        """Whether the opposite sign does best."""
        return _worse(self.after, self.reversed) and not _worse(self.reversed, self.before)

    @property
    def harms(self) -> bool:
        """Whether the run is better left as it is."""
        return _worse(self.after, self.before) or self.sign_seems_wrong


def _worse(first: float | None, second: float | None) -> bool:
    return first is not None and second is not None and 1 - first > _CLEARLY_WORSE * (1 - second) + 1e-3


def place_field(field: Field, reference: Volume, readout: Readout, acquisition: Acquisition) -> Placed:
    """Register a field's picture to a run's distorted ``reference``, correcting that along the way."""
    grid, head = (reference.shape, reference.affine), head_mask(reference.data)

    def at(matrix: np.ndarray, data: np.ndarray) -> np.ndarray:
        return sampled(data, matrix @ field.affine, *grid)

    def placed(matrix: np.ndarray) -> Placed:
        indices = move(np.linalg.inv(matrix @ field.affine), reference.points(head))
        within = ((indices > -1) & (indices < field.hertz.shape)).all(axis=1)
        image = None if field.image is None else at(matrix, field.image)
        return Placed(at(matrix, field.hertz), image, float(within.sum() / max(within.size, 1)))

    by_headers = placed(np.eye(4))
    if by_headers.image is None or not by_headers.coverage:
        return by_headers
    match, corners = matcher(by_headers.image, reference.affine, acquisition), reference.points(head)[::97]

    def fit(scale: float, matrix: np.ndarray, rounds: int = _ROUNDS) -> tuple[np.ndarray, float]:
        for _ in range(rounds):
            hertz = scale * at(matrix, field.hertz)
            found = match(unwarp(reference.data, reference.affine, hertz, readout))
            moved = np.linalg.norm(move(found.transform, corners) - move(matrix, corners), axis=1).max()
            matrix = found.transform
            if moved < _SETTLED_MM:
                break
        return matrix, found.agreement

    start, before = fit(0, np.eye(4), rounds=1)
    start = start if before >= CLEAR_AGREEMENT else np.eye(4)
    matrix, after = fit(1, start)
    visible = np.percentile(np.abs(by_headers.hertz[head]), 99) * readout.seconds > _VISIBLE_VOXELS
    opposite = fit(-1, start)[1] if visible else None
    if max(before, after, opposite or 0) < CLEAR_AGREEMENT:
        return by_headers
    best, scale = max((fit(scale, matrix, rounds=1)[1], scale) for scale in _OTHER_SCALES)
    better = scale if _worse(after, best) else None
    return replace(placed(matrix), before=before, after=after, reversed=opposite, better_scale=better)


def register_distorted(
    volume: Volume, step: np.ndarray, corrected: Volume, warp: Warp, acquisition: Acquisition
) -> np.ndarray | None:
    """The matrix from a corrected image's world points to those of a 3D one that is distorted by ``step``.

    None if no match is found.
    """
    match, matrix = matcher(corrected.data, corrected.affine, acquisition), np.eye(4)
    spline = spline_coefficients(volume.data)
    for _ in range(_ROUNDS):
        points, jacobian = warp.undo(matrix, step)
        to_volume = np.linalg.inv(volume.affine) @ matrix @ corrected.affine
        found = match(sample_spline(spline, to_volume, points) * jacobian)
        if found.agreement < CLEAR_AGREEMENT:
            return None
        matrix = matrix @ found.transform
    return matrix
