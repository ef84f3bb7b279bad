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
from .field import Field, Readout, head_mask, sampled, slope
from .solver import Linearised, roughness

# Grid spacing in voxels along the phase encoding, blur in the same unit, and the most steps.
_LEVELS = ((4, 2.4, 12), (2, 1.2, 8), (1, 0.6, 4), (1, 0.0, 5))
_FINEST_MM_PER_WIDTH = 1 / 80  # of the head; finer images cost time, and the field has no such detail
# The weight of the shift's squared gradient, for images whose head is near 1: a floor, and a multiple of
# the mean squared difference that is left, so that noisy pairs give smoother fields.
_LEAST_STIFFNESS, _STIFFNESS_PER_MISFIT = 0.025, 10.0
# Beyond this stretch or squeeze a penalty sets in, well before the image would fold at 1.
_STEEPEST, _FOLD_WEIGHT = 0.75, 10.0
_CONVERGED = 0.01


@dataclass(frozen=True, eq=False)
class PairFit:
    """A field on the first image's grid, with the two images' correlation in the head without and with it.

    ``motion`` maps the first image's world points to the second's.
    """

    field: Field
    motion: np.ndarray
    before: float
    after: float


def fit_pair(first: Volume, second: Volume, readouts: tuple[Readout, Readout]) -> PairFit:
    """Estimate the field from two 3D images of one contrast.

    Parameters
    ----------
    first, second
        On any grids, with any gains. The head may have moved by some millimetres and degrees.
    readouts
        Their phase encodings, which point in opposite directions.
    """
    heads = head_mask(first.data), head_mask(second.data)
    if not all(head.any() for head in heads):
        raise InputError("one of its two images is empty")
    unit = float(np.median(first.data[heads[0]]))
    images = first.holding(first.data / unit), second.holding(second.data / np.median(second.data[heads[1]]))
    steps = readouts[0].step(first.affine), readouts[1].step(second.affine)
    mm_per_hertz = float(np.linalg.norm(steps[0]))
    width = float((first.spacing * first.cropped(first.box(heads[0])).shape).max())
    voxel = max(first.spacing[readouts[0].axis], width * _FINEST_MM_PER_WIDTH)
    near = images[0].cropped(first.box(heads[0], 5 * voxel))
    ways = (steps[0] / mm_per_hertz, steps[1] / mm_per_hertz)

    shift, motion, gain = near.holding(np.zeros(near.shape, np.float32)), np.eye(4), 1.0
    for spacing, blur, iterations in _LEVELS:
        grid = near.grid(np.maximum(spacing * voxel, near.spacing))
        level = _Level(images, ways, grid, readouts[0].axis, blur * voxel)
        start = _State(sampled(shift.data, shift.affine, grid.shape, grid.affine), motion, gain)
        found = level.fit(start, iterations)
        shift, motion, gain = grid.holding(found.shift), found.motion, found.gain

    whole = _Level(images, ways, first, readouts[0].axis, 0.0)
    found = _State(sampled(shift.data, shift.affine, first.shape, first.affine), motion, gain)
    plain, fitted = whole.view(_State(0 * found.shift, found.motion, gain)), whole.view(found)
    inside = head_mask(plain.mean) & (fitted.weight > 0.5)
    if np.count_nonzero(inside) < 0.3 * np.count_nonzero(heads[0]):
        raise InputError("its two images hardly overlap")
    before, after = (correlation(*(image[inside] for image in view.unwarped)) for view in (plain, fitted))
    field = Field(found.shift / np.float32(mm_per_hertz), first.affine, unit * fitted.mean)
    return PairFit(field, found.motion, before, after)


@dataclass(frozen=True, eq=False)
class _State:
    """``shift`` is the first image's, in mm along its phase encoding; ``gain`` multiplies the second."""

    shift: np.ndarray
    motion: np.ndarray
    gain: float


@dataclass(frozen=True, eq=False)
class _View:
    """Both images without their distortion. ``weight`` fades to 0 where the second has no voxels."""

    values: list[np.ndarray]
    unwarped: list[np.ndarray]
    stretch: np.ndarray
    weight: np.ndarray

    @property
    def residual(self) -> np.ndarray:
        return self.weight * (self.unwarped[0] - self.unwarped[1])

    @property
    def mean(self) -> np.ndarray:
        return self.unwarped[0] - self.residual / 2

    @property
    def excess(self) -> np.ndarray:
        return self.stretch - np.clip(self.stretch, -_STEEPEST, _STEEPEST)


class _Level:
    """The problem on one grid, at one blur in mm."""

    def __init__(
        self, images: tuple[Volume, ...], ways: tuple[np.ndarray, ...], grid: Volume, axis: int, blur: float
    ) -> None:
        self.images, self.ways, self.grid, self.axis = images, ways, grid, axis
        self.splines = [
            spline_coefficients(image.data, tuple(blur / image.spacing) if blur else None) for image in images
        ]
        self.points = grid_points(grid.shape)
        world = grid.points()
        self.centre = world.reshape(-1, 3).mean(axis=0)
        self.arms = ((world - self.centre) / HEAD_RADIUS_MM).astype(np.float32)
        # How the stretch along the grid's axis counts in each image: about +1 and -1.
        self.senses = [float(way @ grid.affine[:3, axis] / grid.spacing[axis]) for way in ways]
        # Motion along the phase encoding looks just like a constant field, so it is left to that.
        self.sideways = np.linalg.svd(ways[0][None])[2][1:].astype(np.float32)

    def _sample(self, state: _State, which: int, nudge: float = 0) -> np.ndarray:
        """One image's values where the grid's signal lies in it."""
        placed = (state.motion if which else np.eye(4)) @ self.grid.affine
        along = np.linalg.solve(placed[:3, :3], self.ways[which]).astype(np.float32)
        points = self.points + (state.shift + np.float32(nudge))[..., None] * along
        matrix = np.linalg.inv(self.images[which].affine) @ placed
        return sample_spline(self.splines[which], matrix, points) * np.float32(state.gain if which else 1)

    def view(self, state: _State) -> _View:
        values = [self._sample(state, which) for which in range(2)]
        stretch = slope(state.shift, self.axis) / np.float32(self.grid.spacing[self.axis])
        matrix = (np.linalg.inv(self.images[1].affine) @ state.motion @ self.grid.affine).astype(np.float32)
        weight = np.ones(self.grid.shape, np.float32)
        for row, length in zip(matrix, self.images[1].shape, strict=False):
            index = self.points @ row[:3] + row[3]
            weight *= np.clip(1 + 2 * np.minimum(index, length - 1 - index), 0, 1)
        unwarped = [value * (1 + sense * stretch) for value, sense in zip(values, self.senses, strict=True)]
        return _View(values, unwarped, stretch, weight)

    def fit(self, state: _State, iterations: int) -> _State:
        view = self.view(state)
        for _ in range(iterations):
            head = np.abs(view.values[0]) > 0.2
            misfit = float(np.square(view.residual[head]).sum()) / max(int(head.sum()), 1)
            stiffness = _LEAST_STIFFNESS + _STIFFNESS_PER_MISFIT * misfit
            weights = tuple(float(w) for w in stiffness / self.grid.spacing**2)
            change, others = self._linearised(state, view, weights).solve(state.shift)
            cost = _cost(state, view, weights, view.weight)
            for length in (1.0, 0.4, 0.1):
                trial = self._advanced(state, length * change, length * others)
                seen = self.view(trial)
                if (lower := _cost(trial, seen, weights, view.weight)) < cost:
                    break
            else:
                break
            state, view = trial, seen
            if lower > (1 - _CONVERGED) * cost:
                break
        return state

    def _linearised(self, state: _State, view: _View, weights: tuple[float, ...]) -> Linearised:
        nudge, (first, second) = 0.02 * float(self.grid.spacing[self.axis]), view.values
        rates = [
            (self._sample(state, which, nudge) - view.values[which]) / nudge * (1 + sense * view.stretch)
            for which, sense in enumerate(self.senses)
        ]
        to_world = np.linalg.inv(self.grid.affine[:3, :3]).astype(np.float32)
        gradient = np.stack([slope(view.mean, axis) for axis in range(3)], axis=-1) @ to_world
        columns = [gradient @ self.sideways.T, np.cross(self.arms, gradient), view.unwarped[1][..., None]]
        spacing = float(self.grid.spacing[self.axis])
        return Linearised(
            residual=view.residual,
            by_value=view.weight * (rates[0] - rates[1]),
            by_slope=view.weight * (self.senses[0] * first - self.senses[1] * second) / spacing,
            by_others=-(view.weight[..., None] * np.concatenate(columns, axis=-1)).reshape(-1, 6),
            fold_weight=(view.excess != 0) * np.float32(_FOLD_WEIGHT / spacing**2),
            fold_pull=view.excess * (_FOLD_WEIGHT / spacing),
            weights=weights,
            axis=self.axis,
        )

    def _advanced(self, state: _State, change: np.ndarray, others: np.ndarray) -> _State:
        parameters = np.concatenate([others[:2] @ self.sideways, others[2:5] / HEAD_RADIUS_MM])
        motion = state.motion @ rigid_matrices(parameters.astype(float), self.centre)
        return _State(state.shift + change, motion, state.gain * float(np.exp(others[5])))


def _cost(state: _State, view: _View, weights: tuple[float, ...], seen: np.ndarray) -> float:
    """With the voxels that were ``seen`` before the step, or leaving the field of view would pay."""
    data = np.square(seen * (view.unwarped[0] - view.unwarped[1])).sum(dtype=float)
    return float(data + _FOLD_WEIGHT * np.square(view.excess).sum() + roughness(state.shift, weights))
