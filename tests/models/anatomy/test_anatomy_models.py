"""Anatomy against a made-up head: the template, bent and turned, with a scalp, a neck, bias and noise."""

from types import SimpleNamespace

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from aslflow.errors import InputError
from aslflow.formats.anatomy.template import load_template
from aslflow.models.anatomy.alignment import converge, rigid_transform
from aslflow.models.anatomy.coregistration import coregister
from aslflow.models.anatomy.preprocessing import preprocess
from aslflow.models.anatomy.regions import Regions, sample_within
from aslflow.models.anatomy.segmentation import correct_deep_tissues, deep_priors, segment, tissue_levels
from aslflow.models.anatomy.volume import Volume

TO_TEMPLATE = from_matvec(1.12 * Rotation.from_rotvec([0.3, -0.1, 0.15]).as_matrix(), [10, -25, -30])


def to_template(points):
    return apply_affine(TO_TEMPLATE, points) + 3 * np.sin(points[..., [1, 2, 0]] / 22)


def centres(shape, affine):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def look_up(data, affine, points):
    indices = np.moveaxis(apply_affine(np.linalg.inv(affine), points), -1, 0)
    return ndimage.map_coordinates(data, indices, order=1, mode="nearest")


def overlap(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.fixture(scope="module")
def template():
    return load_template()


@pytest.fixture(scope="module")
def head(template):
    affine = from_matvec(2 * np.eye(3), [-104, -104, -110])
    points = centres((96, 112, 118), affine)
    there, grid = to_template(points), template.t1w.affine
    tissues = np.stack([look_up(template.tissues[..., k], grid, there) for k in range(3)], axis=-1)
    tissues[there[..., 2] < -72] = 0
    brain = tissues.sum(axis=-1) > 0.5
    away = ndimage.distance_transform_edt(~brain, 2)
    neck = (np.hypot(there[..., 0], there[..., 1] + 20) < 55) & (there[..., 2] < -40) & (away > 5)
    image = tissues @ [55, 100, 15] + np.where((away > 5) & (away < 12), 140, 60 * neck)
    image *= np.exp(points @ [0.003, -0.002, 0.003])
    image = np.abs(image + np.random.default_rng(0).normal(0, 3, image.shape))
    return SimpleNamespace(t1w=Volume(image, affine), tissues=Volume(tissues, affine), brain=brain)


def test_a_raw_head_is_segmented_and_registered(head, template):
    result = preprocess(head.t1w, template)
    assert overlap(result.mask, head.brain) > 0.96
    for k in range(2):
        assert overlap(result.tissues[..., k] > 0.5, head.tissues.data[..., k] > 0.5) > 0.9
    white = result.t1w.data[head.tissues.data[..., 1] > 0.97]
    assert white.std() / white.mean() < 0.05

    found, inside = result.normalisation, template.around_brain.brain
    points = found.field.points(inside)
    in_subject = apply_affine(found.matrix, points + found.field.data[inside])
    error = np.linalg.norm(to_template(in_subject) - points, axis=1).mean()
    affine_error = np.linalg.norm(to_template(apply_affine(found.matrix, points)) - points, axis=1).mean()
    assert error < 1.6 and error < 0.6 * affine_error
    back = points + found.field.data[inside]
    assert np.linalg.norm(back + found.inverse_field.sample(back) - points, axis=1).mean() < 0.1


def test_a_thick_sliced_post_contrast_head_with_a_lesion_is_accepted(head, template):
    points, brain = head.t1w.points(), head.brain
    lesion = (np.linalg.norm(to_template(points) - [40, -20, 25], axis=-1) < 30) & brain
    image = np.where(brain, head.tissues.data @ [98, 100, 45], 1.8 * head.t1w.data)
    image = np.where(lesion, 190, image)[:, :, :117].reshape(96, 112, 39, 3).mean(axis=3)
    thick = Volume(image, head.t1w.affine @ from_matvec(np.diag([1, 1, 3]), [0, 0, 1]))
    result = preprocess(thick, template, head.t1w.with_data(lesion))
    assert result.low_contrast and overlap(result.mask, brain[:, :, 1::3]) > 0.94
    assert result.mask[lesion[:, :, 1::3]].all() and not result.tissues[lesion[:, :, 1::3]].any()
    white = (head.tissues.data[..., 1] > 0.5) & ~lesion
    assert overlap(result.tissues[..., 1] > 0.5, white[:, :, 1::3]) > 0.75


def folded_cortex(thickness):
    """Gyri with a cortex this many mm thick, blurred and noisy: the T1w, and its true tissue fractions."""
    x, y, z = (np.indices((120, 120, 90), np.float32) + 0.5) / 3
    height = z - 12 - 2 * np.sin(x / 3) * np.sin(y / 4)
    white, tissue = height < 0, height < thickness
    fine = np.stack([tissue & ~white, white, ~tissue], axis=-1)
    fractions = fine.reshape(40, 3, 40, 3, 30, 3, 3).mean(axis=(1, 3, 5))
    image = ndimage.gaussian_filter(fractions @ [60, 100, 18], 0.4)
    return Volume(image + np.random.default_rng(0).normal(0, 2.5, image.shape), np.eye(4)), fractions


def test_a_thinner_cortex_loses_grey_matter_and_keeps_its_white_matter():
    twins = [folded_cortex(thickness) for thickness in (3.0, 2.4)]
    mask = np.ones(twins[0][0].shape, bool)
    priors = ndimage.gaussian_filter(twins[0][1], (0.7, 0.7, 0.7, 0))[mask]
    found = [segment(t1w, mask, priors, tissue_levels(t1w.data[mask], priors)) for t1w, _ in twins]
    change = (found[1] - found[0]).sum(axis=(0, 1, 2))
    true_change = (twins[1][1] - twins[0][1]).sum(axis=(0, 1, 2))
    assert change[0] == pytest.approx(true_change[0], rel=0.2)
    assert abs(change[1]) < 0.1 * abs(true_change[0])


def test_pale_nuclei_become_grey_and_the_ventricles_rim_does_not(template):
    atlas = template.t1w.with_data(template.tissues)
    fractions = atlas.with_data(template.tissues.copy())
    correct_deep_tissues(fractions, deep_priors(atlas), np.array([60, 100, 20]))
    thalamus, putamen, capsule, cortex, roof = (
        [15, -18, 8],
        [-26, 2, 2],
        [22, -14, 10],
        [42, 0, 4],
        [10, 0, 24],
    )
    before, after = (
        image.sample(np.array([thalamus, putamen, capsule, cortex, roof]))[:, 0]
        for image in (atlas, fractions)
    )
    assert before[:2].max() < 0.8 and after[:2].min() > 0.9
    np.testing.assert_allclose(after[2:4], before[2:4], atol=0.05)
    assert before[4] > 0.2 and after[4] < 0.05
    np.testing.assert_allclose(fractions.data.sum(axis=-1), template.tissues.sum(axis=-1), atol=1e-5)


@pytest.mark.parametrize("kind", ["empty", "slab", "noise", "reversed"])
def test_what_is_not_a_t1w_of_a_brain_is_refused(head, template, kind):
    data = {
        "empty": np.zeros(head.t1w.shape),
        "slab": head.t1w.data[..., 60:80],
        "noise": np.random.default_rng(0).uniform(size=head.t1w.shape),
        "reversed": head.tissues.data @ [70, 50, 140],
    }[kind]
    with pytest.raises(InputError):
        preprocess(Volume(data[::2, ::2, ::2], head.t1w.affine @ np.diag([2, 2, 2, 1])), template)


def scan(head, slices, contrast):
    """An ASL run whose header is wrong by 10 mm and 10 degrees."""
    affine = from_matvec(np.diag([-4, 4, 6]), [90, -90, 36 - 3 * slices])
    points = centres((48, 52, slices), affine)
    shifts = (np.indices((2, 2, 3)).reshape(3, -1).T - [0.5, 0.5, 1]) * 2
    fractions = [
        np.mean([look_up(head.tissues.data[..., k], head.t1w.affine, points + s) for s in shifts], axis=0)
        for k in range(3)
    ]
    fractions = np.stack(fractions, axis=-1)
    noise = np.random.default_rng(1).normal(size=(2, *points.shape[:3]))
    reference = fractions @ contrast * np.exp(0.004 * points[..., 1]) + 2 * noise[0]
    wrong = from_matvec(Rotation.from_rotvec([6, -6, 5.3], degrees=True).as_matrix(), [6, 5.3, -6])
    perfusion = fractions @ [60, 20, 0] + 10 * noise[1]
    return Volume(reference, wrong @ affine), fractions, perfusion, points


@pytest.mark.parametrize(
    ("slices", "contrast", "with_perfusion"),
    [(22, [90, 75, 100], False), (5, [20, 45, 5], True)],
    ids=["M0 alone", "suppressed slab"],
)
def test_a_misalignment_is_recovered_within_a_millimetre(head, slices, contrast, with_perfusion):
    reference, fractions, perfusion, true_points = scan(head, slices, contrast)
    mask = fractions.sum(axis=-1) > 0.5
    result = coregister(reference, mask, perfusion if with_perfusion else None, head.t1w, head.tissues)
    found = apply_affine(result.matrix, reference.points(mask))
    assert np.linalg.norm(found - true_points[mask], axis=1).max() < 1
    assert np.abs(result.tissues - fractions)[mask].mean() < 0.03
    assert result.problem is None and result.overlap > 0.95


def test_the_registration_ends_at_one_answer_from_different_starts(head):
    _, fractions, perfusion, points = scan(head, 12, [0, 0, 0])
    inside = ndimage.binary_dilation(fractions.sum(axis=-1) > 0.5)
    starts = (rigid_transform(np.radians([k, -k, k]), np.array([k, k, -k]), np.zeros(3)) for k in (1, -0.7))
    first, second = (
        apply_affine(converge(points[inside], perfusion[inside][None], head.tissues, start), points[inside])
        for start in starts
    )
    assert np.abs(first - second).max() < 0.005 and np.abs(first - points[inside]).max() < 0.5


def test_a_brain_shaped_blank_is_not_called_registered(head):
    reference, fractions, *_ = scan(head, 8, [0, 0, 0])
    mask = ndimage.binary_fill_holes(fractions.sum(axis=-1) > 0.5)
    result = coregister(reference.with_data(reference.data + 50 * mask), mask, None, head.t1w, head.tissues)
    assert "tissue pattern" in result.problem


def test_resampling_does_not_darken_the_edge_and_coverage_counts_what_was_not_scanned():
    valid = np.zeros((4, 1, 1), bool)
    valid[:2] = True
    image = Volume(np.array([10.0, 20, 999, 0]).reshape(4, 1, 1), np.eye(4))
    points = np.array([[x, 0, 0] for x in (0.25, 1.4, 1.6, -3, 9)])
    np.testing.assert_allclose(sample_within(image, valid, points), [12.5, 20, 0, 0, 0], atol=1e-4)
    regions = Regions(np.array([5, 5, 5, 5, 8]), points, image, np.array([5, 6, 8]))
    np.testing.assert_allclose(regions.coverage(valid), [0.5, 0, 0])
    np.testing.assert_allclose(regions.moments(image.data, valid)[0], [15, np.nan, np.nan])
