"""Design options. Each is declared once, for the command line, the designer page and design.json."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ...errors import UsageError
from ...options import Options, option
from ..constants import Constants

SCAN, SEARCH, PRIOR, PHYSIOLOGY = "Scan", "Optimisation", "Prior", "Physiology"


@dataclass(frozen=True, kw_only=True)
class DesignOptions(Options):
    """What every family of protocols shares. A field ``a_b`` is the flag ``--a-b``."""

    family: ClassVar[str]
    labeling: ClassVar[str] = "PCASL"
    presets: ClassVar[Mapping[str, Mapping[str, Any]]]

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
        """Values by field name from typed text; blank entries are left out."""
        specification = cls.specification()
        if unknown := sorted(set(typed) - set(specification)):
            raise UsageError(f"There is no option {unknown[0]!r} for a {cls.family} design.")
        return {name: specification[name].parse(text) for name, text in typed.items() if text.strip()}

    @classmethod
    def create(cls, preset: str | None = None, **values: Any) -> Self:
        """Options from a preset, of which ``values`` replace any."""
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
    def constants(self) -> Constants:
        """The constants of the signal model. Tissue T1 belongs to the prior."""
        return Constants(
            t1_blood=self.t1_blood,
            labeling_efficiency=self.labeling_efficiency,
            partition_coefficient=self.partition_coefficient,
        )
