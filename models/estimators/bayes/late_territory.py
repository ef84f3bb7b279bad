"""Finds a late territory that its arteries disguise as an early one, as in moyamoya disease.

With a long label, late tissue behind an artery gives nearly the curve of early tissue, so the voxelwise fit
underestimates its ATT. But the two differ in space. Tissue signal is smooth, whereas arterial signal comes in
bright spots (the *arterial transit artefact*). So the differences between voxels and their surroundings, the
*detail*, show when the arteries fill, and the tissue must fill later.

That gives a second reading of each territory's ATT. Where it is clearly too late, ``posterior`` uses it as
the prior on ATT, and the run gets a warning. Any other scan is left unchanged.

Shapes are written with A trial ATTs and N regions. Unless stated, the constants were tuned on simulated heads
with and without collateral flow, and checked on two real scans of one healthy brain.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ....messages import Message
from ...numerics.smoothing import gaussian
from ...quality.regions import has_both_hemispheres, territories
from ...scan.physiology import brain_length
from ..contract import Diagnostic, FitInput
from ..spatial.predictors import WIDE, Windows
from .likelihood import ScanLikelihood

LATE_TERRITORY = "desc-lateterritory_mask"
# The SD of ATT about the late reading, in seconds. The arteries' lead over the tissue is not measured.
LATE_READING_SD = 0.4
_ARTERIAL_ARRIVAL = 2 / 3  # as a fraction of the tissue's ATT
# The mean arterial signal is at most this many SDs of its detail. An exponential distribution has 1, and the
# readout's blur raises that. Healthy tissue, misread as late tissue plus arteries, has about 3.
_MAX_MEAN_PER_SD = 1.6
# The relative error of the curves' shapes. Pulsation and dispersion distort all of a region's voxels alike,
# so averaging does not reduce it.
_SHAPE_ERROR = 0.07
_MAX_EFFECTIVE_VOXELS = 500  # other errors of the model are regional too, so more voxels add little
_MIN_LATENESS = 0.4  # seconds; healthy hemispheres differed by up to 0.15 s, or 0.4 s in scans of one repeat
_MIN_DISAGREEMENT = 0.15  # seconds; if the voxelwise fit is this close, it has already seen the delay
_WINDOW_SD = 10.0  # mm, of the window that outlines a late territory; it spans several sulci
# The prior probability that a voxel is late: in a late territory, and in the rest of its hemisphere.
_PRIOR_INSIDE, _PRIOR_OUTSIDE = 0.95, 0.3
_OUTLIER_LIKELIHOOD = 0.02  # of a window that fits neither reading, as at an artefact


@dataclass(frozen=True)
class LateTerritory:
    """Where the arteries show that label arrives later than the voxelwise fit says.

    Attributes
    ----------
    sides
        ``left``, ``right`` or both.
    probability
        (V,) probability that a voxel belongs to a late territory.
    att, voxelwise_att
        (V,) seconds: the territory's reading from its arteries, and the first fit's ATT.
    """

    sides: tuple[str, ...]
    probability: np.ndarray
    att: np.ndarray
    voxelwise_att: np.ndarray


def find_late_territory(
    data: FitInput, likelihood: ScanLikelihood, windows: Windows | None, att: np.ndarray, flow: np.ndarray
) -> LateTerritory | None:
    """Test the territory of each internal carotid artery, and outline those that are late.

    The posterior territory is not tested, because its arteries fill late in health too.

    Parameters
    ----------
    data, likelihood, windows
        The scan, its likelihood on the ATT grid, and the windows of its spatial priors.
    att, flow
        (V,) posterior means of the voxelwise fit.

    Returns
    -------
    LateTerritory or None
        None if no territory is late, or if the test does not apply: it needs an arterial term, spatial
        priors, and both hemispheres of a human brain in a known orientation.
    """
    if windows is None or data.affine is None or not likelihood.grid.fits_arteries:
        return None
    is_human = data.physiology.is_whole_human_brain(brain_length(data.mask, data.voxel_size))
    if not is_human or not has_both_hemispheres(data.mask, data.affine):
        return None
    is_left, by_name = territories(data.mask, data.affine)
    hemispheres = np.array([is_left, ~is_left])
    regions = hemispheres & ~by_name["posterior"]
    if not regions.any(axis=1).all():
        return None

    pattern = _ArterialPattern(likelihood, windows)
    posterior = pattern.in_regions(regions)
    # The pattern often allows an early ATT too, but that is what the voxelwise fit has said already. So the
    # second reading is the upper quartile.
    lower_limit, reading = np.array(
        [np.interp((0.05, 0.75), row.cumsum(), pattern.att) for row in posterior]
    ).T
    weights = regions * (pattern.weights * np.maximum(flow, 1e-6))
    voxelwise = weights @ att / weights.sum(axis=1)
    # The other hemisphere shares the errors of the model, so it is the best reference.
    reference = np.maximum(reading, voxelwise)[::-1]
    is_late = (reading - reference > _MIN_LATENESS) & (reading - voxelwise > _MIN_DISAGREEMENT)
    # Disease on both sides needs stronger evidence: a 95% lower limit far above the voxelwise fit.
    is_late |= lower_limit - voxelwise > _MIN_LATENESS
    reference = np.minimum(reference, voxelwise)
    if not is_late.any():
        return None

    # Those territories are only geometric. Each place in the hemisphere chooses between the two readings.
    local = pattern.in_windows()
    probability = np.zeros(len(att))
    for n in np.flatnonzero(is_late):
        if_late, if_not = (
            local @ np.exp(-0.5 * ((pattern.att - mean) / LATE_READING_SD) ** 2) + _OUTLIER_LIKELIHOOD
            for mean in (reading[n], reference[n])
        )
        prior = np.where(regions[n], _PRIOR_INSIDE, _PRIOR_OUTSIDE) * hemispheres[n]
        probability += prior * if_late / (prior * if_late + (1 - prior) * if_not)
    if not (probability > 0.5).any():
        return None
    return LateTerritory(
        tuple(np.compress(is_late, ("left", "right")).tolist()), probability, reading @ hemispheres, att
    )


def describe_late_territory(late: LateTerritory, att: np.ndarray) -> tuple[dict[str, Diagnostic], Message]:
    """Return a late territory's mask, and a warning with both readings, given the final (V,) ATT."""
    inside = late.probability > 0.5
    where = f"the {late.sides[0]} carotid territory" if len(late.sides) == 1 else "both carotid territories"
    early_reading, late_reading = np.median(late.voxelwise_att[inside]), np.median(att[inside])
    text = (
        f"Label seems to arrive late in {where}, as with collateral flow ({inside.mean():.0%} of the "
        f"brain; see {LATE_TERRITORY}). The voxels' curves alone give a median ATT of {early_reading:.1f} s "
        f"there, but spots of arterial signal persist at long delays, which implies {late_reading:.1f} s. "
        "The maps use the later reading. ATT there may be longer still, and CBF may be up to a fifth too "
        "low, which exaggerates any asymmetry. Look for the spots in the difference images. A scan with "
        "vascular crushing would remove the ambiguity."
    )
    description = "Voxels whose ATT rests on the timing of their territory's arterial signal."
    return {LATE_TERRITORY: Diagnostic(inside, description)}, Message("late-territory", text)


class _ArterialPattern:
    """The posterior of a region's ATT, from the detail of its signal, under a uniform prior.

    At the right ATT, the detail is a sum of the tissue curve and the arterial curve, and the mean arterial
    signal is neither negative nor far above what its spots suggest. The shape of the region's mean curve is
    not used otherwise, because it fits early and late tissue equally well.

    Attributes
    ----------
    att, weights
        The (A,) trial ATTs in seconds, and the (V,) weight of each voxel in a region.
    """

    def __init__(self, likelihood: ScanLikelihood, windows: Windows) -> None:
        grid, curves, self._windows = likelihood.grid, likelihood.grid.curves, windows
        trials = np.s_[:: max(len(grid.att) // 30, 1)]
        self.att = grid.att[trials].astype(float)
        self._variance = 1 / likelihood.precision[:, 0]
        # These are the weights for a variance, limited so that a few precise voxels cannot dominate.
        self.weights = (1 + self._variance / np.median(self._variance)) ** -2.0
        total = windows.neighbour_sum(self.weights, WIDE) + 1e-9
        around = [windows.neighbour_sum(self.weights * column, WIDE) / total for column in grid.signal.T]
        detail = grid.signal - np.array(around, np.float32).T
        noise = self._variance * (1 - 2 * windows.centre_covariance[WIDE] + windows.covariance[WIDE, WIDE])

        # By voxel and ATT: the detail's squares along both curves, less the noise, and the arterial signal.
        self._terms = np.empty((len(detail), 3, len(self.att)), np.float32)
        tables = grid.tabulate(curves.model, grid.representatives).tissue[:, trials]
        for voxels, table in zip(grid.groups, tables, strict=True):
            at = curves.readouts(
                curves.offsets[voxels[0]], None if grid.bolus is None else grid.bolus[voxels[0]]
            )
            artery = curves.model.artery(at, _ARTERIAL_ARRIVAL * self.att[:, None]) * grid.sqrt_weights
            tissue = _unit_vectors(table)
            artery = _unit_vectors(artery - tissue * (artery * tissue).sum(axis=1, keepdims=True))
            for n, unit in enumerate((tissue, artery)):
                expected = noise[voxels, None] * (unit**2).sum(axis=1)
                self._terms[voxels, n] = (detail[voxels] @ unit.T) ** 2 - expected
            self._terms[voxels, 2] = grid.signal[voxels] @ artery.T

    def in_regions(self, regions: np.ndarray) -> np.ndarray:
        """Return the (N, A) posterior probabilities of ATT in (N, V) boolean regions."""
        members = regions.astype(np.float32)
        return self._posterior(lambda values: np.tensordot(members, values, 1))

    def in_windows(self) -> np.ndarray:
        """Return the (V, A) posterior probabilities of ATT in a Gaussian window around each voxel."""
        mask, sigmas = self._windows.mask, _WINDOW_SD / np.array(self._windows.voxel_size)

        def window_sum(values: np.ndarray) -> np.ndarray:
            volume = np.zeros(mask.shape, np.float32)
            volume[mask] = values
            return gaussian(volume, sigmas)[mask]

        voxels_in_window = np.prod(np.sqrt(2 * np.pi) * sigmas)
        return self._posterior(lambda values: voxels_in_window * np.apply_along_axis(window_sum, 0, values))

    def _posterior(self, total: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Compute (N, A) probabilities. ``total`` sums (V, ...) values over each of the N regions."""
        weight = total(self.weights)
        means = total(self._terms * self.weights[:, None, None]) / weight[:, None, None]
        tissue_square, artery_square, artery_mean = means.swapaxes(0, 1).astype(float)
        variance = (total(self._variance * self.weights) / weight)[:, None]
        n_voxels = (weight**2 / total(self.weights**2))[:, None]
        # Two standard errors are taken off, so that noise does not pass for spots.
        spot_sd = np.sqrt(np.maximum(artery_square - 2 * variance * np.sqrt(2 / n_voxels), 0))
        excess = artery_mean - np.clip(artery_mean, 0, _MAX_MEAN_PER_SD * spot_sd)
        explained = tissue_square + artery_square
        error = variance / np.minimum(n_voxels, _MAX_EFFECTIVE_VOXELS)
        error = error + _SHAPE_ERROR**2 * np.maximum(explained.max(axis=1, keepdims=True), 0)
        return special.softmax((explained - excess**2) / (2 * error), axis=1)


def _unit_vectors(curves: np.ndarray) -> np.ndarray:
    """Scale (A, K) curves to a length of 1. A curve that no readout sees stays near 0."""
    squares = (curves**2).sum(axis=1, keepdims=True)
    return (curves / np.sqrt(squares + 1e-4 * squares.max() + 1e-30)).astype(np.float32)
