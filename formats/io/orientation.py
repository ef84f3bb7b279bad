"""Compare the two voxel-to-world matrices of a NIfTI header, its sform and its qform."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import nibabel as nib
import numpy as np

from ...errors import InputError
from ...messages import Message
from .images import read_nifti_header

_MAX_OFFSET_VOXELS = 1.0  # at the image's corners; rounding gives under a tenth of this
_MIN_AXIS_COSINE = 0.7  # no registration turns a head by over 45 degrees


def form_messages(paths: Iterable[Path]) -> tuple[list[Message], list[Message]]:
    """Return the warnings and the notes on images whose sform and qform disagree. The sform is always used.

    A registration tool may move the sform alone, and then gives it another code. That gets only a note. An
    image that cannot be read is skipped, since loading it reports the cause.
    """
    warnings, notes = [], []
    for path in dict.fromkeys(paths):
        try:
            difference, is_registration = _compare(path)
        except (InputError, ValueError):
            continue
        finding = f"{path.name}: its sform and its qform {difference}. The sform was used."
        if is_registration:
            notes.append(Message("header-registered", finding))
        elif difference:
            text = (
                f"{finding} If the qform is the right one, this image is misplaced against the others, and "
                "values may be reported on the wrong side. Convert the image again, or copy the right matrix "
                "over the wrong one."
            )
            warnings.append(Message("header-forms-differ", text))
    return warnings, notes


def _compare(path: Path) -> tuple[str, bool]:
    """Return how the two matrices differ (empty if they agree), and whether a registration explains it."""
    header = read_nifti_header(path)
    (sform, sform_code), (qform, qform_code) = header.get_sform(coded=True), header.get_qform(coded=True)
    if sform is None or qform is None:
        return "", False
    if not all(
        np.isfinite(form).all() and np.linalg.matrix_rank(form[:3, :3]) == 3 for form in (sform, qform)
    ):
        return "", False
    # A qform cannot hold a shear, so the sform is compared as a qform would store it.
    header.set_qform(sform)
    sform = header.get_qform()
    sizes = [nib.affines.voxel_sizes(form) for form in (sform, qform)]
    cosines = (sform[:3, :3] * qform[:3, :3]).sum(axis=0) / (sizes[0] * sizes[1])
    if cosines.min() < _MIN_AXIS_COSINE:
        mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0
        axes = " and ".join("".join(nib.aff2axcodes(form)) for form in (sform, qform))
        return f"{'are mirror images' if mirrored else 'differ in orientation'} (axes {axes})", False
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * (np.array((*header.get_data_shape(), 1, 1)[:3]) - 1)
    offset = np.linalg.norm(nib.affines.apply_affine(sform - qform, corners), axis=1).max()
    if offset <= _MAX_OFFSET_VOXELS * sizes[0].min():
        return "", False
    return f"place its voxels up to {offset:.3g} mm apart", sform_code != qform_code
