"""``aslflow import`` as a user meets it: missing values, wrong ones, studies and privacy."""

import gzip
import json
import re
import shutil

import numpy as np
import pydicom
import pytest
import scanner
from pydicom.uid import DeflatedExplicitVRLittleEndian, RLELossless
from scanner import head, noisy, pairs

from aslflow.cli.main import main
from aslflow.formats import read_run

pytestmark = pytest.mark.xdist_group("import_command")

DELAYS = [0.5, 1.0, 1.5]
KNOWN = ("ArterialSpinLabelingType=PCASL", "LabelingDuration=1.8", "BackgroundSuppressionNumberPulses=2")
ALL = (*KNOWN, "PostLabelingDelay=0.5,1,1.5")


def unknown_sequence(folder, delays=DELAYS * 2, seed=0, name="pcasl Quill", **tags):
    volumes = noisy([head(), *pairs(delays, lambda delay: 0.3 - 0.12 * delay)], seed)
    return scanner.siemens(folder, 7, name, volumes, "CustomerSeq%\\my_pcasl", **tags)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return unknown_sequence(tmp_path_factory.mktemp("Quill_Marta"))


def run(source, dataset, values=ALL, *more, label="01"):
    sets = [word for value in values for word in ("--set", value)]
    return main(["import", str(source), str(dataset), "--participant-label", label, *sets, *map(str, more)])


def contents(dataset):
    files = (path for path in dataset.rglob("*.*") if path.is_file() and "sourcedata" not in path.parts)
    return {path.relative_to(dataset): path.read_bytes() for path in files}


def timing(dataset, name="sub-01/perf/sub-01"):
    return read_run(dataset / f"{name}_asl.nii.gz").acquisition


def test_what_no_header_holds_is_named_and_nothing_is_written(source, tmp_path, capsys):
    assert run(source, tmp_path, ["ArterialSpinLabelingType=PCASL"]) == 1
    printed = capsys.readouterr().out
    assert "--set PostLabelingDelay=" in printed and "--set LabelingDuration=" in printed
    assert "protocol sheet" in printed
    assert not contents(tmp_path)


@pytest.mark.parametrize("delays", [DELAYS * 2, sorted(DELAYS * 2)])
def test_a_short_list_is_expanded_in_the_order_that_the_images_show(tmp_path, delays):
    assert run(unknown_sequence(tmp_path / "dicom", delays), tmp_path / "bids") == 0
    assert timing(tmp_path / "bids").delays == (0, *np.repeat(delays, 2))
    assert timing(tmp_path / "bids").volume_types == ("m0scan", *("label", "control") * 6)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ("DelayOrder=grouped", "error: DelayOrder.*grouped.*cycled"),
        ("VolumeTypes=m0scan,control,label", "error: .*labels.*controls.*VolumeTypes"),
        ("VolumeTypes=control,label", "error: .*M0.*VolumeTypes"),
        ("PostLabelingDelay=1.5", "error: .*brightness.*PostLabelingDelay"),
        ("PostLabelingDelay=1,2,3", r"error: .*4\.8 s.*RepetitionTimePreparation"),
        ("Repeats=1,2,2", "error: Repeats.* 5.* 6 "),
    ],
)
def test_values_that_the_scan_contradicts_are_refused(source, tmp_path, capsys, wrong, cause):
    assert run(source, tmp_path, [*ALL, wrong]) == 1
    assert re.search(cause, capsys.readouterr().out)
    assert not contents(tmp_path)


def test_late_delays_that_brighten_are_not_taken_for_m0(tmp_path, capsys):
    volumes = noisy(pairs([0.5, 0.6, 0.7, 1.5, 2.0], lambda delay: max(0.1, 0.4 * delay - 0.2)))
    source = scanner.siemens(tmp_path / "dicom", 7, "pcasl", volumes, "my_pcasl")
    assert run(source, tmp_path / "bids", [*KNOWN, "PostLabelingDelay=0.5"]) == 1
    assert "--set VolumeTypes=" in capsys.readouterr().out


def test_drift_is_not_taken_for_an_order_and_no_perfusion_for_a_sign(tmp_path, capsys):
    volumes = noisy([head() * (1 + 0.0003 * index) for index in range(12)], sd=30)
    source = scanner.siemens(tmp_path / "dicom", 7, "pcasl", volumes, "CustomerSeq%\\my_pcasl")
    assert run(source, tmp_path / "bids") == 1
    assert "--set VolumeTypes=" in capsys.readouterr().out
    assert run(source, tmp_path / "bids", [*ALL, "VolumeTypes=label,control"]) == 1
    assert "--set DelayOrder=" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("PostLabelingDelay=1800", "not milliseconds"),
        ("PostLabelDelay=1", "Did you mean PostLabelingDelay"),
        ("9:EchoTime=0.01", "series 7"),
    ],
)
def test_wrong_usage(source, tmp_path, capsys, value, cause):
    assert run(source, tmp_path, [value]) == 2
    assert cause in capsys.readouterr().err


def test_any_arrangement_gives_the_same_dataset(source, tmp_path):
    assert run(source, tmp_path / "plain") == 0
    for number, path in enumerate(sorted(source.iterdir())):
        (folder := tmp_path / "mess" / f"dir {number % 3}" / "é").mkdir(parents=True, exist_ok=True)
        file = pydicom.dcmread(path)
        file.compress(RLELossless, generate_instance_uid=False)
        file.save_as(folder / f"{number // 3}.IMA")
    shutil.copytree(tmp_path / "mess/dir 0", tmp_path / "mess/copy")
    (tmp_path / "mess/notes.txt").write_text("not an image")
    assert (
        run(shutil.make_archive(str(tmp_path / "mess"), "zip", tmp_path / "mess"), tmp_path / "zipped") == 0
    )
    assert contents(tmp_path / "zipped") == contents(tmp_path / "plain")


@pytest.mark.parametrize("encoding", ["deflated", "gzipped", "no preamble"])
def test_encodings_that_dcm2niix_does_not_read(source, tmp_path, encoding):
    (tmp_path / "dicom").mkdir()
    for path in source.iterdir():
        if encoding == "deflated":
            file = pydicom.dcmread(path)
            file.file_meta.TransferSyntaxUID = DeflatedExplicitVRLittleEndian
            file.save_as(tmp_path / "dicom" / path.name)
        elif encoding == "gzipped":
            (tmp_path / "dicom" / f"{path.name}.dcm.gz").write_bytes(gzip.compress(path.read_bytes()))
        else:
            (tmp_path / "dicom" / path.name).write_bytes(path.read_bytes()[132:])
    assert run(tmp_path / "dicom", tmp_path / "bids") == run(source, tmp_path / "plain") == 0
    assert contents(tmp_path / "bids") == contents(tmp_path / "plain")


@pytest.mark.parametrize(
    ("lost", "status"),
    [
        (lambda file: file.AcquisitionNumber == 1, 0),
        (lambda file: file.AcquisitionNumber <= 3, 1),
        (lambda file: file.InstanceNumber % 8 == 4, 1),
    ],
    ids=["M0", "the first delay", "one slice of every volume"],
)
def test_losses_that_leave_whole_pairs(source, tmp_path, capsys, lost, status):
    for path in shutil.copytree(source, tmp_path / "dicom").iterdir():
        if lost(pydicom.dcmread(path)):
            path.unlink()
    assert run(tmp_path / "dicom", tmp_path / "bids", [*ALL, "DelayOrder=cycled"]) == status
    assert ("missing" in capsys.readouterr().out) == bool(status)


def test_a_grouped_series_that_stops_early_is_not_divided_evenly(tmp_path, capsys):
    volumes = noisy([head(), *pairs([0.5] * 4 + [1.5] * 2, lambda delay: 0.2)])
    source = scanner.siemens(tmp_path / "dicom", 7, "pcasl", volumes, "my_pcasl", {"lRepetitions": 16})
    values = [*KNOWN, "PostLabelingDelay=0.5,1.5", "DelayOrder=grouped", "VolumeTypes=m0scan,label,control"]
    assert run(source, tmp_path / "bids", values) == 1
    assert "--set Repeats=" in capsys.readouterr().out
    assert run(source, tmp_path / "bids", [*values, "Repeats=4,2"]) == 0


@pytest.mark.parametrize(
    ("other", "status"), [({}, 0), ({"PatientAge": "049Y"}, 1), ({"StudyDate": "20240518"}, 1)]
)
def test_one_pseudonym_does_not_make_one_person(tmp_path, capsys, other, status):
    source = unknown_sequence(tmp_path / "dicom", PatientAge="027Y")
    scanner.siemens(source, 8, "M0", [head()], "my_pcasl", StudyInstanceUID="1.2.3.5", **other)
    assert run(source, tmp_path / "bids") == status
    assert (next(iter(other), "2 people") in capsys.readouterr().err) == bool(status)


@pytest.mark.parametrize("damage", ["volume", "slice", "cut"])
def test_lost_files_are_noticed(source, tmp_path, damage):
    shutil.copytree(source, tmp_path / "dicom")
    for path in (tmp_path / "dicom").iterdir():
        file = pydicom.dcmread(path)
        if damage == "cut" and file.InstanceNumber == 30:
            path.write_bytes(path.read_bytes()[:-400])
        elif (damage, file.AcquisitionNumber) == ("volume", 4) or (damage, file.InstanceNumber) == (
            "slice",
            30,
        ):
            path.unlink()
    assert run(tmp_path / "dicom", tmp_path / "bids") == 1
    assert not contents(tmp_path / "bids")


def test_nothing_names_the_person_or_the_site(source, tmp_path, capsys):
    assert (
        run(
            source,
            tmp_path,
            [*KNOWN, "7:PostLabelingDelay=0.5,1,1.5"],
            "--save-settings",
            tmp_path / "study.json",
        )
        == 0
    )
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    stored = b" ".join(
        gzip.decompress(p.read_bytes()) if p.suffix == ".gz" else p.read_bytes() for p in files
    )
    everything = (stored.decode("latin-1") + capsys.readouterr().out + str(files)).lower()
    assert "postlabelingdelay" in everything
    assert not [
        word
        for word in ("quill", "marta", "zx90417", "1964", "elmstead", "20240517", "1.2.3.4")
        if word in everything
    ]


@pytest.mark.parametrize("other", [{"PatientID": "B2"}, {"PatientName": "Other^One"}])
def test_two_people_are_not_merged(source, tmp_path, capsys, other):
    shutil.copytree(source, tmp_path / "dicom")
    scanner.siemens(tmp_path / "dicom", 8, "M0", [head()], "CustomerSeq%\\my_pcasl", **other)
    assert run(tmp_path / "dicom", tmp_path / "bids") == 1
    assert re.search(f"2 people.*{next(iter(other))}", capsys.readouterr().err)
    assert not (tmp_path / "bids").exists()


def test_a_study_reuses_its_settings_and_loses_nothing(source, tmp_path):
    bids, settings = tmp_path / "bids", tmp_path / "study.json"
    assert run(source, bids, ALL, "--save-settings", settings, "--session-label", "a") == 0
    (bids / "participants.tsv").write_text("participant_id\tage\nsub-01\t60\n")
    before = contents(bids)
    assert run(source, bids, (), "--session-label", "a") == 0
    assert contents(bids) == before

    sidecar = bids / "sub-01/ses-a/perf/sub-01_ses-a_asl.json"
    sidecar.write_text(
        json.dumps(json.loads(sidecar.read_text()) | {"LabelingDuration": 1.5, "Remark": "coffee"})
    )
    assert run(source, bids, (), "--session-label", "a") == 0
    assert json.loads(sidecar.read_text()).items() >= {"LabelingDuration": 1.5, "Remark": "coffee"}.items()
    assert run(source, bids, ["LabelingDuration=1.7"], "--session-label", "a") == 0
    assert json.loads(sidecar.read_text()).items() >= {"LabelingDuration": 1.7, "Remark": "coffee"}.items()
    assert any(
        '"LabelingDuration": 1.5' in path.read_text()
        for path in bids.glob("sourcedata/aslflow/replaced/*.json")
    )

    before, second = contents(bids), unknown_sequence(tmp_path / "second", seed=1)
    assert run(second, bids, (), "--settings", settings, "--session-label", "a") == 0
    assert contents(bids).items() > before.items()
    assert timing(bids, "sub-01/ses-a/perf/sub-01_ses-a_run-2").durations[1] == 1.8
    assert run(second, bids, (), "--settings", settings, label="02") == 0
    assert (bids / "participants.tsv").read_text() == "participant_id\tage\nsub-01\t60\nsub-02\tn/a\n"
    assert run(second, bids, ALL) == 2


@pytest.mark.parametrize("command", [["{source}", "{out}", "participant"], ["check", "{source}"]])
def test_pointed_at_dicom_the_app_names_import(source, tmp_path, capsys, command):
    assert main([word.format(source=source, out=tmp_path) for word in command]) == 2
    assert "aslflow import" in capsys.readouterr().err
