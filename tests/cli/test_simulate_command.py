"""``aslflow simulate``, ``aslflow demo``, and the examples that they make."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from aslflow.cli.main import main
from aslflow.formats.bids.reader import read_run
from aslflow.formats.bids.writer import write_protocol
from aslflow.models.scan.acquisition import Acquisition

EXAMPLES = ("single-delay", "multi-delay", "pasl", "time-encoded", "look-locker", "multi-echo", "mrf-asl")
TINY = ("--grid", "10", "10", "4")
SERIES = "sub-01/perf/sub-01_asl.nii.gz"


def simulate(*arguments):
    return main(["simulate", *map(str, arguments)])


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_pass_the_bids_validator(checkout, name):
    command = [
        Path(sys.executable).with_name("bids-validator-deno"),
        "--json",
        checkout / "bids_examples" / name,
    ]
    report = json.loads(subprocess.run(command, capture_output=True, text=True).stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert "perf" in report["summary"]["dataTypes"]


def test_examples_are_small_and_made_by_their_script(checkout, tmp_path, monkeypatch):
    examples = checkout / "bids_examples"
    assert sum(path.stat().st_size for path in examples.rglob("*.*")) < 3e6
    monkeypatch.chdir(tmp_path)
    for command in re.findall(r"^aslflow (.*)", (examples / "make.sh").read_text(), re.MULTILINE):
        assert main(shlex.split(command)) == 0
    for name in EXAMPLES:
        made, kept = (folder / name / SERIES for folder in (tmp_path, examples))
        stale = "run bids_examples/make.sh again"
        assert read_run(made).acquisition == read_run(kept).acquisition, stale
        assert np.allclose(nib.load(made).dataobj, nib.load(kept).dataobj, atol=0.1), stale
        assert read_run(kept).warnings == ()


def test_a_design_is_taken_as_it_is(tmp_path, capsys):
    design = Acquisition(
        "PCASL",
        ("label", "control") * 2,
        [1, 1, 2, 2],
        [0.3, 0.3, 2, 2],
        [2, 2, 5, 5],
        slice_offsets=[0, 0.1],
    )
    write_protocol(tmp_path / "design", design, extra={"MagneticFieldStrength": 7, "LabelingEfficiency": 0.7})
    assert simulate(tmp_path / "bids", "--design", tmp_path / "design") == 0
    run = read_run(tmp_path / "bids" / SERIES)
    assert (run.acquisition, run.shape, run.field_strength, run.labeling_efficiency) == (
        design,
        (64, 64, 2, 4),
        7,
        0.7,
    )
    for extra, words in (
        (["pasl"], "Leave KIND out"),
        (["--repeats", 2], "whole protocol"),
        (TINY, "--grid has 4 slices"),
    ):
        assert simulate(*extra, tmp_path / "other", "--design", tmp_path / "design") == 2
        assert words in capsys.readouterr().err
    assert not (tmp_path / "other").exists()


def test_only_its_own_dataset_is_replaced(tmp_path, capsys):
    assert simulate("pasl", tmp_path, *TINY, "--subjects", 2) == 0
    first, second = (nib.load(path).get_fdata() for path in sorted(tmp_path.glob("sub-*/perf/*_asl.nii.gz")))
    assert not np.allclose(first, second, atol=10)
    assert simulate("pasl", tmp_path, *TINY) == 0
    np.testing.assert_array_equal(nib.load(tmp_path / SERIES).dataobj, first)
    assert not list(tmp_path.rglob("sub-02*"))

    (tmp_path / "sub-01/perf/sub-01_run-2_asl.nii.gz").write_text("a real scan")
    assert simulate("multi-delay", tmp_path, *TINY) == 2
    (tmp_path / "dataset_description.json").write_text('{"Name": "A study"}')
    assert simulate("multi-delay", tmp_path, *TINY) == 2
    assert capsys.readouterr().err.count("not made by aslflow simulate") == 2
    np.testing.assert_array_equal(nib.load(tmp_path / SERIES).dataobj, first)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["pasl"], "OUT_DIR is missing"),
        (["out"], "Give a KIND"),
        (["pcasl", "out"], "use one of"),
        (["pasl", "out", "--hadamard", "4"], "does not apply"),
        (["pasl", "out", "--noise", "nan"], "--noise is nan"),
        (["mrf-asl", "out", "--scan-time", "10"], "Change --frames"),
        (["out", "--design", "nowhere"], "no such file"),
    ],
)
def test_wrong_usage(tmp_path, monkeypatch, capsys, arguments, words):
    monkeypatch.chdir(tmp_path)
    assert simulate(*arguments) == 2
    assert words in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_demo_prints_the_error_of_the_maps_that_it_wrote(tmp_path, capfd):
    assert main(["demo", str(tmp_path), "--grid", "32", "32", "18"]) == 0
    text = capfd.readouterr().out
    truth, found, rmse = map(float, re.search(r"CBF.* grey matter +\d+(.*)", text)[1].split())
    assert found == pytest.approx(truth, rel=0.05) and 0 < rmse < 6 and 55 < truth <= 60
    assert Path(re.search(r"Report: (.*)", text)[1]).is_file()
