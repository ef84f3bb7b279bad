import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from aslflow.models.preprocessing.motion.correction import apply_transforms, remove_interpolation_error
from aslflow.models.preprocessing.motion.estimation import (
    estimate_motion,
    register_volumes,
    unrepeated_transients,
)
from aslflow.models.preprocessing.motion.rigid import framewise_displacement
from aslflow.models.preprocessing.motion.splines import sample_spline, spline_coefficients, storage_points
from aslflow.models.scan.acquisition import Acquisition

SHAPE = (40, 44, 20)
DELAYS = (0.3, 0.9, 1.6)


def grid(shape=SHAPE):
    affine = np.diag([4.5, 4.5, 6.0, 1.0])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return affine, np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]


def head(points, transform, grey=1.0, white=0.8, edge=3.0):
    """A folded ellipsoid, computed where it has moved to, so that no interpolation made the truth."""
    x, y, z = np.moveaxis((points - transform[:3, 3]) @ transform[:3, :3], -1, 0)
    depth = 55 * (1 - np.sqrt((x / 65) ** 2 + (y / 80) ** 2 + (z / 48) ** 2))
    folds = np.sin(x / 6 + 1) * np.cos(y / 7) + np.sin(z / 7 + y / 19)
    share = 0.5 + 0.5 * np.tanh(2 * folds)
    return 1000 * (0.5 + 0.5 * np.tanh(depth / edge)) * (grey * share + white * (1 - share))


def random_transforms(rng, count, size, planar=False):
    free = np.array([1, 1, 0, 0, 0, 1] if planar else [1] * 6)
    parameters = size * free * rng.normal(size=(count, 6))
    parameters[0] = 0
    transforms = np.tile(np.eye(4), (count, 1, 1))
    transforms[:, :3, :3] = Rotation.from_euler("xyz", parameters[:, 3:], degrees=True).as_matrix()
    transforms[:, :3, 3] = parameters[:, :3]
    return transforms


def suppressed_series(transforms, rng, shape=SHAPE):
    """Contrast reverses from the shortest delay to the longest, and label is 5% of grey matter."""
    affine, points = grid(shape)
    delays = np.resize(np.repeat(DELAYS, 2), len(transforms))
    volumes = [
        head(points, transform, (1.3 - 0.6 * delay) * (0.95 if index % 2 else 1), 0.25 + 0.4 * delay)
        for index, (transform, delay) in enumerate(zip(transforms, delays, strict=True))
    ]
    series = np.stack(volumes, axis=3) + rng.normal(0, 3, (*shape, len(volumes)))
    timing = Acquisition("PCASL", ["control", "label"] * (len(volumes) // 2), 1.8, delays)
    return series.astype(np.float32), affine, timing


def error_mm(found, truth):
    corners = np.array([[x, y, z, 1] for x in (-40, 40) for y in (-50, 50) for z in (-25, 25)]).T
    return np.linalg.norm((found - truth) @ corners, axis=-2).mean()


@pytest.mark.parametrize("size", [0.5, 3.0])
def test_motion_is_recovered_while_contrast_reverses(size):
    rng = np.random.default_rng(1)
    truth = random_transforms(rng, 12, size)
    assert error_mm(estimate_motion(*suppressed_series(truth, rng)), truth) < 0.15


def test_contrast_and_label_are_not_read_as_motion():
    still = np.tile(np.eye(4), (18, 1, 1))
    assert error_mm(estimate_motion(*suppressed_series(still, np.random.default_rng(2))), still) < 0.02


def test_one_jump_in_a_still_series_is_kept_sharp():
    truth = np.tile(np.eye(4), (18, 1, 1))
    truth[11:, 1, 3] = 1.5
    found = estimate_motion(*suppressed_series(truth, np.random.default_rng(3)))
    np.testing.assert_allclose(found[:, 1, 3], truth[:, 1, 3], atol=0.08)


def test_one_slice_moves_only_in_its_plane():
    rng = np.random.default_rng(4)
    truth = random_transforms(rng, 12, 1.0, planar=True)
    found = estimate_motion(*suppressed_series(truth, rng, (40, 44, 1)))
    assert error_mm(found, truth) < 0.2
    np.testing.assert_allclose(found[:, 2], np.tile([0, 0, 1, 0], (12, 1)), atol=1e-6)


def test_a_blank_volume_does_not_disturb_the_others():
    rng = np.random.default_rng(5)
    truth = random_transforms(rng, 12, 0.5)
    series, affine, timing = suppressed_series(truth, rng)
    series[..., 5] = 0
    series[..., 8] = rng.normal(0, 3, SHAPE)
    others = [0, 1, 2, 3, 4, 6, 7, 9, 10, 11]
    assert error_mm(estimate_motion(series, affine, timing)[others], truth[others]) < 0.15


def test_featureless_images_are_left_where_they_are():
    timing = Acquisition("PCASL", ["control", "label"] * 2, 1.8, 1.8)
    found = estimate_motion(np.full((8, 8, 6, 4), 7, np.float32), np.eye(4), timing)
    np.testing.assert_allclose(found, np.tile(np.eye(4), (4, 1, 1)))


@pytest.mark.parametrize(
    ("form", "noise"), [("uniform", 0.2), ("uniform", 30), ("block", 1), ("cylinder", 1), ("halves", 10)]
)
def test_a_direction_that_shows_only_noise_or_label_is_not_moved_along(form, noise):
    x, y, z = np.indices((24, 24, 12)) - np.reshape([11.5, 11.5, 5.5], (3, 1, 1, 1))
    static = {
        "uniform": np.ones(x.shape),
        "block": (abs(x) < 8) & (abs(y) < 8) & (abs(z) < 4),
        "cylinder": np.hypot(x, y) < 9,
        "halves": np.where(x > 1, 1, 0.7),
    }[form]
    series = 1000 * np.stack([static, static * np.where(y > 0, 0.99, 0.997)] * 6, axis=3)
    series += np.random.default_rng(9).normal(0, noise, series.shape)
    timing = Acquisition("PCASL", ["control", "label"] * 6, 1.8, 1.8)
    found = estimate_motion(series.astype(np.float32), np.diag([3.0, 3, 3, 1]), timing)
    assert error_mm(found, np.eye(4)) < (0.1 if form == "halves" else 0.01)


def test_a_label_that_nearly_nulls_the_outer_tissue_is_not_taken_for_another_object():
    radius = np.linalg.norm(
        (np.indices((28, 32, 14)).T - (13.5, 15.5, 6.5)).T / np.reshape([14, 16, 7], (3, 1, 1, 1)), axis=0
    )
    control = 8.0 * (radius < 0.84)
    series = np.stack([control, control * np.where(radius > 0.55, 0.13, 0.71)] * 6, axis=3)
    series += np.random.default_rng(10).normal(0, 0.1, series.shape)
    timing = Acquisition("PCASL", ["control", "label"] * 6, 1.8, 1.8)
    found = estimate_motion(series.astype(np.float32), np.diag([5.0, 5, 8, 1]), timing)
    assert error_mm(found, np.eye(4)) < 0.3


def test_an_m0_of_noise_is_not_moved_to_match_the_series():
    affine, points = grid()
    m0 = np.random.default_rng(11).normal(1000, 1, (*SHAPE, 1))
    timing = Acquisition("PCASL", ["deltam"], 1.8, 1.8)
    assert register_volumes(m0[:8, :8], head(points, np.eye(4))[16:24, 16:24], affine, timing) == [None]


def test_an_m0_of_another_contrast_is_found_far_away():
    affine, points = grid()
    truth = random_transforms(np.random.default_rng(6), 2, 5.0)[1]
    m0, reference = head(points, truth)[..., None], head(points, np.eye(4), 0.05, 0.12)
    (found,) = register_volumes(m0, reference, affine, Acquisition("PCASL", ["deltam"], 1.8, 1.8))
    assert error_mm(np.eye(4), truth) > 8
    assert error_mm(found, truth) < 0.5  # a tenth of a voxel


def test_resampling_is_scipys_cubic_spline():
    rng = np.random.default_rng(7)
    volume, transform = rng.random((12, 11, 10, 1)), random_transforms(rng, 2, 0.5)[1:]
    expected = ndimage.affine_transform(volume[..., 0], transform[0], mode="mirror")
    found = apply_transforms(volume, np.eye(4), transform)[..., 0]
    np.testing.assert_allclose(found[2:-2, 2:-2, 2:-2], expected[2:-2, 2:-2, 2:-2], atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 3, 1), (1, 2, 7), (3, 4, 5)])
def test_no_point_is_sampled_outside_the_spline(shape):
    volume = np.random.default_rng(9).random(shape)
    spline = spline_coefficients(volume)
    fenced = np.full((*spline.shape, 3), np.nan, np.float32, order="F")  # in this order, it is not copied
    fenced[..., 1] = spline
    points = np.array([[-1e30] * 3, [1e30] * 3, [np.nan, 0, 0], [0, 0, np.inf]], np.float32)
    found = sample_spline(fenced[..., 1], np.eye(4), points)
    np.testing.assert_allclose(found, [volume[0, 0, 0], volume[-1, -1, -1], np.nan, np.nan], atol=1e-5)


@pytest.mark.parametrize("degrees", [0, 0.5, 8, 90])
def test_rows_of_voxels_are_sampled_as_scipy_samples_them(degrees):
    volume, matrix = np.random.default_rng(4).random((70, 23, 11)), np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(np.radians(degrees) * np.array([0.6, 0, 0.8])).as_matrix()
    matrix[:3, 3] = (0.3, -0.45, 1.2)
    points = storage_points(volume.shape)
    moved = np.clip(points @ matrix[:3, :3].T + matrix[:3, 3], 0, np.array(volume.shape) - 1)
    expected = ndimage.map_coordinates(volume, np.moveaxis(moved, -1, 0), order=3, mode="mirror")
    np.testing.assert_allclose(
        sample_spline(spline_coefficients(volume), matrix, points), expected, atol=1e-4
    )


def test_interpolation_error_is_removed_and_perfusion_kept():
    rng = np.random.default_rng(8)
    affine, points = grid()
    truth = random_transforms(rng, 32, 0.8)
    volumes = [head(points, t, 1 - 0.01 * (index % 2), edge=1.5) for index, t in enumerate(truth)]
    series = np.stack(volumes, axis=3) + rng.normal(0, 0.5, (*SHAPE, 32))
    perfusion = head(points, np.eye(4), 0.01, 0, edge=1.5)

    def miss(corrected):
        difference = (corrected[..., ::2] - corrected[..., 1::2]).mean(axis=3)
        return np.sqrt(np.mean((difference - perfusion) ** 2))

    corrected = apply_transforms(series, affine, truth)
    before = miss(corrected)
    timing = Acquisition("PCASL", ["control", "label"] * 16, 1.8, 1.8)
    assert remove_interpolation_error(corrected, affine, truth, timing)
    assert miss(corrected) < 0.5 * before


def test_framewise_displacement_turns_rotation_into_arc_length():
    parameters = np.array([[0, 0, 0, 0, 0, 0], [1, -2, 0, 0.01, 0, 0]])
    np.testing.assert_allclose(framewise_displacement(parameters), [0, 3.5])


@pytest.mark.parametrize(
    ("delays", "tr", "suppressed", "expected"),
    [
        ([0.01, 0.02, 0.03], 0.3, False, [0, 1]),
        ([0.01, 0.02, 0.03], 2.0, False, [0]),
        ([0.01, 0.02, 0.03], 5.0, False, []),
        ([0.01, 0.02, 0.03], 0.3, True, []),
        ([0.01, 0.01, 0.01], 0.3, False, []),
    ],
)
def test_a_contrast_that_never_recurs_is_set_aside(delays, tr, suppressed, expected):
    timing = Acquisition(
        "PCASL", ["label", "control"] * 3, 0.2, np.repeat(delays, 2), tr, background_suppression=suppressed
    )
    assert np.flatnonzero(unrepeated_transients(timing)).tolist() == expected


def test_drift_and_bold_are_not_taken_for_interpolation_error():
    """The head creeps and then jerks, and the series is already free of error, so it must stay as it is."""
    time = np.linspace(0, 1, 60)
    transforms = np.tile(np.eye(4), (60, 1, 1))
    transforms[:, 2, 3] = 0.1 * time + 0.05 * (time > 0.52)
    head = 1000 * np.random.default_rng(0).uniform(0.5, 1, (8, 8, 8, 1))
    series = np.asfortranarray(head * (1 + 0.03 * time + 0.01 * np.sin(9 * time)), np.float32)
    corrected = series.copy(order="F")
    timing = Acquisition("PCASL", ("label", "control") * 30, 1.8, 1.8)
    assert remove_interpolation_error(corrected, np.eye(4), transforms, timing)
    assert np.abs(corrected - series).max() < 0.5
