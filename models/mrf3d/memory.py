"""How much memory a reconstruction or a simulation will take."""

from __future__ import annotations

import math

from .fourier import OVERSAMPLING, Sides, three
from .options import ReconOptions
from .protocol import Protocol
from .toeplitz import padded_shape

_INTERPRETER_GB = 0.4
_COMPLEX, _REAL, _INTEGER = 8, 4, 2
# The solver's state, its target, and a new estimate with its gradient.
_SOLVER_IMAGES = 7


def memory_needed_gb(matrix: Sides, shape: tuple[int, ...], options: ReconOptions, b0: bool = False) -> float:
    """The peak in GiB for k-space of ``shape`` (coils, groups, TRs, samples), if the object fills the FOV."""
    raw_coils, n_groups, n_trs, n_samples = shape
    coils, rank = min(raw_coils, options.virtual_coils), options.rank
    samples, volume = n_groups * n_trs * n_samples, math.prod(three(matrix)) * _COMPLEX
    padded = math.prod(padded_shape(matrix))
    kspace, trajectory = coils * samples * _COMPLEX, 4 * samples * _REAL
    # A transform holds its points and their order, and two or three copies of one coil's samples.
    transform = samples * (3 * _REAL + 4 * _COMPLEX)
    images = (coils + (rank + 1) * b0) * volume
    loading = kspace + 2 * trajectory + 3 * raw_coils * n_trs * n_samples * _COMPLEX
    calibration = kspace + trajectory + transform + images + 3 * volume + 5 * (125 * coils) ** 2 * _COMPLEX
    gridding = kspace + transform + (rank + 3 + OVERSAMPLING**3) * volume
    if options.method == "sliding-window":
        solving = gridding + rank * (samples * _REAL + 2 * b0 * volume)
    else:
        kernels = rank * (rank + 1) // 2 * padded * _INTEGER
        set_up = transform + (1 + OVERSAMPLING**3) * 8 * volume + padded * _COMPLEX
        iterating = (rank * (_SOLVER_IMAGES + 2) + 1) * volume
        # A resumed run holds the solver's state while it sets up again.
        solving = kernels + max(max(set_up, gridding) + 4 * rank * volume, iterating)
    return _INTERPRETER_GB + max(loading, calibration, solving + images + trajectory) / 2**30


def simulation_memory_gb(protocol: Protocol, n_coils: int) -> float:
    """A generous peak for simulating a protocol, or with no coils for exporting it, in GiB."""
    samples = protocol.n_groups * len(protocol.train) * len(protocol.spiral)
    volumes = 2 * n_coils + 16 if n_coils else 0
    return 2 * _INTERPRETER_GB + _COMPLEX * (samples * (n_coils + 9) + volumes * protocol.matrix**3) / 2**30
