"""Transform files against ITK itself and nitransforms, and against ANTs' layout written out by hand."""

import subprocess
import sys

import h5py
import nitransforms
import numpy as np
import pytest
import SimpleITK as sitk
from nibabel.affines import apply_affine
from nitransforms.io.itk import ITKCompositeH5

from aslflow.errors import InputError
from aslflow.formats.io.transforms import (
    map_points,
    read_itk_affine,
    warp_grid,
    write_itk_composite,
    write_itk_transforms,
)

MATRIX = np.array([[0.9, 0.2, -0.1, 7], [-0.15, 1.1, 0.05, -4], [0.1, -0.08, 0.95, 11], [0, 0, 0, 1]])
OBLIQUE = np.array([[0, -1.6, 1.2, 3], [2, 0, 0, -5], [0, 1.2, 1.6, -2], [0, 0, 0, 1]])
SHAPE = (3, 4, 5)
POINTS = apply_affine(OBLIQUE, np.moveaxis(np.indices(SHAPE), 0, -1))
LPS = np.array([-1, -1, 1])


def _by_itk(transform, points):
    moved = [transform.TransformPoint(point.tolist()) for point in points.reshape(-1, 3) * LPS]
    return (np.array(moved) * LPS).reshape(points.shape)


def test_text_transforms_agree_with_nitransforms_both_ways(tmp_path):
    ours = write_itk_transforms(tmp_path / "ours.txt", [MATRIX, np.eye(4)])
    np.testing.assert_allclose(
        nitransforms.linear.load(ours, fmt="itk").matrix, [MATRIX, np.eye(4)], atol=1e-5
    )
    nitransforms.Affine(MATRIX).to_filename(tmp_path / "theirs.txt", fmt="itk")
    np.testing.assert_allclose(read_itk_affine(tmp_path / "theirs.txt"), MATRIX, atol=1e-4)


def test_an_ants_composite_warps_first_and_works_in_lps(tmp_path):
    # The field's first axis runs fastest, with the three components together.
    size, origin, centre = (12, 13, 14), np.array([22.0, 24, -26]), np.array([5.0, -3, 2])
    lps_points = origin + 4 * LPS * np.moveaxis(np.indices(size), 0, -1)

    def displacement(points):
        return 0.1 * points[..., [1, 2, 0]] + [1, -2, 3]

    parts = [
        ("CompositeTransform", None, None),
        ("AffineTransform", [*MATRIX[:3, :3].ravel(), *MATRIX[:3, 3]], centre),
        (
            "DisplacementFieldTransform",
            displacement(lps_points).transpose(2, 1, 0, 3).ravel(),
            [*size, *origin, 4, 4, 4, *np.diag(LPS).ravel()],
        ),
    ]
    with h5py.File(tmp_path / "xfm.h5", "w") as file:
        for index, (kind, parameters, fixed) in enumerate(parts):
            group = file.create_group(f"TransformGroup/{index}")
            group.create_dataset(
                "TransformType", data=[f"{kind}_float_3_3"], dtype=h5py.string_dtype("ascii")
            )
            if parameters is not None:
                group["TransformParameters"] = np.float32(parameters)
                group["TransformFixedParameters"] = np.float64(fixed)
    warped = POINTS * LPS + displacement(POINTS * LPS)
    expected = (apply_affine(MATRIX, warped - centre) + centre) * LPS
    np.testing.assert_allclose(map_points(tmp_path / "xfm.h5", POINTS), expected, atol=1e-4)


@pytest.mark.parametrize("field_first", [True, False])
def test_our_composite_holds_what_was_given(tmp_path, field_first):
    grid = np.array([[5, 0, 0, -30], [0, 5, 0, -35], [0, 0, 5, -40], [0, 0, 0, 1.0]])

    def warp(points):
        return points + 0.05 * points[..., [2, 0, 1]] + [1, 2, -3]

    nodes = apply_affine(grid, np.moveaxis(np.indices((14, 15, 16)), 0, -1))
    path = write_itk_composite(
        tmp_path / "xfm.h5", MATRIX, warp(nodes) - nodes, grid, field_first=field_first
    )
    expected = apply_affine(MATRIX, warp(POINTS)) if field_first else warp(apply_affine(MATRIX, POINTS))
    np.testing.assert_allclose(map_points(path, POINTS), expected, atol=1e-6)
    np.testing.assert_allclose(_by_itk(sitk.ReadTransform(str(path)), POINTS), expected, atol=1e-6)
    linear, field = ITKCompositeH5.from_filename(path)[:: 1 if field_first else -1]
    np.testing.assert_allclose(linear.to_ras(), MATRIX, atol=1e-5)
    np.testing.assert_allclose(field.affine, grid)
    np.testing.assert_allclose(np.squeeze(field.dataobj), warp(nodes) - nodes, atol=1e-5)


@pytest.mark.parametrize("name", ["empty.h5", "words.txt", "absent.h5", "cut.h5"])
def test_an_unreadable_transform_is_named(tmp_path, name, capfd):
    cut = write_itk_composite(tmp_path / "cut.h5", MATRIX, POINTS, OBLIQUE, field_first=True)
    cut.write_bytes(cut.read_bytes()[:3000])
    (tmp_path / "empty.h5").touch()
    (tmp_path / "words.txt").write_text("1 0 0 0\n0 1 0 0\n")
    with pytest.raises(InputError, match=f"{name}: .*(ITK|no such file)"):
        read_itk_affine(tmp_path / name)
    assert "HDF5-DIAG" not in capfd.readouterr().err


def _linear_kinds():
    centre, shift, axis = (5, -3, 2), (1, 2, -4), (0.6, 0, 0.8)
    turned = sitk.Euler3DTransform(centre, 0.1, -0.2, 0.3, shift)
    other_order = sitk.Euler3DTransform(centre, 0.1, -0.2, 0.3, shift)
    other_order.SetComputeZYX(True)
    return [
        sitk.AffineTransform(MATRIX[:3, :3].ravel().tolist(), shift, centre),
        turned,
        other_order,
        sitk.VersorRigid3DTransform(axis, 0.4, shift, centre),
        sitk.Similarity3DTransform(1.05, axis, 0.4, shift, centre),
        sitk.TranslationTransform(3, shift),
    ]


@pytest.mark.parametrize("extension", ["txt", "mat", "h5"])
def test_each_linear_kind_that_itk_saves_moves_points_as_it_does(tmp_path, extension):
    kinds = _linear_kinds()
    for transform in kinds if extension == "mat" else [*kinds, sitk.CompositeTransform(kinds)]:
        sitk.WriteTransform(transform, str(path := tmp_path / f"xfm.{extension}"))
        found = apply_affine(read_itk_affine(path), POINTS)
        np.testing.assert_allclose(found, _by_itk(transform, POINTS), atol=1e-6, err_msg=transform.GetName())


def test_an_oblique_warp_agrees_with_itk_inside_at_its_edge_and_beyond(tmp_path):
    rng = np.random.default_rng(0)
    image = sitk.GetImageFromArray(rng.normal(size=(*SHAPE[::-1], 3)), isVector=True)
    image.SetOrigin((OBLIQUE[:3, 3] * LPS).tolist())
    image.SetSpacing((2, 2, 2))
    image.SetDirection((OBLIQUE[:3, :3] * LPS[:, None] / 2).ravel().tolist())
    whole = sitk.CompositeTransform([_linear_kinds()[0], sitk.DisplacementFieldTransform(image)])
    sitk.WriteTransform(whole, str(path := tmp_path / "xfm.h5"))
    points = apply_affine(OBLIQUE, rng.uniform(-1.5, np.add(SHAPE, 0.5), (500, 3)))
    np.testing.assert_allclose(map_points(path, points), _by_itk(whole, points), atol=1e-5)
    shape, affine = warp_grid(path)
    assert shape == SHAPE
    np.testing.assert_allclose(affine, OBLIQUE, atol=1e-9)


def test_a_kind_that_cannot_be_applied_is_named(tmp_path):
    sitk.WriteTransform(sitk.BSplineTransform(3), str(tmp_path / "xfm.txt"))
    with pytest.raises(InputError, match=r"xfm\.txt: .* BSplineTransform"):
        map_points(tmp_path / "xfm.txt", POINTS)


@pytest.mark.parametrize("ending", ["3\n", "3\nFixedParameters: 5 -3", "nan\nFixedParameters: 5 -3 2\n"])
def test_a_text_transform_that_lacks_a_number_is_refused(tmp_path, ending):
    (path := tmp_path / "xfm.txt").write_text(
        f"Transform: Euler3DTransform_double_3_3\nParameters: 0.1 0.2 0.3 1 2 {ending}"
    )
    with pytest.raises(InputError, match=r"xfm\.txt: .*ITK"):
        map_points(path, POINTS)


def test_a_quaternion_of_any_length_moves_points_as_in_itk(tmp_path):
    transform = sitk.Transform(3, sitk.sitkQuaternionRigid)
    transform.SetParameters([0.1, -0.2, 0.3, 0.9, 1, 2, -4])
    transform.SetFixedParameters([5, -3, 2])
    sitk.WriteTransform(transform, str(path := tmp_path / "xfm.txt"))
    np.testing.assert_allclose(map_points(path, POINTS), _by_itk(transform, POINTS), atol=1e-6)


def test_a_composite_of_more_than_ten_transforms_keeps_their_order(tmp_path):
    whole = sitk.CompositeTransform(_linear_kinds() * 2)
    sitk.WriteTransform(whole, str(path := tmp_path / "xfm.h5"))
    np.testing.assert_allclose(map_points(path, POINTS), _by_itk(whole, POINTS), atol=1e-6)


@pytest.mark.parametrize("extension", ["txt", "h5"])
def test_a_displacement_field_outside_a_composite_is_applied(tmp_path, extension):
    image = sitk.GetImageFromArray(np.random.default_rng(0).normal(size=(*SHAPE[::-1], 3)), isVector=True)
    warp = sitk.DisplacementFieldTransform(image)
    sitk.WriteTransform(warp, str(path := tmp_path / f"xfm.{extension}"))
    points = np.random.default_rng(1).uniform(0, 2, (50, 3)) * LPS
    np.testing.assert_allclose(map_points(path, points), _by_itk(warp, points), atol=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_saved_on_windows_keeps_double_precision(tmp_path, encoding):
    path = write_itk_transforms(tmp_path / "xfm.txt", [MATRIX])
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    np.testing.assert_allclose(read_itk_affine(path), MATRIX, rtol=1e-12)


def test_another_kind_with_twelve_numbers_is_not_taken_for_an_affine(tmp_path):
    sitk.WriteTransform(sitk.ComposeScaleSkewVersor3DTransform(), str(tmp_path / "xfm.txt"))
    with pytest.raises(InputError, match="ComposeScaleSkewVersor3DTransform"):
        read_itk_affine(tmp_path / "xfm.txt")


def test_writing_a_transform_does_not_import_nitransforms(tmp_path):
    code = (
        "import sys, numpy; from aslflow.formats.io.transforms import write_itk_transforms as write; "
        "write(sys.argv[1], [numpy.eye(4)]); assert 'nitransforms' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "xfm.txt"], check=True)
