"""Extending a kinetic model by the effects of a scan's readout."""

from __future__ import annotations

from dataclasses import replace

from ..scan.acquisition import Acquisition
from ..scan.readout.effects import Effect
from .exchange import Exchanging
from .look_locker import LookLocker
from .model import KineticModel
from .multi_echo import MultiEcho


def as_read_out(model: KineticModel, timing: Acquisition) -> KineticModel:
    """Wrap a model in those of the scan's Look-Locker train and echoes, unless it includes them already."""
    if isinstance(model, MultiEcho) or model.why_unsupported(timing) is None:
        return model
    effects, exchange = timing.readout.effects, {}
    if Effect.ECHO_DECAY in effects and isinstance(model, Exchanging):
        # Exchange goes on between the echoes, so the outermost model takes it over.
        exchange, model = {"texch": model.texch}, replace(model, texch=0.0)  # type: ignore[attr-defined,call-arg]
    if Effect.LABEL_SATURATION in effects and not isinstance(model, LookLocker):
        model = LookLocker(model)
    return MultiEcho(model, **exchange) if Effect.ECHO_DECAY in effects else model
