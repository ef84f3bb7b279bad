"""Selecting runs."""

import json
import os

import pytest

from aslflow import UsageError
from aslflow.formats.bids.layout import Selection, find_runs
from aslflow.formats.bids.reader import read_run

STEMS = ["sub-01_ses-a_acq-x_run-01", "sub-01_ses-a_run-02", "sub-01_ses-b", "sub-02"]


@pytest.fixture
def root(dataset):
    for stem in STEMS:
        dataset.path(f"{stem}_asl.nii.gz").touch()
    (dataset.root / "sub-02/perf/._sub-02_asl.nii.gz").touch()
    (dataset.root / "sub-03/anat").mkdir(parents=True)
    (dataset.root / "derivatives/x/sub-04/perf").mkdir(parents=True)
    (dataset.root / "derivatives/x/sub-04/perf/sub-04_asl.nii").touch()
    return dataset.root


def found(root, **selection):
    return [
        STEMS.index(path.name.removesuffix("_asl.nii.gz")) for path in find_runs(root, Selection(**selection))
    ]


def test_labels(root):
    assert found(root) == [0, 1, 2, 3]
    assert found(root, participants=("sub-02", "02")) == [3]
    assert found(root, sessions=("ses-b",)) == [2]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"session": "a", "datatype": "perf", "suffix": "asl"}, [0, 1]),
        ({"run": 2}, [1]),
        ({"run": [1, None]}, [0, 2, 3]),
        ({"acquisition": "*"}, [0]),
        ({"acquisition": "<Query.NONE: 1>", "extension": [".nii", ".nii.gz"]}, [1, 2, 3]),
        ({"session": "^[b-z]", "regex_search": "true"}, [2]),
    ],
)
def test_filter_file(root, tmp_path, query, expected):
    (tmp_path / "filter.json").write_text(json.dumps({"asl": query, "t1w": {"run": 9}}), "utf-16")
    assert found(root, filter_file=tmp_path / "filter.json") == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{"asl": {"sesion": "a"}}', "sesion"),
        ('{"run": 1}', r"filter\.json: 'run'"),
        ('{"asl": {"run": 7}}', r"filter\.json.*asl filter"),
        ("{", "line 1"),
    ],
)
def test_bad_filter_file(root, tmp_path, content, words):
    (tmp_path / "filter.json").write_text(content)
    with pytest.raises(UsageError, match=words):
        found(root, filter_file=tmp_path / "filter.json")


@pytest.mark.parametrize(
    ("selection", "words"),
    [
        ({"participants": ("1",)}, r"sub-1\b.*sub-01, sub-02"),
        ({"participants": ("01", "03")}, "sub-03 .*ASL run"),
        ({"sessions": ("c",)}, "ses-c.*ses-a, ses-b"),
    ],
)
def test_unknown_labels(root, selection, words):
    with pytest.raises(UsageError, match=words):
        found(root, **selection)


def test_wrong_folder(root):
    for folder in (root / "nowhere", root / "sub-02"):
        with pytest.raises(UsageError, match="top folder"):
            find_runs(folder)


def test_one_subject_is_found_without_listing_the_others(dataset, monkeypatch):
    image, listed = dataset.run(), []

    def spy(real):
        return lambda path: listed.append(path) or real(path)

    for name in ("listdir", "scandir"):
        monkeypatch.setattr(os, name, spy(getattr(os, name)))
    assert [read_run(path).image for path in find_runs(dataset.root, Selection(("01",)))] == [image]
    assert listed and all(os.fspath(path).startswith(str(dataset.root / "sub-01")) for path in listed)
