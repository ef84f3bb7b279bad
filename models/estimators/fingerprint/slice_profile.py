"""The slice profile, fitted to the whole scan. No pulse is known to the 0.1% of the signal that CBF needs.

A slice is a few layers, each with its own share of the flip angle. The signal is linear in their weights.
A pulse near 90 degrees changes its profile with B1, so the weights are lines in the voxel's flip angle.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.two_compartment import FLIP
from ...kinetics.two_compartment_physics import Excitation
from .likelihood import Likelihood
from .refinement import approach
from .regions import Region, Survey, survey, transit_slopes

# Over the mean angle. The least is for side lobes, which never leave their fully relaxed state.
_ANGLES = np.array([0.11, 0.32, 0.58, 0.85, 1.08, 1.26])
_SHARE_SD = 0.1  # of a layer's share of the signal, about that in the profile it starts from
_SLOPE_SD = 0.15  # of that share against the flip angle over its usual value
_MEAN_ANGLE_SD = 0.003  # the flip map could make up for any change in the layers' mean, which is thus held
_MOST_ROUNDS, _MOST_VOXELS = 5, 1500
_SETTLED, _FAR = 0.1, 0.5  # the misfit that a step removes, over the power of noise
_DAMPING = 0.65  # of the steps after the first; whole ones overshoot, back and forth
_EVIDENCE = 30.0  # in chi-squared; the weights gain that by chance in under one scan of a thousand
# Of angle over its mean: 0.1 for a Hann-windowed sinc, under 0.002 from other misfits.
_LEAST_VARIANCE = 0.004
_LARGE_GAIN = 0.3  # over the misfit that is left; other misfits give under 0.1, a sharp pulse no variance


@dataclass(frozen=True, kw_only=True)
class Layered(Excitation):
    """Layers at these multiples of the flip angle, with their ``shares`` of the fully relaxed signal.

    The shares hold at a flip angle of ``flip`` degrees, and would gain their ``slopes`` at twice that.
    ``expected`` holds them before the scan was seen.
    """

    angles: tuple[float, ...]
    flip: float
    shares: tuple[float, ...]
    slopes: tuple[float, ...]
    expected: tuple[float, ...]

    @property
    def variance(self) -> float:
        """Of the angles, weighted by their shares."""
        return float(np.square(np.subtract(self.angles, np.dot(self.shares, self.angles))) @ self.shares)

    def layers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As for ``Excitation``."""
        angles, slopes = np.array(self.angles), np.array(self.slopes)
        return angles, (self.shares - slopes) / angles, slopes / angles / self.flip


def refine_profile(fit: Likelihood, mask: np.ndarray, found: Survey, free: Sequence[str], seek: bool) -> bool:
    """Fit the layers, and the voxels to them. Returns whether there are any.

    With ``seek``, a fit that has none is given some if its residuals in ``found`` ask for them. ``free``
    names the features of its ``Transit`` that are unknown.
    """
    pulse = fit.model.excitation
    thin = len(pulse.layers()[0]) == 1
    if thin and not seek:
        return False
    if not isinstance(pulse, Layered):
        pulse = _layered(fit)
    pulse, gain, noise = _refitted(fit, found, pulse, free)
    clear = gain * found.freedom * len(found.regions) > _EVIDENCE * noise
    if thin and not (clear and (pulse.variance > _LEAST_VARIANCE or gain > _LARGE_GAIN * noise)):
        return False
    if gain > _FAR:
        pulse = _settled_on_sample(fit, mask, pulse, free)
    fit.assume(fit.model.transit, pulse)
    if gain > _SETTLED:  # else the voxels' next step will follow
        approach(fit)
    return True


def _settled_on_sample(fit: Likelihood, mask: np.ndarray, pulse: Layered, free: Sequence[str]) -> Layered:
    """Further steps on some of the voxels: quick, but less precise than one step on all."""
    chosen = np.arange(len(fit.series)) % -(-len(fit.series) // _MOST_VOXELS) == 0
    part, inside = fit.part(np.flatnonzero(chosen), pulse), mask.copy()
    part.rhythms, inside[mask] = fit.rhythms, chosen
    for _ in range(_MOST_ROUNDS):
        approach(part)
        pulse, gain, _ = _refitted(part, survey(part, inside), pulse, free)
        part.assume(part.model.transit, pulse)
        if gain < _SETTLED:
            break
    return pulse


def start_profile(fit: Likelihood) -> None:
    """Give a profile of a few typed angles all the layers, before a voxel can settle on the wrong one."""
    if 1 < len(fit.model.excitation.layers()[0]) < len(_ANGLES):
        fit.assume(fit.model.transit, _layered(fit))


def _layered(fit: Likelihood) -> Layered:
    """Its profile as ``_ANGLES``, stretched so that the flip map keeps its meaning."""
    pulse, flip = fit.model.excitation, float(np.median(fit.parameters[:, FLIP]))
    own, weights, _ = pulse.layers()
    mean = own**2 @ weights
    if len(own) < len(_ANGLES):  # too coarse to start from: a usual pulse of the same mean angle
        own, weights, _ = Excitation(slice_profile="hann").layers()
        stretch = mean / (own**2 @ weights)
        own, weights = own * stretch, weights / stretch
    angles = _ANGLES * max(mean, own[-1] / _ANGLES[-1])
    # A layer's signal over its angle is close to a polynomial in the squared angle.
    powers, level = 2 * np.arange(len(angles))[:, None], (0.0,) * len(angles)
    shares = tuple(np.linalg.solve(angles**powers, own**powers @ (own * weights)).tolist())
    return Layered(
        **vars(pulse), angles=tuple(angles.tolist()), flip=flip, shares=shares, slopes=level, expected=shares
    )


def _refitted(
    fit: Likelihood, found: Survey, pulse: Layered, free: Sequence[str]
) -> tuple[Layered, float, float]:
    """The layers that best explain the regions' residuals, letting each region's own terms follow.

    Also returns, over the power of noise, that which they remove and that which no layers could.
    """
    means, tilts, now = [], [], np.array([*pulse.shares, *pulse.slopes])
    # What is left of a fitted profile's residual is for a step from it to explain.
    made = now if isinstance(fit.model.excitation, Layered) else 0 * now
    for region, variance in zip(found.regions, found.variances, strict=True):
        region = region.absorbing(transit_slopes(fit, region, free))
        layers = region.visible(layer_changes(fit, region, pulse))
        mean = np.vstack([layers, layers * (region.flip / pulse.flip - 1)])
        tilt = np.vstack([0 * layers, layers * region.flip_sd / pulse.flip])
        means.append(np.vstack([mean, region.residual + made @ mean]) / np.sqrt(variance))
        tilts.append(np.vstack([tilt, region.visible(region.tilt) + made @ tilt]) / np.sqrt(variance))
    table, count = np.hstack(means), found.freedom * len(means)
    left = table[-1] - np.linalg.lstsq(table[:-1].T, table[-1])[0] @ table[:-1]
    noise = max(1.0, left @ left / count)  # rhythms, say, act as noise here
    table = np.hstack([table, *tilts])
    changes, target = table[:-1], table[-1]
    unit, angles = np.eye(len(pulse.angles)), np.array(pulse.angles)
    prior = np.kron(np.diag(np.array([_SHARE_SD, _SLOPE_SD]) ** -2), unit)
    prior += np.kron(np.eye(2), np.outer(angles, angles)) / _MEAN_ANGLE_SD**2
    moves = np.kron(np.eye(2), unit[1:] - unit[0])  # which keep the sum at 1
    information = moves @ (changes @ changes.T + noise * prior) @ moves.T
    best = np.append(pulse.expected, 0 * angles)
    best += np.linalg.solve(information, moves @ changes @ (target - best @ changes)) @ moves
    gain = float(np.sum((target - made @ changes) ** 2 - (target - best @ changes) ** 2)) / count
    if made.any():
        best = now + _DAMPING * (best - now)
    shares, slopes = map(tuple, best.reshape(2, -1).tolist())
    return replace(pulse, shares=shares, slopes=slopes), gain, noise


def layer_changes(fit: Likelihood, region: Region, pulse: Layered) -> np.ndarray:
    """(layers, N) how a region's signal would change if it were all of one layer."""
    sample = region.sample()
    thin, angles = fit.part(sample, Excitation(slab_time=pulse.slab_time)), np.array(pulse.angles)[:, None]
    parameters = np.tile(thin.parameters, (len(angles), 1, 1))
    parameters[..., FLIP] *= angles
    present = fit.model.signals(thin.parameters, thin.offsets[0]).mean(axis=0)
    return fit.fitted(thin.model.signals(parameters, thin.offsets[0]).mean(axis=1) / angles - present)
