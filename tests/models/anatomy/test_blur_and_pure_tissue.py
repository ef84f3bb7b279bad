"""A 3D readout's blur, and the maps of pure tissue that allow for it."""

import numpy as np
import pytest
from scipy import ndimage

from aslflow.models.anatomy import partial_volume
from aslflow.models.anatomy.blur import blurred, estimate_blur
from aslflow.models.anatomy.volume import Volume

SHAPE, SPACING = (36, 36, 26), np.array([3.5, 3.5, 4.0])
RNG = np.random.default_rng(0)
MASK = (
    sum(((axis - (n - 1) / 2) / (n / 2 - 3)) ** 2 for axis, n in zip(np.indices(SHAPE), SHAPE, strict=True))
    < 1
)
GREY = np.clip(0.55 + 9 * ndimage.gaussian_filter(RNG.normal(size=SHAPE), 1.3), 0, 1)
TISSUES = np.stack([GREY, 1 - GREY, 0 * GREY], axis=-1) * MASK[..., None]
NOISE = RNG.normal(0, 6, SHAPE)


def volume(data):
    return Volume(data, np.diag([*SPACING, 1]))


def read_out(image, factor, axis):
    """Through k-space, where the echo train acts."""
    frequencies = 2 * np.pi * np.fft.fftfreq(SHAPE[axis]).reshape([-1 if a == axis else 1 for a in range(3)])
    response = (1 - factor) ** 2 / (1 - 2 * factor * np.cos(frequencies) + factor**2)
    return np.fft.ifft(np.fft.fft(image, axis=axis) * response, axis=axis).real


@pytest.mark.parametrize(("factor", "axis"), [(0.0, 2), (0.25, 2), (0.5, 2), (0.4, 0)])
def test_blur_is_found_and_pure_tissue_comes_out_true(factor, axis):
    coil, density = np.exp(np.indices(SHAPE)[1] / 100), np.array([1, 0.85, 0])
    signal = read_out(coil * (TISSUES @ (density * [60, 20, 0])), factor, axis) + NOISE
    m0 = np.maximum(read_out(coil * (TISSUES @ density), factor, axis), 0.5)
    factors = estimate_blur(signal, TISSUES, MASK, SPACING)
    assert factors == pytest.approx(factor * (np.arange(3) == axis), abs=0.05)

    shares = partial_volume.m0_contributions(volume(m0), blurred(TISSUES, factors), MASK)
    pure = partial_volume.correct_partial_volume(volume(signal / m0), shares, MASK)
    for column, truth in enumerate((60, 20)):
        values, sd = (part[TISSUES[..., column] > 0.5, column] for part in (pure.values, pure.sd))
        assert values.mean() == pytest.approx(truth, abs=1.5)
        assert np.mean(np.abs(values - truth) < 1.96 * sd) > 0.9


def test_noise_alone_shows_no_blur():
    assert estimate_blur(NOISE + 30, TISSUES, MASK, SPACING) is None


def test_grey_matter_gets_its_own_transit_time():
    flows = TISSUES[..., :2] * [60, 20]
    mixed = flows @ [1.0, 1.5] / (flows.sum(axis=-1) + 1e-9) + NOISE / 60
    pure_cbf, sd = np.broadcast_to([60.0, 20.0], flows.shape), np.full(SHAPE, 0.1)
    pure, some = (
        partial_volume.correct_transit_time(volume(mixed), sd, TISSUES, pure_cbf, MASK),
        TISSUES[..., 0] > 0.1,
    )
    assert mixed[some].mean() > 1.06
    assert pure.values[some, 0].mean() == pytest.approx(1, abs=0.01)
    assert 0.1 <= np.median(pure.sd[some, 0]) < 0.12
