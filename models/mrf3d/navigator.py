"""The centre of k-space as a navigator: it is sampled so often that its samples must agree with each other.

Coarse images of each coil are fitted to it. What they leave unexplained shows a gradient delay, head motion
between groups, and any other fault in the trajectory or the signal model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .coarse_model import CoarseModel, LinearProblem
from .density import density_weights
from .fourier import Nufft, three
from .grid import Grid
from .readout_path import LONGEST_DELAY, HeadMotion, axis_parts, delayed_by_axis, phase_ramp

_RADIUS_IN_CELLS = 9.0
# Few readouts overdetermine only a smaller sphere.
_READOUTS_PER_SQUARE_CELL = 40
# The gradients start so slowly that off-resonance spreads the first samples' image beyond the FOV.
_HOLE_IN_CELLS = 0.7
_GRID_MARGIN = 1.15
_COILS = 3
_MOST_SAMPLES = 100_000
_LEAST_STEP_IN_CELLS = 0.5
_MOST_ROUNDS = 8
_LARGE_CELLS = 0.02
_NUDGE = 0.2
_SETTLED_MM, _SETTLED_CELLS = 0.2, 0.005
_OUTER_SHELL = 0.95
_NO_DELAY = np.zeros(1)


@dataclass(frozen=True)
class Alignment:
    """``delays`` has one entry, or one for each of the scanner's axes, in samples.

    A delay of one sample moves a central sample by ``speed`` cycles per FOV. ``residual`` is the fraction of
    the central signal that is left unexplained, and ``misfit`` that beyond its noise.
    """

    delays: np.ndarray
    motion: HeadMotion
    speed: float
    misfit: float = 0.0
    residual: float = 0.0


class Navigator:
    """A few coils' central samples, of a scan whose trajectory is in cycles per voxel of ``encoded``."""

    def __init__(
        self, kspace: np.ndarray, trajectory: np.ndarray, basis: np.ndarray, encoded: Grid, pose: np.ndarray
    ) -> None:
        self._parts = axis_parts(pose, encoded.spacing)
        self._spacing, cell = np.array(encoded.spacing, np.float32), 1 / np.median(encoded.fov)
        first = trajectory[:, 0] / self._spacing[:, None, None]
        radii = np.linalg.norm(first, axis=0).max(axis=0)
        n_groups, n_trs = basis.shape[:2]
        radius = min(_RADIUS_IN_CELLS, np.sqrt(n_groups * n_trs / _READOUTS_PER_SQUARE_CELL))
        self._reach = min(radius * cell, 0.5 / self._spacing.max())
        steps = np.linalg.norm(np.gradient(first, axis=-1), axis=0).mean(axis=0) / cell
        spaced = np.diff(np.cumsum(steps) // _LEAST_STEP_IN_CELLS, prepend=-1) > 0
        self._samples = samples = np.flatnonzero(spaced & (radii <= self._reach))
        self._fitted = radii[samples] >= min(_HOLE_IN_CELLS * cell, self._reach / 3)
        self._speed = float(steps[samples].mean())
        # Drawn at random, since a stride could fall in step with the rotations.
        count = min(n_trs, _MOST_SAMPLES // (n_groups * len(samples)) + 1)
        trs = np.sort(np.random.default_rng(0).choice(n_trs, count, replace=False))
        self._data = kspace[:_COILS, ..., samples][:, :, trs]
        self._path = trajectory[..., : samples[-1] + int(LONGEST_DELAY)][:, :, trs]
        self._basis, self._fov = basis[:, trs], encoded.fov
        outer = kspace[:_COILS, :, :, radii >= _OUTER_SHELL * radii.max()]
        self._noise = float(np.mean(np.abs(outer) ** 2))

    def head_centre(self, near: np.ndarray) -> np.ndarray:
        """The middle of the object in mm, looked for in an enlarged field of view around ``near``."""
        grid = self._grid(1.5 * self._fov)
        points, course = self._points(_NO_DELAY, grid), self._basis[..., :1]
        taper = np.cos(np.pi / 2 * np.linalg.norm(points.T / grid.spacing, axis=-1).T / self._reach) ** 2
        factors = density_weights(points, grid.shape, course**2 + 0.01 * np.mean(course**2)) * course * taper
        nufft, ramp = Nufft(points, grid.shape), phase_ramp(points, near / grid.spacing)
        image = np.linalg.norm([nufft.adjoint(coil * factors * ramp) for coil in self._data], axis=0)
        inside = np.argwhere(image > 0.3 * image.max())
        return near + (grid.affine @ [*inside.mean(axis=0), 1])[:3]

    def align(self, centre: np.ndarray, centred: bool, start: np.ndarray = _NO_DELAY) -> Alignment:
        """Gauss-Newton from a still head and the delays ``start``: one, or one for each axis.

        The FOV lies around ``centre``, in mm. If ``centred``, the nominal trajectory has been used to move
        the data there already.
        """
        grid = self._grid(self._fov)
        shift, data = centre / grid.spacing, self._data[..., self._fitted]
        if centred:
            data = data * phase_ramp(self._points(_NO_DELAY, grid)[..., self._fitted], -shift)

        def corrected(found: Alignment) -> tuple[np.ndarray, np.ndarray]:
            points = self._points(found.delays, grid)[..., self._fitted].copy()
            samples = data * phase_ramp(points, shift)
            found.motion.undo(samples, points, grid.spacing)
            return samples, points

        found, images = Alignment(start, HeadMotion.still(data.shape[1]), self._speed), None
        for _ in range(_MOST_ROUNDS):
            samples, points = corrected(found)
            model = CoarseModel(points, self._basis, grid)
            images = model.fit(samples, images)
            residual = samples - model.predict(images)
            left, total = model.energy(residual), model.energy(samples)
            excess = max(left - self._noise * len(samples) * float(model.weights.sum()), 0)
            found = replace(found, misfit=(excess / total) ** 0.5, residual=(left / total) ** 0.5)
            by_delay = []
            for nudge in _NUDGE * np.eye(len(found.delays)):
                later_samples, later_points = corrected(replace(found, delays=found.delays + nudge))
                by_delay.append((model.change(images, later_points) - (later_samples - samples)) / _NUDGE)
            problem = LinearProblem(model, by_delay, model.motion_effects(images), residual)
            change, motion = problem.rough_step()
            # A large delay is mended first, since some of it would pass for motion.
            displaced = np.abs(change).max() * self._speed
            if moving := displaced < _LARGE_CELLS and motion.displacements.max() > _SETTLED_MM:
                change, motion = problem.step()
            elif displaced < _SETTLED_CELLS:
                break
            delays = np.clip(found.delays + change, -LONGEST_DELAY, LONGEST_DELAY)
            found = replace(
                found, delays=delays, motion=found.motion.followed_by(motion) if moving else found.motion
            )
        return found

    def _grid(self, fov: np.ndarray) -> Grid:
        return Grid.spanning(np.ceil(2 * _GRID_MARGIN * self._reach * fov).astype(int), fov)

    def _points(self, delays: np.ndarray, grid: Grid) -> np.ndarray:
        scale = np.array(three(grid.spacing), np.float32) / self._spacing
        return delayed_by_axis(self._path, self._samples, delays, self._parts) * scale[:, None, None, None]
