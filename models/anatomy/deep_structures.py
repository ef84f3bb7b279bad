"""The deep nuclei and the ventricles' walls, where brightness alone names the wrong tissue.

The thalamus and putamen are grey matter with enough myelin to be halfway to white. A voxel that is half
white matter and half ventricle is just as bright as cortex. The template tells where each happens.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .volume import Volume

# Ellipsoids that loosely hold each nucleus of one side: centre and radii in the template's mm, and the
# template's grey-matter fraction at the nucleus' edge, which is about half of that just inside.
_NUCLEI = (
    ((11, -19, 8), (15, 19, 12), 0.25),  # thalamus
    ((22, 8, 1), (9, 11, 13), 0.35),  # putamen, front
    ((28, -6, 3), (7, 14, 13), 0.3),  # putamen, back
    ((13, 12, 8), (9, 12, 14), 0.5),  # caudate
    ((16, -4, 21), (6, 14, 6), 0.5),
)
_FOURTH_VENTRICLE = (0, -43, -30), (12, 9, 17)
# The block that holds them and the ventricles.
_LOW, _HIGH = (-44, -76, -52), (44, 42, 40)
_WALL_MM = 6.0  # from the template's ventricles; it allows for what registration leaves
# A voxel among which there is less of a tissue than this is not taken to hold any.
_PRESENT = 0.1


def deep_priors(tissues: Volume) -> Volume:
    """From the template's tissues, two weights from 0 to 1: of being a nucleus, and a ventricle's wall."""
    points = tissues.points()
    block = tissues.cropped(tissues.box(np.abs(points - np.clip(points, _LOW, _HIGH)).max(axis=-1) == 0))
    points, grey, csf = block.points(), block.data[..., 0], block.data[..., 2]
    points[..., 0] = np.abs(points[..., 0])
    nuclei = np.zeros(block.shape)
    for centre, radii, edge in _NUCLEI:
        within = np.clip(6 * (1.05 - np.linalg.norm((points - centre) / radii, axis=-1)), 0, 1)
        nuclei = np.maximum(nuclei, within * np.clip(0.5 + (grey - edge) / 0.2, 0, 1))

    ventricles = lateral_ventricles(block)
    centre, radii = _FOURTH_VENTRICLE
    ventricles |= (csf > 0.6) & (np.linalg.norm((points - centre) / radii, axis=-1) < 1)
    near = np.clip((_WALL_MM - block.holding(ventricles).distance(_WALL_MM)) / 2, 0, 1)
    # The template has the same false rim of grey matter; what is real is thicker.
    thick = np.clip((ndimage.grey_opening(grey, 2) - 0.5) / 0.3, 0, 1)
    return block.holding(np.stack([nuclei, near * (1 - thick)], axis=-1).astype(np.float32))


def lateral_ventricles(tissues: Volume) -> np.ndarray:
    """A mask of their bodies, from the template's tissues."""
    points = tissues.points()
    deep = (points == np.clip(points, _LOW, _HIGH)).all(axis=-1)
    pieces, _ = ndimage.label(
        deep & (tissues.data[..., 2] > 0.6) & (np.abs(points[..., 0]) > 2) & (points[..., 2] > 4)
    )
    return np.isin(pieces, 1 + np.argsort(np.bincount(pieces.ravel())[1:])[-2:])


def mend_deep_tissues(fractions: Volume, priors: Volume, levels: np.ndarray) -> None:
    """Put right, in place, fractions (X, Y, Z, 3) of grey matter, white matter and CSF.

    ``priors`` are ``deep_priors`` in the subject's world, and ``levels`` the three tissues' intensities.
    """
    corners = priors.points(priors.data.max(axis=-1) > 0)
    block = fractions.cropped(fractions.box_around(corners))
    nuclei, walls = np.moveaxis(priors.on(block).data, -1, 0)
    around = np.clip(block.smoothed(1.2).data / _PRESENT, 0, 1)
    grey, white, csf = np.moveaxis(block.data, -1, 0)

    # The choroid plexus, which has no white matter beside it, stays grey.
    mixed = grey * walls * around[..., 1] * around[..., 2]
    white_share = (levels[0] - levels[2]) / (levels[1] - levels[2])
    grey -= mixed
    white += mixed * white_share
    csf += mixed * (1 - white_share)

    # What is every bit as bright as white matter is the capsule beside the nucleus.
    pale = white * nuclei * around[..., 0]
    grey += pale
    white -= pale
