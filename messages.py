"""Notes and warnings. Their wording may change and their codes do not; docs/messages.md lists them."""

from __future__ import annotations

from typing import Self

UNCODED = "uncoded"


class Message(str):
    """A note or a warning: its text, which also has a ``code`` that tests and scripts can rely on.

    Attributes
    ----------
    code
        A short name that stays the same when the wording changes, as ``m0-clipped``.

    Examples
    --------
    >>> Message("m0-clipped", "The M0 image is clipped.").code
    'm0-clipped'
    """

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        """Make a message.

        Parameters
        ----------
        code, text
            Its short name, and what the user reads.
        """
        message = super().__new__(cls, text)
        message.code = code
        return message

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    def about(self, subject: object) -> Message:
        """The same message, after the name of what it concerns.

        Parameters
        ----------
        subject
            A file or a run.

        Returns
        -------
        Message
            ``subject: text``, with the same code.
        """
        return Message(self.code, f"{subject}: {self}")


def code_of(text: str) -> str:
    """Plain text, as a user's own step or format version 1 may give, has the code ``uncoded``."""
    return text.code if isinstance(text, Message) else UNCODED
