"""How to reconstruct."""

from __future__ import annotations

from dataclasses import dataclass

from ...errors import UsageError
from .off_resonance import INTERPOLATIONS
from .protocol import check_range

METHODS = ("subspace", "sliding-window")


@dataclass(frozen=True, kw_only=True)
class ReconOptions:
    """Each field has the meaning of the ``aslflow recon`` option of that name.

    Attributes
    ----------
    method
        ``subspace`` or ``sliding-window``.
    rank
        Temporal basis functions, 3 to 16.
    virtual_coils
        The most coils to keep, 1 to 32.
    iterations
        The most that the subspace solver runs.
    tolerance
        It stops when five iterations shrink its step by less than this fraction; 0 never stops early.
    regularization
        The weight of the low-rank penalty, relative to the noise.
    block_size
        The side of the low-rank blocks, in voxels.
    b0_interpolation
        ``least-squares`` or ``linear``.

    Raises
    ------
    UsageError
        For a value out of its range.
    """

    method: str = "subspace"
    rank: int = 5
    virtual_coils: int = 12
    iterations: int = 40
    tolerance: float = 0.1
    regularization: float = 0.2
    block_size: int = 8
    b0_interpolation: str = "least-squares"

    def __post_init__(self) -> None:
        for flag, value, choices in (
            ("--method", self.method, METHODS),
            ("--b0-interpolation", self.b0_interpolation, INTERPOLATIONS),
        ):
            if value not in choices:
                raise UsageError(f"{flag} is {value!r}; use one of {', '.join(choices)}.")
        check_range("--rank", self.rank, 3, 16)
        check_range("--virtual-coils", self.virtual_coils, 1, 32)
        check_range("--iterations", self.iterations, 1, 10_000)
        check_range("--tolerance", self.tolerance, 0, 1)
        check_range("--regularization", self.regularization, 0, 100)
        check_range("--block-size", self.block_size, 2, 32)
