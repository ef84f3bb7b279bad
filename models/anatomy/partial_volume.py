"""Maps of pure tissue, by local linear regression (Asllani 2008) with Gaussian weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...messages import Message
from ..estimators.noise import neighbour_correlation
from ..numerics.resampling import FWHM_PER_SIGMA
from .blur import MAX_OFFSET
from .tissue_model import TissueModel
from .volume import Volume

KERNEL_FWHM_MM = 12.0
MIN_TISSUE_FRACTION = 0.1  # a pure-tissue map is reported only where the voxel has this much of the tissue
# A ridge penalty. Where the kernel holds almost none of a tissue, its value tends to the whole brain's.
_SHRINKAGE = 0.003
# A relative SD for the errors that residuals cannot show: wrong fractions, and variation within the kernel.
_FRACTION_ERROR = 0.1
# A ridge penalty on local changes of the ratio of white to grey matter. Errors in the fractions, which vary
# with position, would otherwise trade one tissue against the other. Chosen on a real 3D scan.
_RATIO_TIE = 0.2
# Beyond these limits the correction is not credible.
_MAX_NEGATIVE_WHITE = 0.1  # of the voxels that are mostly white matter
_MAX_RATIO_TO_GREY = 0.8  # of white matter's flow, and of the other flow; a real 3D scan has 0.3 and 0.45


@dataclass(frozen=True)
class PureTissues:
    """Partial-volume-corrected maps.

    Attributes
    ----------
    values, sd
        (X, Y, Z, 2): the estimates for pure grey and pure white matter, and their standard deviations. Both
        are 0 outside the mask.
    """

    values: np.ndarray
    sd: np.ndarray


def correct_partial_volume(cbf: np.ndarray, model: TissueModel, other_flow: float = 0.0) -> PureTissues:
    """Estimate the CBF of pure grey and white matter by local linear regression (Asllani 2008).

    ``cbf`` is the (X, Y, Z) map without smoothing. ``other_flow`` is the model's CBF for all that is neither
    tissue, from ``RegionFit``.
    """
    image = model.mask.with_data(cbf - other_flow * model.contributions[..., 2])
    pure = _local_regression(image, model.contributions[..., :2], model.mask.data, model.used * 1.0)
    return PureTissues(pure.values, np.hypot(pure.sd, _FRACTION_ERROR * pure.values))


def correct_transit_time(
    att: np.ndarray, att_sd: np.ndarray, model: TissueModel, pure_cbf: np.ndarray
) -> PureTissues:
    """Estimate the ATT of pure grey and white matter by local linear regression.

    A voxel's ATT is modelled as the flow-weighted mean of its tissues' ATTs. Voxels with more flow count
    more, since their ATT is more precise.

    Parameters
    ----------
    att, att_sd
        (X, Y, Z) ATT and its standard deviation, in seconds.
    model
        The run's forward model.
    pure_cbf
        (X, Y, Z, 2), the values from ``correct_partial_volume``.
    """
    image, mask = model.mask.with_data(att), model.mask.data
    flows = model.contributions[..., :2] * np.maximum(pure_cbf, 0) * model.used[..., None]
    total = flows.sum(axis=-1)
    pure = _local_regression(
        image, flows / (total[..., None] + 1e-9), mask, total / (total[mask].mean() + 1e-9)
    )
    # Much of the error of ATT is shared by neighbours and does not average out, so add the local mean SD.
    weights = flows**2
    both = image.with_data(np.concatenate([weights * att_sd[..., None], weights], axis=-1))
    sums = both.smoothed(KERNEL_FWHM_MM / FWHM_PER_SIGMA).data
    return PureTissues(
        pure.values, np.hypot(pure.sd, sums[..., :2] / (sums[..., 2:] + 1e-9)) * mask[..., None]
    )


def credibility_warnings(cbf: PureTissues, model: TissueModel, other_flow: float) -> list[Message]:
    """Return a warning if the corrected CBF contradicts physiology, with each sign of that; else nothing."""
    grey, white = (cbf.values[model.used & (model.fractions[..., k] > 0.5), k] for k in range(2))
    if not (len(grey) and len(white)):
        return []
    signs = []
    if (negative := np.mean(white < 0)) > _MAX_NEGATIVE_WHITE:
        signs.append(f"CBF is negative in {negative:.0%} of white matter")
    if white.mean() > _MAX_RATIO_TO_GREY * grey.mean():
        signs.append("white matter has about as much flow as grey matter, or more")
    if abs(other_flow) > _MAX_RATIO_TO_GREY * abs(grey.mean()):
        signs.append("much of the signal lies outside both tissues")
    if np.abs(model.spread.offsets).max() >= MAX_OFFSET:
        signs.append("the perfusion image lies a voxel or more from the tissue maps")
    text = (
        f"The partial-volume correction is not credible: {'; '.join(signs)}. Likely causes are a poor "
        "registration or segmentation, distortion, heavy noise, or label that is still in the arteries. "
        "Check the outlines in the report, and use cbf_gm instead of the corrected (pvc) maps and columns."
    )
    return [Message("pvc-doubtful", text)] if signs else []


def _local_regression(
    image: Volume, contributions: np.ndarray, mask: np.ndarray, weight: np.ndarray
) -> PureTissues:
    """Regress an image on two tissues' contributions in a Gaussian kernel around each voxel.

    Parameters
    ----------
    image
        The map to separate.
    contributions
        (X, Y, Z, 2) weights of grey and white matter in each voxel's value.
    mask
        The voxels that get a value.
    weight
        (X, Y, Z) relative precision of each voxel, as 1 / SD with a mean near 1; 0 to leave it out.

    Returns
    -------
    PureTissues
        The two coefficients at each voxel, with their standard errors.
    """
    design, target = (contributions * weight[..., None])[mask].astype(float), (image.data * weight)[mask]
    sigma = KERNEL_FWHM_MM / FWHM_PER_SIGMA

    def local_mean(columns: np.ndarray, sigma: float) -> np.ndarray:
        volumes = np.zeros((*mask.shape, columns.shape[1] + 1), np.float32)
        volumes[mask] = np.column_stack([columns, np.ones(len(columns))])
        sums = image.with_data(volumes).smoothed(sigma).data[mask].astype(float)
        return sums[:, :-1] / sums[:, -1:]

    # Fit the whole brain first. The local fits then estimate a change from it, with a ridge towards 0.
    overall = np.linalg.lstsq(design, target, rcond=None)[0]
    departure, products = target - design @ overall, design[:, [0, 0, 1]] * design[:, [0, 1, 1]]
    means = local_mean(np.column_stack([products, design * departure[:, None]]), sigma)
    as_matrix = [[0, 1], [1, 2]]  # arranges the three products as a symmetric 2x2 matrix
    off_ratio = np.array([-np.clip(overall[1] / (overall[0] or 1), 0, 2), 1])
    penalty = _SHRINKAGE * np.eye(2) + _RATIO_TIE * np.outer(off_ratio, off_ratio)
    inverse = np.linalg.inv(means[:, as_matrix] + penalty)
    change = (inverse @ means[:, 3:, None])[..., 0]

    # The sandwich estimate of the variance. It needs the squared kernel, a Gaussian narrower by sqrt(2).
    # ``widths`` is the effective number of independent voxels along each axis, given their correlation.
    residual = departure - (design * change).sum(axis=1)
    scatter = local_mean(products * residual[:, None] ** 2, sigma / np.sqrt(2))[:, as_matrix]
    autocorrelation = np.array(neighbour_correlation(mask, residual[:, None]))
    widths = np.maximum(
        2 * np.sqrt(np.pi) * sigma / image.spacing * (1 - autocorrelation) / (1 + autocorrelation), 1
    )
    variance = np.einsum("vij,vjk,vik->vi", inverse, scatter, inverse) / np.minimum(widths, mask.shape).prod()
    # The part that was shrunk to the whole-brain value is as uncertain as the tissue varies over the brain.
    variance += _SHRINKAGE * np.einsum("vii->vi", inverse) * change.var(axis=0)
    values, sd = np.zeros((2, *mask.shape, 2), np.float32)
    values[mask], sd[mask] = overall + change, np.sqrt(np.abs(variance))
    return PureTissues(values, sd)
