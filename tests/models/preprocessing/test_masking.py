import numpy as np
import pytest

from aslflow import InputError
from aslflow.models.calibration import scaling as calibration
from aslflow.models.numerics.resampling import resample
from aslflow.models.preprocessing.masking import brain_mask
from aslflow.models.preprocessing.missing_samples import fill_missing
from aslflow.models.preprocessing.perfusion_mask import perfused_region

X, Y, Z = (np.indices((64, 72, 36)).T * (3, 3, 4) - (94, 106, 70)).T
SIZES = (3.0, 3.0, 4.0)
RADIUS = np.sqrt((X / 66) ** 2 + (Y / 80) ** 2 + (Z / 52) ** 2)
BRAIN, SCALP = RADIUS < 1, (RADIUS > 1.13) & (RADIUS < 1.23)
EYES = np.sqrt((np.abs(X) - 30) ** 2 + (Y - 88) ** 2 + (Z + 20) ** 2) < 12
NERVES = (np.hypot(np.abs(X) - 30, Z + 20) < 4) & (Y > 50) & (Y < 88)


@pytest.mark.parametrize("scale", [1.0, 0.1])
def test_mask_keeps_a_shaded_brain_and_drops_scalp_and_eyes(scale):
    shading = 1 + 0.45 * Z / 52
    image = shading * np.maximum.reduce([BRAIN | NERVES, 0.9 * SCALP, 1.5 * EYES])
    noise = np.random.default_rng(0).normal(0, 0.02, image.shape)
    mask = brain_mask(np.abs(image + noise), tuple(scale * size for size in SIZES))
    assert mask[BRAIN].mean() > 0.995
    assert not mask[SCALP | EYES].any()


def test_an_empty_image_is_refused():
    with pytest.raises(InputError, match="every voxel is 0"):
        brain_mask(np.zeros((5, 5, 5)), SIZES)


def test_the_perfused_region_keeps_an_infarct_and_finds_nothing_in_noise():
    noise = np.random.default_rng(1).normal(0, 0.1, BRAIN.shape)
    infarct = np.sqrt((X - 45) ** 2 + Y**2 + Z**2) < 22
    hull = perfused_region((BRAIN & ~infarct) + noise, SIZES)
    assert hull[infarct & (RADIUS < 0.9)].all()
    assert hull[SCALP].mean() < 0.01
    assert not perfused_region(noise, SIZES).any()


def test_smoothing_leaves_no_dark_rim_in_m0():
    m0 = 100 * np.clip((1.02 - RADIUS) / 0.04, 0, 1)
    smoothed = calibration.smooth_m0(m0, BRAIN, SIZES, 5.0)
    assert m0[BRAIN].min() < 55
    np.testing.assert_allclose(smoothed[BRAIN], 100, rtol=0.02)
    assert not smoothed[~BRAIN].any()


def test_a_lone_nan_takes_its_repeats_mean_and_a_lost_voxel_is_dropped():
    series = np.array([[10, 8, np.nan, 8, 12, 8], [np.nan, 8, np.nan, 8, np.nan, 8]])[None, None]
    usable, filled = fill_missing(series, np.array([0, 1] * 3))
    assert series[0, 0].tolist() == [[10, 8, 11, 8, 12, 8], [0] * 6]
    assert (usable.ravel().tolist(), filled) == ([True, False], 1)


def test_averaging_on_to_a_coarser_grid_gives_block_means():
    fine = np.random.default_rng(2).random((9, 9, 9))
    coarse = np.diag([3.0, 3, 3, 1])
    coarse[:3, 3] = 1
    found = resample(fine, np.eye(4), (4, 3, 3), coarse, average=True, fill=-1)
    np.testing.assert_allclose(found[:3], fine.reshape((3,) * 6).mean(axis=(1, 3, 5)), rtol=1e-5)
    assert (found[3] == -1).all()
