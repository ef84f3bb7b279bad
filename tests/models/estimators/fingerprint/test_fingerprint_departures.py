"""``network`` on scans that its published model does not describe. They are built from plain signals."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, stats

from aslflow.models.estimators.contract import FitInput
from aslflow.models.estimators.fingerprint import transit_fit
from aslflow.models.estimators.fingerprint.estimators import fit_network
from aslflow.models.estimators.fingerprint.noise import noise_floor
from aslflow.models.estimators.fingerprint.refinement import _learn_priors
from aslflow.models.estimators.fingerprint.spatial_prior import Neighbours
from aslflow.models.estimators.fingerprint.transit_fit import TransitFitter
from aslflow.models.estimators.solver import NormalEquations
from aslflow.models.kinetics.two_compartment import PARAMETERS, FingerprintModel
from aslflow.models.kinetics.two_compartment_physics import Excitation, Transit
from aslflow.models.scan.constants import Constants
from aslflow.reports.fingerprint import residual_figure

NOISE = 0.003


@pytest.fixture
def head(networks, phantom):
    """One slice of the phantom: its parameters, a plain model, and a way to fit signals and score them."""
    mask, timing = np.zeros((24, 24, 2), bool), networks.schedule
    mask[..., 0] = True
    voxels = np.column_stack([phantom.truth[name] for name in PARAMETERS])[::2]

    def fit(signals, noise=None, **options):
        noise = np.random.default_rng(2).normal(0, NOISE, signals.shape) if noise is None else noise
        data = FitInput(mask=mask, constants=Constants(), series=signals + noise, series_timing=timing)
        estimate = fit_network(data, networks, **options)
        error = estimate.maps["cbf"] - voxels[:, 0]
        return estimate, error.mean(), np.mean(np.abs(error) < 1.96 * estimate.sd["cbf"])

    return voxels, FingerprintModel(timing), fit


def codes(messages):
    return {message.code for message in messages}


def test_dispersion_of_another_family_is_learned_and_when_denied_is_named(head):
    voxels, model, fit = head
    factors = stats.lognorm(0.15).ppf((np.arange(40) + 0.5) / 40)
    signals = np.mean([model.signals(voxels * [1, f, 1, 1, 1, 1]) for f in factors / factors.mean()], axis=0)
    estimate, bias, cover = fit(signals)
    assert abs(bias) < 3 and cover > 0.85 and not estimate.warnings
    assert estimate.details["Transit"]["Dispersion"] == pytest.approx(0.15, abs=0.04)
    denied, bias, _ = fit(signals, dispersion="none", tissue_lag="none")
    assert abs(bias) > 6 and denied.details["ModelTest"]["Cause"] == "dispersion"


def mixture(voxels, signals):
    """Each voxel as the sum of its grey and its white matter's signals."""
    grey = (voxels[:, [4]] - 0.9) / 0.5
    step = np.array([0, -0.4, 0.008, -0.012, 0.5, 0]) + np.outer(
        40 * voxels[:, 0] / (20 + 40 * grey[:, 0]), np.eye(6)[0]
    )
    return grey * signals(voxels + (1 - grey) * step) + (1 - grey) * signals(voxels - grey * step)


def test_voxels_that_mix_tissues_keep_their_flow(head):
    voxels, model, fit = head
    estimate, bias, cover = fit(mixture(voxels, model.signals))
    assert abs(bias) < 3 and cover > 0.85
    assert estimate.details["Transit"]["WhiteDelay"] == pytest.approx(0.4, abs=0.06)
    assert estimate.details["SliceLayers"] is None


def test_a_false_start_on_a_white_delay_is_undone(head, monkeypatch):
    voxels, model, fit = head
    monkeypatch.setattr(TransitFitter, "grid_search", lambda *_: Transit(white_delay=0.65, t1_grey=1.25))
    # Priors that were learned under the delay can make it seem needed.
    monkeypatch.setattr(transit_fit, "_is_needed", lambda feature, *_: feature == "white_delay")
    noise = np.random.default_rng(2).normal(0, 0.006, (len(voxels), len(model.excitations)))
    assert fit(model.signals(voxels), noise)[0].details["Transit"]["WhiteDelay"] == 0


def test_slow_water_costs_t1_little_where_there_is_none(head):
    voxels, model, fit = head
    signals = model.signals(voxels)
    estimate = fit(signals)[0]
    # The least error that T1 can have, if only it and M0 were unknown.
    slopes = np.stack([(model.signals(voxels + 1e-4 * np.eye(6)[4]) - signals) / 1e-4, signals], axis=1)
    least = NOISE * np.sqrt(np.linalg.inv(slopes @ slopes.swapaxes(1, 2))[:, 0, 0])
    assert np.sqrt(np.mean(((estimate.maps["T1map"] - voxels[:, 4]) / least) ** 2)) < 2.5  # left free, 2.9


def test_a_prior_passes_on_the_error_that_neighbours_share():
    side, rng = 24, np.random.default_rng(0)
    count, neighbours = side**2, Neighbours(np.ones((side, side, 1), bool), (3.0, 3.0, 3.0))
    fit = SimpleNamespace(parameters=np.tile([50, 1.2, 0.01, 0.015, 1.3, 90], (count, 1)))
    inherited = []
    for correlation in (0.0, 0.9):  # of the errors in CBF and arterial volume
        scale = np.array([20, 0.002, 0.003, 0.02, 1, 0.1, 0.01])
        covariance = np.diag(scale**2)
        covariance[0, 1] = covariance[1, 0] = correlation * scale[0] * scale[1]
        information, errors = np.linalg.inv(covariance), rng.normal(size=(count, 7))
        gradient = errors @ np.linalg.cholesky(covariance).T @ information
        equations = NormalEquations(np.tile(information, (count, 1, 1)), gradient)
        vague = np.tile(1e-6 / scale**2, (count, 1)), np.zeros((count, 7))
        inherited.append(np.median(_learn_priors(fit, equations, *vague, neighbours)[1][:, 0]))
    # No mean of 80 neighbours can be rid of more than that share of the correlated variance.
    assert inherited[0] < 1e-6 and 0.8 < inherited[1] / (0.9**2 * 20**2 / 80) < 4


def test_breathing_does_not_hide_dispersion_in_mixed_voxels(head):
    voxels, model, fit = head
    delays = stats.gamma(3, scale=0.1).ppf((np.arange(30) + 0.5) / 30) - 0.3  # an SD of 0.17 s at any ATT
    time, later = model.excitations, np.outer(delays, np.eye(6)[1])[:, None]
    signals = mixture(voxels, lambda tissue: model.signals(tissue + later).mean(axis=0))
    estimate, _, cover = fit(signals * (1 + 0.01 * np.sin(2 * np.pi * 0.3 * time + 2 * np.sin(time / 15))))
    error, white = estimate.maps["cbf"] - voxels[:, 0], voxels[:, 4] < 0.95
    assert abs(error[white].mean()) < 3 and abs(error[~white].mean()) < 3 and cover > 0.85
    assert estimate.details["Transit"]["Dispersion"] == pytest.approx(0.17, abs=0.03)
    assert estimate.details["Transit"]["WhiteDelay"] == pytest.approx(0.4, abs=0.06)


def test_breathing_is_removed_and_spiked_frames_are_named(head):
    voxels, model, fit = head
    time, stripes = model.excitations, np.cos(0.9 * np.arange(len(voxels)))
    signals = model.signals(voxels) * (1 + 0.01 * np.sin(2 * np.pi * 0.3 * time + 2 * np.sin(time / 15)))
    signals[:, [17, 140]] += np.outer(stripes, [0.3, 0.02])
    estimate, bias, cover = fit(signals)
    assert abs(bias) < 3 and cover > 0.85 and not estimate.warnings
    assert estimate.details["DroppedFrames"] == [17, 140]
    assert "18, 141" in {note.code: note for note in estimate.notes}["fingerprint-spikes"]
    assert estimate.details["Rhythms"] == pytest.approx({"RMS": 0.007, "Frequency": 0.3}, rel=0.15)


def test_correlated_noise_is_measured_and_covered(head):
    voxels, model, fit = head
    white = np.random.default_rng(3).normal(size=(24, 24, len(model.excitations)))
    noise = ndimage.uniform_filter(white, (2, 2, 1), mode="wrap").reshape(len(voxels), -1) * 2 * NOISE
    estimate, _, cover = fit(model.signals(voxels), noise)
    assert estimate.details["NoiseInflation"] == pytest.approx(4, rel=0.15)
    assert cover > 0.85 and not estimate.warnings


def test_correlated_noise_is_not_taken_for_late_and_dispersed_label(head):
    voxels, model, fit = head
    white = np.random.default_rng(3).normal(size=(24, 24, len(model.excitations)))
    noise = ndimage.uniform_filter(white, (3, 3, 1), mode="wrap").reshape(len(voxels), -1) * 3 * 0.005
    signals = FingerprintModel(model.acquisition, transit=Transit(dispersion=0.15)).signals(voxels)
    error = (fit(signals, noise)[0].maps["att"] - voxels[:, 1])[voxels[:, 4] < 0.95]
    assert np.sqrt(np.mean(error**2)) < 0.22  # 0.4 if a voxel may follow its own noise


@pytest.mark.parametrize(
    ("cause", "option"), [("slab", {"slab_time": 0.4}), ("slice-profile", {"slice_profile": "hamming:3"})]
)
def test_an_excitation_that_the_model_lacks_is_named_and_once_given_is_fitted(head, cause, option):
    voxels, model, fit = head
    signals = FingerprintModel(model.acquisition, excitation=Excitation(**option)).signals(voxels)
    blind = fit(signals, slice_profile="none")[0]
    assert "fingerprint-model-fails" in codes(blind.warnings) and blind.test.cause == cause
    assert "failed" in residual_figure(blind.test).title
    estimate, bias, cover = fit(signals, **option)
    assert abs(bias) < 2 and cover > 0.85 and not estimate.warnings
    assert np.median(blind.sd["cbf"]) > 1.5 * np.median(estimate.sd["cbf"])


@pytest.mark.parametrize("given", ["auto", "gaussian", "30,90,30"])
def test_a_slice_profile_that_is_unknown_or_given_wrongly_is_fitted(head, given):
    voxels, model, fit = head
    angles = np.array([1.0, 1.0, 0.97, 0.85, 0.55, 0.25, 0.08, 0.02])
    signals = sum(model.signals(voxels * [1, 1, 1, 1, 1, angle]) for angle in angles) / angles.sum()
    estimate, bias, cover = fit(signals, slice_profile=given)
    assert abs(bias) < 2 and cover > 0.85 and not estimate.warnings
    assert estimate.details["SliceProfile"] == given
    assert sum(estimate.details["SliceLayers"]["Shares"]) == pytest.approx(1, abs=1e-3)
    if given == "auto":
        mean = angles @ angles / angles.sum()
        assert np.mean(estimate.maps["flip"] / voxels[:, 5]) == pytest.approx(mean, rel=0.02)


def test_a_sharp_profile_that_changes_with_b1_is_found(head):
    voxels, model, fit = head
    voxels[:, 5] = np.linspace(75, 100, len(voxels))
    # The slice's edges cancel more of each other's signal as the angle grows.
    edge = 0.03 - 0.003 * (voxels[:, [5]] - 75)
    signals = model.signals(voxels) + edge * model.signals(voxels * [1, 1, 1, 1, 1, 0.2]) / 0.2
    estimate, bias, cover = fit(signals, slice_profile=" Auto")
    assert estimate.details["SliceLayers"] and not estimate.warnings
    assert abs(bias) < 2 and cover > 0.85 and estimate.test.ratio < 1.25


@pytest.mark.parametrize(("channels", "floor"), [(0.5, 0), (1, 1), (8, 15**0.5), (32, 63**0.5)])
def test_the_floor_comes_from_empty_voxels_alone(channels, floor):
    rng = np.random.default_rng(0)
    brain, empty = rng.uniform(30, 100, 300), np.sqrt(rng.chisquare(2 * channels, (100, 300)))
    scalp = 0.04 * brain + rng.normal(10, 1, (300, 300))
    background = np.vstack([empty, scalp, np.zeros((300, 300))])
    assert noise_floor(background, brain, 1.0) == pytest.approx(floor, rel=0.03)


def test_a_few_voxels_are_fitted_with_a_warning(networks, phantom):
    data, kept = phantom.scan(), np.arange(1152) % 100 == 0
    few = replace(data, mask=kept.reshape(data.mask.shape), series=data.series[kept])
    assert "fingerprint-few-voxels" in codes(fit_network(few, networks).warnings)
