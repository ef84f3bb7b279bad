"""Signals, dictionary, matching and trajectories of 3D fingerprinting."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aslflow import AslflowError
from aslflow.models.mrf3d import dictionary, quality
from aslflow.models.mrf3d.dictionary import fisp_signals
from aslflow.models.mrf3d.matching import match_maps, nearest_atoms
from aslflow.models.mrf3d.protocol import Protocol, PulseTrain, default_flip_angles
from aslflow.models.pulses.gradients import SpiralArm


def train_of(n_trs, **timing):
    return PulseTrain.from_settings({"flip_angles": default_flip_angles(n_trs), **timing})


def test_epg_matches_epgpy(shared_data):
    angles = np.loadtxt(shared_data / "mrf3d" / "flip_angles.tsv", skiprows=1)[:, 0]
    reference = np.loadtxt(shared_data / "mrf3d" / "epgpy_irfisp_reference.tsv", skiprows=1)
    train = PulseTrain.from_settings({"flip_angles": angles})
    signals = fisp_signals(train, [0.86, 1.36, 4.0, 1.1], [0.06, 0.082, 1.5, 0.12])
    assert np.abs(signals[:, 0].T - reference).max() < 1e-6


def bloch_groups(train, t1, t2, b1, n_groups):
    """Isochromats spread over one turn of the gradient."""
    turn = np.exp(2j * np.pi * np.arange(256) / 256)
    groups, start = [], 1.0
    for _ in range(n_groups):
        across, along = (
            np.zeros(256, complex),
            np.full(256, 1 - (1 + train.inversion_efficiency * start) * np.exp(-train.ti / t1)),
        )
        signal = []
        for angle, tr in zip(np.deg2rad(train.flip_angles) * b1, train.tr, strict=True):
            tipped = (along + 1j * across.real) * np.exp(1j * angle)
            across, along = tipped.imag + 1j * across.imag, tipped.real
            signal.append(across.mean().real * np.exp(-train.te / t2))
            across, along = across * turn * np.exp(-tr / t2), 1 + (along - 1) * np.exp(-tr / t1)
        start = 1 + (along.mean() - 1) * np.exp(-train.rest / t1)
        groups.append(signal)
    return np.array(groups)


@pytest.mark.parametrize(("t1", "t2", "b1"), [(1.36, 0.082, 1.0), (4.0, 1.5, 0.6), (0.3, 0.012, 1.3)])
def test_first_and_repeated_groups_match_a_bloch_simulation(t1, t2, b1):
    train = train_of(
        60, tr=np.random.default_rng(0).uniform(0.01, 0.015, 60), rest=0.8, inversion_efficiency=0.85
    )
    expected = bloch_groups(train, t1, t2, b1, n_groups=40)[[0, -1]]
    assert np.abs(fisp_signals(train, [t1], [t2], b1)[0] - expected).max() < 1e-6


def test_grid_is_the_papers_without_t2_above_t1():
    t1, t2 = dictionary.relaxation_grid()
    assert (len(set(t1)), len(set(t2)), len(t1)) == (160, 176, 160 * 176 - 5925)


@pytest.mark.parametrize("from_equilibrium", [True, False])
def test_five_orthonormal_functions_span_brain_signals(from_equilibrium):
    train, states = train_of(100), dictionary.group_states(8, from_equilibrium)
    basis = dictionary.find_subspace(train, states).basis.reshape(-1, 5) / np.sqrt(8)
    signals = fisp_signals(train, [0.86, 1.36], [0.06, 0.082])[:, states].reshape(2, -1)
    assert np.allclose(basis.T @ basis, np.eye(5), atol=1e-5)
    assert np.linalg.norm(signals - signals @ basis @ basis.T) < 0.02 * np.linalg.norm(signals)


def test_tree_search_finds_the_largest_inner_product():
    rng = np.random.default_rng(0)
    atoms, real = rng.normal(size=(500, 5)), rng.normal(size=(200, 5))
    products = np.abs(real @ atoms.T) / np.linalg.norm(atoms, axis=1)
    index, scale, _ = nearest_atoms(atoms, real * np.exp(2j * np.pi * rng.random((200, 1))))
    assert np.array_equal(index, products.argmax(axis=1))
    assert np.allclose(scale * np.linalg.norm(atoms[index], axis=1), products.max(axis=1))


def test_matching_uses_each_voxels_b1_between_the_grids_steps():
    train, b1 = train_of(160), np.array([0.82, 1.0, np.nan, 1.0])
    projection = dictionary.find_subspace(train, np.ones(1, int)).projection
    signals = np.array([bloch_groups(train, 0.86, 0.06, value, 6)[-1] for value in (0.82, 1, 1, 1)])
    coefficients = (signals @ projection[1]).T * [2j, -3, 3, 0]
    maps = match_maps(coefficients, train, projection, b1)
    assert np.allclose([maps.t1, maps.t2], np.outer([0.86, 0.06], [1, 1, 1, 0]))
    assert np.allclose(maps.pd, [2, 3, 3, 0], rtol=0.01)
    assert match_maps(coefficients, train, projection).t2[0] > 0.07
    assert quality.map_warnings(maps) == []
    warning = quality.field_warnings(maps.mask, None, b1)[0]
    assert (warning.code, "33%" in warning) == ("recon-field-coverage", True)
    noise = np.random.default_rng(0).normal(size=(5, 400)).view(complex)
    assert quality.map_warnings(match_maps(noise, train, projection))[0].code == "recon-mismatch"


def test_a_mixed_voxel_reads_the_same_at_any_b1():
    train, b1 = train_of(160), np.array([1.0, 0.8, 1.2])
    projection = dictionary.find_subspace(train, np.ones(1, int), b1_values=b1).projection
    signals = [[0.85, 0.15] @ fisp_signals(train, [1.36, 4.0], [0.082, 1.5], value)[:, 1] for value in b1]
    maps = match_maps((signals @ projection[1]).T, train, projection, b1)
    # Matched only in the dictionary of its own B1, it reads 1.52 and 1.64 s, against 1.56.
    assert maps.t1[1:] == pytest.approx(maps.t1[0], abs=0.025)


@settings(max_examples=8)
@given(st.integers(32, 330), st.integers(4, 32), st.floats(10, 80), st.floats(20, 200))
def test_spirals_use_the_gradients_fully_but_within_limits(matrix, interleaves, gradient, slew):
    spiral = SpiralArm(matrix, 220, interleaves, gradient, slew).samples(4e-6)
    tesla_per_metre = np.diff(spiral, prepend=0) * matrix / 0.22 / 42.577478e6 / 4e-6
    used = np.maximum(
        np.abs(tesla_per_metre[1:]) * 1e3 / gradient, np.abs(np.diff(tesla_per_metre)) / 4e-6 / slew
    )
    assert used.max() <= 1
    assert np.median(used) > 0.93
    assert (spiral[0], abs(spiral[-1])) == pytest.approx((0, 0.5))


@pytest.mark.parametrize(
    ("options", "readout_ms", "scan_s"),
    [
        ({"acceleration": 1}, 6.7, 346),
        ({"acceleration": 6}, 6.7, 58),
        ({"acceleration": 3, "interleaves": 12, "max_slew": 150, "max_gradient": 80}, 7.0, 86),
    ],
)
def test_protocols_have_the_papers_durations_and_density(options, readout_ms, scan_s):
    protocol = Protocol(train=train_of(500), **options)
    assert protocol.readout_duration * 1000 == pytest.approx(readout_ms, rel=0.04)
    assert protocol.scan_duration == pytest.approx(scan_s, abs=1)
    arm = protocol.spiral[10:]
    gaps = 2 * np.pi * 220 * np.diff(np.abs(arm)) / np.diff(np.unwrap(np.angle(arm)))
    assert np.allclose(gaps, protocol.interleaves * (1 + 2 * np.abs(arm[1:])), rtol=0.01)


@pytest.mark.parametrize(
    ("scheme", "through", "within"), [("tga", 7, 3), ("tgas-methods", 10, 3), ("tgas", 7, 10)]
)
def test_schemes_turn_the_spiral_about_three_axes(scheme, through, within):
    protocol = Protocol(train=train_of(20), matrix=32, scheme=scheme, acceleration=1)
    flat, tilt = protocol.spiral * np.exp(1j * np.deg2rad(22.5 * within)), np.deg2rad(23.63 * through)
    trajectory = protocol.trajectory()
    assert np.allclose(
        trajectory[:, 3, 7], [flat.real, flat.imag * np.cos(tilt), flat.imag * np.sin(tilt)], atol=1e-6
    )
    for axis in range(3):
        assert np.allclose(trajectory[axis, 16 * axis, 0], protocol.spiral.real, atol=1e-6)


@pytest.mark.parametrize(("acceleration", "groups"), [(0.5, 96), (5, 10), (48, 1)])
def test_any_acceleration_gives_distinct_groups(acceleration, groups):
    rotations = Protocol(train=train_of(20), matrix=32, acceleration=acceleration).rotations()
    assert len(np.unique(rotations[:, 1].round(4), axis=0)) == len(rotations) == groups


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: train_of(50, tr=12), r"--tr\).* 12.*seconds"),
        (lambda: train_of(50, te=0.7), r"--te\) is 0.7"),
        (lambda: PulseTrain.from_settings({"flip_angles": [1.2] * 50}), "1.2.*radians"),
        (lambda: Protocol(train=train_of(50), interleaves=4), "TR .*12 ms.*--interleaves"),
        (lambda: Protocol(train=train_of(50), fov=0.22), "--fov is 0.22"),
        (lambda: Protocol(train=train_of(50), acceleration=float("nan")), "--acceleration is nan"),
    ],
)
def test_impossible_protocols_are_refused(make, message):
    with pytest.raises(AslflowError, match=message):
        make()
