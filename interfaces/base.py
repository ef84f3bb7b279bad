"""The base class of aslflow's Nipype interfaces."""

from __future__ import annotations

import sys
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)
from threadpoolctl import ThreadpoolController

from .. import __version__
from ..errors import Failure
from ..formats.derivatives.facts import Facts, FigureFacts
from ..formats.io.atomic import write_json, write_text
from ..formats.io.images import save_image
from ..messages import Message
from ..models.numerics.compiled import image_threads

if TYPE_CHECKING:
    from ..reports.figures import RunFigure


def optional_file(desc: str) -> Any:
    """Return the trait of a file that may be None or left unset."""
    return traits.Either(None, File(exists=True), usedefault=True, desc=desc)


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Find the loaded BLAS and OpenMP libraries.

    The search is slow, so it is cached by the number of imported modules: only an import can load a library.
    """
    return ThreadpoolController()


class StepInputs(BaseInterfaceInputSpec):
    """Inputs of every step."""

    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads for compiled code")
    code_identity = traits.Str(desc="the interface's name and aslflow's version; set automatically")


class StepOutputs(TraitedSpec):
    """Outputs of every step."""

    derivatives = traits.List(File(exists=True), desc="files to publish, each named by its BIDS ending")
    record = traits.Dict(desc="facts for the sidecars and reports, including Warnings and Notes")


class Step(SimpleInterface):
    """A Nipype interface that also outputs files to publish and facts to record.

    A subclass implements ``execute``. It writes into ``self.folder``, and calls ``publish``, ``warn``,
    ``note`` and ``describe`` to fill the outputs ``derivatives`` and ``record``.
    """

    input_spec = StepInputs
    output_spec = StepOutputs

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        # Nipype's cache key covers inputs but not code. Without this, an upgrade would reuse old results.
        self.inputs.code_identity = f"{type(self).__qualname__} {__version__}"

    def execute(self) -> dict[str, Any]:
        """Do the work and return the named outputs; paths may be ``Path`` objects."""
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        self.folder = Path(runtime.cwd)
        self.derivatives: list[str] = []
        self.record: Facts = {"Warnings": [], "Notes": []}
        # One BLAS thread keeps sums in one order, so that results do not depend on the thread count.
        with _thread_pools(len(sys.modules)).limit(limits=1), image_threads(self.inputs.num_threads):
            try:
                outputs = self.execute()
            except BaseException as error:
                # Nipype keeps only the text of an exception, but it saves the whole runtime object.
                runtime.failure = Failure.of(error)
                raise
        self._results.update(derivatives=self.derivatives, record=self.record)
        self._results.update({name: str(v) if isinstance(v, Path) else v for name, v in outputs.items()})
        return runtime

    def given(self, name: str) -> Any:
        """Read an optional input.

        Parameters
        ----------
        name
            The input's name.

        Returns
        -------
        object
            Its value, or None if it is undefined.
        """
        value = getattr(self.inputs, name)
        return value if isdefined(value) else None

    def warn(self, *messages: Message) -> None:
        """Warn that the results may be wrong, on the terminal, in the sidecars and in the report.

        Parameters
        ----------
        *messages
            Each with its code.
        """
        self.record["Warnings"].extend(messages)

    def note(self, *messages: Message) -> None:
        """Record a choice that was made for the user, and that does not suggest a problem.

        Parameters
        ----------
        *messages
            Each with its code.
        """
        self.record["Notes"].extend(messages)

    def describe(self, topic: str, sentence: str) -> None:
        """Add a sentence to the report's methods paragraph.

        Parameters
        ----------
        topic
            A key for the sentence. A later sentence with the same key replaces this one.
        sentence
            Plain text, with its full stop.
        """
        self.record.setdefault("ReportMethods", {})[topic] = sentence

    def publish(self, path: Path, metadata: dict[str, Any] | None = None) -> Path:
        """Mark a file to be copied to the output folder.

        Parameters
        ----------
        path
            A file in ``self.folder``, named by the end of its BIDS name, as ``desc-sd_cbf.nii.gz``.
        metadata
            Entries for this file's JSON sidecar; None for no sidecar.

        Returns
        -------
        Path
            ``path`` again.
        """
        self.derivatives.append(str(path))
        if metadata is not None:
            sidecar = path.with_name(path.name.partition(".")[0] + ".json")
            self.derivatives.append(str(write_json(sidecar, metadata)))
        return path

    def publish_image(self, ending: str, data: np.ndarray, affine: np.ndarray, **metadata: Any) -> Path:
        """Save and publish an image.

        Parameters
        ----------
        ending
            The part of its BIDS name that follows the run's entities, as ``desc-sd_cbf``.
        data
            (X, Y, Z) or (X, Y, Z, N).
        affine
            (4, 4) from voxels to mm in scanner space.
        **metadata
            Entries for this image's JSON sidecar, such as ``Units``.

        Returns
        -------
        Path
            The NIfTI file in ``self.folder``.
        """
        return self.publish(save_image(self.folder / f"{ending}.nii.gz", data, affine), metadata)

    def save_figure(self, figure: RunFigure) -> Path:
        """Save a figure, and record its title and caption for the report.

        Parameters
        ----------
        figure
            Its ``svg`` text, ``ending``, ``title`` and ``caption``.

        Returns
        -------
        Path
            The SVG file in ``self.folder``.
        """
        path = write_text(self.folder / f"{figure.ending}.svg", figure.svg)
        entry: FigureFacts = {"Title": figure.title, "Caption": figure.caption}
        self.record.setdefault("ReportFigures", {})[path.name] = entry
        return path
