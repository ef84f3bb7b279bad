from dataclasses import replace

import numpy as np
import pytest

from aslflow.formats.bids.sidecar import read_acquisition
from aslflow.formats.io.images import load_image
from aslflow.models.estimators.contract import FitInput
from aslflow.models.estimators.two_stage.fit import fit_two_stage
from aslflow.models.kinetics.buxton import difference_signal
from aslflow.models.kinetics.two_compartment import PARAMETERS, FingerprintModel
from aslflow.models.scan.acquisition import Acquisition
from aslflow.models.scan.constants import Constants

MASK = np.ones((10, 10, 3), bool)
DELAYS = np.repeat(np.linspace(0.1, 2.4, 16), 2)
TIMING = Acquisition(
    "PCASL", ["control", "label"] * 16, 1.4, DELAYS, DELAYS + 2.0, 80.0, slice_offsets=[0, 0.1, 0.2]
)


def truth(**changes):
    draws = np.random.default_rng(0).uniform([20, 0.6, 0.003, 0.8], [80, 1.7, 0.015, 1.7], (MASK.size, 4)).T
    values = dict(zip(("cbf", "att", "abv", "T1map"), draws, strict=True)) | {"mtrate": 0.015, "flip": 80.0}
    return {name: np.broadcast_to(value, MASK.size) for name, value in (values | changes).items()}


def fit_input(series, timing, mask=MASK):
    labels, controls = timing.indices("label"), timing.indices("control")
    return FitInput(
        mask=mask,
        constants=Constants(),
        series=series,
        series_timing=timing,
        differences=(series[:, controls] - series[:, labels]) / 1000,
        difference_timing=replace(timing.select(labels), volume_types=["deltam"] * len(labels)),
        m0=np.full(len(series), 900.0),
    )


def scan(maps, noise=0.0):
    parameters = np.column_stack([maps[name] for name in PARAMETERS])
    series = 1000 * FingerprintModel(TIMING).signals(parameters, TIMING.voxel_offsets(MASK))
    return fit_input(series + np.random.default_rng(1).normal(0, noise, series.shape), TIMING)


def median_error(estimate, maps, name):
    return np.median(np.abs(estimate.maps[name] / maps[name] - 1))


def test_meets_its_targets_on_the_independent_phantom(shared_data):
    dataset = shared_data / "simulated" / "forty_delays"
    mask = load_image(dataset / "derivatives" / "truth" / "mask.nii.gz", 3).data > 0
    series = load_image(dataset / "sub-01" / "perf" / "sub-01_asl.nii.gz", 4).data[mask]
    timing = read_acquisition(dataset / "sub-01" / "perf" / "sub-01_asl.json")
    estimate = fit_two_stage(fit_input(series, timing, mask))
    for name, limit in {"cbf": 0.03, "att": 0.03, "abv": 0.05, "T1map": 0.01}.items():
        expected = load_image(dataset / "derivatives" / "truth" / f"{name}.nii.gz", 3).data[mask]
        assert median_error(estimate, {name: expected}, name) < limit


def test_recovers_a_2d_scan_despite_a_dummy_scan_and_an_outlier():
    maps = truth()
    data = scan(maps)
    data.series[:, 0] *= 0.8
    data.series[:, 9] *= 1.1
    estimate = fit_two_stage(replace(data, excluded_volumes=(8, 9)))
    for name, limit in {"cbf": 0.01, "att": 0.01, "abv": 0.02, "T1map": 0.001}.items():
        assert median_error(estimate, maps, name) < limit, name
    np.testing.assert_allclose(estimate.maps["M0map"], 1000, rtol=0.002)


def test_repeating_beats_the_single_pass_and_withstands_a_wrong_mt_rate():
    maps = truth(mtrate=0.025)
    repeated, single = (fit_two_stage(scan(maps), single_pass=once) for once in (False, True))
    assert median_error(repeated, maps, "cbf") < 0.03 < median_error(single, maps, "cbf")


def test_single_pass_is_right_where_the_nominal_values_are():
    maps = truth(cbf=50.0, att=1.2, abv=0.01)
    assert median_error(fit_two_stage(scan(maps), single_pass=True), maps, "cbf") < 0.01


def test_one_compartment_has_no_arterial_map():
    maps = truth(abv=0.0)
    estimate = fit_two_stage(scan(maps), compartments=1)
    assert "abv" not in estimate.maps and median_error(estimate, maps, "cbf") < 0.01


def test_standard_deviations_cover_the_truth():
    maps = truth()
    estimate = fit_two_stage(scan(maps, noise=0.5))
    for name in ("cbf", "att", "abv", "T1map"):
        scores = np.abs(estimate.maps[name] - maps[name]) / estimate.sd[name]
        assert np.mean(scores < 1.96) > 0.87 and np.median(scores) > 0.35, name


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"repetition_times": 5.0}, "RepetitionTimePreparation is constant"),
        ({"background_suppression": True}, "BackgroundSuppression"),
        ({"labeling": "PASL", "durations": 0.7, "delays": DELAYS + 0.5, "cutoff": "Q2TIPS"}, "PASL"),
        (None, "no unsubtracted series"),
    ],
)
def test_falls_back_on_the_m0_scan_and_the_given_t1(change, reason):
    maps, timing = truth(), replace(TIMING, **change or {})
    data = fit_input(np.ones((MASK.size, len(timing))), timing)
    differences = difference_signal(
        data.difference_timing, Constants(), maps["cbf"], maps["att"],
        t1_tissue=maps["T1map"], abv=maps["abv"], slice_offset=timing.voxel_offsets(MASK),
    )  # fmt: skip
    series = None if change is None else data.series
    estimate = fit_two_stage(replace(data, series=series, differences=differences, t1_tissue=maps["T1map"]))
    assert estimate.notes[0].code == "two-stage-t1-given" and reason in estimate.notes[0]
    assert set(estimate.maps) == {"cbf", "att", "abv"}
    # With an arterial term, differences place ATT only between two delays.
    assert np.quantile(np.abs(estimate.maps["att"] - maps["att"]), 0.9) < (DELAYS[2] - DELAYS[0]) / 2
    assert median_error(estimate, maps, "cbf") < 0.02 and median_error(estimate, maps, "abv") < 0.06


def test_warns_when_noise_drives_cbf_to_its_bound():
    assert not fit_two_stage(scan(truth(), noise=0.5)).warnings
    assert fit_two_stage(scan(truth(), noise=20)).warnings[0].code == "cbf-at-bound"
