"""``network`` on scans that its published model does not describe. They are built from plain signals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats

from aslflow.models.constants import Constants
from aslflow.models.estimators.contract import FitInput
from aslflow.models.fingerprint.estimators import fit_network
from aslflow.models.fingerprint.noise import noise_floor
from aslflow.models.kinetics.two_compartment import PARAMETERS, FingerprintModel
from aslflow.models.kinetics.two_compartment_physics import Excitation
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
    assert estimate.details["DroppedFrames"] == [17, 140] and "18, 141" in "".join(estimate.notes)
    assert estimate.details["Rhythms"] == pytest.approx({"RMS": 0.007, "Frequency": 0.3}, rel=0.15)


def test_correlated_noise_is_measured_and_covered(head):
    voxels, model, fit = head
    white = np.random.default_rng(3).normal(size=(24, 24, len(model.excitations)))
    noise = ndimage.uniform_filter(white, (2, 2, 1), mode="wrap").reshape(len(voxels), -1) * 2 * NOISE
    estimate, _, cover = fit(model.signals(voxels), noise)
    assert estimate.details["NoiseInflation"] == pytest.approx(4, rel=0.15)
    assert cover > 0.85 and not estimate.warnings


@pytest.mark.parametrize(
    ("cause", "option"), [("slab", {"slab_time": 0.4}), ("slice-profile", {"slice_profile": "hamming:3"})]
)
def test_an_excitation_that_was_not_given_is_named_and_once_given_is_fitted(head, cause, option):
    voxels, model, fit = head
    signals = FingerprintModel(model.acquisition, excitation=Excitation(**option)).signals(voxels)
    blind = fit(signals)[0]
    assert "fingerprint-model-fails" in codes(blind.warnings) and blind.test.cause == cause
    assert "failed" in residual_figure(blind.test).title
    estimate, bias, cover = fit(signals, **option)
    assert abs(bias) < 2 and cover > 0.85 and not estimate.warnings
    assert np.median(blind.sd["cbf"]) > 1.5 * np.median(estimate.sd["cbf"])


@pytest.mark.parametrize(("channels", "floor"), [(1, 0), (8, 15**0.5), (32, 63**0.5)])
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
