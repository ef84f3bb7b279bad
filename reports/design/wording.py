"""Adapt messages to the designer page, which has labeled fields where the command line has flags."""

from __future__ import annotations

import re

from ...models.design.kinetic_options import PcaslOptions

_FLAG = re.compile(r"(?<![\w'-])--[a-z][a-z0-9-]*")
_SPECIFICATION = PcaslOptions.specification()
_FIELD_BY_FLAG = {spec.flags[0]: name for name, spec in _SPECIFICATION.items()}


def field_label(name: str) -> tuple[str, str]:
    """Return a field's label and hint on the page: its option's help text, split at the first semicolon."""
    label, _, hint = _SPECIFICATION[name].help.partition("; ")
    return label, hint


def with_labels(message: str) -> str:
    """Return the message with each flag replaced by its field's label. Flags without a field are kept."""

    def quoted_label(flag: re.Match[str]) -> str:
        name = _FIELD_BY_FLAG.get(flag[0])
        return f"“{field_label(name)[0]}”" if name else flag[0]

    return _FLAG.sub(quoted_label, message)


def field_at_fault(message: str) -> str | None:
    """Return the name of the field whose flag starts an error message, or None if no flag does."""
    return _FIELD_BY_FLAG.get(message.partition(" ")[0])
