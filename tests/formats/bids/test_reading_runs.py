"""What the reader makes of sidecars and context tables, from headers alone."""

import json
import math

import numpy as np
import pytest

from aslflow import InputError
from aslflow.formats.bids.events import event_timing_warnings, volume_edges
from aslflow.formats.bids.reader import read_run

PAIRS = ("label", "control") * 2
PASL = {"ArterialSpinLabelingType": "PASL", "LabelingDuration": None}
CUT_OFF = {
    **PASL,
    "BolusCutOffFlag": True,
    "BolusCutOffDelayTime": [0.7, 1.6],
    "BolusCutOffTechnique": "Q2TIPS",
}
SLICES = [0.05 * i for i in range(8)]


def refusal(image):
    with pytest.raises(InputError) as error:
        read_run(image)
    return str(error.value)


def test_a_clean_run(dataset):
    run = read_run(dataset.run(LabelingEfficiency=0.8, MagneticFieldStrength=2.89))
    assert run.acquisition.durations == run.acquisition.delays == (0, 1.8, 1.8, 1.8, 1.8)
    assert (run.dataset, run.shape, run.field_strength) == (dataset.root, (16, 16, 8, 5), 2.89)
    assert (run.m0.kind, run.m0.recovery_times, run.labeling_efficiency) == ("included", (4.1,), 0.8)
    assert len(run.inputs) == 3 and run.warnings == run.notes == ()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("header", ["Volume_Type \r\n", ""])
def test_untidy_files_give_the_clean_result(dataset, encoding, header):
    clean = read_run(dataset.run(BackgroundSuppression=True, BackgroundSuppressionNumberPulses=2))
    sidecar = json.loads(dataset.path("sub-01_asl.json").read_text())
    sidecar = {key: f"{value} ".lower() for key, value in sidecar.items()}
    sidecar.update(BackgroundSuppression="On", InstitutionName="Hôpital", MagneticFieldStrength="3T")
    text = json.dumps(sidecar, indent=1, ensure_ascii=False).replace("\n", "\r\n")
    dataset.path("sub-01_asl.json").write_bytes(text.encode(encoding))
    rows = f"{header}M0scan\r\nLabel \r\nControl\t\r\nlabel\r\n CONTROL\r\n\r\n\r\n"
    dataset.path("sub-01_aslcontext.tsv").write_bytes(rows.encode(encoding))
    assert read_run(clean.image) == clean


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"LabelingDuration": 0.00145}, "LabelingDuration holds 0.00145"),
        ({"PostLabelingDelay": [0, 1.8, 1.8, 1800, 1800]}, "mixes units"),
        ({"PostLabelingDelay": 18}, "not a plausible time"),
        ({"PostLabelingDelay": -1}, "negative"),
        ({"PostLabelingDelay": "1.8 s"}, "no unit"),
        ({"PostLabelingDelay": [1, 1.5, 2]}, "3 values for 5 volumes"),
        ({"PostLabelingDelay": [0, 1, 2, 1, 2]}, "partner"),
        ({"LabelingDuration": [0, 1.8, 0, 1.8, 0]}, "is 0 for a control"),
        ({"RepetitionTimePreparation": 0}, "needed to correct M0"),
        ({"RepetitionTimePreparation": [0, 4, 4, 4, 4]}, "needed to correct M0"),
        ({"RepetitionTimePreparation": 0.5, "RepetitionTime": 34.3}, "needed to correct M0"),
        ({"LookLocker": True}, "Add FlipAngle"),
        ({"LookLocker": True, "FlipAngle": 35}, "PostLabelingDelay has one value"),
        ({"EchoTime": [0.01, 0.01, 0.01, 0.01, 0.1]}, "not every label and control"),
        ({"ArterialSpinLabelingType": "AccASL"}, "is 'AccASL', which is not supported"),
        ({"ArterialSpinLabelingType": "VE-PCASL"}, "is 'VE-PCASL', which is not supported"),
        ({"LabelingEfficiency": 85}, "from 0.05 to 1"),
        ({"BackgroundSuppression": "maybe"}, "true or false"),
        ({"MRAcquisitionType": "2D", "SliceTiming": SLICES[:7]}, "7 values for 8 slices"),
        ({"MRAcquisitionType": "2D", "SliceTiming": [0.5 * i for i in range(8)]}, "too long"),
        ({**PASL, "BolusCutOffFlag": False}, "BolusCutOffDelayTime is needed"),
        ({**PASL, "BolusCutOffFlag": True, "BolusDuration": 0.7}, "BolusDuration (0.7)"),
        ({**CUT_OFF, "PostLabelingDelay": 0.6}, "the inversion time"),
        ({"Fingerprinting": True, "BackgroundSuppression": True}, "does not describe"),
        ({"M0Type": "Estimate"}, "M0Estimate is missing"),
        ({"Fingerprinting": True, "RepetitionTimePreparation": None}, "every frame"),
    ],
)
def test_refusals_name_the_field(dataset, fields, words):
    message = refusal(dataset.run(**fields))
    assert words in message and "sub-01_asl" in message


@pytest.mark.parametrize(
    ("fields", "attribute", "expected", "code"),
    [
        ({"PostLabelingDelay": [0, 0, 0, 1, 1]}, "delays", (0, 0, 0, 1, 1), None),
        ({"PostLabelingDelay": [1, 2]}, "delays", (0, 1, 1, 2, 2), "one-value-a-pair"),
        ({"PostLabelingDelay": None, "PostLabellingDelay": [2]}, "delays", (0, 2, 2, 2, 2), None),
        (
            {"RepetitionTimePreparation": 0.5, "RepetitionTime": 4.15},
            "repetition_times",
            (4.15,) * 5,
            "tr-substituted",
        ),
        (
            {"RepetitionTimePreparation": [0, 4, 4, 4, 4], "RepetitionTime": 6},
            "repetition_times",
            (6, 4, 4, 4, 4),
            "tr-substituted",
        ),
        ({"RepetitionTimePreparation": [8, 1, 1, 1, 1]}, "repetition_times", (8, 0, 0, 0, 0), "tr-unknown"),
        ({"SliceTiming": [0] * 8}, "slice_offsets", (), None),
        ({"SliceTiming": SLICES}, "slice_offsets", (), "slice-timing-in-3d"),
        ({"MRAcquisitionType": "2D"}, "slice_offsets", (), "slice-timing-missing"),
        ({"MRAcquisitionType": None, "SliceTiming": SLICES}, "slice_offsets", SLICES, None),
        (
            {"MRAcquisitionType": "2D", "SliceTiming": SLICES, "SliceEncodingDirection": "k-"},
            "slice_offsets",
            SLICES[::-1],
            None,
        ),
        (
            {"MRAcquisitionType": "2D", "SliceTiming": [50 * i for i in range(8)]},
            "slice_offsets",
            SLICES,
            "milliseconds-assumed",
        ),
        (
            {"MRAcquisitionType": "2D", "SliceTiming": [3.6 + t for t in SLICES]},
            "slice_offsets",
            SLICES,
            "slice-timing-shifted",
        ),
        ({**CUT_OFF, "LabelingDuration": 0.01}, "durations", (0, 0.7, 0.7, 0.7, 0.7), None),
        (
            {**PASL, "BolusCutOffFlag": False, "PostLabelingDelay": [0, 1, 1, 2, 2]},
            "durations",
            (0, *[math.inf] * 4),
            None,
        ),
    ],
)
def test_timing_as_understood(dataset, fields, attribute, expected, code):
    run = read_run(dataset.run(**fields))
    np.testing.assert_allclose(getattr(run.acquisition, attribute), expected, atol=1e-12)
    assert [warning.code for warning in run.warnings] == ([code] if code else [])


@pytest.mark.parametrize(
    ("text", "technique"),
    [("quipss-ii", "QUIPSSII"), ("QUIPSS", "QUIPSS"), ("PICORE Q2TIPS", "Q2TIPS"), ("WET", "QUIPSSII")],
)
def test_cutoff_technique_is_free_text(dataset, text, technique):
    assert read_run(dataset.run(**{**CUT_OFF, "BolusCutOffTechnique": text})).acquisition.cutoff == technique


def test_every_problem_comes_in_one_message(dataset):
    image = dataset.run(
        context=PAIRS,
        data=np.ones((4, 4, 4, 6)),
        LabelingDuration=None,
        VesselEncoding=True,
        M0Type="Separate",
    )
    message = refusal(image)
    assert all(
        words in message
        for words in ("4 rows for the image's 6", "LabelingDuration", "VesselEncoding", "no m0scan image")
    )


def test_a_key_given_twice_matters_only_if_it_is_used(dataset):
    image, sidecar = dataset.run(), dataset.path("sub-01_asl.json")
    sidecar.write_text(sidecar.read_text()[:-1] + ', "SAR": 1, "SAR": 2}')
    assert read_run(image).warnings == ()
    sidecar.write_text(sidecar.read_text()[:-1] + ', "PostLabelingDelay": 2}')
    assert "twice, as 1.8 and 2" in refusal(image)


def test_inheritance_from_the_top_down(dataset):
    image = dataset.run("sub-01_ses-a_acq-x_run-1", PostLabelingDelay=None, LabelingDuration=None)
    (dataset.root / "asl.json").write_text(
        '{"PostLabelingDelay": 1, "LabelingDuration": 1, "EchoTime": [1, 2]}'
    )
    (dataset.root / "acq-x_asl.json").write_text('{"LabelingDuration": 1.5}')
    (dataset.root / "acq-y_asl.json").write_text('{"LabelingDuration": 3}')
    (dataset.root / "sub-01/sub-01_asl.json").write_text('{"PostLabelingDelay": 2}')
    (dataset.root / "aslcontext.tsv").write_text("volume_type\ndeltam\n")
    dataset.path("sub-01_ses-a_acq-x_run-1_aslcontext.tsv").rename(
        dataset.path("sub-01_ses-a_aslcontext.tsv")
    )
    acquisition = read_run(image).acquisition
    assert (len(acquisition), acquisition.durations[1], acquisition.delays[1]) == (5, 1.5, 2)


def test_unsupported_names(dataset):
    assert "part-phase" in refusal(dataset.run("sub-01_part-phase"))
    first = dataset.run("sub-02_echo-1")
    assert read_run(first).acquisition.n_measurements == 1
    dataset.run("sub-02_echo-2")
    assert "echo-2_asl.json: EchoTime is 0.012" in refusal(first)


def test_a_file_in_another_subjects_folder(dataset):
    dataset.run("sub-01")
    moved = (dataset.root / "sub-01").rename(dataset.root / "sub-02")
    assert "its name must hold sub-02" in refusal(moved / "perf/sub-01_asl.nii.gz")


class TestM0:
    @pytest.fixture
    def image(self, dataset):
        return dataset.run("sub-01_run-1", PAIRS, M0Type="Separate", PhaseEncodingDirection="j-")

    @pytest.mark.parametrize(
        "target", ["bids::sub-01/perf/sub-01_run-1_asl.nii.gz", ["x_asl.nii", "perf/sub-01_run-1_asl.nii"]]
    )
    def test_intended_for_decides(self, dataset, image, target):
        dataset.m0("sub-01_run-1")
        wanted = dataset.m0("sub-01_run-2", IntendedFor=target)
        assert read_run(image).m0.files == (wanted,)

    def test_entities_decide_without_intended_for(self, dataset, image):
        wanted, _ = dataset.m0("sub-01_run-01"), dataset.m0("sub-01_run-02")
        run = read_run(image)
        assert run.m0.files == (wanted,) and wanted.name in run.notes[0]

    def test_an_m0_named_after_another_run_does_not_tie_with_this_runs(self, dataset):
        stems = ("sub-02", "sub-02_acq-x")
        images, wanted = [dataset.run(s, PAIRS, M0Type="Separate") for s in stems], map(dataset.m0, stems)
        assert [(path,) for path in wanted] == [read_run(image).m0.files for image in images]

    def test_reversed_phase_encoding_is_passed_over(self, dataset, image):
        dataset.m0("sub-01_dir-PA", PhaseEncodingDirection="j")
        wanted = dataset.m0("sub-01_dir-AP", PhaseEncodingDirection="j-")
        assert read_run(image).m0.files == (wanted,)

    def test_two_acquisitions_are_refused_unless_both_are_intended(self, dataset, image):
        for name in ("a", "b"):
            dataset.m0(f"sub-01_acq-{name}")
        assert "equally likely" in refusal(image)
        both = tuple(dataset.m0(f"sub-01_acq-{name}", IntendedFor=image.name) for name in ("a", "b"))
        assert read_run(image).m0.files == both

    def test_one_file_for_each_tr(self, dataset, image):
        for tr in (1, 2, 5):
            dataset.m0(f"sub-01_acq-tr{tr}", IntendedFor=image.name, RepetitionTimePreparation=tr)
        assert read_run(image).m0.recovery_times == (1, 2, 5)

    def test_another_runs_m0_is_shared_but_not_another_acquisitions(self, dataset, image):
        wanted = dataset.m0("sub-01_run-1", IntendedFor=image.name)
        second = read_run(dataset.run("sub-01_run-2", PAIRS, M0Type="Separate"))
        assert second.m0.files == (wanted,) and second.warnings[0].code == "m0-of-another-run"
        other = dataset.run("sub-01_acq-spiral", PAIRS, M0Type="Separate")
        assert "another acquisition" in refusal(other)

    def test_fmap_is_not_for_calibration(self, dataset, image):
        (dataset.root / "sub-01/fmap").mkdir()
        dataset.m0().rename(dataset.root / "sub-01/fmap/sub-01_dir-PA_m0scan.nii.gz")
        assert "fmap/ is for distortion" in refusal(image)

    def test_an_inversion_time_copied_from_the_series_is_not_believed(self, dataset):
        dataset.m0(InversionTime=1.8)
        run = read_run(dataset.run(context=PAIRS, M0Type="Separate", InversionTime=1.8))
        assert (run.m0.inverted, run.m0.recovery_times) == (False, (6,))
        assert [warning.code for warning in run.warnings] == ["m0-inversion-time"]

    def test_a_different_echo_time_is_warned_of(self, dataset, image):
        dataset.m0(EchoTime=0.016)
        (warning,) = read_run(image).warnings
        assert warning.code == "m0-settings-differ" and "0.016" in warning and "0.012" in warning

    def test_an_impossible_tr_copied_from_the_series(self, dataset):
        dataset.m0(RepetitionTimePreparation=0.5, RepetitionTime=6)
        image = dataset.run(context=PAIRS, M0Type="Separate", RepetitionTimePreparation=0.5)
        assert read_run(image).m0.recovery_times == (6,)

    def test_philips_display_values_on_different_scales(self, dataset):
        display = {"UsePhilipsFloatNotDisplayScaling": 0, "PhilipsRescaleSlope": 2}
        dataset.m0(PhilipsScaleSlope=0.001, **display)
        image = dataset.run(context=PAIRS, M0Type="Separate", PhilipsScaleSlope=0.004, **display)
        assert "--m0-scale 4." in read_run(image).warnings[0]

    def test_included_wins_when_declared(self, dataset):
        dataset.m0()
        run = read_run(dataset.run())
        assert run.m0.kind == "included" and run.notes[0].code == "m0-other-unused"

    def test_declared_included_but_only_separate(self, dataset):
        image = dataset.run(context=PAIRS)
        assert "no m0scan row" in refusal(image)
        dataset.m0()
        assert read_run(image).m0.kind == "separate"

    @pytest.mark.parametrize(("flag", "kind"), [(False, "controls"), (True, "absent"), (None, "absent")])
    def test_only_controls_known_to_be_unsuppressed_serve(self, dataset, flag, kind):
        assert (
            read_run(dataset.run(context=PAIRS, M0Type="Absent", BackgroundSuppression=flag)).m0.kind == kind
        )

    @pytest.mark.parametrize(
        ("maker", "recovery"),
        [
            *(
                (name, 2)
                for name in (
                    "GE MEDICAL SYSTEMS",
                    "ge",
                    "G.E.",
                    "General_Electric Co",
                    "GE Precision Healthcare",
                )
            ),
            ("Genesis", 4.1),
        ],
    )
    def test_ge_recovers_for_two_seconds(self, dataset, maker, recovery):
        run = read_run(dataset.run(context=("m0scan", "deltam"), Manufacturer=maker))
        assert run.m0.recovery_times == (recovery,)


@pytest.mark.parametrize(
    ("fields", "seconds", "doubted"),
    [
        ({"MRAcquisitionType": "2D", "RepetitionTime": 8.2}, 4.1, True),
        ({"RepetitionTime": 16.4, "NumberShots": 2}, 8.2, False),
        ({"RepetitionTime": 16.4, "NumberShots": 4}, 16.4, False),
        ({"RepetitionTime": 8.2, "Manufacturer": "Philips"}, 8.2, True),
        ({"RepetitionTime": 8.2}, 8.2, False),
        ({"RepetitionTime": 16.4}, 16.4, True),  # the events would also fit a scan of half the length
        ({"RepetitionTime": 12.3}, 12.3, False),
    ],
)
def test_a_repetition_time_may_be_that_of_a_pair(dataset, fields, seconds, doubted):
    run = read_run(dataset.run(**fields))
    dataset.path("sub-01_events.tsv").write_text("onset\tduration\n10\t20\n")
    assert np.diff(volume_edges(run)) == pytest.approx(seconds)
    assert len(event_timing_warnings(run)) == doubted


def test_only_the_chosen_m0_is_among_a_runs_inputs(dataset):
    for stem in ("sub-01_run-1", "sub-01_run-2"):
        image = dataset.run(stem, ("label", "control"), M0Type="Separate")
        dataset.m0(stem)
    found = [path.name for path in read_run(image).inputs if "m0scan" in path.name]
    assert found == ["sub-01_run-2_m0scan.nii.gz", "sub-01_run-2_m0scan.json"]
