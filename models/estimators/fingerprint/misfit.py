"""A test of the model on the regions' mean residuals, and the likely cause when it fails."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....messages import Message
from ...kinetics.two_compartment import CBF, T1
from .causes import MATERIAL, likeliest_cause
from .likelihood import Likelihood
from .regions import Survey

_WORST_RATIO = 1.5  # of mean squared residual to that of noise; a model that holds gives 1.0 to 1.1
_CLEARLY = 5.0  # standard deviations
_LOCKED_RATIO = 5.0  # of power a term, in terms that follow the schedule over the rest; rhythms give under 3
_LIKE_FLOW = 0.3  # the size of a misfit's hidden part, which reads as CBF, over that of the part that shows
_ADVICE = {
    "slice-profile": "the slice profile: the flip angle varies through the slice. Use --slice-profile auto, "
    "or if that was used, hann",
    "slab": "excitation of blood on its way through a slab. Give --slab-time",
    "dispersion": "a bolus that is more dispersed than was given. Use --dispersion auto",
    "tissue-lag": "a longer way from arteries to tissue than was given. Use --tissue-lag auto",
    None: "not one that aslflow can name. Check the sidecar's timing, that the scan had no dummy frames, "
    "head motion, and any --slab-time, --dispersion or --tissue-lag that was given",
}


@dataclass(frozen=True)
class ModelTest:
    """The outcome.

    Attributes
    ----------
    ratio
        Mean squared residual of the regions, over what noise alone would give.
    errors
        (V, 6) the error that the misfit may leave in each parameter; 0 if the test is passed.
    residuals, noise, t1
        By class of T1: the mean residual (classes, all frames) as a fraction of M0, NaN in dropped frames;
        its SD under the model; and the mean T1.
    """

    passed: bool
    ratio: float
    cause: str | None
    errors: np.ndarray
    residuals: np.ndarray
    noise: np.ndarray
    t1: np.ndarray

    def widened(self, sd: np.ndarray) -> np.ndarray:
        """Standard deviations (V, 6) that allow for the misfit."""
        if self.passed:
            return sd
        scale = np.where(np.arange(sd.shape[1]) == CBF, 1, np.sqrt(np.clip(self.ratio, 1, 25)))
        return np.hypot(sd * scale, self.errors)

    def warnings(self) -> tuple[Message, ...]:
        """One, if the test failed."""
        text = (
            f"The model does not describe this scan: its regional mean residuals have {self.ratio:.1f} times "
            f"the power of noise, and CBF may be off by {np.median(self.errors[:, CBF]):.0f} mL/100 g/min or "
            f"more. The SD maps were widened. The likely cause is {_ADVICE[self.cause]}."
        )
        return () if self.passed else (Message("fingerprint-model-fails", text),)


def check_model(fit: Likelihood, final: Survey, raw: Survey, free: Sequence[str]) -> ModelTest:
    """Test the fit on its ``final`` residuals, and on the ``raw`` ones that still hold any rhythms.

    ``free`` names the features of its ``Transit`` that were fitted.
    """
    regions, ratio = final.regions, float(final.ratios.mean())
    ranks, flows = np.array([region.rank for region in regions]), np.abs([region.flow for region in regions])
    excess = np.maximum(final.ratios - 1, 0) * final.freedom
    unexplained = ratio > max(_WORST_RATIO, 1 + _CLEARLY * np.sqrt(2 / final.freedom / len(regions)))
    if raw is not final and (locked := _locked_power(fit, raw)) is not None:
        unexplained, excess = True, np.maximum(excess, locked)
    hidden = _LIKE_FLOW * np.sqrt(excess * final.variances) / flows
    cause = likeliest_cause(fit, free, float(raw.ratios.mean()), final.correlation.inflation)
    passed = not (cause or (unexplained and np.median(hidden) > MATERIAL))
    errors = np.zeros(fit.parameters.shape)
    for rank in () if passed else np.unique(ranks):
        voxels = np.concatenate([region.voxels for region in regions if region.rank == rank])
        if cause:
            alike = np.isin(cause.voxels, voxels)
            errors[voxels] = np.abs(cause.shifts[alike if alike.any() else ~alike].mean(axis=0))
        errors[voxels, CBF] = np.hypot(errors[voxels, CBF], np.median(hidden[ranks == rank]))
    weights = (ranks == np.unique(ranks)[:, None]) / final.variances
    noise = weights.sum(axis=1) ** -0.5
    weights /= weights.sum(axis=1, keepdims=True)
    means = np.full((len(weights), len(fit.model.acquisition)), np.nan)
    means[:, fit.frames] = weights @ [region.residual for region in (final if passed else raw).regions]
    t1 = weights @ [fit.parameters[region.voxels, T1].mean() for region in regions]
    shown = ratio if passed else float(raw.ratios.mean())
    return ModelTest(passed, shown, cause.name if cause else None, errors, means, noise, t1)


def _locked_power(fit: Likelihood, raw: Survey) -> np.ndarray | None:
    """Each region's squared residual that follows the schedule, in units of noise, if that is beyond chance.

    Breathing knows nothing of a frame's length or kind. A misfit that was taken for a rhythm does.
    """
    timing = fit.model.acquisition
    length = np.log(timing.repetition_times)
    length = 2 * (length - length.min()) / (np.ptp(length) + 1e-9) - 1
    curves = np.polynomial.legendre.legvander(length, 4).T
    kinds = np.array(timing.volume_types) == "label", np.array(timing.durations) > 0
    features = np.vstack([curves, np.roll(curves[1:3], 1, axis=1), *(curves[:3] * kind for kind in kinds)])
    if raw.freedom < 4 * len(features):
        return None
    bases = (np.linalg.qr(region.visible(fit.fitted(features)).T)[0] for region in raw.regions)
    power = np.array(
        [np.square(r.residual @ basis).sum() for r, basis in zip(raw.regions, bases, strict=True)]
    )
    power /= raw.variances
    rest = (raw.ratios * raw.freedom - power).sum() / (raw.freedom - len(features))
    return power if power.sum() / len(features) > _LOCKED_RATIO * rest else None
