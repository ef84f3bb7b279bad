"""Options for protocols whose difference signal follows the general kinetic model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

from ...options import option
from ..scan.constants import EFFICIENCY_PER_SUPPRESSION_PULSE, LABELING_EFFICIENCY, Constants
from .options import PHYSIOLOGY, SCAN, SEARCH, DutyLimits
from .presets import BLADT, OWEN, PACING
from .prior_options import LONGEST_DELAY, PriorOptions

if TYPE_CHECKING:
    from ..kinetics.model import KineticModel

PROTOCOLS = ("pcasl", "hadamard", "hadamardt1", "hadamardvar", "hadamardfl")
SUPPRESSION_PULSES = (0, 2, 4)  # an odd number would turn the sign of control minus label
_DEFAULT_COUNT = 6
_TIME, _STEP, _COUNT = (0, LONGEST_DELAY), (0.001, 1), (1, 200)


@dataclass(frozen=True, kw_only=True)
class KineticOptions(PriorOptions):
    """What PCASL and PASL designs share. For PASL a "PLD" is an inversion time, as in BIDS.

    ``model``, which has no flag, is a ``KineticModel`` in place of Buxton's. Its own parameters are known.
    """

    scan_npld: int | None = option(None, SCAN, int, "Number of PLDs; by default 6, or as given", _COUNT)
    scan_npld_max: int | None = option(None, SEARCH, int, "Also try more PLDs, up to this many", _COUNT)
    scan_plds: tuple[float, ...] = option(
        (), SCAN, tuple, "PLDs of your protocol", _TIME, "s", flags=("--scan-plds", "--scan-pld")
    )
    scan_lds: tuple[float, ...] = option(
        (1.8,),
        SCAN,
        tuple,
        "Label duration, or one a PLD or block",
        (0.01, 6),
        "s",
        flags=("--scan-lds", "--scan-ld", "--scan-tau", "--scan-bolusdur"),
    )
    scan_tr: float | str | None = option(
        None, SCAN, float, "Fixed TR; or auto, for the best constant one", (0.05, 60), "s", words=("auto",)
    )
    scan_suppression: int = option(0, SCAN, int, "Background suppression pulses", choices=SUPPRESSION_PULSES)
    scan_suppression_time: float = option(
        0.025, SCAN, float, "Time for one suppression pulse, with its spoiler", (0.002, 0.5), "s"
    )
    scan_segments: int = option(1, SCAN, int, "Readout segments of one image", (1, 64))
    scan_noise: float = option(0.002, SCAN, float, "Noise SD of one difference, over blood M0", (1e-6, 1))
    reference_times: tuple[float, ...] = option(
        (), SCAN, tuple, "FIRST,LAST,COUNT: readout times of the evenly spaced reference", (0, 200)
    )
    optimize: str = option("both", SEARCH, str, "What to measure best", choices=("both", "CBF", "ATT"))
    fit_t1: bool = option(False, SEARCH, bool, "Apparent tissue T1 is unknown too")
    log_cost: bool = option(False, SEARCH, bool, "Average the logarithm of the cost (Bayesian design)")
    optimize_repeats: int = option(1, SEARCH, int, "Independent searches", (1, 1000))
    init_gridsearch: bool = option(False, SEARCH, bool, "Start from the best of many random protocols")
    init_gridsearch_npts: int = option(100_000, SEARCH, int, "How many random protocols", (1, 2_000_000))
    pld_min: float = option(0.1, SEARCH, float, "Shortest PLD", _TIME, "s")
    pld_max: float = option(3.0, SEARCH, float, "Longest PLD", _TIME, "s")
    pld_step: float = option(0.025, SEARCH, float, "PLD step", _STEP, "s")
    dispersion: float = option(
        0.0, PHYSIOLOGY, float, "Dispersion; the transit time's SD over its mean", (0, 0.55)
    )
    model: KineticModel | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pld_max < self.pld_min:
            self.refuse("pld_max", f"it must be at least {self.flag('pld_min')}, {self.pld_min:g}")
        if self.pld_max < self.shortest_delay:
            self.refuse("pld_max", f"the suppression pulses need {self.shortest_delay:g} s")
        if not self.counts:
            self.refuse("scan_npld_max", f"it must be at least {self.flag('scan_npld')}")
        if self.dispersion and self.model is not None:
            self.refuse("dispersion", "with a model of your own, put the dispersion in that")
        if self.single_delay and self.optimize != "ATT" and not self.fit_t1:
            vars(self)["optimize"] = "CBF"  # all that one delay can measure
        elif self.counts[0] * self.n_blocks < len(self.parameters):
            self.refuse(
                "scan_npld" if self.scan_npld else "scan_plds",
                f"{' and '.join(self.parameters)} need at least {len(self.parameters)} delays",
            )
        first = self.shortest_delay
        if (times := self.reference_times) and not (
            len(times) == 3 and first < times[0] < times[1] <= 20 and times[2] == int(times[2]) > 1
        ):
            self.refuse("reference_times", f"give FIRST,LAST,COUNT, rising from above {first:g} s")

    @classmethod
    def create(cls, preset: str | None = None, **values: Any) -> Self:
        """As for any design, but what the user gives also displaces the options that it would contradict.

        Parameters
        ----------
        preset
            A name in ``presets``, or None for the defaults.
        **values
            Fields that replace the preset's.

        Returns
        -------
        DesignOptions
            Of this class.
        """
        displaced: dict[str, Any] = {}
        if "scan_npld" in values:
            displaced["scan_npld_max"] = None
        if values.keys() & PACING:
            displaced["reference_times"] = ()
        for fixed, prior in (("cbf", "prior_cbf"), ("t1_tissue", "prior_t1")):
            if fixed in values:
                displaced[prior] = ()
        return super().create(preset, **{**displaced, **values})

    @property
    def pulsed(self) -> bool:
        """Whether this is PASL."""
        return self.labeling == "PASL"

    @property
    def parameters(self) -> tuple[str, ...]:
        """The unknowns."""
        return ("CBF", "ATT", "T1")[: 2 + self.fit_t1]

    @property
    def counts(self) -> range:
        """The numbers of delays to try."""
        fewest = self.scan_npld or len(self.scan_plds) or _DEFAULT_COUNT
        return range(fewest, (self.scan_npld_max or fewest) + 1)

    @property
    def n_blocks(self) -> int:
        """Blocks in one label: 1 unless it is time-encoded."""
        return 1

    @property
    def single_delay(self) -> bool:
        """Whether one delay is asked for, with no time encoding."""
        return self.counts[-1] * self.n_blocks == 1

    @property
    def kinetic_model(self) -> KineticModel:
        """The model that the costs are under."""
        from ..kinetics.buxton import BUXTON  # these load numba, which --help does without
        from ..kinetics.dispersion import Dispersed

        return self.model or (Dispersed(self.dispersion) if self.dispersion else BUXTON)

    @property
    def saturation_time(self) -> float:
        """Seconds before each label, in which background suppression saturates the tissue."""
        return self.scan_suppression_time if self.scan_suppression else 0.0

    @property
    def last_slice_time(self) -> float:
        """Seconds that a TR must hold besides label and delay, up to the last slice's excitation."""
        return self.saturation_time + self.slice_offsets[-1]

    @property
    def suppression_delay(self) -> float:
        """The shortest delay that holds the inversions after the bolus, and a pause before the readout."""
        if not self.scan_suppression:
            return 0.0
        return round((self.scan_suppression + 1) * self.saturation_time + self.pulsed * self.scan_lds[0], 6)

    @property
    def shortest_delay(self) -> float:
        """The first step from ``pld_min`` that leaves time for background suppression."""
        steps = max(0, math.ceil((self.suppression_delay - self.pld_min) / self.pld_step - 1e-6))
        return round(self.pld_min + steps * self.pld_step, 9)

    @property
    def constants(self) -> Constants:
        """The constants of the signal model, with the label that is lost to suppression."""
        kept = EFFICIENCY_PER_SUPPRESSION_PULSE**self.scan_suppression
        return replace(super().constants, suppression_efficiency=kept)


@dataclass(frozen=True, kw_only=True)
class PcaslOptions(DutyLimits, KineticOptions):
    """Sequential and time-encoded PCASL (Woods 2019, 2020). The defaults are oxasl_optpcasl's.

    Attributes
    ----------
    model
        A ``KineticModel`` in place of Buxton's, whose own parameters are taken as known. It has no flag.
    """

    family: ClassVar[str] = "pcasl"
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = MappingProxyType({"bladt2020": BLADT})

    protocol: str = option(
        "pcasl",
        SCAN,
        str,
        "Sequential, or Hadamard with equal, T1-adjusted, free or free-lunch blocks",
        choices=PROTOCOLS,
        flags=("--protocol", "--asl-protocol"),
    )
    scan_had_size: int = option(8, SCAN, int, "Size of the Hadamard matrix", choices=(4, 8, 12))
    optimize_ld: bool = option(False, SEARCH, bool, "Optimise the label duration too")
    multi_ld: bool = option(False, SEARCH, bool, "Optimise a label duration for each PLD")
    shorten_labels: bool = option(False, SEARCH, bool, "Read out earlier by cutting a label short")
    ld_min: float = option(0.1, SEARCH, float, "Shortest label duration", (0.01, 6), "s")
    ld_max: float = option(1.8, SEARCH, float, "Longest label duration", (0.01, 6), "s")
    ld_step: float = option(0.025, SEARCH, float, "Label duration step", _STEP, "s")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ld_max < self.ld_min:
            self.refuse("ld_max", f"it must be at least --ld-min, {self.ld_min:g}")
        for name in ("multi_ld", "shorten_labels", "reference_times"):
            if getattr(self, name) and self.protocol != "pcasl":
                self.refuse("protocol", f"{self.flag(name)} is for sequential PCASL only")
        several = {"pcasl": len(self.scan_plds) or self.counts[0], "hadamardvar": self.n_blocks}
        allowed = sorted({1, {**several, "hadamardfl": 2}.get(self.protocol, 1)})
        if len(self.scan_lds) not in allowed:
            self.refuse("scan_lds", f"this protocol takes {' or '.join(map(str, allowed))} of them")

    @property
    def n_blocks(self) -> int:
        """Blocks in one label: 1 unless it is time-encoded."""
        return 1 if self.protocol == "pcasl" else self.scan_had_size - 1


@dataclass(frozen=True, kw_only=True)
class PaslOptions(KineticOptions):
    """Multi-TI PASL with a bolus cut-off.

    Attributes
    ----------
    model
        A ``KineticModel`` in place of Buxton's, whose own parameters are taken as known. It has no flag.
    """

    family: ClassVar[str] = "pasl"
    labeling: ClassVar[str] = "PASL"
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = MappingProxyType({"owen2016": OWEN})

    scan_npld: int | None = option(
        None, SCAN, int, "Number of TIs; by default 6, or as given", _COUNT, flags=("--scan-nti",)
    )
    scan_npld_max: int | None = option(
        None, SEARCH, int, "Also try more TIs, up to this many", _COUNT, flags=("--scan-nti-max",)
    )
    scan_plds: tuple[float, ...] = option(
        (), SCAN, tuple, "TIs of your protocol", (0.01, 10), "s", flags=("--scan-tis",)
    )
    scan_lds: tuple[float, ...] = option(
        (0.8,), SCAN, tuple, "Bolus cut-off time", (0.01, 6), "s", flags=("--scan-bolusdur",)
    )
    pld_min: float = option(0.1, SEARCH, float, "Shortest TI", (0.01, 10), "s", flags=("--ti-min",))
    pld_max: float = option(4.0, SEARCH, float, "Longest TI", _TIME, "s", flags=("--ti-max",))
    pld_step: float = option(0.025, SEARCH, float, "TI step", _STEP, "s", flags=("--ti-step",))
    labeling_efficiency: float = option(
        LABELING_EFFICIENCY["PASL"], PHYSIOLOGY, float, "Labeling efficiency", (0.05, 1)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.scan_lds) != 1:
            self.refuse("scan_lds", "give one cut-off time")
