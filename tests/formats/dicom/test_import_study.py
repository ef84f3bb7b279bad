"""A whole study in one call, and what an import must never do to a dataset."""

import codecs
import errno
import json
import os
import resource
import shutil
import signal
import sys

import pytest
import scanner
from exports import SETS, Visit, codes
from scanner import noisy, pairs

from aslflow.cli.main import main
from aslflow.errors import AslflowError, UsageError
from aslflow.formats.dicom import dataset
from aslflow.formats.dicom.participants_table import list_subject
from aslflow.formats.dicom.study_map import read_map
from aslflow.formats.io.tables import read_table
from aslflow.pipelines import import_scans, importing

forking = pytest.mark.skipif(sys.platform != "linux", reason="workers inherit the patch only by fork")


@pytest.fixture
def study(tmp_path):
    for seed, name in enumerate(("Abara", "Brandt", "Cho")):
        Visit(tmp_path / "export" / name, seed).asl(2).m0(3).structural(1, "mprage")
    (tmp_path / "map.csv").write_text("source,participant_id\nAbara,01\nBrandt,sub-02\nCho,03\n")
    return tmp_path


def run(folder, *more, table="map.csv"):
    words = [folder / "export", folder / "bids", *(["--map", folder / table] if table else []), *more]
    return main(["import", *map(str, words), *SETS, "--nprocs", "2"])


def summary(folder):
    return read_table(folder / "bids/sourcedata/aslflow/import_summary.tsv")


def test_a_failure_stops_nobody_else_and_a_second_call_does_only_what_is_missing(study):
    (study / "export/Brandt/2.json").rename(study / "kept")
    (study / "export/Brandt/2.json").write_text("{")
    (study / "bids").mkdir()
    (study / "bids/participants.tsv").write_text("participant_id;age\n01;60\n")
    assert run(study) == 1
    assert summary(study)["status"] == ["imported", "failed", "imported"]
    (study / "kept").replace(study / "export/Brandt/2.json")
    (study / "bids/sub-03/anat/sub-03_T1w.nii.gz").unlink()
    assert run(study) == 0
    assert summary(study)["status"] == ["unchanged", "imported", "imported"]
    assert summary(study)["t1w"] == ["1"] * 3
    assert (study / "bids/participants.tsv").read_text() == "participant_id;age\n01;60\n03;n/a\n02;n/a\n"
    assert run(study, "--set", "pcasl:task=rest") == 0
    assert len(list(study.glob("bids/*/perf/*task-rest_asl.nii.gz"))) == 3
    assert main(["check", str(study / "bids")]) == 0


def test_the_table_says_whose_protocol_differs_and_a_copied_export_is_noticed(study, capsys):
    Visit(study / "export/Brandt", 1).asl(2, EchoTime=0.02)
    (study / "export/Brandt/1.nii").unlink()
    shutil.copytree(study / "export/Abara", study / "export/Cho", dirs_exist_ok=True)
    (study / "export/Dunn").mkdir()
    assert run(study, "--set", "pcsal:task=rest") == 0
    first, second, third = summary(study)["differences"]
    assert first == third == "n/a" and "EchoTime 0.02" in second and "T1w images 0" in second
    printed = capsys.readouterr().out
    assert all(text in printed for text in (second, "Dunn", "pcsal", "sub-01, sub-03 have the same"))


def test_a_study_does_not_replace_the_value_of_one_person(study):
    one = ["import", str(study / "export/Abara"), str(study / "bids"), "--participant-label", "01", *SETS]
    assert main([*one, "--set", "PostLabelingDelay=2"]) == run(study) == 0
    sidecars = sorted(study.glob("bids/*/perf/*_asl.json"))
    sidecars[1].write_text(json.dumps(json.loads(sidecars[1].read_text()) | {"PostLabelingDelay": 2.2}))
    for delay in (1.5, 1.6):
        assert run(study, "--set", f"pcasl:PostLabelingDelay={delay}") == 0
        assert [json.loads(path.read_text())["PostLabelingDelay"] for path in sidecars] == [2, 2.2, delay]
        assert summary(study)["warnings"] == ["import-value-kept", "import-value-kept", "n/a"]


def write_person(folder, seed, name, date):
    tags = {
        "PatientName": name,
        "PatientID": f"ID{name}",
        "StudyDate": date,
        "StudyInstanceUID": f"1.2.{seed}",
    }
    scanner.siemens(folder, 7, "pcasl", noisy(pairs([1.8] * 2, lambda delay: 0.15), seed), "my_pcasl", **tags)


@pytest.mark.parametrize("layout", ["folders", "mixed", "archive"])
def test_a_proposed_map_separates_people_and_visits_and_names_nobody_in_the_dataset(tmp_path, layout):
    visits = [("Abara", "20240301"), ("Abara", "20230301"), ("Brandt", "20240302")]
    for seed, (name, date) in enumerate(visits):
        inner = f"{name}/{seed}/DICOM" if layout == "folders" else ""
        write_person(tmp_path / "export" / inner, seed, name, date)
    if layout == "mixed":  # a truncated file, of nobody in particular
        (tmp_path / "export/cut").write_bytes(min((tmp_path / "export").iterdir()).read_bytes()[:400])
    if layout == "archive":
        archive = shutil.make_archive(str(tmp_path / "all"), "zip", tmp_path / "export")
        shutil.rmtree(tmp_path / "export")
        os.rename(archive, tmp_path / "export")
    assert run(tmp_path, table=None) == 1 and not (tmp_path / "bids").exists()
    proposed = read_table(tmp_path / "bids_map.tsv")
    assert proposed["participant_id"] == ["sub-01", "sub-01", "sub-02"]
    assert proposed["date"] == ["2023-03-01", "2024-03-01", "2024-03-02"]
    assert layout != "folders" or proposed["source"] == ["Abara/1", "Abara/0", "Brandt"]
    edited = (tmp_path / "bids_map.tsv").read_text().replace("sub-02", "sub-p7")
    (tmp_path / "bids_map.tsv").write_text(edited)
    assert run(tmp_path, table=None) == 1 and (tmp_path / "bids_map.tsv").read_text() == edited
    for status in ("imported", "unchanged"):
        assert run(tmp_path, table="bids_map.tsv") == 0 and summary(tmp_path)["status"] == [status] * 3

    write_person(tmp_path / "alone", 1, *visits[1])
    assert (
        main(["import", str(tmp_path / "alone"), str(tmp_path / "one"), "--participant-label", "1", *SETS])
        == 0
    )
    image = (tmp_path / "bids/sub-01/ses-1/perf/sub-01_ses-1_asl.nii.gz").read_bytes()
    assert image == (tmp_path / "one/sub-1/perf/sub-1_asl.nii.gz").read_bytes()
    stored = b"".join(os.fsencode(p.name) + p.read_bytes() for p in tmp_path.glob("bids/**/*") if p.is_file())
    assert not [word for word in (b"abara", b"brandt", b"2024030", b"2024-03") if word in stored.lower()]


def test_converted_folders_get_a_map_and_one_person_needs_a_label(study):
    assert run(study, table=None) == 1
    assert read_table(study / "bids_map.tsv")["source"] == ["Abara", "Brandt", "Cho"]
    assert main(["import", str(study / "export/Cho"), str(study / "bids")]) == 2


@pytest.mark.parametrize(
    "rows",
    ["a,01,\nb,01,", "a,01,\na/,02,", "a,01,x\nb,01,", "a,p1,x\nb,P1,y", "a,0_1,", "a,,"],
    ids=["session twice", "source twice", "with and without", "case", "label", "no label"],
)
def test_a_map_that_would_mix_people_up_is_refused(tmp_path, rows):
    (tmp_path / "map.csv").write_text(f"source,participant_id,session_id\n{rows}\n")
    with pytest.raises(UsageError, match=r"map\.csv"):
        read_map(tmp_path / "map.csv", tmp_path)


def test_a_map_from_a_spreadsheet_is_read_and_what_it_omits_is_named(tmp_path):
    for name in ("site/Müller 1", "site/b", "c"):
        (tmp_path / name).mkdir(parents=True)
    text = "Scans\r\nParticipant ID;Session;Source\r\nSub-01;pre;site\\Müller 1\r\n;;c\r\n;;\r\n"
    (tmp_path / "map.csv").write_bytes(text.encode("cp1252"))
    (row,), warnings = read_map(tmp_path / "map.csv", tmp_path)
    assert (row.name, row.source) == ("sub-01_ses-pre", tmp_path / "site/Müller 1")
    assert {text.code for text in warnings} == {"import-map-omits"} and "site/b" in warnings[1]


@forking
def test_a_killed_worker_fails_alone_and_check_sees_it(study, monkeypatch, capsys):
    def save(path, *image, save=dataset.save_compactly):
        if path.name == "sub-02_T1w.nii.gz":
            os.kill(os.getpid(), signal.SIGKILL)
        save(path, *image)

    with monkeypatch.context() as patch:
        patch.setattr(dataset, "save_compactly", save)
        assert run(study) == 1
    assert summary(study)["status"] == ["imported", "failed", "imported"]
    capsys.readouterr()
    assert main(["check", str(study / "bids")]) == 1
    assert "sub-02_asl.nii.gz: WOULD FAIL" in capsys.readouterr().out
    assert main(["check", str(study / "bids"), "--participant-label", "01"]) == 0
    assert run(study) == 0 == main(["check", str(study / "bids")])


@forking
def test_a_study_that_was_stopped_between_two_people_does_not_look_complete(study, monkeypatch):
    def read(source, *more, read=importing._read):
        if source.name == "Cho":
            os.kill(os.getpid(), signal.SIGKILL)
        return read(source, *more)

    monkeypatch.setattr(importing, "_read", read)
    assert run(study) == 1 == main(["check", str(study / "bids")])


def test_a_full_disk_leaves_the_session_unfinished_until_it_is_imported_again(tmp_path, monkeypatch):
    def replace(old, new, replace=os.replace):
        if "phasediff" in str(new):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(old, new)

    visit = Visit(tmp_path / "export").field_map(2).asl(3).m0(4)
    with monkeypatch.context() as patch, pytest.raises(AslflowError):
        patch.setattr(os, "replace", replace)
        visit.imported()
    assert main(["check", str(visit.bids)]) == 1
    visit.imported()
    assert main(["check", str(visit.bids)]) == 0 and visit.partners("fmap/*") == {3: [2]}


@pytest.mark.parametrize("packed", [False, True])
def test_a_full_temporary_folder_is_not_blamed_on_the_export(tmp_path, packed):
    write_person(source := tmp_path / "dicom", 0, "Abara", "20240301")
    source = shutil.make_archive(str(source), "tar", source) if packed else source
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000 if packed else 10_000, limits[1]))
    try:
        with pytest.raises(AslflowError, match="TMPDIR"):
            import_scans(source, tmp_path / "bids", "01")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    ("text", "encoding", "row"),
    [
        ("participant_id;town\r\nsub-01;Łódź\r\n", "cp1250", "sub-02;n/a\r\n"),
        ('town,Participant ID\n"Graz, West",01', "utf-8-sig", "\nn/a,02\n"),
        ("Cohort A\n\nparticipant_id\ttown\nsub-01\tПыщ\n", "cp1251", "sub-02\tn/a\n"),
        ("\ufeffparticipant_id\tage\r\n1\t60\r\n", "utf-16-le", "02\tn/a\r\n"),
        ("participant_id age\nsub-01 60\n", "ascii", "sub-02 n/a\n"),
    ],
)
def test_a_participants_table_only_gains_a_row_in_its_own_style(tmp_path, text, encoding, row):
    (path := tmp_path / "participants.tsv").write_bytes(before := text.encode(encoding))
    assert list_subject(path, "01") == [] and path.read_bytes() == before
    assert list_subject(path, "02") == list_subject(path, "02") == []
    assert path.read_bytes() == before + row.encode(encoding).removeprefix(codecs.BOM_UTF8)


@pytest.mark.parametrize(
    "content", [b"subject\tage\n7\t60\n", b'participant_id\tx\nsub-7\t"open\n', b"PK\3\4\0"]
)
def test_a_participants_table_that_is_not_understood_is_left_alone(tmp_path, content):
    visit = Visit(tmp_path / "export").asl(3)
    visit.bids.mkdir()
    (visit.bids / "participants.tsv").write_bytes(content)
    assert "import-participants-unchanged" in codes(visit.imported()[3])
    assert (visit.bids / "participants.tsv").read_bytes() == content
    assert json.loads((visit.bids / "sub-01/perf/sub-01_asl.json").read_text())["PostLabelingDelay"] == 1.8


def test_people_who_are_imported_again_under_new_labels_are_named(study, capsys):
    assert run(study) == 0
    (study / "new.csv").write_text("source,participant_id\nAbara,04\n")
    run(study, table="new.csv")
    assert "sub-01, sub-04 have the same" in capsys.readouterr().out
