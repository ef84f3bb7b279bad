from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aslflow import InputError
from aslflow.formats.bids.sidecar import read_acquisition
from aslflow.models.estimators.fingerprint.networks import high_pass, normalise
from aslflow.models.estimators.fingerprint.schedule import default_schedule, fingerprint_acquisition
from aslflow.models.kinetics.buxton import difference_signal
from aslflow.models.kinetics.two_compartment import PARAMETERS, FingerprintModel
from aslflow.models.scan.acquisition import Acquisition
from aslflow.models.scan.constants import Constants


def small_steps(timing, parameters, offset, constants, step=1e-4):
    """Euler's method, on a clock that every time of the schedule falls on."""
    cbf, att, abv, mt_rate, t1, flip = parameters
    excitations = np.round(np.cumsum(timing.repetition_times) / step).astype(int)
    shift, lag = round(offset / step), round(att / step)
    rf, label = np.zeros((2, excitations[-1] + shift + lag))
    for end, kind, duration, delay in zip(
        excitations, timing.volume_types, timing.durations, timing.delays, strict=True
    ):
        start, stop = end - round((delay + duration) / step), end - round(delay / step)
        rf[start:stop], label[start + lag : stop + lag] = 1, kind == "label"
    artery = 1 - 2 * constants.efficiency * np.exp(-att / constants.t1_blood) * label
    loss = (1 / t1 + mt_rate * rf + cbf / 6000 / constants.partition_coefficient).tolist()
    supply = (1 / t1 + cbf / 6000 * artery).tolist()
    tissue, now, signal = 1.0, 0, []
    for end, nominal in zip(excitations + shift, timing.flip_angles, strict=True):
        for tick in range(now, end):
            tissue += step * (supply[tick] - loss[tick] * tissue)
        angle = np.radians(flip * nominal / max(timing.flip_angles))
        signal.append(((1 - abv) * tissue + abv * artery[end - 1]) * np.sin(angle))
        tissue, now = tissue * np.cos(angle), end
    return signal


def test_matches_the_reference_signals(shared_data):
    dataset = shared_data / "simulated" / "mrf_asl"
    table = dataset / "derivatives" / "truth" / "reference_signals.tsv"
    headers = [dict(pair.split("=") for pair in h.split(",")) for h in table.read_text().split()[:4]]
    model = FingerprintModel(read_acquisition(dataset / "sub-01" / "perf" / "sub-01_asl.json"))
    signals = model.signals([[float(header[name]) for name in PARAMETERS] for header in headers])
    np.testing.assert_allclose(signals.T, np.loadtxt(table, skiprows=1), rtol=0, atol=1e-8)


@pytest.mark.parametrize("offset", [0.0, 0.05, 0.2])  # the last is excited during the next label
def test_matches_small_steps_with_slice_offsets_and_varied_flips(offset):
    random = np.random.default_rng(1)
    timing = fingerprint_acquisition(random.uniform(0.05, 0.9, 14).round(2), random.integers(0, 3, 14))
    timing = replace(timing, flip_angles=random.choice([40.0, 80.0], 14))
    constants = Constants(t1_blood=1.4, labeling_efficiency=0.7, partition_coefficient=1.0)
    voxels = [[250, 0.3137, 0.05, 0.2, 1.1, 70], [120, 1.7713, 0.02, 0.05, 2.5, 110]]
    expected = [small_steps(timing, voxel, offset, constants) for voxel in voxels]
    np.testing.assert_allclose(
        FingerprintModel(timing, constants).signals(voxels, offset), expected, atol=5e-5
    )


@given(st.floats(1, 150), st.floats(0.1, 3.0), st.floats(0.4, 2.0), st.floats(0, 0.5))
def test_gives_buxtons_difference_with_one_compartment(cbf, att, t1, offset):
    delays = np.repeat(np.linspace(0.1, 2.6, 6), 2)
    timing = Acquisition("PCASL", ["control", "label"] * 6, 1.5, delays, 60.0)
    signal = FingerprintModel(timing).signals([cbf, att, 0, 0, t1, 90], offset)
    expected = difference_signal(timing, Constants(), cbf, att, t1_tissue=t1, slice_offset=offset)
    np.testing.assert_allclose(signal[::2] - signal[1::2], expected[::2], atol=1e-10)


def test_a_voxel_does_not_depend_on_its_company_or_on_threads():
    model = FingerprintModel(default_schedule(60, 50))
    random = np.random.default_rng(0)
    voxels = random.uniform([0, 0, 0, 0, 0.3, 40], [90, 4, 0.03, 0.03, 3, 120], (3000, 6))
    offsets = random.choice([0, 0.04], 3000)
    together = model.signals(voxels, offsets)
    np.testing.assert_array_equal(model.signals(voxels, offsets, n_threads=3), together)
    alone = [model.signals(voxels[i], offsets[i]) for i in range(20)]
    np.testing.assert_allclose(alone, together[:20], atol=1e-11)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"repetition_times": 0.1}, "RepetitionTimePreparation of volume"),
        ({"background_suppression": True}, "BackgroundSuppression"),
        ({"labeling": "PASL"}, "PASL"),
    ],
)
def test_refuses_a_series_that_it_does_not_describe(change, words):
    with pytest.raises(InputError, match=words):
        FingerprintModel(replace(default_schedule(60, 50), **change))


def test_default_schedule_fills_the_scan_time_and_leaves_room_for_slices():
    schedule = default_schedule(300, 280, seed=1, slice_offsets=[0, 0.1, 0.2])
    assert sum(schedule.repetition_times) == pytest.approx(280, abs=0.01)
    assert min(schedule.repetition_times - schedule.times) > 0.2
    assert schedule == default_schedule(300, 280, seed=1, slice_offsets=[0, 0.1, 0.2])
    assert schedule.volume_types != default_schedule(300, 280, seed=2).volume_types
    with pytest.raises(InputError, match="700 frames"):
        default_schedule(700, 60)


@pytest.mark.parametrize("frequency", [0.01, 0.025, 0.05, 0.3])
def test_filter_is_a_fourth_order_butterworth(frequency):
    wave = np.sin(2 * np.pi * frequency * np.arange(3000))
    expected = (1 + (np.tan(np.pi * 0.05) / np.tan(np.pi * frequency)) ** 8) ** -0.5
    assert high_pass(wave)[1000:].std() / wave[1000:].std() == pytest.approx(expected, rel=1e-3)


def test_normalise_blanks_a_voxel_with_no_first_frame():
    np.testing.assert_array_equal(normalise(np.array([[4.0, 2.0], [0.0, 3.0]])), [[1, 0.5], [0, 0]])


def test_equal_frames_are_blind_to_transit_time_for_a_whole_label():
    equal = fingerprint_acquisition(np.full(40, 0.7), [0, 1, 0, 2] * 10)
    assert FingerprintModel(equal).blind_span(0.6, 2.0) == pytest.approx(0.7)
    assert FingerprintModel(default_schedule()).blind_span(0.6, 2.0) < 0.02
