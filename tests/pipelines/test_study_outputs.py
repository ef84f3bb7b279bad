"""One subject with a raw T1w, through both levels: the MNI spaces, atlases, and the BIDS validator."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from aslflow.formats.anatomy.placement import between
from aslflow.formats.anatomy.spaces import TEMPLATE
from aslflow.formats.anatomy.template import load_template
from aslflow.formats.io.images import load_image, save_image
from aslflow.models.anatomy.volume import Volume
from aslflow.pipelines import run_group

pytestmark = pytest.mark.xdist_group("study_outputs")

FSL = "MNI152NLin6Asym"


def validate(folder):
    command = [Path(sys.executable).with_name("bids-validator-deno"), "--json", folder]
    report = json.loads(subprocess.run(command, capture_output=True, text=True).stdout)
    return [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"], report["summary"]


@pytest.fixture(scope="module")
def out(tmp_path_factory, checkout):
    root, template = tmp_path_factory.mktemp("study"), load_template()
    halves = (template.brain * (1 + (template.t1w.points()[..., 0] > 0))).astype(np.uint8)
    for name in ("Early", "Late"):
        save_image(root / f"atlas-{name}_space-{FSL}_dseg.nii.gz", halves, template.t1w.affine)
        (root / f"atlas-{name}_dseg.tsv").write_text("index\tname\n1\tleft\n2\tright\n")
    bids, (early, late) = checkout / "bids_examples/single-delay", sorted(root.glob("*.nii.gz"))
    options = ["--atlas", early, "--output-spaces", "T1w", TEMPLATE, f"{FSL}:res-2", "--nprocs", "1"]
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "aslflow",
        bids,
        root / "out",
        "participant",
        *options,
    ]
    assert (
        "matplotlib.pyplot" not in subprocess.run(command, capture_output=True, text=True, check=True).stderr
    )
    run_group(root / "out", bids_dir=bids, atlas=[late])
    return root / "out"


def test_the_output_folder_is_valid_bids_and_names_its_sources(out):
    errors, summary = validate(out)
    assert errors == [] and {"anat", "perf"} <= set(summary["dataTypes"])
    sources = json.loads((out / f"sub-01/perf/sub-01_space-{FSL}_res-2_cbf.json").read_text())["Sources"]
    own = [out / source.removeprefix("bids::") for source in sources if source.startswith("bids::")]
    assert "bids:raw:sub-01/anat/sub-01_T1w.nii.gz" in sources
    assert [path.suffix for path in own if path.is_file()] == [".txt", ".h5"]


def test_a_raw_t1w_gives_maps_in_fsls_space(out):
    ours, theirs = (
        Volume(**vars(load_image(out / f"sub-01/perf/sub-01_space-{name}_cbf.nii.gz")))
        for name in (TEMPLATE, f"{FSL}_res-2")
    )
    assert theirs.shape == (91, 109, 91)
    inner = ~theirs.with_data(theirs.data == 0).dilated(10)
    points = theirs.points(inner)
    warped, unwarped = (
        np.abs(ours.sample(p) - theirs.data[inner]).mean() for p in (between(FSL, TEMPLATE, points), points)
    )
    assert warped < 0.4 * unwarped


def test_an_atlas_added_afterwards_gives_the_same_values(out):
    table = pd.read_csv(out / "group_regions.tsv", sep="\t").set_index("atlas")
    early, late = (table.loc[name].select_dtypes("number") for name in ("Early", "Late"))
    assert {"cbf_gm", "cbf_pvc_gm", "voxels_gm", "cbf_gm_asymmetry"} <= set(early.dropna(axis=1))
    assert {"gm_fraction", "cbf_error", "cbf_pvc_gm_error", "cbf_model_pvc_gm"} <= set(early.dropna(axis=1))
    np.testing.assert_allclose(late, early, rtol=1e-3, atol=0.01)
    cbf, grey = (
        nib.load(out / f"sub-01/perf/sub-01_{n}.nii.gz").get_fdata() for n in ("cbf", "label-GM_probseg")
    )
    assert early.cbf_gm.mean() == pytest.approx(cbf[grey >= 0.7].mean(), rel=0.03)


def test_a_run_whose_anatomy_is_elsewhere_is_not_called_unregistered(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out", ignore=shutil.ignore_patterns("anat"))
    atlas = save_image(tmp_path / "all_space-T1w.nii", np.ones((4, 4, 4), bool), np.eye(4))
    page = run_group(copy, atlas=[atlas]).read_text()
    assert "--derivatives" in page and "not registered" not in page


def test_the_first_releases_output_goes_through_the_group_level(checkout, tmp_path):
    old = shutil.copytree(checkout / "tests/formats/released/v1/derivatives", tmp_path / "out")
    mask, cbf = (load_image(old / f"sub-01/perf/sub-01_{name}.nii.gz") for name in ("desc-brain_mask", "cbf"))
    page = run_group(old, atlas=[save_image(tmp_path / "all_space-asl.nii", mask.data, mask.affine)])
    assert 'class="thumbnail' in page.read_text()
    assert pd.read_csv(old / "group_regions.tsv", sep="\t").cbf.item() == pytest.approx(
        cbf.data[mask.data > 0].mean()
    )
