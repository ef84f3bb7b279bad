"""A design made in the background for the designer page, which can watch and cancel it."""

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
    pass


class DesignJob(threading.Thread):
    """Runs the workflow's steps in a thread: Nipype changes the working folder, which a server must keep.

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
        """Stop at the search's next report of progress."""
        self._finish("cancelled")

    def _finish(self, state: str) -> None:
        with self._lock:
            if self.state == "running":
                self.state = state

    def _advance(self, share: float) -> None:
        if self.state == "cancelled":
            raise _Cancelled
        self.progress = share

    def run(self) -> None:
        """Search, then keep the design's files in memory."""
        try:
            design = find_design(self.request, self._advance)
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
                self.error = self.error or "The design failed unexpectedly; the terminal shows why."
                self._finish("failed")
