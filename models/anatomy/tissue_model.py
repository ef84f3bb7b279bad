"""The forward model of partial volume: the CBF map that given flows in grey and white matter produce.

    CBF = sum over tissues of gain x PointSpread(fraction x flow)  +  other flow x (1 - seen tissue)

The *gain* is the tissue's M0 over the M0 that the voxel was divided by. The *other flow* is one number for
all that is neither tissue. It takes up arteries in the sulci, and signal that the point-spread function does
not explain. Both the maps and the regional values are fits of this model.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from .blur import PointSpread
from .volume import Volume

_MIN_SEGMENTED_FRACTION = 0.5  # a voxel with less of the three tissues is in a lesion mask, or outside
_INTERIOR_FRACTION = 0.9  # voxels with more brain than this are used to fit the M0 of each tissue
_MIN_INTERIOR_VOXELS = 100
_COIL_SD_MM = 12.0  # smoothing that keeps the coil's sensitivity and removes the gyri


@dataclass(frozen=True, eq=False)
class TissueModel:
    """How each tissue contributes to the CBF of each voxel.

    Attributes
    ----------
    mask
        The brain mask.
    used
        (X, Y, Z) booleans: the voxels of the mask to which the model applies.
    fractions
        (X, Y, Z, 2) fractions of grey and white matter, without blur.
    spread
        The blur and the offset of the ASL images.
    gains
        (X, Y, Z, 2) M0 of each tissue, over the M0 that the voxel's CBF was divided by.
    contributions
        (X, Y, Z, 3) weights of grey matter, white matter and everything else in a voxel's CBF.
    """

    mask: Volume
    used: np.ndarray
    fractions: np.ndarray
    spread: PointSpread
    gains: np.ndarray
    contributions: np.ndarray

    @classmethod
    def build(
        cls,
        mask: Volume,
        tissues: np.ndarray,
        spread: PointSpread | None = None,
        m0: np.ndarray | None = None,
        csf_m0: float | None = None,
    ) -> Self:
        """Build the model of one run.

        Parameters
        ----------
        mask
            The brain mask.
        tissues
            (X, Y, Z, 3) fractions of grey matter, white matter and CSF.
        spread
            By default no blur and no offset.
        m0, csf_m0
            The (X, Y, Z) M0 that CBF was divided by, and the M0 of CSF over that of grey matter in it.
            Without either, M0 is taken to be the same in all tissues.
        """
        spread, tissues = spread or PointSpread(), tissues.astype(np.float32)
        seen, gains = spread.apply(tissues), np.ones((*mask.shape, 2), np.float32)
        if m0 is not None and csf_m0 is not None:
            # CSF has a long T2, so it stays sharp during the echo train that blurs the tissues.
            csf = PointSpread(offsets=spread.offsets).apply(tissues[..., 2])
            design = np.stack([seen[..., 0] + csf_m0 * csf, seen[..., 1]], axis=-1)
            gains *= _m0_gains(
                mask.with_data(m0), design, mask.data & (seen.sum(axis=-1) > _INTERIOR_FRACTION)
            )
        other = 1 - seen[..., :2].sum(axis=-1, keepdims=True)
        contributions = np.concatenate([gains * seen[..., :2], other], axis=-1)
        used = mask.data & (tissues.sum(axis=-1) >= _MIN_SEGMENTED_FRACTION)
        return cls(mask, used, tissues[..., :2], spread, gains, contributions)


def _m0_gains(m0: Volume, design: np.ndarray, interior: np.ndarray) -> np.ndarray:
    """Return the (X, Y, Z, 2) M0 of pure grey and white matter over each voxel's M0.

    ``m0`` is regressed on the (X, Y, Z, 2) ``design`` in the voxels of ``interior``. The columns are grey
    matter with CSF at its predicted brightness, and white matter. A coefficient of its own for CSF would be
    wrong by a third, because of small errors in the blur, and atrophy would then look like higher flow.
    """
    if interior.sum() < _MIN_INTERIOR_VOXELS:
        return np.ones(2)

    def without_coil(densities: np.ndarray) -> np.ndarray:
        """Divide M0 by its smooth ratio to the M0 that these two proton densities predict."""
        measured_and_predicted = np.stack([m0.data, design @ densities], axis=-1) * interior[..., None]
        sums = m0.with_data(measured_and_predicted).smoothed(_COIL_SD_MM).data
        return m0.data * (sums[..., 1] + 1e-6) / (sums[..., 0] + 1e-6 * m0.data[interior].mean())

    densities = np.ones(2)
    for _ in range(2):
        fitted = np.linalg.lstsq(design[interior], without_coil(densities)[interior], rcond=None)[0]
        densities = fitted.clip(0.5, 1.5)
    return densities / np.clip(without_coil(densities), 0.5, 2)[..., None]
