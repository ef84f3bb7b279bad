"""What the reconstruction's steps share. Arrays pass between them as .npy files."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import numpy as np
from nipype.interfaces.base import traits

from ...formats.raw.arrays import read_npy, write_npy
from ...models.mrf3d.options import ReconOptions
from ..base import Step, StepInputs

Progress = Callable[[str], AbstractContextManager[Callable[[float, float], None]]]


@contextmanager
def no_progress(title: str) -> Iterator[Callable[[float, float], None]]:
    """Show nothing."""
    yield lambda done, total: None


class ReconInputs(StepInputs):
    """Inputs of the steps that take long."""

    options = traits.Instance(ReconOptions, (), usedefault=True, desc="how to reconstruct")
    progress = traits.Callable(
        no_progress,
        usedefault=True,
        nohash=True,
        desc="a module-level function from a title to a context that yields update(done, total)",
    )


class ArrayStep(Step):
    """A step whose files hold arrays."""

    def load(self, name: str) -> np.ndarray:
        """A read-only view of the array in the input ``<name>_file``. It takes memory only while it lives."""
        return np.asarray(read_npy(getattr(self.inputs, f"{name}_file")))

    def load_optional(self, name: str) -> np.ndarray | None:
        """Like ``load``, for an input that may be None."""
        return None if self.given(f"{name}_file") is None else self.load(name)

    def save(self, **arrays: np.ndarray | None) -> dict[str, Path | None]:
        """The outputs ``<name>_file`` for these arrays."""
        return {
            f"{name}_file": None if array is None else write_npy(self.folder / f"{name}.npy", array)
            for name, array in arrays.items()
        }
