"""Print messages and show progress. A terminal gets a live status line, and a log file gets plain lines."""

from __future__ import annotations

import io
import math
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TextIO

from .. import __version__

if TYPE_CHECKING:
    from rich.progress import Progress

SECONDS_BETWEEN_LOG_LINES = 10.0
_REDRAWS_PER_SECOND = 2
_BAR_WIDTH = 20  # characters
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # all but tab and newline


class _UnbufferedTerminal(io.FileIO):
    """The terminal, for rich's redrawing thread to write to in place of ``sys.stdout``.

    A worker that was forked while that thread held the lock of ``sys.stdout`` would hang when it flushes its
    output. Errors are ignored, because processing must go on after the terminal has been closed.
    """

    def write(self, data: Any) -> int:
        with suppress(OSError):
            super().write(data)
        return len(data)


class StatusLine:
    """The last line of a terminal, which rich keeps up to date. It does nothing if there is no terminal."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._display: Progress | None = None

    @property
    def available(self) -> bool:
        """Return whether standard output is a terminal that can redraw a line."""
        return sys.stdout.isatty() and os.environ.get("TERM", "dumb") not in ("dumb", "unknown")

    def show(self, text: str, fraction: float | None = None) -> None:
        """Show the elapsed time and this text and, if a ``fraction`` is done, a bar with the time left."""
        if not self.available:
            return
        with self._lock:
            if self._display is None:
                self._display = _new_display()
            display, text = self._display, re.sub(r"[\t\n]", " ", _printable(text, sys.stdout))
            task = display.tasks[0]
            changed = text != task.description
            display.update(task.id, description=text, completed=fraction, has_bar=fraction is not None)
            if not display.live.is_started:
                _start(display)
            elif changed:
                display.refresh()

    def close(self) -> None:
        """Remove the line, and reset its clock."""
        with self._lock:
            if self._display is not None:
                self._display.stop()
                self._display = None

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """Remove the line while something else is printed, and then draw it again below."""
        with self._lock:
            if self._display is not None:
                self._display.stop()
            yield
            if self._display is not None:
                _start(self._display)


def _new_display() -> Progress:
    """Return a one-line rich display with one task. rich is imported here, to keep ``--help`` fast."""
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    class Display(progress.Progress):
        def make_tasks_table(self, tasks: Any) -> Any:
            tasks = list(tasks)
            self.columns = (
                (clock, text, *bar) if any(task.fields["has_bar"] for task in tasks) else (clock, text)
            )
            return super().make_tasks_table(tasks)

    # The text holds users' file names, in which [brackets] must not be read as markup.
    text = progress.TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True))
    clock = progress.TimeElapsedColumn(Column(no_wrap=True, min_width=len("0:00:00")))
    bar = (progress.BarColumn(_BAR_WIDTH), progress.TaskProgressColumn(), progress.TimeRemainingColumn())
    terminal = _UnbufferedTerminal(sys.stdout.fileno(), "w", closefd=False)
    stream = io.TextIOWrapper(terminal, sys.stdout.encoding, "replace")  # type: ignore[type-var]
    display = Display(
        console=Console(file=stream, force_terminal=True, force_interactive=True),
        refresh_per_second=_REDRAWS_PER_SECOND,
        speed_estimate_period=math.inf,  # updates can be minutes apart, as when waiting for Slurm
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    display.add_task("", total=1, has_bar=False)
    return display


def _start(display: Progress) -> None:
    display.start()
    display.console.show_cursor()  # rich hides it, and it would stay hidden if the process were killed


STATUS = StatusLine()


def announce(work: str) -> None:
    """Print what is about to be done. Call this before the slow import of the scientific libraries."""
    say(f"aslflow {__version__}: {work}")
    STATUS.show("working")


def say(text: str, stream: TextIO | None = None) -> None:
    """Print a line of plain text above the status line, by default to standard output."""
    stream = stream or sys.stdout
    try:
        with STATUS.hidden():
            print(_printable(text, stream), file=stream, flush=True)
    except BrokenPipeError:
        # The reader has closed the pipe, as `head` does. That must not stop the processing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _printable(text: str, stream: TextIO) -> str:
    """Replace control characters, and characters that the stream cannot encode, with question marks."""
    encoding = stream.encoding or "utf-8"
    return _CONTROL_CHARACTERS.sub("?", text).encode(encoding, "replace").decode(encoding)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float, float], None]]:
    """Yield a function ``update(done, total)`` that moves a bar, or prints an occasional line to a log."""
    start = last_line = time.monotonic()

    def update(done: float, total: float) -> None:
        nonlocal last_line
        if done <= 0:
            return
        now, fraction = time.monotonic(), min(done / total, 1)
        STATUS.show(title, fraction)
        if fraction == 1:
            say(f"{title}: 100%, in {now - start:.0f} s")
        elif not STATUS.available and now - last_line >= SECONDS_BETWEEN_LOG_LINES:
            last_line = now
            say(f"{title}: {fraction:.0%}, about {(now - start) * (1 - fraction) / fraction:.0f} s left")

    STATUS.show(title)
    try:
        yield update
    finally:
        STATUS.close()
