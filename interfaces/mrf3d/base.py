"""Base classes of the reconstruction's steps, which pass arrays to each other as .npy files."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import numpy as np
from nipype.interfaces.base import traits

from ...formats.raw.arrays import read_npy, write_npy
from ..base import Step, StepInputs

Progress = Callable[[str], AbstractContextManager[Callable[[float, float], None]]]


@contextmanager
def no_progress(title: str) -> Iterator[Callable[[float, float], None]]:
    """Yield a progress callback that shows nothing."""
    yield lambda done, total: None


class ProgressInputs(StepInputs):
    """Inputs of the steps that take long enough to report their progress."""

    progress = traits.Callable(
        no_progress,
        usedefault=True,
        nohash=True,
        desc="a module-level function from a title to a context that yields update(done, total)",
    )


class ArrayStep(Step):
    """A step whose input and output files are NumPy arrays."""

    def load(self, name: str) -> np.ndarray:
        """Return the array in the input ``<name>_file``, as a read-only memory map."""
        return np.asarray(read_npy(getattr(self.inputs, f"{name}_file")))

    def load_optional(self, name: str) -> np.ndarray | None:
        """Return the array in the input ``<name>_file``, or None if that input is not set."""
        return None if self.given(f"{name}_file") is None else self.load(name)

    def save(self, **arrays: np.ndarray | None) -> dict[str, Path | None]:
        """Save each array in the step's folder, and return the paths as outputs ``<name>_file``."""
        return {
            f"{name}_file": None if array is None else write_npy(self.folder / f"{name}.npy", array)
            for name, array in arrays.items()
        }
