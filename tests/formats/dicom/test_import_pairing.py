"""Each run gets the M0 and the field map that were acquired for it, or the user is asked."""

import json
import shutil
from pathlib import Path

import pytest
import scanner
from exports import NORM, PLAIN, SHIMS, VALUES, Visit, at, codes
from scanner import head, noisy, pairs
from test_import_vendors import validator_errors

from aslflow.errors import UsageError
from aslflow.formats import read_run
from aslflow.formats.dicom import converter
from aslflow.pipelines import import_scans

RELEASED = Path(__file__).parents[1] / "released/v1/import"


@pytest.fixture
def visit(tmp_path):
    return Visit(tmp_path / "export")


def acquire(visit, order, fields=()):
    """A for ASL, M for M0 and a dot for another series, numbered from 1. ``fields`` are by number."""
    for number, kind in enumerate(order, 1):
        if kind != ".":
            (visit.asl if kind == "A" else visit.m0)(number, **dict(fields).get(number, {}))
    return visit


@pytest.mark.parametrize(
    ("order", "fields", "partners"),
    [
        ("AMAMAM", {}, {1: 2, 3: 4, 5: 6}),
        ("M..AM..A", {}, {4: 1, 8: 5}),
        ("AAMAAM", {}, {1: 3, 2: 3, 4: 6, 5: 6}),
        ("AMA", {}, {1: 2, 3: 2}),
        ("MMA", {}, {3: 2}),
        ("MA.M", {1: at(9, 0), 2: at(9, 40), 4: at(9, 45)}, {2: 4}),
        ("MA.M", {1: at(23, 20), 2: at(23, 58), 4: at(0, 2)}, {2: 4}),
        ("AAMM", {1: at(9, 0), 3: at(9, 5), 2: at(9, 6), 4: at(9, 11)}, {1: 3, 2: 4}),
        ("MA.M", {1: SHIMS[0], 2: SHIMS[1], 4: SHIMS[1]}, {2: 4}),
        ("MA.M", {1: {"shift": 9}}, {2: 4}),
        ("AAMM", {1: NORM, 4: NORM}, {1: 4, 2: 3}),
        ("AAMMAAMM", dict.fromkeys((2, 4, 6, 8), NORM), {1: 3, 2: 4, 5: 7, 6: 8}),
        ("MA.M", {1: {"gain": 1}, 4: {"gain": 1.01}}, {2: 1}),
    ],
)
def test_the_evidence_chooses_the_m0_and_is_shown(visit, order, fields, partners):
    results = acquire(visit, order, fields).imported()
    assert visit.partners() == {run: [m0] for run, m0 in partners.items()}
    assert all("import-paired" in codes(results[run]) for run in partners)


@pytest.mark.parametrize(
    ("order", "fields"),
    [
        ("MAM", {}),
        ("MAM", {1: at(9, 0), 2: at(9, 1), 3: at(9, 7)}),
        (".AMM", {}),
        (".AMAM", {2: at(9, 0), 3: at(9, 40), 4: at(9, 41), 5: at(10, 30)}),
        (".AM", {3: NORM}),
    ],
    ids=["either side", "no pause", "two after", "time against order", "other filter"],
)
def test_an_undecided_m0_is_asked_for_and_the_answer_is_kept(visit, order, fields):
    run = order.rindex("A") + 1
    result = acquire(visit, order, fields).imported()[run]
    assert [question.key for question in result.questions] == ["M0"] and not result.files
    visit.imported({f"{run}:M0": 3})
    assert visit.imported()[run].complete and visit.partners()[run] == [3]


def test_another_answer_replaces_the_earlier_pairing(visit):
    acquire(visit, "MAM").imported({"M0": 1})
    (image,) = visit.imported({"M0": 3})[2].files
    assert visit.partners() == {2: [3]} and len(visit.names("perf")) == 2
    assert len(read_run(image).m0.files) == 1
    assert visit.imported({"M0": 9})[2].problems
    visit.imported({"M0": "none"})
    assert visit.names("perf") == {"asl"} and read_run(image).m0.kind != "separate"


def test_a_2d_m0_gets_the_slice_timing_that_bids_requires(visit):
    visit.asl(1, MRAcquisitionType="2D").m0(2, MRAcquisitionType="2D").imported({"SliceDuration": 0.04})
    sidecar = json.loads((visit.bids / "sub-01/perf/sub-01_m0scan.json").read_text())
    assert sidecar["SliceTiming"] == pytest.approx([0.04 * index for index in range(8)])


def test_a_copy_without_its_own_m0_is_left_out(visit):
    results = visit.m0(1).asl(2, **at(9, 0)).asl(3, **at(9, 0), **NORM).imported()
    assert visit.partners() == {2: [1]} and codes(results[3]) == ["import-left-out"]


@pytest.mark.parametrize(("full", "short", "count"), [(3, 2, 1), (3, 2, 4), (3, 2, 5), (2, 3, 1)])
def test_an_aborted_series_is_neither_a_run_nor_an_m0(visit, full, short, count):
    results = visit.m0(1).asl(full).asl(short, count).imported({"pcasl:task": "rest"})
    assert visit.partners() == {full: [1]} and visit.names("perf") == {"task-rest_asl", "m0scan"}
    assert codes(results[short]) == ["import-left-out"]


def test_short_series_that_were_not_aborted_are_kept(visit):
    visit.m0(1, name="pcasl").asl(2, 4, PostLabelingDelay=1).asl(3).asl(4, 4).imported()
    assert visit.partners() == {2: [1], 3: [1], 4: [1]}


def test_a_dicom_series_that_stops_within_a_volume_does_not_fail_its_repeat(tmp_path):
    for number, count in ((6, 2), (7, 6)):
        volumes = noisy(pairs([1.8] * 3, lambda delay: 0.15), number)[:count]
        scanner.siemens(tmp_path / f"dicom/{number}", number, "pcasl", volumes, "my_pcasl")
    min((tmp_path / "dicom/6").iterdir()).unlink()
    results = import_scans(tmp_path / "dicom", tmp_path / "bids", "01", values=VALUES)
    assert [(one.number, one.complete, len(one.files)) for one in results] == [(7, True, 1), (6, True, 0)]


def test_frames_are_found_alike_by_their_pixels_and_by_a_numbered_copy(tmp_path):
    files = sorted(scanner.siemens(tmp_path / "dicom", 7, "pcasl", noisy(pairs([1.8] * 2)), "x").iterdir())
    images = converter.convert(files, tmp_path / "work")
    assert converter._match_pixels(files, images) == converter._convert_numbered_copy(files, images, tmp_path)


def test_a_role_of_m0scan_overrules_a_protocol_that_lists_suppression(tmp_path):
    source, protocol = tmp_path / "dicom", ("SiemensSeq%\\tgse_asl", {"sAsl.ulSuppressionMode": 2})
    scanner.siemens(source, 7, "pcasl", noisy(pairs([1.8] * 3, lambda delay: 0.15)), *protocol)
    scanner.siemens(source, 8, "pcasl_m0", noisy([head()]), *protocol)
    assert "8:Role=m0scan" in import_scans(source, tmp_path / "bids", "01", values=VALUES)[0].problems[0]
    for values in (VALUES | {"8:Role": "m0scan"}, {}):
        run, m0 = import_scans(source, tmp_path / "bids", "01", values=values)
        assert read_run(run.files[0]).m0.files == m0.files
    with pytest.raises(UsageError, match="Role"):
        import_scans(source, tmp_path / "bids", "01", values={"Role": "m0scan"})


def test_field_maps_follow_the_shim_and_the_order(visit):
    visit.field_map(2, **SHIMS[0]).asl(10, **SHIMS[0]).field_map(12, **SHIMS[1]).asl(20, **SHIMS[1])
    visit.m0(21, PhaseEncodingDirection="j", **SHIMS[2]).asl(30, **SHIMS[2]).imported()
    assert visit.partners("fmap/*") == {10: [2], 20: [12], 30: [21]}


def test_epi_pairs_stay_together(visit):
    for number, direction in ((1, "j-"), (2, "j"), (4, "j-"), (5, "j")):
        visit.series(number, "topup", [head()], ScanningSequence="EP", PhaseEncodingDirection=direction)
    visit.asl(3).asl(6).imported()
    assert visit.partners("fmap/*") == {3: [1, 2], 6: [4, 5]}


def test_a_field_map_of_another_shim_draws_a_warning_and_can_be_declined(visit):
    assert "import-shim-differs" in codes(visit.field_map(2, **SHIMS[0]).asl(3, **SHIMS[1]).imported()[3])
    visit.imported({"FieldMap": "none"})
    assert visit.partners("fmap/*") == {}


def test_an_undecided_field_map_is_asked_for(visit):
    result = visit.field_map(2).asl(3).field_map(5).imported()[3]
    assert [question.key for question in result.questions] == ["FieldMap"]
    for choice in (2, 5):
        visit.imported({"3:FieldMap": choice})
        assert visit.partners("fmap/*") == {3: [choice]}


def test_labels_are_saved_as_rules_that_fit_other_numbers(visit, tmp_path):
    values = {"1:task": "rest", "3:task": "acz", "*m0:acq": "long", "pcasl:acq": "grase"}
    acquire(visit, "AMAM").imported(values, save_settings=tmp_path / "rules.json")
    shutil.rmtree(visit.bids)
    other = Visit(tmp_path / "other", 1).asl(4, 1).asl(5).m0(6).asl(8).m0(9)
    results = other.imported(settings_file=tmp_path / "rules.json")
    assert [results[n].files[0].name[7:-11] for n in (5, 8)] == ["task-rest_acq-grase", "task-acz_acq-grase"]
    assert other.partners("perf/*acq-long*") == {5: [6], 8: [9]}


def test_a_label_that_is_given_later_renames_the_run_and_its_links(visit):
    acquire(visit, "AMAM").field_map(7).imported()
    (image,) = visit.imported({"3:task": "acz"})[3].files
    visit.imported()
    assert visit.names("perf") == {"run-1_asl", "task-acz_asl", "run-1_m0scan", "run-2_m0scan"}
    assert (visit.partners(), visit.partners("fmap/*")) == ({1: [2], 3: [4]}, {1: [7], 3: [7]})
    assert read_run(image).m0.files[0].name == "sub-01_run-2_m0scan.nii.gz"


def test_structural_images_get_their_suffixes(visit):
    slab, derived = {"grid": (40, 40, 20), "MRAcquisitionType": "2D"}, ["DERIVED", *PLAIN[1:]]
    visit.asl(20).structural(1, "t2_tse_tra", **slab).structural(2, "t2_space_da-fl_sag")
    visit.structural(3, "Ax T1 FLAIR", **slab).structural(4, "t2_swi_tra").structural(5, "T2*", **slab)
    for number, name, time in ((6, "INV1", 0.7), (7, "INV2", 2.5)):
        visit.structural(number, f"mp2rage_{name}", InversionTime=time)
    for number, name in ((8, "UNI_Images"), (9, "UNI-DEN"), (10, "T1_Images")):
        visit.structural(number, f"mp2rage_{name}", ImageType=derived)
    for _ in range(2):
        results = visit.imported({"1:acq": "tse"})
        names = {number: one.files[0].name[7:-7] for number, one in results.items() if one.files}
        assert names == {
            1: "acq-tse_T2w", 2: "FLAIR", 6: "inv-1_MP2RAGE", 7: "inv-2_MP2RAGE", 8: "UNIT1", 9: "T1w",
            20: "asl"
        }  # fmt: skip
    assert not validator_errors(visit.bids)


def test_a_dataset_and_settings_of_version_1_open_and_a_wrong_pairing_is_corrected(visit):
    """0.2.0 imported this visit with these settings, and gave the first M0 to both runs."""
    acquire(visit, "AMAM")
    record = json.loads((RELEASED / "sub-01_import.json").read_text())
    (visit.bids / "sub-01/perf").mkdir(parents=True)
    shutil.copytree(RELEASED, visit.bids / "sourcedata/aslflow")
    for name, written in record["Files"].items():
        (visit.bids / f"{name}.json").write_text(json.dumps(written["Sidecar"]))
    assert visit.partners() == {1: [2], 3: [2]}
    for options in ({}, {"settings_file": RELEASED / "settings.json"}):
        results = import_scans(visit.folder, visit.bids, "01", **options)
        assert visit.partners() == {1: [2], 3: [4]}
        assert read_run(results[2].files[0]).acquisition.delays[0] == 1.8
    assert {name for name in visit.names("perf") if "asl" in name} == {"run-1_asl", "run-2_asl"}


def test_m0_scans_that_precede_both_runs_are_told_apart_by_name(visit):
    visit.m0(1, name="M0_pcasl_rest").m0(2, name="pcasl_co2_m0")
    visit.asl(3, name="pcasl_rest").asl(4, name="pcasl_co2").imported()
    assert visit.partners() == {3: [1], 4: [2]}


@pytest.mark.parametrize("name", ["pcasl_repeat", "pcasl RR", "pcasl_2"])
def test_an_aborted_start_is_no_m0_for_its_renamed_repeat(visit, name):
    visit.m0(1, name=f"{name}_m0" if name == "pcasl_2" else "m0").asl(2, count=1).asl(3, name=name).imported()
    assert visit.partners() == {3: [1]}


@pytest.mark.parametrize(("first", "second"), [(2, 4), (2, 1)])
def test_a_shorter_m0_of_another_block_is_not_aborted(visit, first, second):
    visit.asl(1).series(2, "pcasl_m0", [head()] * first).asl(3).series(4, "pcasl_m0", [1.1 * head()] * second)
    visit.imported()
    assert visit.partners() == {1: [2], 3: [4]}


@pytest.mark.parametrize(
    ("fields", "values", "code"),
    [
        ({"TxRefAmp": 290}, {}, "import-m0-adjusted"),
        ({"MRAcquisitionType": "2D"}, {}, "import-m0-unused"),
        ({"PhaseEncodingDirection": "j"}, {}, "import-m0-unused"),
        ({"RepetitionTime": 8}, {"pcasl*:RepetitionTimePreparation": 4.5}, "import-header-overridden"),
    ],
)
def test_a_doubtful_or_unused_m0_draws_a_warning(visit, fields, values, code):
    assert code in codes(visit.m0(1, **fields).asl(2, TxRefAmp=250).imported(values)[2])


def test_a_spiral_run_is_not_asked_for_a_field_map(visit):
    results = visit.field_map(2).m0(3).asl(4, ScanOptions="SPIRAL_GEMS").field_map(6).imported()
    assert results[4].complete and not visit.partners("fmap/*")


def two_blocks_with_a_damaged_series(folder, damaged):
    for number in (1, 2, 3, 4):
        volumes = pairs([1.8] * 2, lambda delay: 0.15) if number % 2 else [number * head() / 2]
        name = "pcasl" if number % 2 else "pcasl_m0"
        scanner.siemens(folder / str(number), number, name, noisy(volumes, number), "CustomerSeq%\\my_pcasl")
    file = sorted((folder / str(damaged)).iterdir())[3]
    file.write_bytes(file.read_bytes()[:-300])


def test_a_run_whose_own_m0_is_damaged_does_not_get_another_in_silence(visit):
    two_blocks_with_a_damaged_series(visit.folder, 4)
    results = visit.imported({"4:Role": "skip"})
    assert visit.partners() == {1: [2]}
    assert [question.key for question in results[3].questions] == ["M0"]


def test_a_rule_by_count_is_doubted_if_an_earlier_scan_is_damaged(visit):
    two_blocks_with_a_damaged_series(visit.folder, 1)
    assert "import-count-doubtful" in codes(visit.imported({"pcasl#1:task": "rest"})[3])


def test_a_word_that_ends_in_t1_is_no_weighting(visit):
    names = {
        "visit1_T2": "T2w", "3D_FLAIR_post1": "FLAIR", "DIR_test1": "skip", "sT2W_TSE": "T2w",
        "sT1W_3D": "T1w", "3DT1": "T1w", "BrainT1": "T1w", "SAGT1": "T1w", "t1_fl3d": "T1w",
    }  # fmt: skip
    for number, name in enumerate(names, 1):
        visit.structural(number, name)
    assert [result.role for result in visit.imported().values()] == list(names.values())
