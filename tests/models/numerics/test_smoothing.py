"""Gaussian smoothing, against sums written out in full."""

import numpy as np
import pytest

from aslflow.models.numerics.smoothing import masked_gaussian


def test_a_uniform_region_stays_uniform_up_to_its_edge_whatever_lies_outside():
    mask = np.zeros((24, 12, 10), bool)
    mask[2:7, 3:9, :5] = True
    smoothed = masked_gaussian(np.where(mask, 60.0, np.nan), mask, np.array([2.0, 1.0, 0.5]))
    assert smoothed[mask] == pytest.approx(60)
    assert smoothed[8, 5, 2] == pytest.approx(60)
    assert not smoothed[16:].any()


def test_each_voxel_counts_by_its_weight_and_its_distance():
    rng = np.random.default_rng(0)
    image, weights = rng.normal(50, 10, (2, 9, 9, 9))
    weights = np.maximum(weights - 45, 0) / 10
    sigmas = np.array([1.0, 0.9, 0.95])
    offsets = np.indices(image.shape).transpose(1, 2, 3, 0) - 4
    kernel = weights * np.exp(-0.5 * ((offsets / sigmas) ** 2).sum(axis=-1))
    assert masked_gaussian(image, weights, sigmas)[4, 4, 4] == pytest.approx(
        np.average(image, weights=kernel)
    )
