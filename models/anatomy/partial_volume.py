"""Partial-volume correction by local linear regression (Asllani 2008), with Gaussian weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..estimators.noise import neighbour_correlation
from ..numerics.resampling import FWHM_PER_SIGMA
from .volume import Volume

KERNEL_FWHM_MM = 12.0
MIN_TISSUE_FRACTION = 0.1  # a pure-tissue map is reported only where the voxel has this much of the tissue
# A ridge penalty. Where the kernel holds almost none of a tissue, its value tends to the whole brain's.
_SHRINKAGE = 0.003
# A relative SD for the errors that residuals cannot show: wrong fractions, and variation within the kernel.
_FRACTION_ERROR = 0.1
_INTERIOR_FRACTION = 0.9  # voxels with more brain than this are used to fit the M0 of each tissue
_MIN_INTERIOR_VOXELS = 100
_COIL_SD_MM = 12.0  # smoothing that keeps the coil's sensitivity and removes the gyri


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


def m0_contributions(m0: Volume, tissues: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the fraction (X, Y, Z, 3) of each voxel's M0 that comes from each tissue.

    CBF was divided by M0, so these are the tissues' weights in a voxel's CBF. They differ from the volume
    fractions ``tissues``, because white matter has a lower M0 than grey matter, and voxels at the brain's
    edge are partly empty. If M0 is uniform or the mask is too small, ``tissues`` is returned.
    """
    interior = mask & (tissues.sum(axis=-1) > _INTERIOR_FRACTION)
    if interior.sum() < _MIN_INTERIOR_VOXELS or not np.ptp(m0.data[mask]) > 1e-3 * m0.data[mask].max():
        return tissues

    def coil_sensitivity(densities: np.ndarray) -> np.ndarray:
        """Return the smooth ratio of the measured M0 to the M0 that these three proton densities predict."""
        measured_and_predicted = np.stack([m0.data, tissues @ densities], axis=-1) * interior[..., None]
        sums = m0.with_data(measured_and_predicted).smoothed(_COIL_SD_MM).data
        return (sums[..., 0] + 1e-6 * m0.data[interior].mean()) / (sums[..., 1] + 1e-6)

    densities = np.ones(3)
    for _ in range(2):
        unshaded = (m0.data / coil_sensitivity(densities))[interior]
        densities = np.linalg.lstsq(tissues[interior], unshaded, rcond=None)[0].clip(0.5, 1.5)
    relative = np.clip(m0.data / coil_sensitivity(densities), 0.5, 2)
    return tissues * densities / relative[..., None]


def correct_partial_volume(cbf: Volume, tissues: np.ndarray, mask: np.ndarray) -> PureTissues:
    """Estimate the CBF of pure grey and white matter by local linear regression (Asllani 2008).

    A voxel's CBF is modelled as the sum of each tissue's weight in ``tissues`` (X, Y, Z, 3) times that
    tissue's CBF. CSF has no flow.
    """
    pure = _local_regression(cbf, tissues[..., :2], mask, np.ones(mask.shape))
    return PureTissues(pure.values, np.hypot(pure.sd, _FRACTION_ERROR * pure.values))


def correct_transit_time(
    att: Volume, att_sd: np.ndarray, tissues: np.ndarray, pure_cbf: np.ndarray, mask: np.ndarray
) -> PureTissues:
    """Estimate the ATT of pure grey and white matter by local linear regression.

    A voxel's ATT is modelled as the flow-weighted mean of its tissues' ATTs. Voxels with more flow count
    more, since their ATT is more precise.

    Parameters
    ----------
    att, att_sd
        (X, Y, Z) ATT and its standard deviation, in seconds.
    tissues
        (X, Y, Z, 3) weights of grey matter, white matter and CSF.
    pure_cbf
        (X, Y, Z, 2), the values from ``correct_partial_volume``.
    mask
        The brain mask.
    """
    flows = tissues[..., :2] * np.maximum(pure_cbf, 0) * mask[..., None]
    total = flows.sum(axis=-1)
    pure = _local_regression(
        att, flows / (total[..., None] + 1e-9), mask, total / (total[mask].mean() + 1e-9)
    )
    # Much of the error of ATT is shared by neighbours and does not average out, so add the local mean SD.
    weights = flows**2
    both = att.with_data(np.concatenate([weights * att_sd[..., None], weights], axis=-1))
    sums = both.smoothed(KERNEL_FWHM_MM / FWHM_PER_SIGMA).data
    return PureTissues(
        pure.values, np.hypot(pure.sd, sums[..., :2] / (sums[..., 2:] + 1e-9)) * mask[..., None]
    )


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
        The voxels to use.
    weight
        (X, Y, Z) relative precision of each voxel, as 1 / SD with a mean near 1.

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
    inverse = np.linalg.inv(means[:, as_matrix] + _SHRINKAGE * np.eye(2))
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
