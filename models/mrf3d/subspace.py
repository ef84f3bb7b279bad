"""Locally-low-rank subspace reconstruction: the operator, the proximal step and the solver put together."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft

from .encoding import Encoding
from .fista import FistaState, fista_step
from .low_rank import shrink_blocks
from .off_resonance import FrequencyPlan
from .options import ReconOptions
from .toeplitz import ToeplitzNormal

_OUTER_SHELL = 0.85


@dataclass(frozen=True)
class SubspaceProblem:
    """``basis`` is (groups, TRs, rank), and ``weights`` come from ``subspace_weights``.

    The coil maps' middle lies ``centre`` voxels from the origin. K-space is read on demand,
    since the iterations have no use for it.
    """

    read_kspace: Callable[[], np.ndarray]
    trajectory: np.ndarray
    basis: np.ndarray
    weights: np.ndarray
    coil_maps: np.ndarray
    plan: FrequencyPlan | None = None
    centre: tuple[int, ...] = (0, 0, 0)

    @property
    def n_passes(self) -> int:
        """One reconstruction for each demodulation frequency."""
        return 1 if self.plan is None else len(self.plan.frequencies)


@dataclass
class Reconstruction:
    """Work so far: the weighted sum of finished passes, and the solver's state within the current one."""

    passes_done: int = 0
    coefficients: np.ndarray | None = None
    solver: FistaState | None = None
    longest_pass: int = 0

    def steps_done(self, iterations: int) -> int:
        """Iterations over all passes, with those that a finished pass did not need."""
        return self.passes_done * iterations + (self.solver.iteration if self.solver else 0)


def noise_level(problem: SubspaceProblem, n_threads: int = 1) -> float:
    """The standard deviation of noise, and of the aliasing of fine detail, in a gridded coefficient image.

    It is measured on the outer shell of k-space, gridded with a random sign a TR so that no image forms.
    """
    radius = np.linalg.norm(problem.trajectory, axis=0)
    weights = problem.weights * (radius > _OUTER_SHELL * radius.max())
    amplitude = np.sqrt((problem.basis**2).mean(axis=-1, keepdims=True))
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (amplitude.shape[1], 1))
    encoding = Encoding(problem.trajectory, amplitude * signs, problem.coil_maps, n_threads, problem.centre)
    image = encoding.adjoint(problem.read_kspace(), weights)[0]
    whole_to_shell = np.sqrt(np.sum((problem.weights * amplitude) ** 2) / np.sum((weights * amplitude) ** 2))
    return float(image[image != 0].std() * whole_to_shell)


def advance(
    work: Reconstruction,
    problem: SubspaceProblem,
    normal: ToeplitzNormal,
    options: ReconOptions,
    n_threads: int = 1,
) -> Iterator[None]:
    """Carry ``work`` to its end, pausing where it can be resumed: after gridding, and each iteration."""
    noise = noise_level(problem, n_threads)
    while work.passes_done < problem.n_passes:
        yield from _solve_pass(work, problem, normal, options, noise, n_threads)
        _finish_pass(work, problem.plan)


def keep_sampled_sphere(images: np.ndarray, trajectory: np.ndarray, shape: tuple[int, ...]) -> None:
    """Remove, in place, what a solver has put in the unsampled corners of k-space (Pruessmann 2001).

    The images are padded to ``shape``, the whole field of view, so that nothing wraps around their box.
    """
    x, y, z = np.ix_(*(fft.fftfreq(side).astype(np.float32) ** 2 for side in shape))
    sampled = np.sqrt(x + y + z) <= np.linalg.norm(trajectory, axis=0).max() + 1e-5
    for image in images:
        image[...] = fft.ifftn(fft.fftn(image, shape) * sampled)[*map(slice, image.shape)] * (image != 0)


def _solve_pass(
    work: Reconstruction,
    problem: SubspaceProblem,
    normal: ToeplitzNormal,
    options: ReconOptions,
    noise: float,
    n_threads: int,
) -> Iterator[None]:
    target = Encoding(
        problem.trajectory, problem.basis, problem.coil_maps, n_threads, problem.centre
    ).adjoint(
        problem.read_kspace(),
        problem.weights * (1 if problem.plan is None else problem.plan.demodulation(work.passes_done)),
    )
    # The largest singular value of a block of noise is the unit, so no default depends on the data's scale.
    threshold = options.regularization * noise * (options.block_size**1.5 + len(target) ** 0.5)
    state = work.solver = work.solver or FistaState.at_zero(target)

    def shrink(images: np.ndarray, step: float) -> None:
        # Moving the blocks at each iteration hides their edges.
        shift = np.random.default_rng(state.iteration).integers(options.block_size, size=3)
        shrink_blocks(images, step * threshold, options.block_size, tuple(shift), n_threads)

    yield
    while state.iteration < options.iterations and not state.has_settled(options.tolerance):
        fista_step(state, partial(normal, coil_maps=problem.coil_maps), target, shrink)
        yield


def _finish_pass(work: Reconstruction, plan: FrequencyPlan | None) -> None:
    assert work.solver is not None
    work.longest_pass = max(work.longest_pass, work.solver.iteration)
    images, work.solver = work.solver.estimate, None
    if plan is not None:
        images *= plan.weights(work.passes_done)
    if work.coefficients is not None:
        images += work.coefficients
    work.coefficients = images
    work.passes_done += 1
