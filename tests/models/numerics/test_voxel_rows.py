"""Rows of voxels equal plain indexing, however the series is stored."""

import numpy as np
import pytest

from aslflow.models.numerics.voxel_rows import mean_volume, put_rows, voxel_rows


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("as_indices", [False, True])
def test_rows_are_taken_and_put_as_indexing_would(order, as_indices):
    rng = np.random.default_rng(0)
    series, mask = np.array(rng.random((5, 4, 3, 6)), "f4", order=order), rng.random((5, 4, 3)) > 0.5
    voxels = tuple(index[::-1] for index in np.nonzero(mask)) if as_indices else mask
    rows = voxel_rows(series, voxels)
    assert np.array_equal(rows, series[voxels])
    expected = series.copy()
    expected[voxels] = 1 - rows
    put_rows(series, voxels, 1 - rows)
    assert np.array_equal(series, expected)
    assert mean_volume(series, np.array([4, 1])) == pytest.approx(series[..., [4, 1]].mean(axis=3))


def test_a_mask_of_another_grid_is_refused():
    with pytest.raises(IndexError):
        voxel_rows(np.zeros((5, 4, 3, 2), order="F"), np.ones((4, 4, 3), bool))
