from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from aslflow import InputError
from aslflow.cli.app import build_parser
from aslflow.cli.options import settings_from
from aslflow.models.estimators.given_maps import t1_from_tissues
from aslflow.models.scan.acquisition import Acquisition, find_scheme
from aslflow.models.scan.constants import ConstantOverrides, Constants, resolve_constants


def test_time_runs_from_the_start_of_labeling():
    assert Acquisition("PCASL", ["deltam"], 1.5, 1.0).times.tolist() == [2.5]
    assert Acquisition("PASL", ["deltam"], 0.7, 1.8).times.tolist() == [1.8]


def test_measurements_are_numbered_in_time_and_m0_is_not_one():
    types = ["m0scan", "label", "control", "label", "control"]
    timing = Acquisition("PCASL", types, [0, 1.8, 1.8, 1.8, 1.8], [0, 1, 1, 0, 0])
    assert timing.measurement_groups().tolist() == [-1, 1, 1, 0, 0]
    assert timing.select([3, 4]) == Acquisition("PCASL", types[3:], 1.8, 0)
    with pytest.raises(FrozenInstanceError):
        timing.delays = ()


def test_slice_offsets_follow_their_axis():
    timing = Acquisition("PCASL", ["deltam"], 1.8, 1.8, slice_offsets=[0, 0.1], slice_axis=0)
    assert timing.voxel_offsets(np.ones((2, 1, 2), bool)).tolist() == [0, 0, 0.1, 0.1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("XASL", ["deltam"], 1, 1), "XASL"),
        (("PCASL", ["tag"], 1, 1), "'tag'"),
        (("PCASL", ["deltam"], 1, [1, 2]), "2 delays for 1 volumes"),
        (("PCASL", ["deltam"], 1, np.nan), "finite"),
        (("PCASL", ["deltam"], np.inf, 1), "finite"),
        (("PCASL", ["deltam"], 0, 1), "duration of 0"),
    ],
)
def test_impossible_tables_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Acquisition(*arguments)


def test_option_beats_sidecar_beats_default():
    def efficiency(*overrides, **sidecar):
        entry = resolve_constants(find_scheme("PASL"), *overrides, **sidecar).describe()["LabelingEfficiency"]
        return entry["Value"], entry["Source"].split()[0]

    assert efficiency() == (0.98, "default")
    assert efficiency(labeling_efficiency=0.9) == (0.9, "sidecar:")
    assert efficiency(ConstantOverrides(labeling_efficiency=0.7), labeling_efficiency=0.9) == (0.7, "option")


@pytest.mark.parametrize(("field", "t1"), [(1.5, 1.35), (3, 1.65), (7, 2.1), (2.89, 1.628), (9.4, 2.37)])
def test_blood_t1_follows_the_field(field, t1):
    assert resolve_constants(find_scheme("PCASL"), field_strength=field).t1_blood == pytest.approx(t1)


def test_hematocrit_sets_blood_t1():
    assert resolve_constants(
        find_scheme("PCASL"), ConstantOverrides(hematocrit=0.42)
    ).t1_blood == pytest.approx(1.671, 1e-3)
    with pytest.raises(InputError, match="fraction"):
        ConstantOverrides(hematocrit=42)


def test_suppression_costs_label_and_an_unknown_count_warns():
    assert resolve_constants(find_scheme("PCASL"), suppression_pulses=4).efficiency == pytest.approx(
        0.85 * 0.8145, 1e-4
    )
    unknown = resolve_constants(find_scheme("PCASL"), suppression_pulses=None)
    assert unknown.efficiency == 0.85
    assert unknown.warnings[0].code == "suppression-pulses-missing"


@pytest.mark.parametrize(("labeling", "efficiency"), [("PCASL", 0.85), ("PASL", 0.98), ("CASL", 0.68)])
def test_the_defaults_are_the_published_ones(labeling, efficiency):
    constants = resolve_constants(find_scheme(labeling))
    values = [entry["Value"] for entry in constants.describe().values()]
    assert values == [1.65, 1.3, efficiency, 1.0, 0.9]
    assert not constants.warnings
    assert Constants() == replace(resolve_constants(find_scheme("PCASL")), sources=())


def test_prolonged_gives_grey_matter_the_longer_t1():
    settings = settings_from(
        build_parser().parse_args(["in", "out", "participant", "--t1-tissue", "prolonged"])
    )
    fractions = np.array([[1.0, 0, 0], [0, 1.0, 0]])
    assert t1_from_tissues(fractions, *settings.t1_by_tissue) == pytest.approx([1.6, 1.0], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("t1_blood", 0.3, 5),
        ("t1_tissue", 0.1, 6),
        ("labeling_efficiency", 0.05, 1),
        ("suppression_efficiency", 0.05, 1),
        ("partition_coefficient", 0.3, 1.5),
        ("hematocrit", 0.1, 0.8),
    ],
)
def test_each_constant_has_its_limits(name, low, high):
    for value in (low, high):
        assert getattr(ConstantOverrides(**{name: value}), name) == value
    for value in (0.99 * low, 1.01 * high):
        with pytest.raises(InputError):
            ConstantOverrides(**{name: value})


@pytest.mark.parametrize(
    ("given", "others", "codes"),
    [
        ({"hematocrit": 0.38}, {}, []),
        ({"hematocrit": 0.46}, {"field_strength": 2.76}, []),
        ({"hematocrit": 0.33}, {}, ["hematocrit-extrapolated"]),
        ({"hematocrit": 0.53}, {}, ["hematocrit-extrapolated"]),
        ({"hematocrit": 0.47, "t1_blood": 1.6}, {}, []),
        ({"hematocrit": 0.4, "t1_tissue": 1.0}, {"field_strength": 1.5}, ["hematocrit-extrapolated"]),
        ({}, {"field_strength": 3.26}, ["t1-tissue-field"]),
        ({}, {"suppression_pulses": None}, ["suppression-pulses-missing"]),
        ({"suppression_efficiency": 0.9}, {"suppression_pulses": None}, []),
    ],
)
def test_doubtful_constants_are_warned_of(given, others, codes):
    constants = resolve_constants(find_scheme("PCASL"), ConstantOverrides(**given), **others)
    assert [warning.code for warning in constants.warnings] == codes
    assert constants.suppression_efficiency == given.get("suppression_efficiency", 1)


@pytest.mark.parametrize(
    ("field", "t1", "how"),
    [
        (0.5, 1.15, "extrapolated"),
        (2, 1.45, "interpolated"),
        (5, 1.875, "interpolated"),
        (11, 2.55, "extrapolated"),
    ],
)
def test_blood_t1_is_linear_between_and_beyond_the_measured_fields(field, t1, how):
    entry = resolve_constants(find_scheme("PCASL"), field_strength=field).describe()["T1Blood"]
    assert entry["Value"] == pytest.approx(t1)
    assert how in entry["Source"]
