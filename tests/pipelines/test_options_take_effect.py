"""Options change the numbers as they should, and recompute only the steps that they affect."""

import json

import nibabel as nib
import numpy as np
import pytest

from aslflow.cli.main import main
from aslflow.formats import read_run
from aslflow.interfaces import Step
from aslflow.pipelines import Settings, init_asl_wf
from aslflow.pipelines.execution.running import run_workflow

CBF, PAIRS, T1_BLOOD = 50.0, 10, 1.65
RADIUS = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0)
M0 = 1000 * np.clip(9 - RADIUS, 0, 1) * (1 + 0.1 * np.cos(np.indices(RADIUS.shape)).sum(axis=0))
CORE = RADIUS < 6
# Control minus label over M0, for a CBF of 1: equation 1 of Alsop 2015, with a label and a delay of 1.8 s.
SIGNAL_PER_CBF = 2 * 0.85 * T1_BLOOD * (1 - np.exp(-1.8 / T1_BLOOD)) * np.exp(-1.8 / T1_BLOOD) / (6000 * 0.9)
SIDECAR = {
    "ArterialSpinLabelingType": "PCASL",
    "MRAcquisitionType": "3D",
    "MagneticFieldStrength": 3,
    "PostLabelingDelay": 1.8,
    "LabelingDuration": 1.8,
    "RepetitionTimePreparation": 20,
    "BackgroundSuppression": False,
    "M0Type": "Included",
}


def write_scan(bids, slice_times=None, spike=0.0):
    """Write a scan of uniform CBF. ``spike`` is added to one control, as a fraction of M0."""
    decay = 1 if slice_times is None else np.exp(-slice_times / T1_BLOOD)
    data = np.stack([M0, *[M0 * (1 - CBF * SIGNAL_PER_CBF * decay), M0] * PAIRS], axis=-1)
    data += 0.3 * np.random.default_rng(0).standard_normal(data.shape)
    data[..., 8] += spike * M0
    folder = bids / "sub-01/perf"
    folder.mkdir(parents=True)
    nib.save(nib.Nifti1Image(data.astype("f4"), np.diag([9, 9, 9, 1])), folder / "sub-01_asl.nii")
    in_2d = {} if slice_times is None else {"MRAcquisitionType": "2D", "SliceTiming": slice_times.tolist()}
    (folder / "sub-01_asl.json").write_text(json.dumps(SIDECAR | in_2d))
    volumes = ["volume_type", "m0scan", *["label", "control"] * PAIRS]
    (folder / "sub-01_aslcontext.tsv").write_text("\n".join(volumes))
    return folder / "sub-01_asl.nii"


def quantify(bids, *ignored):
    """Return the CBF map and its sidecar from the command line, with no smoothing or other corrections."""
    out = bids.with_name("-".join(["out", *ignored]))
    options = ["--nprocs", "1", "--smooth-kernel", "0", "--ignore", "motion", "drift", *ignored]
    assert main([str(bids), str(out), "participant", *options]) == 0
    stem = out / "sub-01/perf/sub-01_cbf"
    return nib.load(f"{stem}.nii.gz").get_fdata(), json.loads(stem.with_suffix(".json").read_text())


def test_ignoring_outliers_keeps_a_spoiled_pair_in_the_mean(tmp_path):
    write_scan(tmp_path / "bids", spike=0.04)
    (cleaned, _), (kept, _) = quantify(tmp_path / "bids"), quantify(tmp_path / "bids", "outliers")
    assert cleaned[CORE].mean() == pytest.approx(CBF, rel=0.01)
    assert kept[CORE].mean() == pytest.approx(CBF + 0.04 / PAIRS / SIGNAL_PER_CBF, rel=0.01)  # about 85


def test_ignoring_slice_timing_leaves_the_decay_of_late_slices_in_the_map(tmp_path):
    slice_times = 0.04 * np.arange(20)
    write_scan(tmp_path / "bids", slice_times)
    slices = np.flatnonzero(CORE.any(axis=(0, 1)))
    for ignored, decay in (((), np.ones(20)), (("slicetiming",), np.exp(-slice_times / T1_BLOOD))):
        cbf, sidecar = quantify(tmp_path / "bids", *ignored)
        by_slice = [cbf[..., z][CORE[..., z]].mean() for z in slices]
        assert by_slice == pytest.approx(CBF * decay[slices], rel=0.02)
        assert sidecar["SliceTimingCorrected"] == (not ignored)


def test_a_changed_option_recomputes_only_the_steps_that_it_affects(tmp_path, monkeypatch):
    run, executed, original = (
        read_run(write_scan(tmp_path / "bids"), tmp_path / "bids"),
        [],
        Step._run_interface,
    )

    def spy(self, runtime):
        executed.append(type(self).__name__)
        return original(self, runtime)

    def steps_run(**options):
        executed.clear()
        settings = Settings(output_dir=tmp_path / "out", ignore=("motion",), **options)
        run_workflow(init_asl_wf(run, settings), tmp_path / "work")
        return set(executed)

    monkeypatch.setattr(Step, "_run_interface", spy)
    after_calibration = {"Calibration", "M0Scaling", "EstimatorFit", "QualityControl", "WriteDerivatives"}
    after_calibration |= {"SampleNoise", "CorrectPartialVolume", "SpatialOutputs", "AslprepFiles"}
    after_calibration |= {"MeasureContrast", "DrawFigures"}
    assert steps_run() > after_calibration
    assert steps_run() == set()
    assert steps_run(m0_scale=1.1) == after_calibration
    assert steps_run(m0_scale=1.1, population="child") == {
        "ChoosePhysiology",
        "RegisterToTemplate",
        *after_calibration,
    }
