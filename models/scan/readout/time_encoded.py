"""The time-encoded readout: a cycle of volumes is decoded into one difference image for each label block."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ....errors import InputError
from .encoding import Encoding
from .plain import Difference, LabelBlock, Readout


class TimeEncodedReadout(Readout):
    """Here a volume's label duration is that of all blocks together, and its delay follows the last."""

    name = "time-encoded"
    has_pairs = False
    has_plain_timing = False
    subtraction_method = "Each time-encoded cycle was decoded into one difference image for each block."
    leftover_reason = "the time-encoded cycle is incomplete"

    @property
    def _encoding(self) -> Encoding:
        assert self.timing.encoding is not None
        return self.timing.encoding

    @property
    def cycle_length(self) -> int:
        return len(self._encoding.matrix)

    @property
    def differences_per_cycle(self) -> int:
        return len(self._encoding.block_durations)

    def blocks(self, volume: int) -> list[LabelBlock]:
        position = self.timing.cycle_positions()[volume]
        if position < 0:
            return super().blocks(volume)
        encoding = self._encoding
        kinds = ["label" if inverted else "control" for inverted in encoding.matrix[position]]
        delays = encoding.block_delays(self.timing.delays[volume]).tolist()
        return [LabelBlock(*block) for block in zip(kinds, encoding.block_durations, delays, strict=True)]

    def _label_states(self) -> np.ndarray:
        states, encoded = super()._label_states(), self.timing.indices("label", "control")
        states[encoded] = -1 - self.timing.cycle_positions()[encoded]
        return states

    def differences(self, volumes: np.ndarray) -> Iterator[Difference]:
        encoding, size = self._encoding, self.cycle_length
        decoder = encoding.decoder()
        for cycle in volumes[: len(volumes) // size * size].reshape(-1, size):
            delays = encoding.block_delays(self.timing.delays[cycle[0]]).round(9)
            for weights, duration, delay in zip(decoder, encoding.block_durations, delays, strict=True):
                yield Difference(tuple(cycle.tolist()), tuple(weights.tolist()), duration, float(delay))

    def why_no_differences(self) -> str:
        return (
            f"The {len(self.timing.indices('label', 'control'))} time-encoded volumes hold no whole cycle of "
            f"{self.cycle_length} at one delay. Check TimeEncodedMatrixSize."
        )

    def details(self) -> list[str]:
        return [f"time-encoded in cycles of {self.cycle_length}"]

    def sidecar_fields(self) -> dict[str, Any]:
        """Return ExploreASL's fields, which list the blocks with the shortest delay first."""
        timing, encoding = self.timing, self._encoding
        size, blocks = self.cycle_length, self.differences_per_cycle
        volumes, first = timing.without_later_echoes().indices("label", "control"), timing.first_echoes()
        if len(volumes) % size:
            raise InputError(
                f"The {len(volumes)} label and control volumes are not whole cycles of {size}, so the time "
                "encoding cannot be written to a sidecar. Leave out the incomplete cycle."
            )
        durations, delays = np.zeros(len(timing)), np.zeros(len(timing))
        for cycle in volumes.reshape(-1, size):
            final = timing.delays[cycle[0]]
            durations[cycle], delays[cycle] = encoding.duration, final
            durations[cycle[1 : blocks + 1]] = encoding.block_durations[::-1]
            delays[cycle[1 : blocks + 1]] = encoding.block_delays(final)[::-1].round(9)
        return super().sidecar_fields() | {
            "LabelingDuration": durations[first].tolist(),
            "PostLabelingDelay": delays[first].tolist(),
            "TotalAcquiredPairs": len(volumes) // size,
            "TimeEncodedMatrixSize": size,
            "TimeEncodedMatrix": [[1] * size, *(1 - 2 * np.array(encoding.matrix).T[::-1]).tolist()],
        }

    def protocol_kind(self) -> str:
        return "time-encoded"

    def validate(self) -> None:
        super().validate()
        if not self.timing.scheme.supports_blocks:
            raise InputError(
                f"A {self.timing.labeling} label cannot be time-encoded, because it cannot be divided into "
                "blocks. Use PCASL, or remove the encoding."
            )
