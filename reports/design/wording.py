"""Messages for the designer page, which has fields where the command line has flags."""

from __future__ import annotations

import re

from ...models.design.kinetic_options import PcaslOptions

# Where an option's help does not begin with a name for it.
_LABELS = {
    "protocol": "Protocol; sequential or time-encoded",
    "scan_lds": "Label duration; one, or one a PLD or block",
    "scan_readout": "Readout time; from the first excitation",
    "prior_att": "Gaussian ATT prior; MEAN,SD once a tissue",
    "prior_cbf": "Gaussian CBF prior; MEAN,SD once a tissue",
    "prior_t1": "Gaussian tissue T1 prior; MEAN,SD once a tissue",
}
_FLAG = re.compile(r"(?<![\w'-])--[a-z][a-z0-9-]*")
_SPECIFICATION = PcaslOptions.specification()
_FIELDS = {spec.flags[0]: name for name, spec in _SPECIFICATION.items()}


def field_label(name: str) -> tuple[str, str]:
    """What a field is called on the page, and any hint that follows."""
    label, _, hint = _LABELS.get(name, _SPECIFICATION[name].help).partition("; ")
    return label, hint


def with_labels(message: str) -> str:
    """The message with its flags replaced by their fields' names."""
    return _FLAG.sub(lambda it: f"“{field_label(_FIELDS[it[0]])[0]}”" if it[0] in _FIELDS else it[0], message)


def field_at_fault(message: str) -> str | None:
    """The field whose flag an error begins with."""
    return _FIELDS.get(message.partition(" ")[0])
