"""What is asked of the designer, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..pulses.scanner import AslScanner
from ..scan.acquisition import Acquisition
from .events import VolumeEvents, volume_events
from .options import DesignOptions
from .protocols import Protocol

DESIGNED, GIVEN = "Designed", "Yours"
Ranges = tuple[tuple[float, float], ...]  # of ATT, in seconds


@dataclass(frozen=True)
class DesignRequest:
    """Options, with any protocol that the user already has. ``score_only`` leaves out the search.

    With ``pulseq``, the design is also written as a sequence for that scanner.
    """

    options: DesignOptions
    given: Acquisition | None = None
    score_only: bool = False
    pulseq: AslScanner | None = None


@dataclass(frozen=True, order=True)
class Candidate:
    """The outcome of one search. Candidates sort by cost and then by task, however tasks were shared out."""

    cost: float
    task: int
    scheme: Protocol | Acquisition = field(compare=False)


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """One protocol's predicted precision.

    Attributes
    ----------
    protocol
        One pass through the delays; None for fingerprinting, which does not repeat.
    cost
        Over the whole prior, so infinite if any of it is ``unmeasured``.
    sds, costs
        Over the part of the prior that all of a design's protocols measure: each parameter's median SD (for
        fingerprinting, its mean SD in per cent), and the cost under each value of ``--optimize``.
    best_at
        By parameter, the ranges of ATT in which none of the design's other protocols has a lower variance.
    att, sd_by_att
        The prior's transit times, and each parameter's root mean variance at them.
    unmeasured
        The ranges of ATT in which the Fisher matrix is singular.
    condition_number
        The Fisher matrix's median over the prior, with CBF and T1 relative and ATT in seconds.
    """

    name: str
    acquisition: Acquisition
    cost: float
    scan_duration: float
    sds: dict[str, float]
    protocol: Protocol | None = None
    costs: dict[str, float] = field(default_factory=dict)
    att: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    sd_by_att: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    unmeasured: Ranges = ()
    best_at: dict[str, Ranges] = field(default_factory=dict)
    condition_number: float | None = None


@dataclass(frozen=True)
class Design:
    """The protocol that was designed or scored, and those that it is compared with.

    ``compared_share`` is the part of the prior that all of them measure.
    """

    options: DesignOptions
    chosen: Assessment
    others: tuple[Assessment, ...]
    notes: tuple[str, ...] = ()
    compared_share: float = 1.0

    @property
    def assessments(self) -> tuple[Assessment, ...]:
        """The chosen protocol first."""
        return (self.chosen, *self.others)

    @cached_property
    def events(self) -> tuple[VolumeEvents, ...]:
        """What the scanner plays for each volume of the chosen protocol, and when."""
        return volume_events(self.chosen.acquisition, self.options)

    @property
    def optimised(self) -> bool:
        """Whether the chosen protocol came from a search."""
        return self.chosen.name == DESIGNED
