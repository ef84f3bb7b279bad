"""The linear interpolation kernels against SciPy's."""

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from aslflow.models.numerics.interpolation import CUT, EXTEND, FADE, interpolate, interpolate_grid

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
