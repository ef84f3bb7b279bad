"""Time encoding: which blocks of the label each volume of a cycle inverts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....errors import InputError


@dataclass(frozen=True)
class Encoding:
    """A cycle of time-encoded volumes.

    Attributes
    ----------
    matrix
        (volumes, blocks), with the blocks in the order played: 1 for label, 0 for control.
    block_durations
        Seconds, in the order played.
    """

    matrix: tuple[tuple[int, ...], ...]
    block_durations: tuple[float, ...]

    def __post_init__(self) -> None:
        blocks = len(self.block_durations)
        if not self.matrix or any(len(row) != blocks or set(row) - {0, 1} for row in self.matrix):
            raise InputError(
                f"The encoding matrix needs {blocks} columns of 0 and 1, one for each labeling block."
            )
        if not all(0 < duration < np.inf for duration in self.block_durations):
            raise InputError(
                "Every block of a time-encoded label needs a duration above 0, but the durations "
                f"(LabelingDuration) are {list(self.block_durations)} s."
            )
        if np.linalg.matrix_rank(self._design()) <= blocks:
            raise InputError(
                "The encoding matrix cannot be decoded: its columns are not independent, so the signals of "
                "the blocks cannot be separated. Check the matrix against the sequence."
            )

    @property
    def duration(self) -> float:
        """The seconds that all blocks last together."""
        return round(sum(self.block_durations), 9)

    @property
    def volume_types(self) -> tuple[str, ...]:
        """The volume types of one cycle: ``control`` where no block is labeled, else ``label``."""
        return tuple("label" if any(row) else "control" for row in self.matrix)

    def _design(self) -> np.ndarray:
        return np.column_stack([np.ones(len(self.matrix)), -np.array(self.matrix)])

    def block_delays(self, final_delay: float) -> np.ndarray:
        """Return each block's post-labeling delay: the final delay plus the durations of all later blocks.

        Parameters
        ----------
        final_delay
            Seconds from the end of the last block to the excitation.

        Returns
        -------
        numpy.ndarray
            (blocks,) seconds, in the order played.
        """
        durations = np.array(self.block_durations)
        return final_delay + durations.sum() - np.cumsum(durations)

    def decoder(self) -> np.ndarray:
        """Return weights (blocks, volumes) that turn one cycle into control minus label for each block."""
        return np.linalg.pinv(self._design())[1:]


def hadamard_encoding(block_durations: Sequence[float]) -> Encoding:
    """Build a Hadamard encoding (Sylvester's, or Paley's for size 12) whose first volume is all control.

    Parameters
    ----------
    block_durations
        Seconds, in the order played: 11 of them, or one fewer than a power of 2.

    Returns
    -------
    Encoding
        Its matrix is (blocks + 1, blocks).

    Raises
    ------
    InputError
        For another number of blocks.

    Examples
    --------
    >>> hadamard_encoding([1.0, 0.5, 0.25]).block_delays(0.25).tolist()
    [1.0, 0.5, 0.25]
    """
    size = len(block_durations) + 1
    if size == 12:
        squares = {value * value % 11 for value in range(11)}
        rows = [[0] * 11] + [[int((col - row) % 11 in squares) for col in range(11)] for row in range(11)]
    elif size >= 2 and size & (size - 1) == 0:
        rows = [[(row & col).bit_count() % 2 for col in range(1, size)] for row in range(size)]
    else:
        raise InputError(f"No Hadamard matrix of size {size} is built in; use 4, 8, 12 or 16.")
    return Encoding(tuple(map(tuple, rows)), tuple(map(float, block_durations)))
