"""aslflow's exceptions. Users see their text unchanged, so it names the file, the value and what to do."""

from __future__ import annotations

import traceback
from dataclasses import dataclass


class AslflowError(Exception):
    """An error that the user can fix. The command line prints it without a traceback, and exits with 1."""


class InputError(AslflowError, ValueError):
    """An error in the input data: a file, a field in a file, or an array cannot be used."""


class UsageError(AslflowError, ValueError):
    """An error in the options or arguments, which stops the whole call. The command line exits with 2."""


@dataclass(frozen=True)
class Failure:
    """A description of an exception as plain data, which can be sent from one process to another.

    Attributes
    ----------
    message
        The text for the user.
    details
        The traceback, if the exception was unexpected. Otherwise empty.
    kind
        The class of exception to raise in the receiving process.
    """

    message: str
    details: str = ""
    kind: type[BaseException] = AslflowError

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        """Return the description of an exception. Only an unexpected one keeps its traceback."""
        if isinstance(error, UnexpectedError):
            return error.failure
        for kind in (UsageError, InputError, AslflowError):
            if isinstance(error, kind):
                return cls(str(error), kind=kind)
        if isinstance(error, KeyboardInterrupt | SystemExit):
            return cls("Processing was interrupted.", kind=KeyboardInterrupt)
        if isinstance(error, OSError) and error.errno:
            where = f": {error.filename!r}" if error.filename else ""
            return cls(f"{error.strerror}{where}. Check that the work folder has free space and is writable.")
        last_line = (str(error).strip().splitlines() or [""])[-1].strip()
        details = "".join(traceback.format_exception(error))
        return cls(f"Unexpected {type(error).__name__}: {last_line}", details, UnexpectedError)

    def error(self) -> BaseException:
        """Return the exception that this failure describes, to be raised in the receiving process."""
        return UnexpectedError(self) if self.kind is UnexpectedError else self.kind(self.message)


class UnexpectedError(RuntimeError):
    """A bug in aslflow, or in a user's own step, that was raised inside a workflow."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure)
        self.failure = failure

    def __str__(self) -> str:
        return f"{self.failure.message}\n{self.failure.details}"
