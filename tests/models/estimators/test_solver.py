"""The batched solver against SciPy's, voxel by voxel, on a noisy decay towards an offset."""

import numpy as np
import pytest
from scipy.optimize import curve_fit, least_squares

from aslflow.models.estimators.solver import (
    NormalEquations,
    covariance,
    iterate_until_converged,
    levenberg_marquardt,
)

N_VOXELS, NOISE = 30, 0.05
# Each voxel has its own times, so that mixing up the voxels' indices gives wrong fits.
TIMES = np.outer(np.linspace(0.7, 1.3, N_VOXELS), np.linspace(0, 4, 25))
VOXELS = np.arange(N_VOXELS)
START = np.tile([1.5, 1.0, 0.0], (N_VOXELS, 1))
UNBOUNDED = np.tile([-np.inf, np.inf], (3, 1))
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def decay(times, amplitude, rate, offset):
    return amplitude * np.exp(-rate * times) + offset


def model(parameters, voxels):
    return decay(TIMES[voxels], *parameters.T[..., None])


def jacobian(parameters, voxels):
    amplitude, rate, _ = parameters.T[..., None]
    curve = np.exp(-rate * TIMES[voxels])
    return np.stack([curve, -amplitude * TIMES[voxels] * curve, np.ones_like(curve)], axis=-1)


@pytest.fixture(scope="module")
def measured():
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.6, -0.3], [3, 2.0, 0.3], (N_VOXELS, 3))
    return model(truth, VOXELS) + rng.normal(0, NOISE, TIMES.shape)


@pytest.mark.parametrize("bounds", [UNBOUNDED, np.array([[1.3, 2.5], [0.9, 1.6], [-0.1, np.inf]])])
def test_finds_scipys_minimum(measured, bounds):
    start = START.copy()
    found, costs = levenberg_marquardt(model, jacobian, measured, start, bounds)
    expected = [
        least_squares(lambda p, v=v: decay(TIMES[v], *p) - measured[v], START[v], bounds=bounds.T, **TIGHT)
        for v in VOXELS
    ]
    np.testing.assert_allclose(found, [fit.x for fit in expected], atol=2e-5)
    np.testing.assert_allclose(costs, [2 * fit.cost for fit in expected], rtol=1e-8)
    np.testing.assert_array_equal(start, START)
    if bounds is not UNBOUNDED:
        assert (found == bounds[:, 0]).any(axis=0).all() and (found == bounds[:, 1]).any()


def test_damping_recovers_from_a_start_where_gauss_newton_overshoots(measured):
    far = np.tile([0.2, 8.0, 1.0], (N_VOXELS, 1))
    residuals = measured - model(far, VOXELS)
    step = NormalEquations.from_jacobian(jacobian(far, VOXELS), residuals).posterior()[0]
    assert np.mean(far[:, 1] + step[:, 1] < 0) > 0.5
    bounds = np.array([[0, 10], [0.3, 20], [-2, 2]])
    np.testing.assert_allclose(
        levenberg_marquardt(model, jacobian, measured, far, bounds)[0],
        levenberg_marquardt(model, jacobian, measured, START, bounds)[0],
        atol=1e-4,
    )


def test_a_parameter_without_effect_keeps_its_starting_value():
    bounds = np.array([[0, 0], [0, 5], [-1, 1]])  # with no amplitude, the rate changes nothing
    found, _ = levenberg_marquardt(model, jacobian, np.full(TIMES.shape, 0.4), START * [0, 1, 1], bounds)
    np.testing.assert_allclose(found, np.tile([0, 1, 0.4], (N_VOXELS, 1)), atol=1e-9)


def test_gauss_newton_with_priors_matches_scipy_with_the_priors_as_extra_residuals(measured):
    mean, precision = np.array([2.0, 1.2, 0.0]), np.array([100.0, 400.0, 0.0])
    found, variance = START.copy(), np.empty_like(START)

    def update(voxels):
        current = found[voxels]
        equations = NormalEquations.from_jacobian(
            jacobian(current, voxels) / NOISE, (measured[voxels] - model(current, voxels)) / NOISE
        )
        step, variance[voxels] = equations.posterior(precision, mean - current)
        found[voxels] += step
        return np.abs(step).max(axis=1) > 1e-9

    assert not len(iterate_until_converged(update, N_VOXELS, 100))
    for v in VOXELS:
        expected = least_squares(
            lambda p, v=v: np.append(
                (decay(TIMES[v], *p) - measured[v]) / NOISE, (p - mean) * precision**0.5
            ),
            START[v],
            **TIGHT,
        )
        np.testing.assert_allclose(found[v], expected.x, atol=1e-6)
        np.testing.assert_allclose(variance[v], np.diag(np.linalg.inv(expected.jac.T @ expected.jac)), 1e-5)


def test_covariance_matches_scipys(measured):
    slopes = jacobian(levenberg_marquardt(model, jacobian, measured, START, UNBOUNDED)[0], VOXELS) / NOISE
    noise = {"sigma": np.full(TIMES.shape[1], NOISE), "absolute_sigma": True}
    expected = [curve_fit(decay, TIMES[v], measured[v], START[v], **noise)[1] for v in VOXELS]
    np.testing.assert_allclose(covariance(slopes.swapaxes(1, 2) @ slopes), expected, rtol=1e-3, atol=1e-7)


def test_one_parameter_gives_the_precision_weighted_mean():
    # Four measurements of unit variance and mean 3, and a prior of 8 with the weight of one measurement.
    equations = NormalEquations.from_jacobian(np.ones((1, 4, 1)), np.array([[1.0, 2.0, 4.0, 5.0]]))
    np.testing.assert_allclose(np.ravel(equations.posterior(1.0, 8.0)), [4, 1 / 5])


def test_converged_voxels_are_not_updated_again():
    needed, updates = np.array([1, 3, 9, 2]), np.zeros(4, int)

    def update(voxels):
        updates[voxels] += 1
        return updates[voxels] < needed[voxels]

    assert iterate_until_converged(update, 4, 5).tolist() == [2]
    assert updates.tolist() == [1, 3, 5, 2]
