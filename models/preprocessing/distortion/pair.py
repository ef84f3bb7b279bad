"""The field from two images with opposite phase encoding (after Andersson 2003).

Gauss-Newton steps, from coarse grids to fine, find the smooth field under which the two unwarped images
agree, together with the motion and the gain between them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....errors import InputError
from ...anatomy.volume import Volume, correlation
from ..motion.rigid import HEAD_RADIUS_MM, rigid_matrices
from ..motion.splines import grid_points, sample_spline, spline_coefficients
from .field import Field, Readout, axis_gradient, head_mask, resample_smoothly
from .solver import Linearised, roughness

# These settings are empirical. benchmarks/distortion.py measures the result on simulated and real pairs.
# From coarse to fine: grid spacing and SD of smoothing, both in phase-encoding voxels, and the most steps.
_LEVELS = ((4, 2.4, 12), (2, 1.2, 8), (1, 0.6, 4), (1, 0.0, 5))
_MIN_VOXEL_PER_HEAD_WIDTH = 1 / 80  # a finer grid costs time, and the field has no such detail
# The penalty on the shift's squared gradient, for images scaled to about 1, is a constant plus a multiple of
# the mean squared residual. Noisy pairs therefore give smoother fields.
_MIN_SMOOTHNESS_WEIGHT = 0.025
_SMOOTHNESS_PER_MISFIT = 10.0
_MAX_FREE_STRETCH = 0.75  # a steeper gradient of the shift is penalized; at 1 the image would fold over
_FOLD_WEIGHT = 10.0  # the weight of that penalty
_MIN_RELATIVE_IMPROVEMENT = 0.01  # a level ends when a step lowers the cost by less


@dataclass(frozen=True, eq=False)
class PairFit:
    """The result of ``fit_pair``.

    Attributes
    ----------
    field
        The field and the mean of the two corrected images, on the first image's grid.
    motion
        4x4, from world points of the first image to those of the second.
    before, after
        The correlation of the two images within the head, without and with distortion correction.
    """

    field: Field
    motion: np.ndarray
    before: float
    after: float


def fit_pair(first: Volume, second: Volume, readouts: tuple[Readout, Readout]) -> PairFit:
    """Estimate the field from two 3D images of one contrast with opposite phase encoding (Andersson 2003).

    Parameters
    ----------
    first, second
        On any grids, and with any intensity scales. The head may have moved by a few mm and degrees.
    readouts
        Their phase encodings.

    Raises
    ------
    InputError
        If an image is empty or the two hardly overlap. The text is a clause for a longer message.
    """
    heads = head_mask(first.data), head_mask(second.data)
    if not all(head.any() for head in heads):
        raise InputError("one of the two images with opposite phase encoding is empty")
    unit = float(np.median(first.data[heads[0]]))
    images = (
        first.with_data(first.data / unit),
        second.with_data(second.data / np.median(second.data[heads[1]])),
    )
    steps = readouts[0].step(first.affine), readouts[1].step(second.affine)
    mm_per_hertz = float(np.linalg.norm(steps[0]))
    width = float((first.spacing * first.cropped(first.box(heads[0])).shape).max())
    voxel = max(first.spacing[readouts[0].axis], width * _MIN_VOXEL_PER_HEAD_WIDTH)
    cropped = images[0].cropped(first.box(heads[0], 5 * voxel))
    directions = (steps[0] / mm_per_hertz, steps[1] / mm_per_hertz)

    shift, motion, gain = cropped.with_data(np.zeros(cropped.shape, np.float32)), np.eye(4), 1.0
    for spacing, blur, iterations in _LEVELS:
        grid = cropped.grid(np.maximum(spacing * voxel, cropped.spacing))
        level = _Level(images, directions, grid, readouts[0].axis, blur * voxel)
        start = _State(resample_smoothly(shift.data, shift.affine, grid.shape, grid.affine), motion, gain)
        found = level.fit(start, iterations)
        shift, motion, gain = grid.with_data(found.shift), found.motion, found.gain

    whole = _Level(images, directions, first, readouts[0].axis, 0.0)
    found = _State(resample_smoothly(shift.data, shift.affine, first.shape, first.affine), motion, gain)
    uncorrected, fitted = (
        whole.unwarp_pair(_State(0 * found.shift, found.motion, gain)),
        whole.unwarp_pair(found),
    )
    inside = head_mask(uncorrected.mean) & (fitted.weight > 0.5)
    if np.count_nonzero(inside) < 0.3 * np.count_nonzero(heads[0]):
        raise InputError("the two images with opposite phase encoding hardly overlap. Check their headers")
    before, after = (
        correlation(*(image[inside] for image in pair.unwarped)) for pair in (uncorrected, fitted)
    )
    field = Field(found.shift / np.float32(mm_per_hertz), first.affine, unit * fitted.mean)
    return PairFit(field, found.motion, before, after)


@dataclass(frozen=True, eq=False)
class _State:
    """The parameters being fitted.

    Attributes
    ----------
    shift
        (X, Y, Z) displacement in the first image, in mm along its phase encoding.
    motion
        4x4, from world points of the first image to those of the second.
    gain
        The factor on the second image's intensity.
    """

    shift: np.ndarray
    motion: np.ndarray
    gain: float


@dataclass(frozen=True, eq=False)
class _UnwarpedPair:
    """Both images on one grid, corrected with the current parameters.

    Attributes
    ----------
    values, unwarped
        The two resampled images, before and after multiplication by the Jacobian.
    stretch
        The derivative of the shift along the phase encoding, in mm per mm.
    weight
        1 inside the second image's field of view, falling to 0 outside it.
    """

    values: list[np.ndarray]
    unwarped: list[np.ndarray]
    stretch: np.ndarray
    weight: np.ndarray

    @property
    def residual(self) -> np.ndarray:
        """The weighted difference of the two corrected images."""
        return self.weight * (self.unwarped[0] - self.unwarped[1])

    @property
    def mean(self) -> np.ndarray:
        """The mean of the two corrected images, or the first alone where the second has no data."""
        return self.unwarped[0] - self.residual / 2

    @property
    def excess(self) -> np.ndarray:
        """The signed amount by which the stretch exceeds ``_MAX_FREE_STRETCH``; 0 elsewhere."""
        return self.stretch - np.clip(self.stretch, -_MAX_FREE_STRETCH, _MAX_FREE_STRETCH)


class _Level:
    """The fit at one resolution."""

    def __init__(
        self,
        images: tuple[Volume, ...],
        directions: tuple[np.ndarray, ...],
        grid: Volume,
        axis: int,
        blur: float,
    ) -> None:
        """Prepare the two images for sampling.

        Parameters
        ----------
        images
            The two images, each scaled to about 1 in the head.
        directions
            For each, the (3,) world displacement for 1 mm of shift in the first image.
        grid, axis
            The grid on which the shift is estimated, and its phase-encoding axis.
        blur
            The SD of smoothing, in mm.
        """
        self.images, self.directions, self.grid, self.axis = images, directions, grid, axis
        self.splines = [
            spline_coefficients(image.data, tuple(blur / image.spacing) if blur else None) for image in images
        ]
        self.points = grid_points(grid.shape)
        world = grid.points()
        self.centre = world.reshape(-1, 3).mean(axis=0)
        self.lever_arms = ((world - self.centre) / HEAD_RADIUS_MM).astype(np.float32)
        # The cosine between each image's phase encoding and the grid's axis: about +1 and -1.
        self.signs = [
            float(direction @ grid.affine[:3, axis] / grid.spacing[axis]) for direction in directions
        ]
        # Only translations across the phase encoding are fitted. One along it equals a constant field.
        self.transverse_axes = np.linalg.svd(directions[0][None])[2][1:].astype(np.float32)

    def _sample(self, state: _State, which: int, extra_shift: float = 0) -> np.ndarray:
        """Sample image ``which`` (0 or 1) on the grid, displaced by the shift plus ``extra_shift`` mm."""
        placed = (state.motion if which else np.eye(4)) @ self.grid.affine
        along = np.linalg.solve(placed[:3, :3], self.directions[which]).astype(np.float32)
        points = self.points + (state.shift + np.float32(extra_shift))[..., None] * along
        matrix = np.linalg.inv(self.images[which].affine) @ placed
        return sample_spline(self.splines[which], matrix, points) * np.float32(state.gain if which else 1)

    def unwarp_pair(self, state: _State) -> _UnwarpedPair:
        """Correct both images with the given shift, motion and gain."""
        values = [self._sample(state, which) for which in range(2)]
        stretch = axis_gradient(state.shift, self.axis) / np.float32(self.grid.spacing[self.axis])
        matrix = (np.linalg.inv(self.images[1].affine) @ state.motion @ self.grid.affine).astype(np.float32)
        weight = np.ones(self.grid.shape, np.float32)
        for row, length in zip(matrix, self.images[1].shape, strict=False):
            index = self.points @ row[:3] + row[3]
            weight *= np.clip(1 + 2 * np.minimum(index, length - 1 - index), 0, 1)
        unwarped = [value * (1 + sign * stretch) for value, sign in zip(values, self.signs, strict=True)]
        return _UnwarpedPair(values, unwarped, stretch, weight)

    def fit(self, state: _State, iterations: int) -> _State:
        """Take up to ``iterations`` Gauss-Newton steps from ``state``, and return the improved parameters."""
        pair = self.unwarp_pair(state)
        for _ in range(iterations):
            head = np.abs(pair.values[0]) > 0.2
            misfit = float(np.square(pair.residual[head]).sum()) / max(int(head.sum()), 1)
            smoothness = _MIN_SMOOTHNESS_WEIGHT + _SMOOTHNESS_PER_MISFIT * misfit
            weights = tuple(float(w) for w in smoothness / self.grid.spacing**2)
            change, others = self._linearise(state, pair, weights).solve(state.shift)
            cost = _cost(state, pair, weights, pair.weight)
            # Backtracking line search. If no step lowers the cost, the fit has converged.
            for length in (1.0, 0.4, 0.1):
                trial = self._take_step(state, length * change, length * others)
                trial_pair = self.unwarp_pair(trial)
                if (trial_cost := _cost(trial, trial_pair, weights, pair.weight)) < cost:
                    break
            else:
                break
            state, pair = trial, trial_pair
            if trial_cost > (1 - _MIN_RELATIVE_IMPROVEMENT) * cost:
                break
        return state

    def _linearise(self, state: _State, pair: _UnwarpedPair, weights: tuple[float, ...]) -> Linearised:
        """Differentiate the residual at ``state``. ``weights`` are the smoothness penalties by axis."""
        extra_shift, (first, second) = 0.02 * float(self.grid.spacing[self.axis]), pair.values
        derivatives = [
            (self._sample(state, which, extra_shift) - pair.values[which])
            / extra_shift
            * (1 + sign * pair.stretch)
            for which, sign in enumerate(self.signs)
        ]
        to_world = np.linalg.inv(self.grid.affine[:3, :3]).astype(np.float32)
        gradient = np.stack([axis_gradient(pair.mean, axis) for axis in range(3)], axis=-1) @ to_world
        columns = [
            gradient @ self.transverse_axes.T,
            np.cross(self.lever_arms, gradient),
            pair.unwarped[1][..., None],
        ]
        spacing = float(self.grid.spacing[self.axis])
        return Linearised(
            residual=pair.residual,
            d_value=pair.weight * (derivatives[0] - derivatives[1]),
            d_slope=pair.weight * (self.signs[0] * first - self.signs[1] * second) / spacing,
            d_others=-(pair.weight[..., None] * np.concatenate(columns, axis=-1)).reshape(-1, 6),
            fold_weight=(pair.excess != 0) * np.float32(_FOLD_WEIGHT / spacing**2),
            fold_gradient=pair.excess * (_FOLD_WEIGHT / spacing),
            weights=weights,
            axis=self.axis,
        )

    def _take_step(self, state: _State, change: np.ndarray, others: np.ndarray) -> _State:
        """Return the state after adding ``change`` to the shift and applying the six other parameters.

        These are two translations in mm, three rotations in mm at the head's radius, and the log of the gain.
        """
        parameters = np.concatenate([others[:2] @ self.transverse_axes, others[2:5] / HEAD_RADIUS_MM])
        motion = state.motion @ rigid_matrices(parameters.astype(float), self.centre)
        return _State(state.shift + change, motion, state.gain * float(np.exp(others[5])))


def _cost(state: _State, pair: _UnwarpedPair, weights: tuple[float, ...], overlap: np.ndarray) -> float:
    """Return the sum of the squared image difference, the folding penalty and the smoothness penalty.

    Parameters
    ----------
    state, pair
        The parameters, and the images corrected with them.
    weights
        The smoothness penalty along each axis.
    overlap
        (X, Y, Z) voxel weights from before the step. With new weights, the fit could lower the cost by moving
        the second image out of view.
    """
    data = np.square(overlap * (pair.unwarped[0] - pair.unwarped[1])).sum(dtype=float)
    return float(data + _FOLD_WEIGHT * np.square(pair.excess).sum() + roughness(state.shift, weights))
