"""Pairing field maps with runs."""

import json

import numpy as np
import pytest

from aslflow.errors import InputError
from aslflow.formats.bids.field_sources import load_phase
from aslflow.formats.bids.fieldmaps import find_fieldmap
from aslflow.formats.bids.reader import read_run
from aslflow.formats.io.images import save_image
from aslflow.models.preprocessing.distortion.field import Readout

J, REVERSE = ({"PhaseEncodingDirection": way, "TotalReadoutTime": 0.02} for way in ("j", "j-"))
FOR_RUN = {"IntendedFor": ["bids::sub-01/perf/sub-01_asl.nii.gz"]}
ECHOES = {"EchoTime1": 0.005, "EchoTime2": 0.0075}


@pytest.fixture
def add(tmp_path):
    def write(name, sidecar, volumes=1, affine=None):
        path = tmp_path / "sub-01" / name.replace("/", "/sub-01_")
        affine = np.eye(4) if affine is None else affine
        image = save_image(path.with_suffix(".nii.gz"), np.ones((4, 51, 4, volumes)), affine)
        path.with_suffix(".json").write_text(json.dumps(sidecar))
        return image

    return write


@pytest.fixture
def plan(add):
    def planned(sidecar=J, m0=True):
        timing = {"ArterialSpinLabelingType": "PCASL", "LabelingDuration": 1.8, "PostLabelingDelay": 1.8}
        timing |= {"M0Type": "Separate" if m0 else "Absent", "BackgroundSuppression": True}
        image = add("perf/asl", timing | sidecar, 2)
        image.with_name("sub-01_aslcontext.tsv").write_text("volume_type\ncontrol\nlabel\n")
        if m0:
            add("perf/m0scan", {"RepetitionTimePreparation": 6} | FOR_RUN)
        return find_fieldmap(read_run(image))

    return planned


def names(found):
    return [path.name.removeprefix("sub-01_").removesuffix(".nii.gz") for path in found.source.images]


def test_without_a_field_map_nothing_is_said(plan):
    found = plan({})
    assert (found.source, found.warnings, found.notes) == (None, (), ())


def test_a_lone_opposite_image_is_paired_with_the_m0(add, plan):
    add("fmap/dir-AP_m0scan", REVERSE | FOR_RUN)
    found = plan()
    assert names(found) == ["m0scan", "dir-AP_m0scan"]
    assert found.source.pair_readouts == (Readout(1, 1, 0.02), Readout(1, -1, 0.02))


def test_a_suppressed_series_is_no_twin_and_an_unsuppressed_one_is(add, plan):
    add("fmap/dir-AP_epi", REVERSE | FOR_RUN)
    assert plan(m0=False).warnings[0].code == "fieldmap-unusable"
    found = plan(J | {"BackgroundSuppression": False, "RepetitionTimePreparation": 5}, m0=False)
    assert names(found) == ["asl", "dir-AP_epi"] and found.source.volumes == (0,)


def test_directions_are_compared_in_the_world(add, plan):
    add("fmap/dir-AP_epi", J | FOR_RUN)
    assert plan().source is None
    add("fmap/dir-AP_epi", J | FOR_RUN, affine=np.diag([1, -1, 1, 1]))
    assert names(plan()) == ["m0scan", "dir-AP_epi"]


def test_b0_field_source_comes_before_intended_for_and_a_pair_before_a_phase(add, plan):
    add("fmap/phasediff", ECHOES | {"B0FieldIdentifier": "gre"} | FOR_RUN)
    add("fmap/dir-AP_epi", REVERSE | FOR_RUN)
    add("fmap/dir-PA_epi", J | FOR_RUN)
    found = plan()
    assert names(found) == ["dir-PA_epi", "dir-AP_epi"] and found.notes[0].code == "fieldmap-chosen"
    found = plan(J | {"B0FieldSource": "gre"})
    assert names(found) == ["phasediff"] and found.source.echo_gap == pytest.approx(0.0025)


def test_a_map_for_another_scan_is_not_used(add, plan):
    add("fmap/phasediff", ECHOES | {"IntendedFor": "func/sub-01_bold.nii.gz"})
    assert plan().source is None and plan().notes[0].code == "fieldmap-unclaimed"
    assert "B0FieldSource" in plan(J | {"B0FieldSource": "other"}).warnings[0]


def test_the_echo_spacing_gives_the_readout_time(add, plan):
    add("fmap/phasediff", ECHOES | FOR_RUN)
    found = plan({"PhaseEncodingDirection": "j-", "EffectiveEchoSpacing": 0.0004})
    assert found.source.readout.seconds == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("series", "name", "sidecar", "named"),
    [
        ({"TotalReadoutTime": 0.02}, "phasediff", ECHOES, "asl.json: PhaseEncodingDirection is missing"),
        ({"PhaseEncodingDirection": "j"}, "phasediff", ECHOES, "asl.json: TotalReadoutTime is missing"),
        (J | {"TotalReadoutTime": 28}, "phasediff", ECHOES, "TotalReadoutTime is 28"),
        (J | {"PhaseEncodingDirection": "AP"}, "phasediff", ECHOES, "PhaseEncodingDirection is AP"),
        (J, "phasediff", {"EchoTime1": 0.005}, "EchoTime2 is missing"),
        (J, "phasediff", {"EchoTime1": 4.92, "EchoTime2": 7.38}, "EchoTime1 is 4.92"),
        (J, "phase1", {"EchoTime": 0.005}, "phase2"),
        (J, "fieldmap", {}, "Units is missing"),
        (J, "epi", {"TotalReadoutTime": 0.02}, "epi.json: PhaseEncodingDirection is missing"),
    ],
)
def test_what_is_missing_or_wrong_is_named(add, plan, series, name, sidecar, named):
    add(f"fmap/{name}", sidecar | FOR_RUN)
    found = plan(series)
    (warning,) = found.warnings
    assert found.source is None and warning.code == "fieldmap-unusable" and named in warning


@pytest.mark.parametrize(("scale", "offset"), [(np.pi, 0), (4096, 0), (2048, 2048), (3141.6, 0), (180, 0)])
def test_phase_of_any_scale_is_read_as_radians(tmp_path, scale, offset):
    turns = np.random.default_rng(0).uniform(-1, 1, (12, 12, 12))
    phase, doubts = load_phase(save_image(tmp_path / "phase.nii", turns * scale + offset, np.eye(4)))
    np.testing.assert_allclose(phase.data, np.pi * turns, atol=0.02)
    assert not doubts


def test_phase_that_never_wraps_is_not_stretched(tmp_path):
    ramp = np.indices((12, 12, 12))[0] * 100.0 - 300
    phase, (doubt,) = load_phase(save_image(tmp_path / "phase.nii", ramp, np.eye(4)))
    np.testing.assert_allclose(phase.data, ramp * np.pi / 4096, atol=1e-5)
    assert doubt.code == "phase-scale-assumed"
    with pytest.raises(InputError, match=r"phase\.nii.*-42\.8571.*114\.286"):
        load_phase(save_image(tmp_path / "phase.nii", ramp / 7, np.eye(4)))


def test_a_broken_sidecar_is_named_when_the_source_is_not_found(add, plan):
    image = add("fmap/phasediff", {})
    image.with_name("sub-01_phasediff.json").write_text('{"B0FieldIdentifier": "b0",}')
    (warning,) = plan(J | {"B0FieldSource": "b0"}).warnings
    assert warning.code == "fieldmap-unusable" and "sub-01_phasediff.json" in warning


def test_the_estimated_readout_time_serves_only_if_none_is_stated(add, plan):
    add("fmap/phasediff", ECHOES | FOR_RUN)
    for key, value in (("EstimatedTotalReadoutTime", 0.03), ("EstimatedEffectiveEchoSpacing", 0.0006)):
        found = plan({"PhaseEncodingDirection": "j", key: value})
        assert [one.seconds for one in (found.source.readout, *found.source.m0_readouts)] == pytest.approx(
            [0.03] * 2
        )
        assert [note.code for note in found.notes] == ["readout-time-estimated"]
        assert plan(J | {key: value}).source.readout.seconds == 0.02


@pytest.mark.parametrize(
    "mark", [{"PulseSequenceType": "3D_SPIRAL"}, {"ScanOptions": "EDR_GEMS\\SPIRAL_GEMS"}]
)
@pytest.mark.parametrize("encoding", [J, {}])
def test_a_spiral_gets_no_correction_and_no_advice_to_make_one(add, plan, mark, encoding):
    add("fmap/phasediff", ECHOES | FOR_RUN)
    found = plan(encoding | mark | {"MRAcquisitionType": "3D"})
    assert (found.source, found.warnings, [note.code for note in found.notes]) == (
        None,
        (),
        ["fieldmap-spiral"],
    )


def test_the_map_with_the_runs_shim_comes_first(add, plan):
    add("fmap/run-1_phasediff", ECHOES | FOR_RUN | {"ShimSetting": [1, 2]})
    assert [w.code for w in plan(J | {"ShimSetting": [3, 4]}).warnings] == ["fieldmap-other-shim"]
    add("fmap/run-2_phasediff", ECHOES | FOR_RUN | {"ShimSetting": [3, 4]})
    found = plan(J | {"ShimSetting": [3, 4]})
    assert names(found) == ["run-2_phasediff"] and not found.warnings
    assert not any("run-1" in path.name for path in found.inputs)


def test_a_run_prefers_the_field_map_of_its_own_session(dataset):
    def add_map(session, name, sidecar):
        path = dataset.root / f"sub-01/ses-{session}/fmap/sub-01_ses-{session}_{name}.nii"
        save_image(path, dataset.head.m0, dataset.head.affine)
        path.with_suffix(".json").write_text(json.dumps(sidecar | {"B0FieldIdentifier": "b0"}))

    run = read_run(dataset.run("sub-01_ses-b", B0FieldSource="b0", **J))
    add_map("a", "dir-PA_epi", J)
    add_map("a", "dir-AP_epi", REVERSE)
    assert [warning.code for warning in find_fieldmap(run).warnings] == ["fieldmap-other-session"]
    add_map("b", "phasediff", ECHOES)
    found = find_fieldmap(run)
    assert names(found) == ["ses-b_phasediff.nii"] and not found.warnings


def test_what_an_opposed_run_contributes(dataset):
    def planned(context, **fields):
        data = dataset.head.series(context)
        dataset.run("sub-01_dir-AP", context, data, B0FieldIdentifier="b0", **REVERSE, **fields)
        return find_fieldmap(read_run(dataset.run("sub-01_dir-PA", B0FieldIdentifier="b0", **J)))

    found = planned(("label", "control", "m0scan"))
    assert names(found) == ["dir-PA_asl", "dir-AP_asl"]
    assert (found.source.volumes, found.source.opposed_volumes) == ((0,), (2,))
    assert planned(("label", "control"), M0Type="Absent").source.opposed_volumes == (1,)
    (warning,) = planned(("label", "control"), M0Type="Absent", BackgroundSuppression=True).warnings
    assert warning.code == "fieldmap-unusable" and "dir-AP_asl" in warning
    dataset.m0("sub-01_dir-AP")
    found = planned(("label", "control"), M0Type="Separate", BackgroundSuppression=True)
    assert names(found) == ["dir-PA_asl", "dir-AP_m0scan"] and found.source.pair_readouts[1].sign == -1
