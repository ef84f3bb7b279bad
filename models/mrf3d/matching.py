"""From subspace coefficients to T1, T2 and proton density."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from .dictionary import B1_RANGE, B1_STEP, compressed_dictionary, relaxation_grid, tissue_prior
from .sequence import PulseTrain

# Half a step of B1 moves T2 by several percent, so dictionaries are interpolated between the steps.
_B1_SUBSTEPS = 5
_NOMINAL_STEP = round(1 / B1_STEP)
_SIGNAL_FLOOR = 0.1


@dataclass(frozen=True)
class TissueMaps:
    """Seconds, seconds and the data's units; all 0 outside ``mask``.

    ``mismatch`` is the fraction of a voxel's signal that its dictionary entry leaves unexplained.
    """

    t1: np.ndarray
    t2: np.ndarray
    pd: np.ndarray
    mismatch: np.ndarray
    mask: np.ndarray


def signal_mask(coefficients: np.ndarray) -> np.ndarray:
    """Voxels with more than a tenth of the signal of bright tissue."""
    amplitude = np.sqrt(sum(np.abs(image) ** 2 for image in coefficients))
    if not amplitude.any():
        return amplitude > 0
    return amplitude > _SIGNAL_FLOOR * np.percentile(amplitude[amplitude > amplitude.mean()], 75)


def nearest_atoms(atoms: np.ndarray, voxels: np.ndarray, n_threads: int = 1) -> tuple[np.ndarray, ...]:
    """For complex voxels (n, rank): the best real atom's index, its scale, and the relative residual.

    With its common phase removed a voxel is real, and the largest inner product is then the nearest
    neighbour on the unit sphere, which a tree finds without trying every atom.
    """
    norms = np.linalg.norm(atoms, axis=1)
    units = atoms / norms[:, None]
    real = (voxels * np.exp(-0.5j * np.angle((voxels**2).sum(axis=1, keepdims=True)))).real
    tree = KDTree(np.concatenate([units, -units]), leafsize=32, balanced_tree=False)
    index = tree.query(real / np.linalg.norm(real, axis=1, keepdims=True), workers=n_threads)[1] % len(atoms)
    along = np.abs((units[index] * voxels).sum(axis=1))
    residual = np.sqrt(np.clip(1 - (along / np.linalg.norm(voxels, axis=1)) ** 2, 0, 1))
    return index, along / norms[index], residual


def _at_nominal_angles(
    voxels: np.ndarray, index: np.ndarray, atoms: np.ndarray, nominal: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """The coefficients that voxels matched to ``atoms[index]`` would have at nominal flip angles.

    Flip angles set how much each tissue in a mixed voxel counts, and so which one entry fits it best. The
    match's residual is the sign of a mixture, and a linear map carries that over as it does each tissue.
    """
    weights = (np.sqrt(prior) / np.linalg.norm(nominal, axis=1))[:, None]
    mapping = np.linalg.lstsq(atoms * weights, nominal * weights, rcond=None)[0]
    matched = atoms[index]
    amounts = ((voxels * matched).sum(axis=1) / (matched**2).sum(axis=1))[:, None]
    return amounts * nominal[index] + (voxels - amounts * matched) @ mapping


def match_maps(
    coefficients: np.ndarray,
    train: PulseTrain,
    projection: np.ndarray,
    b1: np.ndarray | None = None,
    *,
    n_threads: int = 1,
    progress: Callable[[float, float], None] = lambda done, total: None,
) -> TissueMaps:
    """Match coefficient images (rank, ...), each voxel in the dictionary of its relative flip angle.

    Where ``b1`` is NaN, or without it, flip angles are nominal.
    """
    mask = signal_mask(coefficients)
    voxels = coefficients[:, mask].T
    relative = np.ones(len(voxels)) if b1 is None else np.clip(np.nan_to_num(b1[mask], nan=1), *B1_RANGE)
    levels = np.round(relative / B1_STEP * _B1_SUBSTEPS).astype(int)
    dictionary = cache(lambda step: compressed_dictionary(train, projection, step * B1_STEP, n_threads))
    t1, t2 = relaxation_grid()
    values = np.zeros((4, len(voxels)), np.float32)
    present = np.unique(levels)
    for done, level in enumerate(present, 1):
        step, part = divmod(int(level), _B1_SUBSTEPS)
        atoms = dictionary(step)
        if part:
            atoms = atoms + part / _B1_SUBSTEPS * (dictionary(step + 1) - atoms)
        chosen = levels == level
        index, scale, residual = nearest_atoms(atoms, voxels[chosen], n_threads)
        if level != _NOMINAL_STEP * _B1_SUBSTEPS:
            nominal = dictionary(_NOMINAL_STEP)
            moved = _at_nominal_angles(voxels[chosen], index, atoms, nominal, tissue_prior(t1, t2))
            index, scale, _ = nearest_atoms(nominal, moved, n_threads)
        values[:, chosen] = t1[index], t2[index], scale, residual
        progress(done, len(present))
    maps = np.zeros((4, *mask.shape), np.float32)
    maps[:, mask] = values
    return TissueMaps(maps[0], maps[1], maps[2], maps[3], mask)
