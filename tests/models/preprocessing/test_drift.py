import numpy as np
import pytest

from aslflow.models.preprocessing.drift import drift_warnings, find_drift
from aslflow.models.preprocessing.subtraction import pair_volumes
from aslflow.models.scan.acquisition import Acquisition


def warnings_for(order, gain):
    timing = Acquisition("PCASL", order * 10, 1.8, 1.8)
    means = np.where(np.array(timing.volume_types) == "label", 990.0, 1000.0) * gain
    return drift_warnings(means, timing, pair_volumes(timing))


@pytest.mark.parametrize(("order", "way"), [(["control", "label"], "low"), (["label", "control"], "high")])
def test_drift_is_named_with_its_effect(order, way):
    (warning,) = warnings_for(order, 1 + 0.001 * np.arange(20))
    assert warning.code == "drift"
    assert "+2.0%" in warning
    assert f"10% too {way}" in warning


def test_noise_a_spike_or_slight_drift_is_no_cause():
    noise = 1 + np.random.default_rng(0).normal(0, 0.002, 20)
    for gain in (noise, 1 + 0.2 * (np.arange(20) == 19), 1 + 0.0001 * np.arange(20)):
        assert not warnings_for(["control", "label"], gain)


def series_with(course, types, delays, level=1000.0):
    """200 voxels whose label is 5 darker than its control."""
    timing, rng = Acquisition("PCASL", types, 1.8, delays), np.random.default_rng(0)
    static = rng.uniform(0.8, 1.2, (200, 1)) * level * (1 + rng.uniform(0.5, 1.5, (200, 1)) * course)
    series = static - 5 * (np.array(types) == "label") + rng.normal(0, 1, static.shape)
    return series.astype(np.float32), timing


@pytest.mark.parametrize(
    "course", [lambda t: 0.05 * t, lambda t: 0.06 * np.exp(-5 * t), lambda t: -0.04 * t**2]
)
@pytest.mark.parametrize("order", ["label first", "control first", "in blocks", "delays in turn"])
def test_drift_is_removed_whatever_the_order(course, order):
    types = {"control first": ["control", "label"] * 24, "in blocks": (["label"] * 4 + ["control"] * 4) * 6}
    delays = np.tile(np.repeat([0.5, 1.0, 1.5], 2), 8) if order == "delays in turn" else np.full(48, 1.8)
    series, timing = series_with(
        course(np.linspace(0, 1, 48)), types.get(order, ["label", "control"] * 24), delays, 600 * delays
    )
    subtract = pair_volumes(timing).subtract
    assert abs(subtract(series).mean() - 5) > 0.4
    assert subtract(series - find_drift(series, timing).signal).mean() == pytest.approx(5, rel=0.02)


def test_a_steady_series_a_spike_and_a_change_of_flow_keep_their_difference():
    series, timing = series_with(np.zeros(48), ["label", "control"] * 24, 1.8)
    assert find_drift(series, timing) is None
    assert find_drift(series + 300 * (np.arange(48) == 0), timing) is None
    series[:, 16:32:2] -= 2
    drift, subtract = find_drift(series, timing), pair_volumes(timing).subtract
    differences = subtract(series if drift is None else series - drift.signal).mean(axis=0)
    assert differences[8:16].mean() - differences[:8].mean() == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("start", [10, 21, 24])
@pytest.mark.parametrize("slope", [0.0, 0.03])
def test_a_jump_is_not_spread_over_the_other_pairs(start, slope):
    course = 0.02 * (np.arange(48) >= start) + slope * np.linspace(0, 1, 48)
    series, timing = series_with(course, ["control", "label"] * 24, 1.8)
    drift = find_drift(series, timing)
    assert pair_volumes(timing).subtract(series - drift.signal).mean() == pytest.approx(5, rel=0.02)
    assert drift.change == pytest.approx(0.02 + slope, rel=0.1)


def test_a_spike_in_a_drifting_series_is_left_for_the_outlier_test():
    series, timing = series_with(0.03 * np.linspace(0, 1, 48), ["control", "label"] * 24, 1.8)
    series[:, 20] += 100
    differences = pair_volumes(timing).subtract(series - find_drift(series, timing).signal).mean(axis=0)
    assert differences == pytest.approx(5 + 100 * (np.arange(24) == 10), abs=0.5)


def test_drift_without_repeats_is_warned_of_unless_the_protocol_explains_it():
    delays = np.repeat(np.linspace(0.2, 2.4, 12), 2)

    def warnings(change, **protocol):
        timing = Acquisition("PCASL", ["control", "label"] * 12, 1.8, delays, **protocol)
        means = np.tile([1000.0, 995.0], 12) * (1 + change * np.linspace(0, 1, 24))
        return drift_warnings(means, timing, pair_volumes(timing))

    (warning,) = warnings(0.023)
    assert warning.code == "drift"
    assert "20% too low" in warning
    assert not warnings(0.001)
    assert not warnings(-0.4)
    assert not warnings(0.023, background_suppression=True)
    assert not warnings(0.023, repetition_times=delays + 3)


def test_a_slow_wave_is_not_taken_for_jumps():
    series, timing = series_with(0.005 * np.sin(np.linspace(0, 19, 40)), ["control", "label"] * 20, 1.8)
    drift, subtract = find_drift(series, timing), pair_volumes(timing).subtract
    assert subtract(series if drift is None else series - drift.signal).mean() == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize("start", [2, 4, 6])
def test_a_jump_in_four_pairs_is_not_taken_for_a_slope(start):
    series, timing = series_with(0.02 * (np.arange(8) >= start), ["control", "label"] * 4, 1.8)
    corrected = series - find_drift(series, timing).signal
    assert pair_volumes(timing).subtract(corrected).mean() == pytest.approx(5, rel=0.03)
