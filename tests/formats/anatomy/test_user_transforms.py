"""A user's ASL-to-T1w transform, as nitransforms writes it for ITK and for FLIRT."""

from pathlib import Path

import nibabel as nib
import nitransforms
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from aslflow.errors import InputError
from aslflow.formats.anatomy.user_transform import read_asl_to_t1w, read_rigid, transform_for
from aslflow.formats.io.images import Header

ASL = nib.Nifti1Image(np.zeros((20, 22, 9), "u1"), from_matvec(np.diag([-3, 3, 6]), [30, -30, -20]))
T1W = nib.Nifti1Image(np.zeros((50, 60, 55), "u1"), from_matvec(np.diag([2, 2, 2]), [-50, -70, -40]))
ASL_TO_T1W = from_matvec(Rotation.from_rotvec([0.1, 0.2, -0.1]).as_matrix(), [3, -4, 2])


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(("kind", "extension"), [("itk", "txt"), ("itk", "mat"), ("fsl", "mat")])
def test_each_format_and_direction_gives_the_same_matrix(tmp_path, kind, extension, backward):
    path = tmp_path / f"{'sub-01_from-T1w_to-aslref_xfm' if backward else 'asl2struc'}.{extension}"
    fixed, moving, matrix = (ASL, T1W, ASL_TO_T1W) if backward else (T1W, ASL, np.linalg.inv(ASL_TO_T1W))
    nitransforms.Affine(matrix, reference=fixed).to_filename(path, fmt=kind, moving=moving)
    grids = [Header(image.shape, image.affine) for image in (ASL, T1W)]
    np.testing.assert_allclose(read_asl_to_t1w(path, *grids), ASL_TO_T1W, atol=1e-3)
    if (kind, extension) != ("itk", "mat"):
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
        np.testing.assert_allclose(read_asl_to_t1w(path, *grids), ASL_TO_T1W, atol=1e-3)


@pytest.mark.parametrize(
    "text", ["", "1 0 0\n0 1 0\n", "2 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1", "1 0 0 x\n0 1 0 0\n0 0 1 0\n0 0 0 1"]
)
def test_what_is_no_rigid_transform_is_refused(tmp_path, text):
    (tmp_path / "mine.mat").write_text(text)
    with pytest.raises(InputError, match=r"mine\.mat"):
        read_rigid(tmp_path / "mine.mat")


def test_a_file_applies_to_the_runs_that_its_name_fits():
    files = [Path(f"{name}_from-aslref_to-T1w_xfm.txt") for name in ("sub-01", "sub-01_run-2", "sub-02")]
    found = [
        transform_for(Path(f"{run}_asl.nii"), files) for run in ("sub-01_run-1", "sub-01_run-2", "sub-03")
    ]
    assert found == [files[0], files[1], None]
    with pytest.raises(InputError, match=r"a\.mat.*b\.mat.*sub-01_asl\.nii"):
        transform_for(Path("sub-01_asl.nii"), [Path("a.mat"), Path("b.mat")])
