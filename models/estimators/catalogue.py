"""What each estimator needs, takes and gives. Imports nothing heavy, so that ``--help`` can list them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from ...errors import InputError, UsageError
from ...messages import Message
from ..scan.readout.effects import Effect
from .options import EstimatorOptions

if TYPE_CHECKING:
    from ..scan.acquisition import Acquisition
    from .contract import Estimate

AUTO = "auto"
DIFFERENCES, FINGERPRINTS, SCANNER_MAP = "differences", "fingerprints", "scanner map"
_FEWEST_FOR_BOLUS = 3  # CBF, ATT and the duration


@dataclass(frozen=True)
class _Later:
    """A function of ours that is imported when it is called, so that a run loads only its own estimator."""

    module: str
    name: str

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return getattr(import_module(self.module, __package__), self.name)(*arguments, **options)


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """A way from a run to its maps. Give your own as ``Settings(estimator=...)``.

    Attributes
    ----------
    name
        As the sidecars record it.
    fit
        ``fit(data, **options)`` takes a ``FitInput`` and returns an ``Estimate``.
    maps
        The suffixes that it always gives, ``cbf`` among them.
    options
        The fields of ``Settings`` that ``fit`` takes as keywords.
    signal
        What it is given: ``differences``, or the series of ``fingerprints``.
    fewest_measurements
        Distinct delays or label durations.
    needs_series
        It also gets the unsubtracted series.
    tissue_t1
        When it uses ``--t1-tissue``: ``always``, ``never``, or only to fit a PASL ``bolus``.
    fits_bolus, takes_quipss
        Whether it serves PASL with no cut-off, and scans that only their scheme's formula describes, such
        as PASL with a QUIPSS (I) cut-off.
    takes_look_locker, takes_echoes
        Whether it serves several readouts a label, and several echoes a readout.
    doubts
        The warnings that a timing table of differences alone gives, for ``aslflow check``.
    """

    name: str
    fit: Callable[..., Estimate]
    maps: tuple[str, ...] = ("cbf",)
    options: tuple[str, ...] = ()
    signal: str = DIFFERENCES
    fewest_measurements: int = 1
    needs_series: bool = False
    tissue_t1: str = "always"
    fits_bolus: bool = False
    takes_quipss: bool = False
    doubts: Callable[[Acquisition], tuple[Message, ...]] | None = None
    takes_look_locker: bool = False
    takes_echoes: bool = False

    def __post_init__(self) -> None:
        for field, given, known in (
            ("options", self.options, EstimatorOptions.specification()),
            ("signal", [self.signal], (DIFFERENCES, FINGERPRINTS, SCANNER_MAP)),
            ("tissue_t1", [self.tissue_t1], ("always", "never", "bolus")),
        ):
            if unknown := set(given) - set(known):
                raise UsageError(
                    f"The {field} of {self.name} cannot be {min(unknown)!r}; use {', '.join(known)}."
                )

    def uses_tissue_t1(self, timing: Acquisition | None) -> bool:
        """Whether ``--t1-tissue`` enters its fit of such a scan.

        Parameters
        ----------
        timing
            The scan's table, or None if it is unknown.

        Returns
        -------
        bool
            False if the given tissue T1 has no part in the fit.
        """
        if self.tissue_t1 == "bolus":
            return timing is not None and not timing.bolus_known
        return self.tissue_t1 == "always"

    def require_support(self, timing: Acquisition) -> None:
        """Refuse a protocol that the estimator cannot serve.

        Parameters
        ----------
        timing
            The scan's table.

        Raises
        ------
        InputError
            If its model does not describe the scan, or there are too few delays.
        """
        if (self.signal == FINGERPRINTS) == timing.readout.is_subtracted:
            kind = "is not" if timing.readout.is_subtracted else "is"
            raise InputError(
                f"--estimator {self.name} does not suit this run, which {kind} marked Fingerprinting. "
                "Use --estimator auto."
            )
        needs_formula = timing.scheme.why_no_kinetic_model(timing)
        modelled = {Effect.ECHO_DECAY: self.takes_echoes, Effect.LABEL_SATURATION: self.takes_look_locker}
        for effect in timing.readout.effects:
            if needs_formula:
                raise InputError(f"No estimator has a model for {effect.value} in this run: {needs_formula}.")
            if not modelled[effect]:
                raise InputError(
                    f"--estimator {self.name} has no model for {effect.value}. Use --estimator bayes."
                )
        count = timing.n_measurements
        if not timing.bolus_known and not (self.fits_bolus and count >= _FEWEST_FOR_BOLUS):
            raise InputError(
                "This PASL scan has no bolus cut-off (BolusCutOffFlag), so the bolus duration is unknown. A "
                f"fit of it takes {_FEWEST_FOR_BOLUS} or more inversion times (PostLabelingDelay has "
                f"{count}) and --estimator bayes or nle2. Otherwise give the duration as "
                "BolusCutOffDelayTime, with BolusCutOffFlag true."
            )
        if needs_formula and not self.takes_quipss:
            raise InputError(
                f"--estimator {self.name} fits a kinetic model, which does not describe this run: "
                f"{needs_formula}. Use --estimator consensus."
            )
        if count < self.fewest_measurements:
            raise InputError(
                f"--estimator {self.name} needs at least {self.fewest_measurements} distinct delays and "
                f"PostLabelingDelay has {count}. Use --estimator auto."
            )


_SIX_MAPS = ("cbf", "att", "abv", "mtrate", "T1map", "flip")
_BUILT_IN = (
    Estimator(
        name="consensus",
        fit=_Later(".consensus", "fit_consensus"),
        tissue_t1="never",
        takes_quipss=True,
        doubts=_Later(".consensus", "early_warnings"),
    ),
    Estimator(
        name="nle2",
        fit=_Later(".least_squares.fit", "fit_nle2"),
        maps=("cbf", "att"),
        fewest_measurements=2,
        fits_bolus=True,
        takes_look_locker=True,
    ),
    Estimator(
        name="nle3",
        fit=_Later(".least_squares.fit", "fit_nle3"),
        maps=("cbf", "att", "T1map"),
        fewest_measurements=3,
        tissue_t1="bolus",
        fits_bolus=True,
        takes_look_locker=True,
    ),
    Estimator(
        name="two-stage",
        fit=_Later(".two_stage.fit", "fit_two_stage"),
        maps=("cbf", "att"),
        options=("compartments", "single_pass"),
        fewest_measurements=2,
        needs_series=True,
        fits_bolus=True,
    ),
    Estimator(
        name="bayes",
        fit=_Later(".bayes.fit", "fit_bayes"),
        options=("spatial_prior", "dispersion", "att_prior"),
        fits_bolus=True,
        takes_look_locker=True,
        takes_echoes=True,
    ),
    Estimator(
        name="network",
        fit=_Later(".fingerprint.estimators", "fit_network"),
        maps=_SIX_MAPS,
        options=("spatial_prior", "dispersion", "tissue_lag", "slice_profile", "slab_time"),
        signal=FINGERPRINTS,
        needs_series=True,
        tissue_t1="never",
    ),
    Estimator(
        name="network-paper",
        fit=_Later(".fingerprint.estimators", "fit_network_paper"),
        maps=_SIX_MAPS,
        signal=FINGERPRINTS,
        needs_series=True,
        tissue_t1="never",
    ),
)
ESTIMATORS = MappingProxyType({estimator.name: estimator for estimator in _BUILT_IN})
# Nobody asks for this one: it serves a series that holds only the scanner's own CBF.
PASS_THROUGH = Estimator(
    name="scanner",
    fit=_Later(".scanner_map", "pass_through"),
    signal=SCANNER_MAP,
    needs_series=True,
    tissue_t1="never",
)


def _default_estimator(timing: Acquisition) -> str:
    """Return the name of the estimator that ``auto`` stands for."""
    if not timing.readout.is_subtracted:
        return "network"
    if timing.scheme.why_no_kinetic_model(timing):
        return "consensus"
    return "bayes" if timing.n_measurements > 1 or timing.readout.effects else "consensus"


def choose_estimator(requested: str | Estimator, acquisition: Acquisition) -> Estimator:
    """Resolve ``auto``, and refuse an estimator that the scan cannot support."""
    if not acquisition.n_measurements:
        if len(acquisition.indices("cbf")):
            return PASS_THROUGH
        raise InputError("The context table lists no label, control, deltam or cbf volume.")
    if requested == AUTO:
        requested = _default_estimator(acquisition)
    estimator = ESTIMATORS[requested] if isinstance(requested, str) else requested
    estimator.require_support(acquisition)
    return estimator
