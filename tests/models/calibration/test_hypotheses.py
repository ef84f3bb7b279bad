"""Which explanation of M0 is chosen, on signals whose true explanation is known."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

from aslflow.formats import M0Source
from aslflow.models.calibration.equilibrium import CalibrationInput, calibrate
from aslflow.models.calibration.hypotheses import Hypothesis, Prediction, compare
from aslflow.models.calibration.protocol import M0Protocol, M0Volume, SeriesSettings, controls_show_m0
from aslflow.models.scan.acquisition import Acquisition, find_scheme
from aslflow.models.scan.constants import Constants
from aslflow.models.scan.physiology import ADULT

M0, OTHER_CONTRAST = np.random.default_rng(0).uniform(0.6, 1.4, (2, 8, 8, 4, 1))
SEPARATE = M0Source("separate", recovery_times=(30.0,))


@dataclass(frozen=True)
class Attenuating(type(find_scheme("PCASL"))):
    name = "ATTENUATING"
    attenuates_static_tissue = True


def recovered(time):
    return 1 - np.exp(-np.asarray(time) / 1.3)


def run(controls, source=SEPARATE, m0=M0, label=0.006, tr=4.0, delays=1.8, scheme="PCASL", scale=1, **table):
    """Calibrate three pairs, after the M0 volume if it is included."""
    series = np.repeat(controls * np.ones(3), 2, axis=-1) * np.tile([1, 1 - label], 3)
    types, delays = ["control", "label"] * 3, np.repeat(delays * np.ones(3), 2)
    if source.kind == "included":
        series, types, delays = np.concatenate([m0, series], axis=-1), ["m0scan", *types], np.r_[0, delays]
    return calibrate(
        CalibrationInput(
            series=series,
            timing=Acquisition(scheme, types, 0.7, delays, tr, **table),
            mask=np.ones(M0.shape[:3], bool),
            voxel_size=(20, 20, 20),
            source=source,
            m0_volumes=m0,
            constants=Constants(),
            physiology=ADULT,
            m0_scale=scale,
            fwhm=0,
        )
    )


def codes(result):
    return [warning.code for warning in result.findings.warnings]


def outcome(result, question):
    entry = json.loads(json.dumps(result.findings.facts))["Hypotheses"][question]
    return [entry["Chosen"], *(rival["Name"] for rival in entry["Rivals"])]


def test_the_lowest_score_wins_unless_the_default_is_close():
    expected = {"far": 14, "near": 11.5, "best": 10.2}
    hypotheses = [Hypothesis(name, [Prediction(10, value, 2)], m0=value) for name, value in expected.items()]
    hypotheses.append(Hypothesis("ruled out", [Prediction(10, 10, 2), Prediction.between(3, high=2)]))
    assert [h.score for h in hypotheses] == pytest.approx([2, 0.75, 0.1, np.inf])
    found = compare(hypotheses, otherwise="none", default="far")
    assert [h.name for h in (found.chosen, *found.rivals)] == ["best", "near"]
    assert found.cbf_change(found.rivals[0]) == pytest.approx(10.2 / 11.5 - 1)
    assert compare(hypotheses, otherwise="none", default="near").chosen.name == "near"
    assert compare(hypotheses[3:], otherwise="none").chosen.name == "none"


@pytest.mark.parametrize(
    ("ratios", "names", "warnings"),
    [
        ((0.02, 0.3, 0.74), ["controls-suppressed", "m0-higher-gain"], ["controls-dark"]),
        ((0.76, 1, 1.14), ["as-stated"], []),
        ((1.16, 2, 10), ["m0-lower-gain", "m0-suppressed"], ["controls-bright"]),
    ],
)
def test_unsuppressed_controls_test_m0_and_never_rescale_it(ratios, names, warnings):
    for ratio in ratios:
        result = run(ratio * M0 * recovered(8), tr=8, delays=7)
        assert (outcome(result, "Scale"), codes(result)) == (names, warnings)
        assert result.findings.facts["ControlRatio"] == pytest.approx(ratio, rel=0.01)
        assert result.m0 == pytest.approx(M0[..., 0])


@pytest.mark.parametrize(
    ("ratios", "contrast", "label", "scale", "name"),
    [
        ((0.05, 0.59), M0, 0.05, 1, "as-stated"),
        ((0.05, 0.8), OTHER_CONTRAST, 0.05, 1, "as-stated"),
        ((0.61, 1.14), M0, 0.05, 1, "m0-suppressed"),
        ((0.61, 1.14), M0, 0.05, 10, "m0-suppressed"),
        ((0.61, 1.14), M0, 0.006, 1, "controls-unsuppressed"),
        ((0.9, 3), OTHER_CONTRAST, 0.05, 1, "m0-lower-gain"),
        ((1.16, 3), M0, 0.05, 1, "m0-lower-gain"),
        ((0.9, 3), OTHER_CONTRAST, 0.05, 10, "as-stated"),
    ],
)
def test_suppressed_controls_test_m0_and_never_rescale_it(ratios, contrast, label, scale, name):
    for ratio in ratios:
        result = run(ratio * contrast, label=label, scale=scale, background_suppression=True)
        assert outcome(result, "Scale")[0] == name
        assert codes(result) == ([] if name == "as-stated" else ["m0-not-brighter"])
        assert result.m0 == pytest.approx(scale * M0[..., 0])


@pytest.mark.parametrize(("stored", "name"), [(1, "fully-relaxed"), (recovered(2.5), "as-stated")])
def test_the_controls_show_whether_the_first_volume_is_relaxed(stored, name):
    source = M0Source("included", recovery_times=(2.5,))
    result = run(M0 * recovered(2.5), source, stored * M0, tr=2.5, delays=np.array([0.3, 0.8, 1.3]))
    assert (outcome(result, "FirstVolume"), codes(result)) == ([name], [])
    assert result.m0 == pytest.approx(M0[..., 0])


def test_a_rival_that_cannot_be_tested_is_recorded_with_its_effect_on_cbf():
    result = run(0.1 * M0, M0Source("included", recovery_times=(2.5,)), tr=2.5, background_suppression=True)
    (rival,) = result.findings.facts["Hypotheses"]["FirstVolume"]["Rivals"]
    assert (rival["Name"], codes(result)) == ("fully-relaxed", ["m0-first-volume"])
    assert rival["CBFChange"] == pytest.approx(1 / recovered(2.5) - 1, abs=0.001)


@pytest.mark.parametrize(
    ("delays", "times", "names", "warnings"),
    [
        ([0.3, 1, 1.8], 4, ["repetition-time"], []),
        ([0.3, 1, 1.8], [1, 1.7, 2.5], ["presaturated"], []),
        (1.8, 4, ["repetition-time", "presaturated"], ["controls-recovery-unknown"]),
    ],
)
def test_controls_that_serve_as_m0_show_what_they_recover_from(delays, times, names, warnings):
    result = run(M0 * recovered(times), M0Source("controls"), delays=np.array(delays))
    assert (outcome(result, "ControlRecovery"), codes(result)) == (names, warnings)
    assert result.m0 == pytest.approx(M0[..., 0])


@pytest.mark.parametrize("kind", ["separate", "included"])
@pytest.mark.parametrize("scale_to_controls", [False, True])
@pytest.mark.parametrize("ratio", [0.3, 0.5, 0.7, 0.9])
def test_controls_that_the_labeling_darkens_leave_m0_alone(kind, scale_to_controls, ratio):
    source = M0Source(kind, recovery_times=(4.0,), scale_to_controls=scale_to_controls)
    result = run(ratio * M0, source, M0 * recovered(4), scheme=Attenuating())
    assert result.m0 == pytest.approx(M0[..., 0])
    assert codes(result) == []
    assert "ControlRatio" not in result.findings.facts


def test_controls_that_the_labeling_darkens_never_calibrate_but_can_expose_a_dark_m0():
    result = run(0.7 * M0, M0Source("controls"), scheme=Attenuating())
    assert (result.m0, codes(result)) == (None, ["cbf-relative"])
    assert codes(run(7 * M0, scheme=Attenuating())) == ["controls-bright"]


@pytest.mark.parametrize(("scheme", "usable"), [("PCASL", True), (Attenuating(), False)])
def test_only_controls_at_full_brightness_are_offered_as_a_reference(scheme, usable):
    series = SeriesSettings(
        timing=Acquisition(scheme, ["control", "label"], 1.8, 1.8, 4.0),
        echo_times=np.array([0.012]),
        inversion_times=np.array([]),
        states_flip_angle=True,
        states_bolus_duration=False,
        is_ge=False,
    )
    protocol = M0Protocol([M0Volume(6, 0, 0.03, 90)], series, included=False, may_be_train=False)
    assert [finding.message.code for finding in protocol.findings] == ["m0-settings-differ"]
    assert protocol.scale_to_controls == controls_show_m0(series.timing) == usable
