"""Interpolation, smoothing and dilation against scipy.ndimage."""

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from aslflow.models.numerics.compiled import image_threads
from aslflow.models.numerics.resampling import CUT, EXTEND, FADE, interpolate, interpolate_grid
from aslflow.models.numerics.smoothing import dilate, gaussian

MATRIX = np.array(
    [[0.9, 0.2, -0.1, -2.003], [-0.15, 1.1, 0.05, -1.003], [0.1, -0.08, 0.95, -1.603], [0, 0, 0, 1]]
)


@pytest.mark.parametrize("edge", [FADE, EXTEND, CUT])
@pytest.mark.parametrize("shape", [(4, 5, 6), (4, 5, 1), (4, 5, 6, 2)])
@pytest.mark.parametrize("order", "CF")
def test_values_inside_and_beyond_the_edge(edge, shape, order):
    data = np.asarray(np.random.default_rng(0).normal(size=shape), order=order)
    points = np.moveaxis(np.indices((9, 8, 10)), 0, -1)
    indices = apply_affine(MATRIX, points)
    mode = "grid-constant" if edge == FADE else "nearest"
    channels = np.moveaxis(data.reshape(*shape[:3], -1), -1, 0)
    expected = np.stack(
        [ndimage.map_coordinates(each, np.moveaxis(indices, -1, 0), order=1, mode=mode) for each in channels],
        -1,
    ).reshape(9, 8, 10, *shape[3:])
    if edge == CUT:
        expected[((indices < -0.5) | (indices >= np.subtract(shape[:3], 0.5))).any(axis=-1)] = 0
    np.testing.assert_allclose(interpolate(data, MATRIX, points, edge), expected, atol=1e-6)
    np.testing.assert_allclose(interpolate_grid(data, MATRIX, (9, 8, 10), edge), expected, atol=1e-6)


def test_a_point_that_is_no_number_reads_zero():
    assert interpolate(np.ones((2, 2, 2)), np.eye(4), np.array([[np.nan, 0, 0], [0, np.inf, 0]])).sum() == 0


@pytest.mark.parametrize("shape", [(9, 7, 8), (2, 1, 3), (9, 7, 8, 3)])
def test_smoothing_is_scipys(shape):
    data, flat = np.random.default_rng(0).normal(size=shape), (0,) * (len(shape) - 3)
    for sigmas in ((1.5, 0.7, 2.0), (0, 3.0, 0)):
        expected = ndimage.gaussian_filter(data, (*sigmas, *flat), mode="nearest", truncate=3)
        np.testing.assert_allclose(gaussian(data, np.array(sigmas)), expected, atol=1e-6)


@pytest.mark.parametrize("radius", [0.5, 6.1, 19.3])
@pytest.mark.parametrize("shape", [(40, 50, 19), (40, 50, 1)])
def test_dilation_reaches_exactly_as_far_as_its_radius(shape, radius):
    mask, spacing = np.random.default_rng(0).random(shape) < 0.002, np.array([1.0, 0.8, 3.0])
    mask[15:] = False
    distance = ndimage.distance_transform_edt(~mask, spacing)
    np.testing.assert_array_equal(dilate(mask, spacing, radius), distance <= radius)
    assert not dilate(np.zeros(shape, bool), spacing, radius).any()


def test_threads_change_no_bit():
    data = np.random.default_rng(0).normal(size=(61, 70, 80))

    def results():
        return gaussian(data, 1.2), interpolate_grid(data, MATRIX, data.shape, FADE)

    with image_threads(3):
        shared = results()
    np.testing.assert_array_equal(shared, results())
