"""Smoothing M0, and dividing difference images by it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...errors import InputError
from ...messages import Message
from ..kinetics.consensus import consensus_curve
from ..kinetics.model import CBF_PER_FLOW
from ..numerics.resampling import FWHM_PER_SIGMA
from ..numerics.smoothing import masked_gaussian
from ..preprocessing.masking import dark_tissue
from ..scan.acquisition import Acquisition
from ..scan.constants import Constants
from ..scan.physiology import REFERENCE_CBF
from .hypotheses import Findings

_MIN_M0 = 0.1  # fraction of the brain's median; dividing by less would amplify noise too much
_MIN_USABLE_FRACTION = 0.98  # of the brain's voxels; with fewer above _MIN_M0, the note becomes a warning
_MIN_EDGE_SIGMA = 0.7  # voxels; carries the interior's level out to the edge of the mask


def smooth_m0(m0: np.ndarray, mask: np.ndarray, voxel_size: tuple[float, ...], fwhm: float) -> np.ndarray:
    """Smooth M0 with a Gaussian inside the mask. A dark lesion is smoothed separately from the rest.

    Parameters
    ----------
    m0, mask
        (X, Y, Z) image and boolean brain mask.
    voxel_size, fwhm
        In mm. A FWHM of 0 only applies the mask.

    Returns
    -------
    numpy.ndarray
        (X, Y, Z), with 0 outside the mask and where M0 is almost 0.
    """
    if fwhm == 0:
        return m0 * mask
    sigmas = fwhm / FWHM_PER_SIGMA / np.array(voxel_size)
    mask = mask & (m0 > _MIN_M0 * np.median(m0[mask]))
    lesion = dark_tissue(m0, mask, voxel_size)
    rest = _smooth_region(m0, mask & ~lesion, sigmas)
    return rest + _smooth_region(m0, lesion, sigmas) if lesion.any() else rest


def _smooth_region(m0: np.ndarray, region: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Smooth one region, after raising its edge to the level of the tissue just inside.

    Edge voxels are partly empty, and dividing by them would give the CBF map a bright rim.
    """
    interior = ndimage.binary_erosion(region, border_value=1)
    extended = masked_gaussian(m0, interior, np.maximum(sigmas, _MIN_EDGE_SIGMA))
    return masked_gaussian(np.where(interior, m0, np.maximum(m0, extended)), region, sigmas) * region


def floor_m0(m0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the brain's (V,) M0 with a lower bound applied, and which voxels were above that bound."""
    floor = _MIN_M0 * np.median(m0)
    if not floor > 0:
        raise InputError("M0 is 0 in most of the brain. Check that the M0 scan covers the ASL slices.")
    return np.maximum(m0, floor), m0 >= floor


def nominal_m0(differences: np.ndarray, timing: Acquisition, constants: Constants) -> float:
    """Return the uniform M0 that gives the median voxel of (V, M) differences the reference CBF.

    It serves a run that has no M0. The kinetic model is slightly non-linear in flow, so even a fit of
    relative CBF needs numbers of the right size.
    """
    curve = np.nan_to_num(consensus_curve(timing, constants.t1_blood), posinf=0.5)
    expected = 2 * timing.scheme.efficiency(constants) * REFERENCE_CBF / CBF_PER_FLOW * np.abs(curve).mean()
    measured = np.median(np.abs(differences.mean(axis=1)))
    return float(constants.partition_coefficient * measured / expected) or 1.0


def divide_by_m0(
    differences: np.ndarray, m0: np.ndarray | None, timing: Acquisition, constants: Constants
) -> tuple[np.ndarray, Findings]:
    """Turn differences into fractions of the M0 of blood, in place.

    Parameters
    ----------
    differences
        (V, M) control minus label in scanner units. They are set to 0 where M0 is too small to divide by.
    m0
        (V,) equilibrium M0 of tissue; None to use ``nominal_m0``.
    timing, constants
        The timing table of the differences, and the constants that hold the partition coefficient.

    Returns
    -------
    m0, findings
        The (V,) M0 of tissue that was used, and a message about any voxels that were set to 0.
    """
    if m0 is None:
        m0 = np.full(len(differences), nominal_m0(differences, timing, constants))
    (m0, usable), findings = floor_m0(m0), Findings()
    if not usable.all():
        text = (
            f"In {(~usable).sum()} of the brain's {usable.size} voxels, M0 is under {_MIN_M0:.0%} of its "
            "median. That is too small to divide by, so the perfusion signal there was set to 0. If they are "
            "many, check the brain mask and the coverage of the M0 scan in the report."
        )
        messages = findings.warnings if usable.mean() < _MIN_USABLE_FRACTION else findings.notes
        messages.append(Message("m0-near-zero", text))
    differences *= (usable * constants.partition_coefficient / m0)[:, None]
    return m0, findings
