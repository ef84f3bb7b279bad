"""A user's own transform between an ASL run and its T1w, from ITK, ANTs or FSL's FLIRT."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..bids.names import entities
from ..io.images import Header
from ..io.tables import parse_number
from ..io.text import read_text
from ..io.transforms import TEXT_SIGNATURE, is_binary, read_itk_affine

_OF_THE_TRANSFORM = ("from", "to", "mode", "desc")
_MOST_SCALING = 0.1  # an affine fit of one head to itself changes no length by more


def transform_for(image: Path, files: Sequence[Path]) -> Path | None:
    """The file whose name has the most of this run's entities, and none of another's."""
    own = entities(image).items()
    named = {
        path: {pair for pair in entities(path).items() if pair[0] not in _OF_THE_TRANSFORM}
        if path.name.startswith("sub-")
        else set()
        for path in files
    }
    fitting = sorted((path for path in named if named[path] <= own), key=lambda path: -len(named[path]))
    if len(fitting) > 1 and len(named[fitting[0]]) == len(named[fitting[1]]):
        raise InputError(
            f"--asl-to-t1w has {fitting[0]} and {fitting[1]}, which both apply to {image.name}. Start each "
            "file's name with its run's: sub-01_run-1_..."
        )
    return fitting[0] if fitting else None


def read_asl_to_t1w(path: Path, asl: Header, t1w: Header) -> np.ndarray:
    """The matrix from the ASL's world points to the T1w's.

    The file brings images from the ASL to the T1w, unless its name has ``from-T1w``.
    """
    backward = "from-t1w" in path.name.lower()
    source, target = (t1w, asl) if backward else (asl, t1w)
    matrix, is_flirt = read_rigid(path)
    if is_flirt:
        matrix = np.linalg.inv(_to_flirt(target)) @ matrix @ _to_flirt(source)
    return np.linalg.inv(matrix) if backward else matrix


def read_rigid(path: Path) -> tuple[np.ndarray, bool]:
    """The matrix from the moved image's points to the fixed one's, and whether those are FLIRT's."""
    lines = [] if is_binary(path) else [line.strip() for line in read_text(path).splitlines() if line.strip()]
    is_flirt = bool(lines) and not lines[0].startswith(TEXT_SIGNATURE)
    if is_flirt:
        rows = [line.replace(",", " ").split() for line in lines if not line.startswith("#")]
        matrix = np.array([parse_number(word) for row in rows for word in row], float)
        if [len(row) for row in rows] != [4] * 4 or not np.allclose(matrix[12:], [0, 0, 0, 1]):
            raise InputError(f"{path}: neither an ITK transform, nor FLIRT's four rows of four numbers.")
        matrix = matrix.reshape(4, 4)
    else:
        matrix = read_itk_affine(path)
    sizes = np.linalg.svd(np.nan_to_num(matrix[:3, :3]), compute_uv=False)
    if not np.isfinite(matrix).all() or np.abs(sizes - 1).max() > _MOST_SCALING or np.linalg.det(matrix) < 0:
        raise InputError(f"{path}: it mirrors, scales or lacks a number. Give a rigid transform.")
    return (matrix if is_flirt else np.linalg.inv(matrix)), is_flirt


def _to_flirt(image: Header) -> np.ndarray:
    """From the world to FLIRT's coordinates: voxels times their size, with a left-handed first axis."""
    scaled = np.diag([*np.linalg.norm(image.affine[:3, :3], axis=0), 1])
    if np.linalg.det(image.affine) > 0:
        scaled[0] = scaled[0, 0] * np.array([-1, 0, 0, image.shape[0] - 1])
    return scaled @ np.linalg.inv(image.affine)
