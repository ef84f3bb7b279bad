"""Dictionary matching: from coefficient images to maps of T1, T2 and proton density."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from .dictionary import B1_RANGE, B1_STEP, compressed_dictionary, relaxation_grid, tissue_prior
from .protocol import PulseTrain

# Half a step of B1 changes T2 by several percent, so each step is divided this many times by interpolation.
_B1_SUBSTEPS = 5
_NOMINAL_STEP = round(1 / B1_STEP)  # the number of the step at which B1 is 1
_MASK_THRESHOLD = 0.1  # as a fraction of the signal of bright tissue
# As in an MPRAGE at 3 T. CSF is then near its null point, and still positive.
T1W_INVERSION_TIME = 1.1  # s
T1W_REPETITION_TIME = 2.3  # s


@dataclass(frozen=True)
class TissueMaps:
    """The result of dictionary matching. All maps are 0 outside ``mask``.

    Attributes
    ----------
    t1, t2
        In seconds.
    pd
        Proton density, in the units of the data.
    mismatch
        The norm of the residual from the matched entry, as a fraction of the norm of the voxel's signal.
    mask
        The voxels that had enough signal to match.
    """

    t1: np.ndarray
    t2: np.ndarray
    pd: np.ndarray
    mismatch: np.ndarray
    mask: np.ndarray


def signal_mask(coefficients: np.ndarray) -> np.ndarray:
    """Return the mask of voxels that have more than a tenth of the signal of bright tissue."""
    amplitude = np.sqrt(sum(np.abs(image) ** 2 for image in coefficients))
    if not amplitude.any():
        return amplitude > 0
    return amplitude > _MASK_THRESHOLD * np.percentile(amplitude[amplitude > amplitude.mean()], 75)


def nearest_atoms(atoms: np.ndarray, voxels: np.ndarray, n_threads: int = 1) -> tuple[np.ndarray, ...]:
    """Find the dictionary entry (atom) that has the largest normalised inner product with each voxel.

    A voxel's coefficients are real once their common phase is removed. The best atom is then the nearest
    neighbour on the unit sphere, which a k-d tree finds without trying every atom.

    Parameters
    ----------
    atoms
        (entries, rank), real.
    voxels
        (voxels, rank), complex.
    n_threads
        Threads to use.

    Returns
    -------
    index, scale, residual : np.ndarray
        For each voxel: the best atom, the factor that scales it to the voxel, and the relative residual.
    """
    norms = np.linalg.norm(atoms, axis=1)
    unit_atoms = atoms / norms[:, None]
    real = (voxels * np.exp(-0.5j * np.angle((voxels**2).sum(axis=1, keepdims=True)))).real
    # Removing the phase leaves the sign open, so the tree holds each atom with both signs.
    tree = KDTree(np.concatenate([unit_atoms, -unit_atoms]), leafsize=32, balanced_tree=False)
    index = tree.query(real / np.linalg.norm(real, axis=1, keepdims=True), workers=n_threads)[1] % len(atoms)
    inner_product = np.abs((unit_atoms[index] * voxels).sum(axis=1))
    residual = np.sqrt(np.clip(1 - (inner_product / np.linalg.norm(voxels, axis=1)) ** 2, 0, 1))
    return index, inner_product / norms[index], residual


def _at_nominal_angles(
    voxels: np.ndarray, index: np.ndarray, atoms: np.ndarray, nominal: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """Predict the coefficients that voxels would have had at the nominal flip angles (B1 = 1).

    The flip angles change the relative signal of the tissues in a partial-volume voxel, and so the single
    entry that fits it best. The matched part of the signal is replaced by the same entry at B1 = 1. The
    residual, which reflects the mixture, goes through the linear map that best converts one dictionary to
    the other.

    Parameters
    ----------
    voxels
        (voxels, rank): the measured coefficients.
    index
        (voxels,): each voxel's best entry in ``atoms``.
    atoms, nominal
        (entries, rank): the dictionary at the voxels' B1, and at B1 = 1.
    prior
        (entries,): the weight of each entry when the linear map is fitted.

    Returns
    -------
    np.ndarray
        (voxels, rank).
    """
    weights = (np.sqrt(prior) / np.linalg.norm(nominal, axis=1))[:, None]
    mapping = np.linalg.lstsq(atoms * weights, nominal * weights, rcond=None)[0]
    matched = atoms[index]
    scales = ((voxels * matched).sum(axis=1) / (matched**2).sum(axis=1))[:, None]
    return scales * nominal[index] + (voxels - scales * matched) @ mapping


def match_maps(
    coefficients: np.ndarray,
    train: PulseTrain,
    projection: np.ndarray,
    b1: np.ndarray | None = None,
    *,
    n_threads: int = 1,
    progress: Callable[[float, float], None] = lambda done, total: None,
) -> TissueMaps:
    """Match each voxel to the dictionary that was simulated at its B1.

    Parameters
    ----------
    coefficients
        (rank, ...): complex coefficient images.
    train
        The flip angles and timing.
    projection
        (2, TRs, rank): projects a simulated signal onto the same basis as the images. The first axis is for a
        pulse train that starts from equilibrium, and for one in the steady state.
    b1
        The actual flip angle over the nominal one, shaped like one image. None or NaN means 1.
    n_threads
        Threads to use.
    progress
        Called with the number of B1 levels done, and their total.

    Returns
    -------
    TissueMaps
        Shaped like one image.
    """
    mask = signal_mask(coefficients)
    voxels = coefficients[:, mask].T
    voxel_b1 = np.ones(len(voxels)) if b1 is None else np.clip(np.nan_to_num(b1[mask], nan=1), *B1_RANGE)
    levels = np.round(voxel_b1 / B1_STEP * _B1_SUBSTEPS).astype(int)
    dictionary = cache(lambda step: compressed_dictionary(train, projection, step * B1_STEP, n_threads))
    t1, t2 = relaxation_grid()
    values = np.zeros((4, len(voxels)), np.float32)
    levels_present = np.unique(levels)
    for done, level in enumerate(levels_present, 1):
        step, substep = divmod(int(level), _B1_SUBSTEPS)
        atoms = dictionary(step)
        if substep:
            atoms = atoms + substep / _B1_SUBSTEPS * (dictionary(step + 1) - atoms)
        chosen = levels == level
        index, scale, residual = nearest_atoms(atoms, voxels[chosen], n_threads)
        if level != _NOMINAL_STEP * _B1_SUBSTEPS:
            nominal = dictionary(_NOMINAL_STEP)
            corrected = _at_nominal_angles(voxels[chosen], index, atoms, nominal, tissue_prior(t1, t2))
            index, scale, _ = nearest_atoms(nominal, corrected, n_threads)
        values[:, chosen] = t1[index], t2[index], scale, residual
        progress(done, len(levels_present))
    maps = np.zeros((4, *mask.shape), np.float32)
    maps[:, mask] = values
    return TissueMaps(maps[0], maps[1], maps[2], maps[3], mask)


def synthetic_t1w(maps: TissueMaps) -> np.ndarray:
    """Compute a T1-weighted image as the magnitude of an inversion-recovery signal, in the units of PD."""
    rate = 1 / np.where(maps.mask, maps.t1, 1)
    return maps.pd * np.abs(1 - 2 * np.exp(-T1W_INVERSION_TIME * rate) + np.exp(-T1W_REPETITION_TIME * rate))
