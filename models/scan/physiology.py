"""The physiology of the population that a scan comes from, and the tissue constants that all share.

Every physiological value that more than one module needs is written here, with its source. Relaxation times
are in seconds and, unless a field strength is given, for 3 T.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ...messages import Message
from .registry import Registry

if TYPE_CHECKING:
    import numpy as np

BLOOD_T1_BY_FIELD = {1.5: 1.35, 3.0: 1.65, 7.0: 2.1}  # by tesla; 1.5 T and 3 T are from Alsop 2015
BLOOD_T1 = BLOOD_T1_BY_FIELD[3.0]
BLOOD_T2 = 0.165  # arterial blood
TISSUE_T2 = 0.085
GREY_MATTER_T1 = 1.3  # BASIL's default tissue T1
WHITE_MATTER_T1 = 0.85
CSF_T1 = 4.3  # BASIL's value for its reference region; it hardly changes with the field
# Grey and white matter, longer than the true T1s on purpose: Bladt 2020 found this pair the least biased in
# a single-compartment fit, because label spends part of its life in blood.
PROLONGED_T1 = (1.6, 1.0)
PARTITION_COEFFICIENT = 0.9  # mL/g, the whole-brain average (Alsop 2015)
GREY_TO_WHITE_FLOW = 3.0  # of pure tissues; Physiology has the two ratios that images show
REFERENCE_CBF = 50.0  # mL/100 g/min: the scale given to a fit whose true scale is unknown


@dataclass(frozen=True, kw_only=True)
class Physiology:
    """What is typical of one population's brain. The defaults are those of an adult human.

    These values set priors, the smoothing of M0 and the limits of the plausibility checks. Blood T1 and the
    other constants of the kinetic model are in ``Constants``.

    Attributes
    ----------
    name
        As ``--population`` takes it and the sidecars record it.
    human
        Whether the quality measures that assume the shape of a human brain apply.
    brain_length
        The typical length of the brain from front to back, in mm.
    shortest_whole_brain
        A mask shorter than this, in mm, covers only a patch of the brain.
    typical_cbf
        The range of the brain's CBF in health, in mL/100 g/min.
    plausible_cbf
        CBF outside this range, in mL/100 g/min, is taken as an error of calibration.
    high_median_cbf
        A median CBF above this, in mL/100 g/min, is possible but more often an error. None for no such limit.
    typical_att
        The median of the prior on the arterial transit time from the neck, in seconds.
    largest_label_fraction
        The largest control minus label that perfusion can give, as a fraction of unsuppressed tissue.
    grey_to_white_cbf
        The ratio that predicts the perfusion image from tissue fractions. It is that of Dolui 2024, and below
        the ratio of pure tissues because ASL images are blurred.
    grey_to_white_signal
        The ratio of the perfusion signals of pure tissues. It exceeds their threefold ratio of flow, because
        label also decays faster in white matter.
    white_to_grey_label_t1
        The ratio of the label's apparent T1s. Relaxometry gives 0.62 (Bladt 2020, Table 1), but label spends
        part of its life in blood in either tissue.
    adult_constants_apply
        False if the default blood T1 and partition coefficient are known to be wrong for this population.
    adult_template_applies
        False if its brain differs too much from an adult's to be registered to aslflow's template.
    """

    name: str
    human: bool = True
    brain_length: float = 170.0
    shortest_whole_brain: float = 80.0
    typical_cbf: tuple[float, float] = (20.0, 100.0)
    plausible_cbf: tuple[float, float] = (10.0, 150.0)
    high_median_cbf: float | None = 95.0
    typical_att: float = 1.3
    largest_label_fraction: float = 0.03
    grey_to_white_cbf: float = 2.5
    grey_to_white_signal: float = 3.5
    white_to_grey_label_t1: float = 0.75
    adult_constants_apply: bool = True
    adult_template_applies: bool = True

    def is_whole_human_brain(self, length: float) -> bool:
        """Decide whether a mask spans a human brain from front to back.

        Parameters
        ----------
        length
            The longest side of the box around the mask, in mm.

        Returns
        -------
        bool
            False for an animal, and for a patch of a human brain.
        """
        return self.human and length >= self.shortest_whole_brain

    def m0_smoothing(self, brain_width: float) -> float:
        """Give the default smoothing of the M0 image.

        Parameters
        ----------
        brain_width
            In mm.

        Returns
        -------
        float
            The FWHM in mm: 5 for a human (Alsop 2015), and the same fraction of the width for an animal.
        """
        return _HUMAN_M0_FWHM if self.human else round(brain_width * _HUMAN_M0_FWHM / _ADULT_BRAIN_WIDTH, 2)


_HUMAN_M0_FWHM = 5.0  # mm
_ADULT_BRAIN_WIDTH = 140.0  # mm

# The ranges of CBF are limits for checks, and are set wide on purpose. They are not reference values.
ADULT = Physiology(name="adult")
CHILD = Physiology(name="child", brain_length=160.0, typical_cbf=(20.0, 130.0), high_median_cbf=None)
NEONATE = Physiology(
    name="neonate",
    brain_length=105.0,
    typical_cbf=(10.0, 60.0),
    plausible_cbf=(5.0, 150.0),
    adult_constants_apply=False,
    adult_template_applies=False,
)
RODENT = Physiology(
    name="rodent",
    human=False,
    brain_length=25.0,
    plausible_cbf=(10.0, 400.0),
    high_median_cbf=None,
    typical_att=0.3,
    largest_label_fraction=0.15,
)
POPULATIONS: Registry[Physiology] = Registry(
    "population", "aslflow.populations", [ADULT, CHILD, NEONATE, RODENT], normalize=str.lower
)

_LONGEST_RODENT_BRAIN = 45.0  # mm; a rat's mask, even with the muscle around it
_LONGEST_NEONATE_BRAIN = 120.0  # mm
_OLDEST_NEONATE = 0.25  # years
_YOUNGEST_ADULT = 18.0  # years


def register_population(physiology: Physiology) -> Physiology:
    """Make a population of your own known to ``Settings(population=...)`` by its name.

    Parameters
    ----------
    physiology
        Its values.

    Returns
    -------
    Physiology
        The argument.

    Raises
    ------
    UsageError
        If another population has that name.
    """
    return POPULATIONS.register(physiology)


@dataclass(frozen=True)
class PopulationChoice:
    """A run's physiology, the evidence that chose it, and what the user should know of that choice."""

    physiology: Physiology
    source: str
    notes: tuple[Message, ...] = ()

    def constant_warnings(self, unset_flags: Sequence[str]) -> tuple[Message, ...]:
        """Return a warning if these options were left at defaults that do not suit the population."""
        if self.physiology.adult_constants_apply or not unset_flags:
            return ()
        text = (
            f"This scan was treated as that of a {self.physiology.name} ({self.source}), but some constants "
            "of the kinetic model have an adult's default values, which biases CBF. "
            f"Pass {', '.join(unset_flags)}."
        )
        return (Message("population-constants", text),)


def brain_length(mask: np.ndarray, voxel_size: tuple[float, ...]) -> float:
    """Return the longest side of the box around a mask, in mm."""
    sides = zip(mask.nonzero(), voxel_size, strict=True)
    return float(max((indices.max() - indices.min() + 1) * size for indices, size in sides))


def choose_population(
    requested: str | Physiology | None, age: tuple[float, str] | None, length: float | None
) -> PopulationChoice:
    """Choose a run's physiology from the user's option, else the age, else the size of the brain.

    Parameters
    ----------
    requested
        The value of ``--population``, or None.
    age
        In years, with the name of the file that states it; None if the dataset has none.
    length
        The longest side of the brain mask in mm; None if there is no mask yet.
    """
    if requested is not None:
        chosen = POPULATIONS.find(requested) if isinstance(requested, str) else requested
        return PopulationChoice(chosen, "option --population")
    # Size comes before age here, because the ages of animals are often in weeks or days and do not say so.
    if length is not None and length < _LONGEST_RODENT_BRAIN:
        # A cropped human scan is as small, so size alone does not shorten the prior on ATT.
        return _from_size(replace(RODENT, typical_att=ADULT.typical_att), length)
    if age is not None:
        years, origin = age
        chosen = NEONATE if years <= _OLDEST_NEONATE else CHILD if years < _YOUNGEST_ADULT else ADULT
        return PopulationChoice(chosen, f"{origin}: age {years:.3g} years")
    if length is None:
        return PopulationChoice(ADULT, "default, unless the brain proves to be small")
    is_newborn = NEONATE.shortest_whole_brain <= length < _LONGEST_NEONATE_BRAIN
    return _from_size(NEONATE if is_newborn else ADULT, length)


def _from_size(physiology: Physiology, length: float) -> PopulationChoice:
    source = f"the brain mask, which is {length:.0f} mm long"
    if physiology == ADULT:
        return PopulationChoice(physiology, source)
    note = Message(
        "population-from-size",
        f"The brain mask is {length:.0f} mm long, so the scan was treated as that of a {physiology.name}. "
        "This sets the priors and the quality limits. If the scan shows only part of a larger brain, pass "
        "--population.",
    )
    return PopulationChoice(physiology, source, (note,))
