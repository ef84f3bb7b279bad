"""Design options. Each is declared once, for the command line, the designer page and design.json."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ...errors import UsageError
from ...options import Options, option
from ..scan.constants import Constants

SCAN, SEARCH, PRIOR, PHYSIOLOGY = "Scan", "Optimisation", "Prior", "Physiology"
DUTY_WINDOW = 10.0  # seconds
LEAST_DUTY = 0.05


@dataclass(frozen=True, kw_only=True)
class DutyLimits(Options):
    """Limits on the time for which label and control pulse trains play."""

    max_duty_cycle: float = option(1.0, SCAN, float, "Largest share of the scan with RF on", (LEAST_DUTY, 1))
    max_duty_10s: float = option(1.0, SCAN, float, "Largest share of any 10 s with RF on", (LEAST_DUTY, 1))


@dataclass(frozen=True, kw_only=True)
class DesignOptions(Options):
    """What every family of protocols shares. A field ``a_b`` is the flag ``--a-b``."""

    family: ClassVar[str]
    labeling: ClassVar[str] = "PCASL"
    presets: ClassVar[Mapping[str, Mapping[str, Any]]]

    scan_duration: float = option(300.0, SCAN, float, "Scan time", (1, 36000), "s")
    scan_readout: float = option(0.5, SCAN, float, "Readout time, from the first excitation", (0, 10), "s")
    scan_nslices: int = option(1, SCAN, int, "Number of 2D slices", (1, 200))
    scan_slicedt: float = option(0.0, SCAN, float, "Time between slices", (0, 0.5), "s")
    random_seed: int = option(0, SEARCH, int, "Seed of the search", (0, 2**32 - 1))
    t1_blood: float = option(Constants.t1_blood, PHYSIOLOGY, float, "Blood T1", (0.3, 5), "s")
    labeling_efficiency: float = option(
        Constants.labeling_efficiency, PHYSIOLOGY, float, "Labeling efficiency", (0.05, 1)
    )
    partition_coefficient: float = option(
        Constants.partition_coefficient, PHYSIOLOGY, float, "Partition coefficient", (0.3, 1.5), "mL/g"
    )

    @classmethod
    def parse(cls, typed: Mapping[str, str]) -> dict[str, Any]:
        """Read options from typed text.

        Parameters
        ----------
        typed
            Text by field name. Blank entries are left out.

        Returns
        -------
        dict
            Values by field name.

        Raises
        ------
        UsageError
            For an unknown name, or text that is no value of its field.
        """
        specification = cls.specification()
        if unknown := sorted(set(typed) - set(specification)):
            raise UsageError(f"There is no option {unknown[0]!r} for a {cls.family} design.")
        return {name: specification[name].parse(text) for name, text in typed.items() if text.strip()}

    @classmethod
    def create(cls, preset: str | None = None, **values: Any) -> Self:
        """Make options from a preset.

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

        Raises
        ------
        UsageError
            For an unknown preset, or a value out of its range.
        """
        if preset is not None and preset not in cls.presets:
            raise UsageError(f"--preset is {preset!r}; use one of {', '.join(cls.presets)}.")
        return cls(**{**(cls.presets[preset] if preset else {}), **values})

    def describe(self) -> dict[str, Any]:
        """Every value, by its flag."""
        return {spec.flags[0]: getattr(self, name) for name, spec in self.specification().items()}

    def command(self) -> str:
        """The command line that gives these options."""
        words, specification = ["aslflow design", self.family], self.specification()
        for name, spec in specification.items():
            if (value := getattr(self, name)) != spec.default:
                words.append(spec.flags[0] if spec.kind is bool else f"{spec.flags[0]} {spec.show(value)}")
        return " ".join(words)

    @property
    def slice_offsets(self) -> tuple[float, ...]:
        """How long after the first each slice is read."""
        return tuple(round(index * self.scan_slicedt, 9) for index in range(self.scan_nslices))

    @property
    def readout_length(self) -> float:
        """Seconds from the first excitation to the readout's end: as given, or as long as the slices take."""
        slices = self.scan_nslices * self.scan_slicedt if self.scan_nslices > 1 else 0.0
        return max(self.scan_readout, round(slices, 9))

    @property
    def constants(self) -> Constants:
        """The constants of the signal model. Tissue T1 belongs to the prior."""
        return Constants(
            t1_blood=self.t1_blood,
            labeling_efficiency=self.labeling_efficiency,
            partition_coefficient=self.partition_coefficient,
        )
