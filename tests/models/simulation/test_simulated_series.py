"""The simulator against closed forms, on a block of one tissue."""

import copy

import numpy as np
import pytest
from scipy import integrate, ndimage

from aslflow.models.preprocessing.motion.rigid import grid_centre, rigid_matrices
from aslflow.models.scan.constants import Constants
from aslflow.models.simulation.options import SimulationOptions
from aslflow.models.simulation.phantom import Phantom, scanner_affine
from aslflow.models.simulation.protocols import standard_protocol
from aslflow.models.simulation.series import simulate_scan

SHAPE, VOXEL = (22, 22, 16), (11, 12, 7)


@pytest.fixture(scope="module")
def phantom():
    tissues = np.zeros((50, 60, 50, 3), np.float32)
    tissues[10:40, 12:45, 12:38, 0] = 1
    affine = np.array([[4, 0, 0, -98], [0, 4, 0, -134], [0, 0, 4, -94], [0, 0, 0, 1.0]])
    return Phantom(tissues, affine, SHAPE, scanner_affine(SHAPE))


def scan(phantom, kind, settings=None, **options):
    acquisition = standard_protocol(SimulationOptions(kind=kind, **options), SHAPE[2])
    rng = np.random.default_rng(0)
    return acquisition, simulate_scan(phantom, acquisition, Constants(), rng, **(settings or {}))


def grey_difference(start, duration, time, pulsed=False):
    """Buxton 1998's convolution for M0 1000, CBF 60, ATT 0.8 and T1 1.3, of label from ``start``."""

    def arriving(moment):
        return np.exp(-(moment if pulsed else 0.8) / 1.65 - (time - moment) * (1 / 1.3 + 0.01 / 0.9))

    first = min(start + 0.8, time)
    return 2 * 0.85 * 1000 / 0.9 * 0.01 * integrate.quad(arriving, first, min(first + duration, time))[0]


@pytest.mark.parametrize(("kind", "bolus"), [("multi-delay", 1.8), ("pasl", 0.8), ("pasl-no-cutoff", 0.9)])
def test_pairs_follow_the_kinetic_model_at_their_slices_time(phantom, kind, bolus):
    acquisition, result = scan(phantom, kind, repeats=1, slice_time=0.03)
    pulsed, signal = kind != "multi-delay", result.series[VOXEL]
    times = np.array(acquisition.delays[::2]) + 0.03 * VOXEL[2] + (0 if pulsed else bolus)
    expected = [grey_difference(0, bolus, time, pulsed) for time in times]
    np.testing.assert_allclose(signal[1::2] - signal[::2], expected, atol=0.005)
    assert signal[1] == pytest.approx(1000 * (1 - np.exp(-acquisition.repetition_times[1] / 1.3)), rel=1e-3)
    assert (result.truth["cbf"][VOXEL], result.truth["att"][VOXEL]) == pytest.approx((60, 0.8), rel=1e-3)


@pytest.mark.parametrize("size", [4, 8, 12])
def test_encoded_volumes_hold_the_sum_of_their_blocks(phantom, size):
    acquisition, result = scan(phantom, "time-encoded", hadamard=size, repeats=1)
    matrix, block = np.array(acquisition.encoding.matrix), acquisition.encoding.block_durations[0]
    np.testing.assert_array_equal((1 - 2 * matrix).T @ (1 - 2 * matrix), size * np.eye(size - 1))
    blocks = [grey_difference(i * block, block, (size - 1) * block + 0.2) for i in range(size - 1)]
    np.testing.assert_allclose(result.series[VOXEL][0] - result.series[VOXEL], matrix @ blocks, atol=0.005)


def test_suppression_darkens_tissue_but_not_m0(phantom):
    result = scan(phantom, "single-delay", repeats=1, suppression=True)[1]
    assert result.series[VOXEL][1] < 0.1 * result.m0[VOXEL] and result.m0[VOXEL] > 990


def test_noise_and_drift_are_as_asked(phantom):
    clean, noisy = (
        scan(phantom, "single-delay", settings)[1] for settings in ({}, {"noise": 0.002, "drift": 0.1})
    )
    brain = clean.truth["desc-brain_mask"]
    residual = noisy.series[brain] - clean.series[brain] * np.linspace(1, 1.1, 24)
    assert (residual.mean(), residual.std()) == pytest.approx((0, 2), abs=0.04)


@pytest.mark.parametrize(("kind", "options"), [("single-delay", {"repeats": 4}), ("mrf-asl", {"frames": 8})])
def test_the_head_moves_as_its_truth_says(phantom, kind, options):
    still, moving = (scan(phantom, kind, {"motion": motion}, **options)[1] for motion in (0, 4))
    poses = rigid_matrices(moving.motion, grid_centre(SHAPE, phantom.affine))
    assert not moving.motion[0].any() and np.abs(moving.motion[:, :3]).max() > 1
    for volume, pose in enumerate(poses):
        before, after = (
            phantom.affine @ [*ndimage.center_of_mass(result.series[..., volume]), 1]
            for result in (still, moving)
        )
        np.testing.assert_allclose(after, pose @ before, atol=0.25)


def test_lesions_change_flow_by_their_factors(phantom):
    damaged = copy.copy(phantom)
    damaged.lesions = True
    truth = scan(damaged, "single-delay", repeats=1)[1].truth
    labels, cbf = truth["desc-lesions_dseg"], truth["cbf"]
    assert (cbf[labels == 1].max(), cbf[labels == 2].min()) == pytest.approx((96, 24), rel=0.02)
