"""Messages and progress on the terminal."""

from __future__ import annotations

import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from .. import __version__

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
SECONDS_BETWEEN_LOG_LINES = 10.0
_BAR = 20
_ERASE_LINE = "\r\x1b[K"


class StatusLine:
    """A terminal's last line: the time so far and what is going on.

    Workers are forked while it ticks, so it holds no lock that they could need.
    """

    def __init__(self) -> None:
        self._lock, self._stop = threading.RLock(), threading.Event()
        self._text, self._start = "", 0.0

    @property
    def available(self) -> bool:
        """Whether the output is a terminal that can redraw a line."""
        return sys.stdout.isatty() and os.environ.get("TERM", "dumb") != "dumb"

    def show(self, text: str) -> None:
        """Put this on the line, which starts to tick if it was not there."""
        with self._lock:
            if self.available and not self._text:
                self._start, self._stop = time.monotonic(), threading.Event()
                threading.Thread(target=self._tick, args=(self._stop,), daemon=True).start()
            self._text = text if self.available else ""
            self._draw()

    def close(self) -> None:
        """Remove the line."""
        with self.lifted():
            self._text = ""
            self._stop.set()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Keep the line away while something is printed."""
        with self._lock:
            self._write("")
            yield
            self._draw()

    def _tick(self, stop: threading.Event) -> None:
        while not stop.wait(0.5):
            with self._lock:
                self._draw()

    def _draw(self) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._start), 60)
        self._write(f"{minutes}:{seconds:02} {self._text}")

    def _write(self, line: str) -> None:
        if self._text:
            with suppress(OSError):  # the terminal may have gone
                width = os.get_terminal_size(output := sys.stdout.fileno()).columns or 80
                # A line that wrapped could not be erased.
                os.write(output, (_ERASE_LINE + re.sub("[^ -~]", "?", line)[: width - 1]).encode())


STATUS = StatusLine()


def announce(work: str) -> None:
    """The first sign of life, for before the scientific libraries are imported."""
    say(f"aslflow {__version__}: {work}")
    STATUS.show("working")


def say(text: str, stream: TextIO | None = None) -> None:
    """Print users' text as text: control characters, and any that the terminal lacks, are replaced."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    try:
        with STATUS.lifted():
            print(
                _CONTROL.sub("?", text).encode(encoding, "replace").decode(encoding), file=stream, flush=True
            )
    except BrokenPipeError:
        # A reader that has left, as head does, must not stop the work.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float, float], None]]:
    """Yield ``update(done, total)``: a bar with time remaining, or occasional lines in a log file."""
    start = last = time.monotonic()

    def update(done: float, total: float) -> None:
        nonlocal last
        if done <= 0:
            return
        now, share = time.monotonic(), min(done / total, 1)
        text = f"{share:.0%}, about {(now - start) * (1 - share) / share:.0f} s left"
        STATUS.show(f"{title} [{'#' * round(_BAR * share):<{_BAR}}] {text}")
        if share == 1 or (not STATUS.available and now - last >= SECONDS_BETWEEN_LOG_LINES):
            last = now
            say(f"{title}: {text}" if share < 1 else f"{title}: 100%, in {now - start:.0f} s")

    STATUS.show(title)
    try:
        yield update
    finally:
        STATUS.close()
