"""The app on scanner data, and on another group's simulations, against their reference figures."""

import functools

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from aslflow.models.scan.constants import ConstantOverrides
from aslflow.pipelines.participant import process_dataset
from aslflow.pipelines.settings import Settings
from aslflow.reports.verdict import verdict

pytestmark = pytest.mark.xdist_group("shared_scans")


def voxels(folder, ending):
    return nib.load(folder / f"sub-01/perf/sub-01_{ending}.nii.gz").get_fdata()


@pytest.fixture(scope="module")
def process(shared_data, tmp_path_factory):
    @functools.cache
    def run(name, estimator="auto", ignore=()):
        known = {"constants": ConstantOverrides(t1_tissue=1.33), "smooth_kernel": 0.0}
        options = known if name.startswith("simulated") else {}
        out = tmp_path_factory.mktemp("out")
        settings = Settings(output_dir=out, estimator=estimator, ignore=("anat", *ignore), **options)
        (record,) = process_dataset(shared_data / name, settings, nprocs=1)
        assert record.error is None
        return out, record

    return run


@pytest.fixture(scope="module")
def grey(shared_data):
    return voxels(shared_data / "simulated/multi_delay/derivatives/truth", "label-GM_probseg")


@pytest.mark.parametrize(
    ("name", "estimator", "median"),
    [("siemens_pcasl2d_multipld", "nle2", 54), ("ds000240_pcasl3d_t1w", "consensus", 39)],
)
def test_median_cbf_of_real_scans_and_no_bright_rim(process, name, estimator, median):
    out, _ = process(f"real/{name}", estimator)
    cbf, mask = voxels(out, "cbf"), voxels(out, "desc-brain_mask") > 0
    assert np.median(cbf[mask]) == pytest.approx(median, rel=0.1)
    inner = ndimage.binary_erosion(mask, border_value=1)
    cortex = inner & ~ndimage.binary_erosion(inner, border_value=1)
    assert cbf[mask & ~inner].mean() < cbf[cortex].mean()
    assert (
        1100
        < mask.sum() * np.prod(nib.load(next(out.rglob("*01_cbf.nii.gz"))).header.get_zooms()) / 1e3
        < 1600
    )
    assert not cbf[~mask].any()


@pytest.mark.parametrize("name", ["siemens_pcasl3d_multipld", "siemens_pasl3d_multiti"])
def test_real_scans_without_m0_give_relative_cbf(process, name):
    out, _ = process(f"real/{name}")
    mask = voxels(out, "desc-brain_mask") > 0
    assert not (out / "sub-01/perf/sub-01_cbf.nii.gz").exists()
    assert np.median(voxels(out, "desc-relative_cbf")[mask]) == pytest.approx(1, rel=0.01)
    assert 0.4 < np.median(voxels(out, "att")[mask]) < 1.5


@pytest.mark.parametrize(("name", "median"), [("siemens_pasl2d_q2tips", 16), ("siemens_xa30_pcasl2d", 23)])
def test_noisy_real_scans(process, name, median):
    out, _ = process(f"real/{name}")
    assert np.median(voxels(out, "cbf")[voxels(out, "desc-brain_mask") > 0]) == pytest.approx(median, rel=0.2)


def test_decoded_patch_gives_transit_times(process):
    out, _ = process("real/asltk_timeencoded_crop")
    assert 0.6 < np.median(voxels(out, "att")[voxels(out, "desc-brain_mask") > 0]) < 1.8


def test_phantom_is_flagged(process):
    assert verdict(process("real/philips_pcasl3d_phantom")[1]).status == "implausible"


def test_noise_free_truth(process, grey):
    out, _ = process("simulated/multi_delay_noisefree", "nle2")
    np.testing.assert_allclose(voxels(out, "cbf")[grey > 0.999], 60, rtol=0.01)
    np.testing.assert_allclose(voxels(out, "att")[grey > 0.999], 0.8, atol=0.015)


def test_pasl_truth(process, grey):
    out, _ = process("simulated/pasl_multi_ti", "nle2")
    assert np.median(voxels(out, "cbf")[grey > 0.95]) == pytest.approx(60, rel=0.05)


def test_motion_costs_little_accuracy(process, shared_data, grey):
    truth = voxels(shared_data / "simulated/multi_delay/derivatives/truth", "cbf")
    still, moving = (
        np.sqrt(np.mean((voxels(process(f"simulated/{name}", "nle2")[0], "cbf") - truth)[grey > 0.95] ** 2))
        for name in ("multi_delay", "multi_delay_motion")
    )
    assert still <= 6.8
    assert moving <= 1.3 * still


def test_correction_leaves_a_still_scan_alone(process, grey):
    corrected = voxels(process("simulated/multi_delay", "nle2")[0], "cbf")
    untouched = voxels(process("simulated/multi_delay", "nle2", ("motion",))[0], "cbf")
    assert corrected[grey > 0.7].mean() == pytest.approx(untouched[grey > 0.7].mean(), rel=0.01)
