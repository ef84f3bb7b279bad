"""Fitting a model of the label to the readout that a scan has."""

from __future__ import annotations

from dataclasses import replace

from ..scan.acquisition import Acquisition
from .exchange import Exchanging
from .look_locker import LookLocker
from .model import KineticModel
from .multi_echo import MultiEcho


def as_read_out(model: KineticModel, timing: Acquisition) -> KineticModel:
    """The model under the scan's Look-Locker train and echoes, unless it describes those already."""
    if isinstance(model, MultiEcho) or model.why_unsupported(timing) is None:
        return model
    own = {}
    if timing.multi_echo and isinstance(model, Exchanging):
        own, model = {"texch": model.texch}, replace(model, texch=0.0)  # type: ignore[attr-defined,call-arg]
    if timing.look_locker and not isinstance(model, LookLocker):
        model = LookLocker(model)
    return MultiEcho(model, **own) if timing.multi_echo else model
