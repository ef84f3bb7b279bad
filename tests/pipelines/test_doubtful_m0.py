"""An M0 that would scale CBF wrongly is corrected or warned of."""

import json

import nibabel as nib
import numpy as np
import pytest

from aslflow.pipelines import Settings, process_dataset

BLOCK = np.pad(np.ones((10, 10, 8)), [(3, 3), (3, 3), (1, 1)])
LABEL = 2 * 0.85 / 0.9 * 60 / 6000 * 1.65 * np.exp(-1.8 / 1.65) * (1 - np.exp(-1.8 / 1.65))


def processed(folder, m0_levels, times, m0_slices=10, **options):
    perf = folder / "bids/sub-01/perf"
    perf.mkdir(parents=True)
    images = {
        "asl": BLOCK[..., None] * np.tile([0.95, 0.95 - LABEL], 2),
        "m0scan": BLOCK[:, :, :m0_slices, None] * np.array(m0_levels),
    }
    sidecars = {
        "asl": {
            "ArterialSpinLabelingType": "PCASL",
            "MRAcquisitionType": "3D",
            "MagneticFieldStrength": 3,
            "BackgroundSuppression": False,
            "M0Type": "Separate",
            "LabelingDuration": 1.8,
            "PostLabelingDelay": 1.8,
            "RepetitionTimePreparation": 4,
        },
        "m0scan": {"RepetitionTimePreparation": times},
    }
    for suffix, data in images.items():
        nib.save(nib.Nifti1Image(1000 * data, np.diag([3.0, 3, 3, 1])), perf / f"sub-01_{suffix}.nii")
        (perf / f"sub-01_{suffix}.json").write_text(json.dumps(sidecars[suffix]))
    (perf / "sub-01_aslcontext.tsv").write_text("volume_type\n" + "control\nlabel\n" * 2)
    (record,) = process_dataset(folder / "bids", Settings(output_dir=folder / "out", **options))
    assert record.error is None
    return record.facts["Quality"]["cbf_brain"], {w.code: w for w in record.facts["Warnings"]}


def test_two_repetition_times_give_m0_whatever_the_tissue_t1(tmp_path):
    cbf, warnings = processed(tmp_path, 1 - np.exp(-np.array([2, 6]) / 1.8), [2, 6])
    assert (cbf, warnings) == (pytest.approx(60, rel=0.005), {})


def test_a_t1_map_also_corrects_m0(tmp_path):
    nib.save(nib.Nifti1Image(1.6 * BLOCK, np.diag([3.0, 3, 3, 1])), tmp_path / "t1.nii")
    cbf, warnings = processed(tmp_path, [1 - np.exp(-2 / 1.6)], 2, t1_map=tmp_path / "t1.nii")
    assert (cbf, warnings) == (pytest.approx(60, rel=0.005), {})


def test_a_blank_m0_volume_is_left_out(tmp_path):
    cbf, warnings = processed(tmp_path, [1, 0], 10)
    assert cbf == pytest.approx(60, rel=0.005)
    assert "1 of the 2" in warnings["m0-blank"]


def test_m0_volumes_that_disagree_are_warned_of(tmp_path):
    assert "1.5" in processed(tmp_path, [1, 1.5], 10)[1]["m0-repeats-differ"]


def test_an_m0_darker_than_the_controls_is_warned_of_until_it_is_scaled(tmp_path):
    assert " 2 " in processed(tmp_path / "plain", [0.5], 10)[1]["controls-bright"]
    assert processed(tmp_path / "scaled", [0.5], 10, m0_scale=2) == (pytest.approx(60, rel=0.005), {})


def test_an_m0_that_covers_part_of_the_brain_is_warned_of(tmp_path):
    assert "50%" in processed(tmp_path, [1], 10, m0_slices=5)[1]["m0-coverage"]
