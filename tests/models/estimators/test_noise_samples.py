"""Standard errors of regional means, against the scatter of those means over repeated noise."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.optimize import least_squares

from aslflow.models.estimators.noise_samples import noise_samples
from aslflow.models.scan.acquisition import Acquisition
from aslflow.models.scan.constants import Constants

MASK = np.ones((16, 16, 8), bool)
BLOCKS = np.ravel_multi_index(tuple(np.argwhere(MASK).T // 4), (4, 4, 2))  # 32 regions of 64 voxels
AVERAGE = (np.arange(32)[:, None] == BLOCKS) / 64
CONSTANTS = Constants(t1_blood=1.65, t1_tissue=1.3, labeling_efficiency=0.85)


def signal(cbf, att, delays):
    since = np.maximum(1.8 + delays - att, 0)
    return (
        cbf * 1e-4 * np.exp(-att / 1.65) * (np.exp(-np.maximum(since - 1.8, 0) / 1.3) - np.exp(-since / 1.3))
    )


def noisy_scan(delays, seed):
    """(V, M) differences whose noise is partly shared by neighbours, and partly by the whole brain."""
    random = np.random.default_rng(seed)
    white, smooth = random.normal(size=(2, *MASK.shape, len(delays)))
    noise = 1e-4 * (white + 8 * ndimage.gaussian_filter(smooth, (2, 2, 2, 0), mode="wrap"))
    return signal(60, 1.25, delays) * (1 + random.normal(0, 0.02, len(delays))) + noise[MASK]


def table(delays):
    return Acquisition("PCASL", ["deltam"] * len(delays), durations=1.8, delays=delays)


@pytest.mark.parametrize("repeats", [5, 50])
def test_intervals_cover_the_mean_of_one_delay(repeats):
    delays, covered = np.full(repeats, 1.8), []
    for seed in range(25):
        differences = noisy_scan(delays, seed)
        cbf = differences.mean(axis=1) / signal(1, 1.25, 1.8)
        samples = noise_samples(differences, table(delays), CONSTANTS, MASK, {"cbf": cbf})["cbf"]
        covered.append(np.abs(AVERAGE @ cbf - 60) < 1.96 * np.linalg.norm(AVERAGE @ samples, axis=1))
    assert 0.91 < np.mean(covered) < 0.98


@pytest.mark.parametrize("delays", [np.tile([0.5, 1, 1.5, 2, 2.5], 4), np.linspace(0.3, 2.5, 12)])
def test_intervals_cover_the_cbf_and_att_of_each_region(delays):
    misses, errors = [], []
    for seed in range(25):
        differences = noisy_scan(delays, seed)
        fits = np.array(
            [
                least_squares(lambda p, y=y: 1e3 * (signal(*p, delays) - y), [60, 1.25], method="lm").x
                for y in AVERAGE @ differences
            ]
        )
        maps = {"cbf": fits[BLOCKS, 0], "att": fits[BLOCKS, 1]}
        samples = noise_samples(differences, table(delays), CONSTANTS, MASK, maps)
        misses.append(fits - [60, 1.25])
        errors.append(np.column_stack([np.linalg.norm(AVERAGE @ samples[name], axis=1) for name in maps]))
    covered = np.mean(np.abs(misses) < 1.96 * np.array(errors), axis=(0, 1))
    assert covered == pytest.approx([0.95, 0.95], abs=0.035)


def test_a_scan_that_cannot_show_its_noise_gives_no_samples():
    delays = np.full(2, 1.8)
    assert not noise_samples(
        noisy_scan(delays, 0), table(delays), CONSTANTS, MASK, {"cbf": np.ones(MASK.size)}
    )
