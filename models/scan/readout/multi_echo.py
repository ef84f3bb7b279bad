"""Several echoes after each excitation. They combine with a plain, Look-Locker or time-encoded readout."""

from __future__ import annotations

from typing import Any

from .effects import Effect
from .look_locker import LookLockerReadout
from .plain import Readout, list_seconds
from .time_encoded import TimeEncodedReadout

_MOST_LISTED = 12


class MultiEchoReadout(Readout):
    """The label's T2 decay across the echoes shows how much of it has passed from blood into tissue."""

    name = "multi-echo"

    @property
    def effects(self) -> tuple[Effect, ...]:
        return (*super().effects, Effect.ECHO_DECAY)

    @property
    def n_echoes(self) -> int:
        return len(self.timing.echoes)

    def details(self) -> list[str]:
        return [
            *super().details(),
            f"{self.n_echoes} echoes at {list_seconds(self.timing.echoes, _MOST_LISTED)}",
        ]

    def sidecar_fields(self) -> dict[str, Any]:
        return {**super().sidecar_fields(), "EchoTime": list(self.timing.echo_times)}

    def protocol_kind(self) -> str:
        return "multi-echo"


class MultiEchoLookLocker(MultiEchoReadout, LookLockerReadout):
    """Several echoes after each excitation of a Look-Locker train."""

    name = "multi-echo Look-Locker"
    protocol_kind = LookLockerReadout.protocol_kind


class MultiEchoTimeEncoded(MultiEchoReadout, TimeEncodedReadout):
    """Several echoes after each time-encoded label."""

    name = "multi-echo time-encoded"
    protocol_kind = TimeEncodedReadout.protocol_kind
