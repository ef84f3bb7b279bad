"""Run a design in the background, so that the designer page can show its progress and cancel it."""

from __future__ import annotations

import tempfile
import threading
from pathlib import Path

from ..errors import AslflowError
from ..formats.design.protocols import PAGE_FILE, write_design
from ..models.design.designer import find_design
from ..models.design.results import DesignRequest
from ..reports.design.page import design_page, results_fragment


class _Cancelled(Exception):
    """Raised from the progress callback, to stop a search."""


class DesignJob(threading.Thread):
    """A thread that runs one design. It avoids Nipype, which would change the server's working directory.

    ``state`` is ``running``, then ``done`` (with ``results`` as HTML and ``files``), ``failed`` (with
    ``error``) or ``cancelled``.
    """

    def __init__(self, request: DesignRequest) -> None:
        super().__init__(daemon=True)
        self.request = request
        self.state, self.progress, self.error, self.results = "running", 0.0, "", ""
        self.files: dict[str, bytes] = {}
        self._lock = threading.Lock()

    def cancel(self) -> None:
        """Cancel the design. The search stops when it next reports its progress."""
        self._finish("cancelled")

    def _finish(self, state: str) -> None:
        """Set the final state, unless the job already has one."""
        with self._lock:
            if self.state == "running":
                self.state = state

    def _on_progress(self, fraction: float) -> None:
        if self.state == "cancelled":
            raise _Cancelled
        self.progress = fraction

    def run(self) -> None:
        """Find the design, and keep its files in memory for downloading."""
        try:
            design = find_design(self.request, self._on_progress)
            with tempfile.TemporaryDirectory(prefix="aslflow-") as folder:
                self.files = {Path(path).name: path.read_bytes() for path in write_design(folder, design)}
            self.files[PAGE_FILE] = design_page(design).encode()
            self.results = results_fragment(design)
            self._finish("done")
        except _Cancelled:
            pass
        except AslflowError as error:
            self.error = str(error)
        finally:
            if self.state == "running":
                self.error = self.error or "The design failed unexpectedly. See the terminal for the error."
                self._finish("failed")
