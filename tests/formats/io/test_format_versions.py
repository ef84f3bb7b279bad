"""Every stored format opens its older versions and refuses newer ones."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from aslflow import InputError, UsageError
from aslflow.formats.anatomy import manifest
from aslflow.formats.anatomy.discovery import AnatomySource
from aslflow.formats.bids import simulated
from aslflow.formats.derivatives import folder as derivatives
from aslflow.formats.derivatives import network, records
from aslflow.formats.design import folder as design
from aslflow.formats.dicom import choices, dataset
from aslflow.formats.io.atomic import write_json
from aslflow.formats.io.versions import check_format_version

V1 = Path(__file__).parents[1] / "released" / "v1"


@dataclass
class Format:
    module: object  # holds the FORMAT_VERSION that the reader compares with
    name: str
    write: object
    read: object
    error: type
    version_is_required: bool


def copy_of(name):
    return lambda path: write_json(path, json.loads((V1 / name).read_text()))


FORMATS = {
    "anatomy": Format(
        manifest,
        "anatomy.json",
        lambda path: manifest.write_manifest(path, AnatomySource("own", path, path, (), ()), [], {}),
        manifest.read_manifest,
        InputError,
        True,
    ),
    "simulation": Format(
        simulated,
        "dataset_description.json",
        lambda path: simulated.start_dataset(path.parent, {"subjects": 1}),
        lambda path: simulated.start_dataset(path.parent, {"subjects": 1}),
        UsageError,
        True,
    ),
    "derivatives": Format(
        derivatives,
        "dataset_description.json",
        copy_of("derivatives/dataset_description.json"),
        lambda path: derivatives.write_dataset_description(path.parent),
        UsageError,
        False,
    ),
    "run record": Format(
        records,
        "logs/sub-01/sub-01_run.json",
        copy_of("derivatives/logs/sub-01/sub-01_run.json"),
        lambda path: records.read_records(path.parents[2])[0],
        InputError,
        True,
    ),
    "network": Format(
        network,
        "network.npz",
        lambda path: path.write_bytes((V1 / "network.npz").read_bytes()),
        network.read_networks,
        InputError,
        True,
    ),
    "design": Format(
        design,
        "design.json",
        copy_of("design/design.json"),
        lambda path: design.read_description(path.parent)["Kind"],
        design.NewerDesignError,
        False,
    ),
    "import settings": Format(
        choices,
        "settings.json",
        lambda path: choices.Choices.of({"PostLabelingDelay": 1.8}).save(path, []),
        lambda path: choices.read_choices(path)["PostLabelingDelay"],
        UsageError,
        False,
    ),
    "import record": Format(
        dataset,
        "sourcedata/aslflow/sub-01_import.json",
        lambda path: write_json(path, {"Names": {}}),
        lambda path: dataset.Session(path.parents[2], "01", None),
        UsageError,
        True,
    ),
}
each_format = pytest.mark.parametrize("kind", FORMATS.values(), ids=FORMATS)


def stored(kind, folder, **fields):
    """Write a file of this format, whose FormatVersion is the one in ``fields``, or is absent."""

    def changed(text):
        return json.dumps({k: v for k, v in json.loads(text).items() if k != "FormatVersion"} | fields)

    kind.write(path := folder / kind.name)
    if path.suffix == ".npz":
        with np.load(path) as file:
            arrays = dict(file)
        np.savez(path, **arrays | {"metadata": changed(str(arrays["metadata"]))})
    else:
        path.write_text(changed(path.read_text()))
    return path


@each_format
@pytest.mark.parametrize("version", [1, 2])
def test_a_format_at_version_2_opens_both_versions(kind, version, tmp_path, monkeypatch):
    path = stored(kind, tmp_path, FormatVersion=version)
    monkeypatch.setattr(kind.module, "FORMAT_VERSION", 2)
    kind.read(path)


@each_format
def test_a_newer_file_is_refused_with_both_versions_and_left_alone(kind, tmp_path, monkeypatch):
    path = stored(kind, tmp_path, FormatVersion=9)
    before = path.read_bytes()
    monkeypatch.setattr(kind.module, "FORMAT_VERSION", 7)
    with pytest.raises(kind.error, match=r"FormatVersion\D+9\D+7") as caught:
        kind.read(path)
    assert str(caught.value).count(str(path)) == 1
    assert path.read_bytes() == before


@each_format
def test_a_file_whose_version_is_a_word_is_refused(kind, tmp_path):
    with pytest.raises(kind.error, match=rf"{kind.name}: .*FormatVersion.*'one'"):
        kind.read(stored(kind, tmp_path, FormatVersion="one"))


@each_format
def test_only_files_that_people_may_write_can_lack_a_version(kind, tmp_path):
    path = stored(kind, tmp_path)
    if kind.version_is_required:
        with pytest.raises(kind.error, match=tmp_path.name):
            kind.read(path)
    else:
        kind.read(path)


@pytest.mark.parametrize("value", [2, 2.0, "2", " 2.0 ", np.array(2)])
def test_each_spelling_of_a_version_is_read(value):
    assert check_format_version("a.json", value, 3) == 2


@pytest.mark.parametrize("value", [0, -1, 1.5, True, None, "", "1.0.0", [1], {}, np.nan, np.inf])
def test_a_value_that_is_no_version_is_refused(value):
    with pytest.raises(InputError, match=r"a\.json: FormatVersion"):
        check_format_version("a.json", value, 3)
