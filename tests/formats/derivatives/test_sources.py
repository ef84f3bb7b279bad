"""Each of a sidecar's Sources leads to a file, by way of DatasetLinks."""

import json
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import pytest

from aslflow.formats.anatomy.discovery import find_anatomy
from aslflow.formats.derivatives.folder import TO_ASL, publish_run, write_dataset_description
from aslflow.formats.derivatives.records import RunRecord

T1W, WARP = "desc-preproc_T1w.nii.gz", "from-T1w_to-MNI152NLin6Asym_mode-image_xfm.h5"


@pytest.mark.parametrize(
    ("endings", "space", "expected"),
    [
        ((T1W, "desc-brain_mask.nii.gz", "dseg.nii.gz", WARP), "MNI152NLin6Asym", [T1W, TO_ASL, WARP]),
        ((T1W,), "T1w", [T1W, TO_ASL]),
    ],
)
def test_reused_derivatives_are_named_whole_or_not(tmp_path, endings, space, expected):
    bids, out, reused = tmp_path / "bids", tmp_path / "out", tmp_path / "earlier work"
    anat = reused / "fmriprep/sub-01/anat"
    for folder in (anat, bids / "sub-01", out):
        folder.mkdir(parents=True)
    for ending in endings:
        (anat / f"sub-01_{ending}").touch()
    files = [tmp_path / f"space-{space}_cbf.json", tmp_path / TO_ASL]
    for file in files:
        file.write_text("{}")
    (namesake := tmp_path / "other/fmriprep/sub-02").mkdir(parents=True)
    write_dataset_description(out, bids, [namesake.parent])
    write_dataset_description(out, bids, [reused, namesake.parent])
    record = RunRecord(source="sub-01/perf/sub-01_asl.nii.gz")
    publish_run(out, record, files, find_anatomy(bids, "01", None, [reused]))

    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
    roots = {"": out} | {name: Path(url2pathname(urlparse(uri).path)) for name, uri in links.items()}
    sources = json.loads((out / f"sub-01/perf/sub-01_space-{space}_cbf.json").read_text())["Sources"]
    paths = [roots[link] / path for _, link, path in (source.split(":") for source in sources)]
    assert [path.name.removeprefix("sub-01_") for path in paths if path.is_file()] == expected
