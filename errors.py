"""Expected failures. Their text is shown as it is, so it names the file, the value and the cure."""

from __future__ import annotations

import traceback
from dataclasses import dataclass


class AslflowError(Exception):
    """A failure that the user can act on. Exit status 1."""


class InputError(AslflowError, ValueError):
    """Data that cannot be used: a file, a field in it, or an array."""


class UsageError(AslflowError, ValueError):
    """A request that cannot be met as a whole. Exit status 2."""


@dataclass(frozen=True)
class Failure:
    """An exception as data, which can pass between processes.

    ``kind`` is what to raise in its place. ``details`` is the traceback of one that we did not expect.
    """

    message: str
    details: str = ""
    kind: type[BaseException] = AslflowError

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        """Describe an exception."""
        if isinstance(error, UnexpectedError):
            return error.failure
        for kind in (UsageError, InputError, AslflowError):
            if isinstance(error, kind):
                return cls(str(error), kind=kind)
        if isinstance(error, KeyboardInterrupt | SystemExit):
            return cls("It was interrupted.", kind=KeyboardInterrupt)
        if isinstance(error, OSError) and error.errno:
            where = f": {error.filename!r}" if error.filename else ""
            return cls(f"{error.strerror}{where}. Check the work folder's free space and permissions.")
        last_line = (str(error).strip().splitlines() or [""])[-1].strip()
        details = "".join(traceback.format_exception(error))
        return cls(f"Unexpected {type(error).__name__}: {last_line}", details, UnexpectedError)

    def error(self) -> BaseException:
        """The exception to raise on this side."""
        return UnexpectedError(self) if self.kind is UnexpectedError else self.kind(self.message)


class UnexpectedError(RuntimeError):
    """A fault in aslflow, or in a user's own step, that arose inside a workflow."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure)
        self.failure = failure

    def __str__(self) -> str:
        return f"{self.failure.message}\n{self.failure.details}"
