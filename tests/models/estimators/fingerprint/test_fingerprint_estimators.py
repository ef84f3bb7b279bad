from dataclasses import replace

import numpy as np
import pytest

from aslflow import InputError
from aslflow.formats.bids.sidecar import read_acquisition
from aslflow.formats.io.images import load_image
from aslflow.models.estimators.contract import FitInput
from aslflow.models.estimators.fingerprint.estimators import (
    FIT_RESIDUAL,
    OUT_OF_RANGE,
    fit_network,
    fit_network_paper,
)
from aslflow.models.estimators.fingerprint.training import train_networks
from aslflow.models.kinetics.two_compartment import PARAMETERS, FingerprintModel
from aslflow.models.scan.constants import Constants


def test_networks_have_the_papers_layers_and_beat_a_guess(networks):
    widths = {name: [w.shape[1] for w in net.weights] for name, net in networks.members.items()}
    assert list(widths.values()) == [
        [10, 10, 10, 1],
        [10, 5, 1],
        [10, 10, 10, 1],
        [10, 10, 5, 5, 1],
        [20, 1],
        [20, 1],
    ]
    guess = np.ptp(networks.ranges, axis=1) / np.sqrt(12)
    assert np.all(np.array(list(networks.held_out_rmse.values())) < guess * [0.8, 0.8, 0.8, 0.6, 0.2, 0.2])


def test_paper_estimator_states_its_own_error(networks, phantom):
    estimate = fit_network_paper(phantom.scan(), networks)
    assert phantom.rmse(estimate, "T1map") < 0.15 and phantom.rmse(estimate, "cbf") < 18
    assert np.mean(np.abs(estimate.maps["cbf"] - phantom.truth["cbf"]) < 2 * estimate.sd["cbf"]) > 0.9
    assert not estimate.warnings
    assert fit_network_paper(phantom.scan(noise=0.02), networks).warnings[-1].code == "network-noise"


@pytest.mark.parametrize("drift", [0.0, 0.03])
def test_default_is_accurate_keeps_a_lesion_and_knows_its_error(networks, phantom, drift):
    phase = np.cumsum(networks.schedule.repetition_times) / 240
    gain = 1 + drift * (phase + 0.3 * np.sin(11 * phase))
    estimate = fit_network(phantom.scan(gain=gain), networks)
    for name, limit in zip(PARAMETERS, (4.5, 0.05, 0.0006, 0.0012, 0.012, 0.5), strict=True):
        assert phantom.rmse(estimate, name) < limit, name
    errors = estimate.maps["cbf"] - phantom.truth["cbf"]
    assert errors[phantom.lesion].mean() < 0.25 * phantom.truth["cbf"][phantom.lesion].mean() * (1 / 0.3 - 1)
    assert 0.88 < np.mean(np.abs(errors) < 1.96 * estimate.sd["cbf"]) <= 0.995
    assert estimate.details["DriftPeakToPeak"] == pytest.approx(np.ptp(gain), abs=0.003)
    assert np.median(estimate.diagnostics[FIT_RESIDUAL].values) == pytest.approx(0.004, rel=0.05)
    assert not estimate.warnings and estimate.details["LocalDriftSD"] == 0


def test_drift_that_differs_between_voxels_is_found_and_spares_cbf(networks, phantom):
    wave = np.sin(np.cumsum(networks.schedule.repetition_times) / 25)
    gain = 1 + 0.01 * np.random.default_rng(1).standard_normal((len(phantom.lesion), 1)) * wave
    estimate = fit_network(phantom.scan(gain=gain), networks)
    assert estimate.details["LocalDriftSD"] == pytest.approx(0.007, rel=0.3)
    assert phantom.rmse(estimate, "cbf") < 5


def test_without_the_prior_errors_are_unbiased_and_as_stated(networks, phantom):
    estimate = fit_network(phantom.scan(noise=0.002), networks, spatial_prior=False)
    scores = (estimate.maps["cbf"] - phantom.truth["cbf"]) / estimate.sd["cbf"]
    assert abs(scores.mean()) < 0.25 and 0.85 < scores.std() < 1.25


def test_noise_free_data_are_recovered(networks, phantom):
    estimate = fit_network(phantom.scan(noise=0), networks)
    for name, limit in zip(PARAMETERS, (1.5, 0.01, 0.0003, 0.0003, 0.003, 0.1), strict=True):
        assert phantom.rmse(estimate, name) < limit, name


def test_maps_do_not_depend_on_threads_or_on_the_scale_of_m0(networks, phantom):
    maps = fit_network(phantom.scan(m0=1.0), networks).maps
    for m0 in (2.0**-20, 2.0**30):
        other = fit_network(replace(phantom.scan(m0=m0), n_threads=3), networks).maps
        np.testing.assert_allclose(other["cbf"], maps["cbf"], atol=1e-6)


@pytest.mark.parametrize("fit", [fit_network, fit_network_paper])
def test_flags_voxels_outside_the_trained_ranges_or_without_signal(networks, phantom, fit):
    phantom.truth["T1map"][:48], phantom.truth["cbf"][500], phantom.truth["abv"][600] = 4.2, 220, 0.05
    data = phantom.scan()
    data.series[700], data.series[701:720] = 0, np.random.default_rng(0).normal(0, 3, (19, 240))
    estimate = fit(data, networks)
    flagged = estimate.diagnostics[OUT_OF_RANGE].values
    assert flagged[:48].all() and flagged[[500, 600, 700]].all() and flagged[720:].mean() < 0.02
    assert estimate.maps["cbf"][700] == 0
    assert all(np.isfinite(values).all() for values in (*estimate.maps.values(), *estimate.sd.values()))
    if fit is fit_network:
        np.testing.assert_allclose(np.median(estimate.maps["T1map"][:48]), 4.2, rtol=0.03)
        assert estimate.maps["abv"][600] == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("step", [1152, 300, 50])
def test_a_few_scattered_voxels_can_be_fitted(networks, phantom, step):
    data, kept = phantom.scan(), np.arange(1152) % step == 0
    estimate = fit_network(
        replace(data, mask=kept.reshape(data.mask.shape), series=data.series[kept]), networks
    )
    assert np.all(np.abs(estimate.maps["cbf"] - phantom.truth["cbf"][kept]) < 4 * estimate.sd["cbf"])


def test_warns_of_swapped_labels_and_of_dummy_frames(networks, phantom):
    data, timing = phantom.scan(), networks.schedule
    other = {"label": "control", "control": "label"}
    types = [
        other[t] if duration else t for t, duration in zip(timing.volume_types, timing.durations, strict=True)
    ]
    parameters = np.column_stack([phantom.truth[name] for name in PARAMETERS])
    swapped = FingerprintModel(replace(timing, volume_types=types)).signals(
        parameters, timing.voxel_offsets(data.mask)
    )
    swapped += np.random.default_rng(0).normal(0, 0.004, swapped.shape)
    warnings = fit_network(replace(data, series=swapped), networks).warnings
    assert "network-out-of-range" in [warning.code for warning in warnings]
    data.series[:, 0] = data.series[:, 1]
    estimate = fit_network(data, networks)
    assert [warning.code for warning in estimate.warnings] == ["fingerprint-model-fails"]
    assert estimate.test.cause is None  # its advice is the one that names dummy frames


def test_refuses_another_schedule_by_the_field_that_differs(networks, phantom):
    data = phantom.scan()
    with pytest.raises(InputError, match=r"PostLabelingDelay.*\b1\b.*0\.055.*0\.06"):
        fit_network(replace(data, series_timing=replace(networks.schedule, delays=0.06)), networks)
    with pytest.raises(InputError, match=r"T1Blood.*1\.65.*1\.35"):
        fit_network_paper(replace(data, constants=Constants(t1_blood=1.35)), networks)


def test_meets_its_targets_on_the_independent_phantom(shared_data):
    dataset = shared_data / "simulated" / "mrf_asl"
    truth = {
        name: load_image(dataset / "derivatives" / "truth" / f"{name}.nii.gz", 3).data
        for name in (*PARAMETERS, "mask", "lesions", "gm_fraction")
    }
    mask, timing = truth["mask"] > 0, read_acquisition(dataset / "sub-01" / "perf" / "sub-01_asl.json")
    lesions, white = truth["lesions"][mask], truth["gm_fraction"][mask] < 0.1
    networks = train_networks(timing, samples=30_000)
    for subject, cbf_limit in (("sub-01", 7), ("sub-02", 8)):
        image = load_image(dataset / subject / "perf" / f"{subject}_asl.nii.gz", 4)
        data = FitInput(
            mask=mask,
            constants=Constants(),
            voxel_size=image.voxel_size,
            series=image.data[mask],
            series_timing=timing,
        )
        errors = {
            name: values - truth[name][mask] for name, values in fit_network(data, networks).maps.items()
        }
        for name, limit in zip(PARAMETERS, (cbf_limit, 0.14, 0.001, 0.003, 0.015, 1.66), strict=True):
            assert np.sqrt(np.mean(errors[name] ** 2)) <= limit, name
        assert abs(errors["cbf"][white & (lesions == 0)].mean()) <= 3
        assert errors["cbf"][lesions == 2].mean() <= 9
