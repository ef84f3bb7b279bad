import numpy as np
import pytest

from aslflow.models.acquisition import Acquisition
from aslflow.models.preprocessing.drift import drift_warnings
from aslflow.models.preprocessing.subtraction import pair_volumes


def warnings_for(order, gain):
    timing = Acquisition("PCASL", order * 10, 1.8, 1.8)
    means = np.where(np.array(timing.volume_types) == "label", 990.0, 1000.0) * gain
    return drift_warnings(means, timing, pair_volumes(timing))


@pytest.mark.parametrize(("order", "way"), [(["control", "label"], "low"), (["label", "control"], "high")])
def test_drift_is_named_with_its_effect(order, way):
    (warning,) = warnings_for(order, 1 + 0.001 * np.arange(20))
    assert "+2.0%" in warning
    assert f"10% too {way}" in warning


def test_noise_a_spike_or_slight_drift_is_no_cause():
    noise = 1 + np.random.default_rng(0).normal(0, 0.002, 20)
    for gain in (noise, 1 + 0.2 * (np.arange(20) == 19), 1 + 0.0001 * np.arange(20)):
        assert not warnings_for(["control", "label"], gain)
