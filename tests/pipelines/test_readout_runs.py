"""Whole runs of Look-Locker and multi-echo scans, in each of the ways that they are stored."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from aslflow.cli.main import main
from aslflow.errors import InputError
from aslflow.formats import TypedScan, find_runs, read_run
from aslflow.formats.bids.events import volume_edges
from aslflow.formats.bids.typed_dataset import write_typed_scan
from aslflow.formats.io.tables import read_table
from aslflow.pipelines import Settings, process_dataset, simulate_dataset

GRID, PERF, ECHOES = (16, 16, 10), "sub-01/perf", (0.014, 0.07, 0.13)


def load(folder, ending):
    (path,) = (folder / PERF).glob(f"sub-01_{ending}.nii.gz")
    return nib.load(path).get_fdata()


def edit(bids, name="asl", **fields):
    path = bids / PERF / f"sub-01_{name}.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def process(bids, **options):
    (record,) = process_dataset(bids, Settings(output_dir=bids.parent / "out", **options), nprocs=1)
    assert record.error is None
    return record.facts, bids.parent / "out"


def in_grey(bids, out, ending, prefix=""):
    truth = bids / "derivatives/truth"
    grey = load(truth, "label-GM_probseg") > 0.6
    return load(out, prefix + ending)[grey].mean(), load(truth, ending)[grey].mean()


def split_echoes(bids):
    """An EchoTime list becomes echo- files that share one context table."""
    stem = bids / PERF / "sub-01"
    image, fields = nib.load(f"{stem}_asl.nii.gz"), json.loads(stem.with_name("sub-01_asl.json").read_text())
    for n, echo in enumerate(ECHOES):
        own = {
            key: v[n::3] if isinstance(v, list) and len(v) == image.shape[3] else v
            for key, v in fields.items()
        }
        image.slicer[..., n::3].to_filename(f"{stem}_echo-{n + 1}_asl.nii.gz")
        stem.with_name(f"sub-01_echo-{n + 1}_asl.json").write_text(json.dumps(own | {"EchoTime": echo}))
    context = stem.with_name("sub-01_aslcontext.tsv")
    header, *rows = context.read_text().split()
    context.write_text("\n".join([header, *rows[::3], ""]))
    for path in stem.parent.glob("sub-01_asl.*"):
        path.unlink()


def test_look_locker_without_m0_is_calibrated_on_its_controls(tmp_path):
    options = {"repeats": 3, "noise": 2e-4, "slice_time": 0.02, "flip_angle": 28}
    bids = simulate_dataset(tmp_path / "bids", "look-locker-pasl", grid=GRID, **options)
    for path in (bids / PERF).glob("*m0scan*"):
        path.unlink()
    edit(bids, M0Type="Absent")
    facts, out = process(bids)
    (cbf, true_cbf), (att, true_att) = (in_grey(bids, out, name) for name in ("cbf", "att"))
    assert cbf == pytest.approx(true_cbf, rel=0.08)
    assert att == pytest.approx(true_att, abs=0.06)
    assert 1.1 < np.median(load(out, "desc-calibration_T1map")[load(out, "desc-brain_mask") > 0]) < 1.5
    assert (facts["Warnings"], facts["Grade"]) == ([], "good")
    assert "8 Look-Locker readouts of 28 degrees" in (out / "sub-01.html").read_text()


def test_an_m0_that_hangs_on_the_flip_angle_is_warned_of(tmp_path):
    bids = simulate_dataset(tmp_path / "bids", "look-locker-pasl", grid=GRID, repeats=2, flip_angle=45)
    for path in (bids / PERF).glob("*m0scan*"):
        path.unlink()
    edit(bids, M0Type="Absent")
    assert any(
        warning.code == "train-recovery-doubtful" and "FlipAngle" in warning
        for warning in process(bids)[0]["Warnings"]
    )


def test_time_encoded_echo_files_are_one_run_with_an_exchange_time_by_region(tmp_path):
    options = {"echo_times": ECHOES, "exchange_time": 0.25, "noise": 1e-4, "repeats": 2, "suppression": True}
    bids = simulate_dataset(tmp_path / "bids", "time-encoded", grid=GRID, motion=0.3, **options)
    listed = read_run(find_runs(bids)[0])
    split_echoes(bids)
    (image,) = find_runs(bids)
    assert read_run(image.with_name("sub-01_echo-3_asl.nii.gz")).acquisition == listed.acquisition
    halves = nib.Nifti1Image(1 + (np.indices(GRID)[0] >= 8).astype("u1"), nib.load(image).affine)
    halves.to_filename(atlas := tmp_path / "sub-01_space-asl_dseg.nii.gz")
    facts, out = process(bids, atlas=(str(atlas),))
    for name, tolerance in (("cbf", 0.08), ("att", 0.08), ("texch", 0.25)):
        found, truth = in_grey(bids, out, name, "echo-1_")
        assert found == pytest.approx(truth, rel=tolerance)
    assert (facts["Warnings"], facts["Grade"]) == ([], "good")
    regions = read_table(next(path for path in (out / PERF).glob("*.tsv") if "texch" in path.read_text()))
    assert np.array(regions["texch"], float) == pytest.approx(0.25, abs=2 * float(regions["texch_error"][0]))
    moves = np.array(read_table(next((out / PERF).glob("*confounds*.tsv")))["trans_x"], float).reshape(-1, 3)
    assert np.ptp(moves) > 0 and not np.ptp(moves, axis=1).any()
    assert "Decay across the echoes" in (out / "sub-01.html").read_text()


def test_echoes_are_checked_and_too_close_ones_leave_the_first(tmp_path, capsys):
    bids = simulate_dataset(tmp_path / "bids", "multi-echo", grid=(8, 8, 4), echo_times=ECHOES, repeats=1)
    assert volume_edges(read_run(find_runs(bids)[0]))[-1] == pytest.approx(10 * 5)
    assert main(["check", str(bids)]) == 0
    assert "3 echoes at 0.014, 0.07, 0.13 s" in capsys.readouterr().out
    assert main(["check", str(bids), "--estimator", "nle2"]) == 1
    refusal = capsys.readouterr().out
    assert all(fact in refusal for fact in ("--estimator nle2", "EchoTime", "--estimator bayes"))
    edit(bids, EchoTime=[0.014, 0.03, 0.046] * 10)
    run = read_run(find_runs(bids)[0])
    assert run.acquisition.indices("label", "control").tolist() == list(range(0, 30, 3))
    assert "later-echoes-unused" in [note.code for note in run.notes]
    split_echoes(bids)
    edit(bids, "echo-2_asl", LabelingDuration=1.5)
    with pytest.raises(InputError, match=r"echo-2_asl\.nii\.gz.*timing"):
        read_run(find_runs(bids)[0])


def test_a_train_needs_one_set_of_delays_and_the_angle_of_m0(tmp_path):
    bids = simulate_dataset(tmp_path / "bids", "look-locker", grid=(8, 8, 4), repeats=2)
    (image,) = find_runs(bids)
    edit(bids, "m0scan", FlipAngle=90)
    assert read_run(image).m0.gains == pytest.approx([1 / np.sin(np.radians(35))])
    edit(bids, "m0scan", FlipAngle=35, RepetitionTimePreparation=2)
    assert read_run(image).m0.gains == pytest.approx([1 / (1 - 0.8192 * np.exp(-2 / 1.3))], rel=1e-3)
    edit(bids, "m0scan", FlipAngle=None)
    warning = read_run(image).warnings[0]
    assert warning.code == "m0-settings-differ" and "FlipAngle" in warning and "missing" in warning
    edit(
        bids,
        PostLabelingDelay=(np.array(read_run(image).acquisition.delays) + np.repeat([0, 0.15], 16)).tolist(),
    )
    with pytest.raises(InputError, match="different sets of delays"):
        read_run(image)


def scored(sidecar, out):
    assert main(["design", "pcasl", "--sidecar", str(sidecar), "--cost", "--out", str(out)]) == 0
    return json.loads((out / "design.json").read_text())


def test_the_designer_scores_a_train_by_its_flip_angle_and_counts_its_time_once(tmp_path):
    bids = simulate_dataset(tmp_path / "bids", "look-locker", grid=(8, 8, 4), repeats=2)
    designs = []
    for angle in (1, 2):  # too gentle to use up label, so the signal is in proportion
        edit(bids, FlipAngle=angle)
        designs.append(scored(bids / PERF / "sub-01_asl.json", tmp_path / str(angle)))
    assert designs[0]["MedianSD"]["CBF"] == pytest.approx(2 * designs[1]["MedianSD"]["CBF"], rel=0.01)
    assert designs[1]["ScanDuration"] == 2 * 2 * 5
    assert "Look-Locker" in (tmp_path / "2/design.html").read_text()
    assert scored(tmp_path / "2", tmp_path / "again")["Cost"] == pytest.approx(designs[1]["Cost"])


def test_the_designer_scores_every_echo_however_they_are_stored(tmp_path):
    bids = simulate_dataset(tmp_path / "bids", "time-encoded", grid=(8, 8, 4), echo_times=ECHOES, repeats=2)
    listed = scored(bids / PERF / "sub-01_asl.json", tmp_path / "listed")
    split_echoes(bids)
    files = scored(bids / PERF / "sub-01_echo-2_asl.json", tmp_path / "files")
    assert files["Cost"] == pytest.approx(listed["Cost"])
    assert files["ScanDuration"] == listed["ScanDuration"] == 2 * 8 * 5
    for path in (bids / PERF).glob("*echo-[23]*"):
        path.unlink()
    assert scored(bids / PERF / "sub-01_echo-1_asl.json", tmp_path / "first")["Cost"] > 1.2 * listed["Cost"]


def test_quantify_takes_a_flip_angle_and_echo_times(tmp_path):
    bids = simulate_dataset(tmp_path / "bids", "multi-echo", grid=GRID, echo_times=ECHOES, repeats=2)
    files = {"asl": find_runs(bids)[0], "calibration": bids / PERF / "sub-01_m0scan.nii.gz"}
    timing = {"plds": (0.2, 0.7, 1.2, 1.7, 2.2), "bolus": 1.0, "iaf": "tc", "ibf": "rpt", "tr": 10}
    scan = TypedScan(**files, **timing, casl=True, tes=ECHOES)
    write_typed_scan(replace(scan, fa=30, calib_fa=90), tmp_path / "typed")
    typed, simulated = (read_run(find_runs(folder)[0]).acquisition for folder in (tmp_path / "typed", bids))
    for column in ("volume_types", "delays", "echo_times"):
        assert getattr(typed, column) == getattr(simulated, column)
    assert typed.look_locker == tuple((time, 30) for time in (1.2, 1.7, 2.2, 2.7, 3.2))


@pytest.mark.parametrize(
    ("name", "grade", "code"),
    [
        ("philips_looklocker_phantom", "poor", "no-flow"),
        ("asltk_multiecho_crop", "doubtful", "texch-doubtful"),
    ],
)
def test_the_real_scans_run_and_say_what_they_lack(shared_data, tmp_path, name, grade, code):
    (record,) = process_dataset(shared_data / "real" / name, Settings(output_dir=tmp_path), nprocs=1)
    assert record.facts["Grade"] == grade
    assert code in [warning.code for warning in record.facts["Warnings"]]
