"""``aslflow design`` as users type it, through to a simulated scan and its maps."""

import csv
import json
import re
from dataclasses import dataclass

import nibabel
import numpy as np
import pytest

from aslflow import UsageError
from aslflow.cli.main import main
from aslflow.formats.bids.sidecar import read_acquisition
from aslflow.models import PcaslOptions, register_labeling
from aslflow.models.design.results import DesignRequest
from aslflow.models.scan.labeling.catalogue import SCHEMES
from aslflow.models.scan.labeling.continuous import PseudoContinuous
from aslflow.options import parse_numbers
from aslflow.pipelines import run_design

QUICK_MRF = "mrf-asl --scan-frames 60 --scan-duration 50 --effort 0.005"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(words, status=0):
        assert main(["design", *words.split()]) == status, capsys.readouterr()
        captured = capsys.readouterr()
        return captured.err if status else captured.out

    return call


def described(folder):
    return json.loads((folder / "design.json").read_text())


def schedule(folder):
    return list(csv.DictReader((folder / "schedule.tsv").read_text().splitlines(), delimiter="\t"))


def test_the_manuals_example_prints_and_writes_its_design(run, tmp_path):
    printed = run("pcasl --scan-tau=1.4 -f 50/6000 --asl-protocol pcasl --out d")
    for line in (
        "Optimal PLDs: [0.2, 0.7, 0.725, 1.55, 1.875, 2.075]",
        "Number of repeats: 8",
        "Cost: 0.121361",
    ):
        assert line in printed.splitlines()
    content, scan = described(tmp_path / "d"), read_acquisition(tmp_path / "d/asl.json")
    assert (content["Repeats"], content["ScanDuration"], content["LabelingDuration"]) == (8, 296.4, [1.4] * 6)
    assert list(scan.delays[::2]) == content["PostLabelingDelay"] * 8
    assert scan.volume_types == ("label", "control") * 48
    last = schedule(tmp_path / "d")[-1]
    assert float(last["onset"]) + float(last["repetition_time"]) == pytest.approx(296.4)


@pytest.mark.parametrize(
    "words",
    [
        "pcasl --scan-nslices 4 --scan-slicedt 0.04 --scan-readout 0.3",
        "pcasl --protocol hadamardt1 --scan-had-size 12 --scan-npld 1",
        "pasl --scan-segments 2 --scan-nti 8",
        "pcasl --scan-suppression 4 --max-duty-10s 0.45 --scan-nslices 3 --scan-slicedt 0.2",
        "pcasl --scan-suppression 2 --scan-suppression-time 0.04 --scan-tr 5",
        "pcasl --scan-npld 1",
        "mrf-asl --scan-frames 60 --scan-duration 50 --search random --scan-nslices 3 --scan-slicedt 0.04",
        QUICK_MRF + " --nprocs 1",
    ],
)
def test_a_written_design_scores_as_it_was_designed(run, tmp_path, words):
    run(f"{words} --out d")
    run(f"{words.split()[0]} --sidecar d/asl.json --cost --out scored")
    first, again = described(tmp_path / "d"), described(tmp_path / "scored")
    assert (first["Optimised"], again["Optimised"]) == ("random" not in words, False)
    assert again["Cost"] == pytest.approx(first["Cost"], rel=1e-6)
    assert again["ScanDuration"] == pytest.approx(first["ScanDuration"])
    assert schedule(tmp_path / "scored") == schedule(tmp_path / "d")


def test_suppression_and_a_fixed_tr_reach_the_sidecar_and_the_schedule(run, tmp_path):
    run("pcasl --cost --scan-plds 1,2 --scan-tr 5 --scan-suppression 2 --out d")
    sidecar, row = json.loads((tmp_path / "d/asl.json").read_text()), schedule(tmp_path / "d")[1]
    assert (sidecar["RepetitionTimePreparation"], sidecar["BackgroundSuppression"]) == (5, True)
    assert (sidecar["BackgroundSuppressionNumberPulses"], sidecar["LabelingEfficiency"]) == (2, 0.85)
    times = [float(row[f"suppression_{pulse}"]) - float(row["label_start"]) for pulse in (1, 2)]
    assert times == pytest.approx(sidecar["BackgroundSuppressionPulseTime"])
    assert (row["onset"], row["readout_start"], row["readout_end"]) == ("5", "2.825", "3.325")


def test_a_stored_design_whose_slices_overran_its_tr_is_lengthened(run, tmp_path):
    run("pcasl --cost --scan-plds 0.1,1 --out d")
    sidecar = json.loads((tmp_path / "d/asl.json").read_text())
    sidecar |= {"MRAcquisitionType": "2D", "SliceTiming": [0.045 * index for index in range(24)]}
    (tmp_path / "d/asl.json").write_text(json.dumps(sidecar))
    assert "RepetitionTimePreparation" in run("pcasl --sidecar d --cost --att-step 0.02 --out e")
    assert schedule(tmp_path / "e")[0]["repetition_time"] == "2.98"


@pytest.mark.parametrize("words", ["--scan-plds 0.25,0.5,0.75,1,1.25,1.5", "--scan-plds 1.8"])
def test_ordinary_protocols_get_finite_scores(run, words):
    printed = run(f"pcasl --cost {words}")
    assert not re.search(r"\binf|not measured", printed)
    assert "Best for CBF  Yours" in printed


def test_a_long_gap_in_a_sidecar_is_not_silently_taken_for_its_readout(run, tmp_path):
    run("pcasl --cost --scan-plds 0.5,1.5 --scan-tr 6 --att-step 0.1 --out d")
    assert "--scan-readout" not in run("pcasl --sidecar d --cost --att-step 0.1")
    (tmp_path / "d/design.json").unlink()
    assert re.search(r"Note: .* 2\.7 s.*--scan-readout", run("pcasl --sidecar d --cost --att-step 0.1"))
    assert "--scan-readout" not in run("pcasl --sidecar d --cost --att-step 0.1 --scan-readout 1")


def test_a_scan_of_one_delay_is_compared_with_the_best_single_delay(run, tmp_path):
    run("pcasl --cost --scan-plds 1.2 --att-step 0.05 --out d")
    assert re.search(r"Note: .*--scan-noise.* 0\.002", run("pcasl --sidecar d --att-step 0.05 --out best"))
    best = described(tmp_path / "best")
    assert len(best["PostLabelingDelay"]) == 1
    assert best["Cost"] < best["ComparedWith"]["Yours"]["Cost"]
    assert "\n6 " in run("pcasl --sidecar d --att-step 0.05 --optimize both")


def test_a_scan_of_several_echoes_is_scored_but_gets_no_schedule(run, tmp_path):
    sidecar = {
        "ArterialSpinLabelingType": "PCASL",
        "MRAcquisitionType": "3D",
        "LabelingDuration": 1.5,
        "PostLabelingDelay": np.repeat([0.2, 1, 2], 3).tolist(),
        "EchoTime": [0.01, 0.07, 0.13] * 3,
        "RepetitionTimePreparation": 4,
    }
    (tmp_path / "in").mkdir()
    (tmp_path / "in/asl.json").write_text(json.dumps(sidecar))
    (tmp_path / "in/aslcontext.tsv").write_text("volume_type\n" + "deltam\n" * 9)
    run("pcasl --sidecar in --cost --att-step 0.1 --out d")
    assert (described(tmp_path / "d")["ScanDuration"], described(tmp_path / "d")["DutyCycle"]) == (24, 0.375)
    assert read_acquisition(tmp_path / "d/asl.json").readout.n_echoes == 3
    assert not (tmp_path / "d/schedule.tsv").exists()
    pytest.importorskip("pypulseq")
    assert re.search("--pulseq.*echoes", run("pcasl --sidecar in --cost --att-step 0.1 --pulseq --out e", 2))


def test_silent_frames_keep_their_time_in_the_schedule(run, tmp_path):
    run("mrf-asl --search decreasing --out d")
    rows = schedule(tmp_path / "d")
    assert sum(row["kind"] == "silence" for row in rows) == 233
    assert np.all(np.diff([float(row["label_duration"]) for row in rows]) < 0)


def test_a_sidecar_is_compared_with_the_best_design_of_its_scan_time(run, tmp_path):
    sidecar = {
        "ArterialSpinLabelingType": "PCASL",
        "MRAcquisitionType": "3D",
        "LabelingDuration": 1.5,
        "PostLabelingDelay": np.repeat([0.25, 0.75, 1.25, 1.75, 2.25] * 4, 2).tolist(),
        "RepetitionTimePreparation": 4.5,
    }
    (tmp_path / "in").mkdir()
    (tmp_path / "in/asl.json").write_text(json.dumps(sidecar), encoding="utf-16")
    run("pcasl --sidecar in/asl.json --att-start 0.3 --out d")
    content = described(tmp_path / "d")
    assert content["ComparedWith"]["Yours"]["ScanDuration"] == content["Options"]["scan-duration"] == 180
    assert (content["Options"]["scan-readout"], content["LabelingDuration"]) == (0.75, [1.5] * 5)
    assert content["Cost"] < content["ComparedWith"]["Yours"]["Cost"] / 1.5
    assert "aslflow design pcasl" in run("pasl --sidecar in/asl.json", 2)
    assert re.search("--out in .*--sidecar", run("pcasl --sidecar in --out in", 2))
    assert re.search("--out in .*asl.json", run("pcasl --out in", 2))
    assert [path.name for path in (tmp_path / "in").iterdir()] == ["asl.json"]


@dataclass(frozen=True)
class OwnScheme(PseudoContinuous):
    name = "OWNASL"
    input_decay = 0.5


def write_sidecar(folder, **fields):
    timing = {
        "LabelingDuration": 1.4,
        "PostLabelingDelay": [0.2, 0.2, 1, 1, 2, 2],
        "RepetitionTimePreparation": 6,
    }
    folder.mkdir()
    (folder / "asl.json").write_text(json.dumps({"MRAcquisitionType": "3D", **timing, **fields}))
    return folder / "asl.json"


@pytest.mark.parametrize("family", ["pcasl", "pcasl --cost", "pasl --cost", "mrf-asl --cost"])
@pytest.mark.parametrize(
    ("scheme", "fields"),
    [
        ("VSASL", {}),
        ("VSASL", {"LabelingEfficiency": 0.56}),
        ("OWNASL", {}),
        ("OWNASL", {"Fingerprinting": True}),
    ],
    ids=str,
)
def test_a_scheme_that_has_no_family_is_refused(run, tmp_path, monkeypatch, family, scheme, fields):
    monkeypatch.setattr(SCHEMES, "_entries", dict(SCHEMES._entries))
    register_labeling(OwnScheme)
    write_sidecar(tmp_path / "in", ArterialSpinLabelingType=scheme, **fields)
    (tmp_path / "in/aslcontext.tsv").write_text("volume_type\n" + "control\nlabel\n" * 3)
    error = run(f"{family} --sidecar in/asl.json --out d", 2)
    assert re.search(f"in/asl.json.*ArterialSpinLabelingType is {scheme}.*PCASL, CASL, PASL", error)
    assert not (tmp_path / "d").exists()


def test_a_request_built_in_python_cannot_score_another_scheme_either(tmp_path):
    scan = read_acquisition(write_sidecar(tmp_path / "in", ArterialSpinLabelingType="VSASL"))
    with pytest.raises(UsageError, match="VSASL"):
        run_design(DesignRequest(PcaslOptions(), scan, score_only=True))


def test_casl_is_scored_as_pcasl_with_its_own_efficiency(run, tmp_path):
    for scheme in ("CASL", "PCASL"):
        write_sidecar(tmp_path / scheme, ArterialSpinLabelingType=scheme)
        run(f"pcasl --sidecar {scheme} --cost --att-step 0.1 --out {scheme}-scored")
    casl, pcasl = (
        described(tmp_path / f"{scheme}-scored")["MedianSD"]["CBF"] for scheme in ("CASL", "PCASL")
    )
    assert casl / pcasl == pytest.approx(0.85 / 0.68)


def test_a_design_is_not_written_where_a_datasets_runs_would_inherit_it(run, tmp_path):
    (tmp_path / "dataset_description.json").write_text("{}")
    for folder in (".", "sub-01/perf"):
        assert re.search(f"--out {folder} .*BIDS.*code/design", run(f"pcasl --cost --out {folder}", 2))
    run("pcasl --cost --out code/design")
    assert [path.parent.name for path in tmp_path.rglob("asl.json")] == ["design"]


def test_a_3d_fingerprinting_design_is_pointed_to_its_own_simulator(tmp_path, capsys):
    (tmp_path / "design.json").write_text('{"FormatVersion": 1, "Kind": "mrf3d"}')
    assert main(["simulate", "--design", str(tmp_path), str(tmp_path / "bids")]) == 2
    assert "aslflow simulate mrf3d" in capsys.readouterr().err


def test_a_slice_time_without_slices_is_noted(run):
    assert re.search("Note: .*--scan-slicedt.*--scan-nslices", run("pcasl --cost --scan-slicedt 0.04"))


def test_the_seed_decides_the_result_and_the_number_of_processes_does_not(run, tmp_path):
    for name, words in {"a": "--nprocs 1", "b": "--nprocs 2", "c": "--nprocs 1 --random-seed 1"}.items():
        run(f"{QUICK_MRF} {words} --out {name}")
    assert schedule(tmp_path / "a") == schedule(tmp_path / "b") != schedule(tmp_path / "c")


def test_a_newer_design_is_neither_read_nor_replaced(run, tmp_path):
    run("pcasl --cost --out d")
    (tmp_path / "d/design.json").write_text(json.dumps({**described(tmp_path / "d"), "FormatVersion": 2}))
    for words in ("pcasl --sidecar d", "pcasl --out d"):
        assert "FormatVersion is 2" in run(words, 2)


@pytest.mark.parametrize(
    ("words", "facts"),
    [
        ("pcasl --scan-duration 20", "--scan-duration is 20;.* 28.8 s"),
        ("pcasl --scan-duration 20 --cost", "--scan-duration is 20"),
        ("pcasl --scan-npld 1 --optimize ATT", "--scan-npld is 1;.*CBF and ATT.* 2 "),
        ("pcasl --cost --scan-plds 1.8,1.8", "CBF and ATT.* 2 .*delays.* 1"),
        ("pcasl --fit-t1 --scan-npld 2", "--scan-npld is 2;.*T1.* 3 "),
        ("pcasl --pld-step 0", "--pld-step is 0; it must be from"),
        ("pcasl --pld-step nan", "--pld-step is nan; it must be from"),
        ("pcasl --att-step 1e-5 --scan-nslices 60 --scan-slicedt .01", "--att-step is 1e-05;.* 11,400,000 "),
        ("pcasl --pld-min 2 --pld-max 1", "--pld-max is 1;.*--pld-min, 2"),
        ("pcasl --pld-min 2.5", "--pld-min is 2.5;.*0.2 to 2.1 s"),
        ("pcasl --att-end 6", "--pld-max is 3;.* 4.8 s.* 6 s"),
        ("pcasl --att-start 3", "--att-start is 3;.* 2.1 s"),
        ("pcasl --scan-lds 1800", "not milliseconds"),
        ("pcasl --scan-lds 1.8,1.4", "--scan-lds is 1.8,1.4;.* 1 or 6"),
        ("pcasl --scan-plds a,b", "give numbers"),
        ("pcasl --scan-npld 2.5", "whole number"),
        ("pcasl --scan-had-size 6", "one of 4, 8, 12"),
        ("pcasl --prior-att 1", "MEAN,SD"),
        ("pcasl -f 50", "--cbf"),
        ("pcasl --sidecar nowhere.json", "--sidecar nowhere.json.*asl.json"),
        ("pasl --scan-nti 1 --fit-t1", "--scan-nti is 1"),
        ("pcasl --scan-tr 2", "--scan-tr is 2;.* 2.4 s"),
        ("pcasl --scan-tr 2 --cost", "--scan-tr is 2;"),
        ("pcasl --scan-tr 4000", "not milliseconds"),
        ("pcasl --scan-tr 4 --max-duty-cycle 0.3", "--scan-tr is 4;.*duty.* 6 s"),
        ("pcasl --max-duty-10s 0.1", "--max-duty-10s is 0.1;.* 1.8 s"),
        ("pcasl --scan-suppression 3", "one of 0, 2, 4"),
        (
            "pcasl --scan-suppression 2 --scan-plds 0.05,1 --cost",
            "--scan-suppression is 2;.* 0.075 s.* 0.05 s",
        ),
        ("mrf-asl --scan-duration 60", "--scan-duration is 60;.* 700 .* 131.2 .* 2546 s"),
        ("mrf-asl --cost", "--cost.*--sidecar.*--search"),
    ],
)
def test_an_impossible_request_is_one_line_and_writes_nothing(run, tmp_path, words, facts):
    error = run(f"{words} --out d", 2)
    assert re.search(facts, error)
    assert len(error.splitlines()) == 1
    assert not (tmp_path / "d").exists()


@pytest.mark.parametrize(
    "text", ["0.25,1.5,2", " 0.25, 1.5, 2, ", ".25 1.5\t2", "[0.25, 1.5, 2.0]", "0,25; 1,5; 2", "0,25 1,5 2"]
)
def test_lists_may_be_typed_in_any_usual_way(text):
    assert parse_numbers(text, "--scan-plds") == (0.25, 1.5, 2)


def test_measured_sd_is_the_predicted_one_after_simulating_and_running_the_app(run, tmp_path):
    noise = 0.0002
    # The phantom's grey matter; a difference has the noise of two volumes, and blood M0 is M0 / 0.9.
    grey = "--cbf 60 --t1-tissue 1.3 --att-start 0.7 --att-end 1.5 --att-taper 0"
    run(f"pcasl {grey} --scan-noise {noise * 2**0.5 * 0.9} --out d")
    maps = []
    for seed in (1, 2):
        assert main(f"simulate b{seed} --design d --grid 32 32 12 --noise {noise} --seed {seed}".split()) == 0
        assert main(f"b{seed} out{seed} participant --estimator nle2 --ignore motion --nprocs 1".split()) == 0
        maps.append(nibabel.load(tmp_path / f"out{seed}/sub-01/perf/sub-01_cbf.nii.gz").get_fdata())
    fraction = nibabel.load(tmp_path / "b1/derivatives/truth/sub-01/perf/sub-01_label-GM_probseg.nii.gz")
    difference = np.subtract(*maps)[fraction.get_fdata() > 0.75]
    assert len(difference) > 300
    assert difference.std() / 2**0.5 == pytest.approx(described(tmp_path / "d")["MedianSD"]["CBF"], rel=0.15)
