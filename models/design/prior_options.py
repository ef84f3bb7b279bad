"""Options for the transit times, flows and T1s over which a PCASL or PASL design is averaged."""

from __future__ import annotations

from dataclasses import dataclass

from ...options import option
from .options import PHYSIOLOGY, PRIOR, DesignOptions

PRIOR_WIDTH = 4.0  # a Gaussian prior is cut off this many SDs from its mean
_DEFAULT_ATT_RANGE = (0.2, 2.1)
_MOST_SAMPLES = 2_000_000
LONGEST_DELAY = 10.0
_TIME = (0, LONGEST_DELAY)


@dataclass(frozen=True, kw_only=True)
class PriorOptions(DesignOptions):
    """A uniform or Gaussian prior on ATT, with CBF and tissue T1 fixed or Gaussian."""

    att_start: float | None = option(None, PRIOR, float, "Shortest ATT; by default 0.2", _TIME, "s")
    att_end: float | None = option(None, PRIOR, float, "Longest ATT; by default 2.1", _TIME, "s")
    att_step: float = option(0.001, PRIOR, float, "ATT step", (1e-5, 1), "s")
    att_taper: float = option(0.3, PRIOR, float, "Length of the taper at each end", _TIME, "s")
    prior_att: tuple[float, ...] = option(
        (), PRIOR, tuple, "MEAN,SD of a Gaussian ATT prior, once a tissue", _TIME, "s"
    )
    prior_cbf: tuple[float, ...] = option(
        (), PRIOR, tuple, "MEAN,SD of a Gaussian CBF prior, once a tissue", (0, 500), "mL/100 g/min"
    )
    prior_t1: tuple[float, ...] = option(
        (), PRIOR, tuple, "MEAN,SD of a Gaussian tissue T1 prior, once a tissue", (0, 6), "s"
    )
    cbf: float = option(50.0, PHYSIOLOGY, float, "CBF", (1, 500), "mL/100 g/min")
    t1_tissue: float = option(1.445, PHYSIOLOGY, float, "Tissue T1", (0.1, 6), "s")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("prior_cbf", 1), ("prior_att", 0.01), ("prior_t1", 0.1)):
            values = getattr(self, name)
            if len(values) not in (0, 2, 2 * self.n_tissues) or min(values[::2], default=least) < least:
                self.refuse(
                    name, f"give MEAN,SD once, or once for each tissue, with a mean of {least} or more"
                )
        if min(self.prior_att[1::2], default=1) < self.att_step:
            self.refuse("prior_att", "an SD must be at least --att-step")
        start, end = self.att_range
        if end < start:
            name = "att_start" if self.att_end is None else "att_end"
            self.refuse(name, f"the ATT range would run backward, from {start:g} to {end:g} s")
        if not self.prior_att and 2 * self.att_taper > end - start + 1e-9:
            self.refuse("att_taper", f"it must be at most half of the ATT range, {(end - start) / 2:g} s")
        samples = (end - start) / self.att_step * self.scan_nslices * self.n_tissues
        if samples > _MOST_SAMPLES:
            self.refuse("att_step", f"that makes {samples:,.0f} samples. Use a larger step")

    @property
    def n_tissues(self) -> int:
        """How many equally weighted populations the prior mixes."""
        return max(1, *(len(prior) // 2 for prior in (self.prior_cbf, self.prior_att, self.prior_t1)))

    @property
    def att_range(self) -> tuple[float, float]:
        """The shortest and longest transit time of the prior."""
        start, end = _DEFAULT_ATT_RANGE
        if self.prior_att:
            tissues = zip(self.prior_att[::2], self.prior_att[1::2], strict=True)
            edges = [round(mean + side * PRIOR_WIDTH * sd, 6) for mean, sd in tissues for side in (-1, 1)]
            start, end = max(0.0, min(edges)), max(edges)
        return (
            start if self.att_start is None else self.att_start,
            end if self.att_end is None else self.att_end,
        )
