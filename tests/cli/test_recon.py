"""The 3D fingerprinting commands, from raw data to maps."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from aslflow import InputError, UsageError
from aslflow.cli.main import main
from aslflow.formats.mrf3d.simulated import write_fields, write_scan
from aslflow.formats.raw.arrays import read_cfl, write_cfl
from aslflow.models.mrf3d import phantom, simulation
from aslflow.models.mrf3d.dictionary import fisp_signals
from aslflow.models.mrf3d.grid import grid_radius
from aslflow.models.mrf3d.protocol import Protocol, PulseTrain, default_flip_angles
from aslflow.pipelines.recon import ReconOptions, ScanFiles, reconstruct

pytest.importorskip("finufft")

N = 16
TRAIN = PulseTrain.from_settings({"flip_angles": default_flip_angles(160)})
# A readout of 6 ms, as at full size, so that off-resonance matters.
PROTOCOL = Protocol(train=TRAIN, matrix=N, max_slew=0.13, dwell=2e-4)
LESION = (6, 10, 9)


def run(*arguments):
    return main(list(map(str, arguments)))


def load(folder, suffix):
    return nib.load(folder / "sub-01" / "anat" / f"sub-01_{suffix}.nii.gz").get_fdata()


def sidecar(folder):
    return json.loads((folder / "sub-01" / "anat" / "sub-01_T1map.json").read_text())


def errors(folder, true_t1, true_t2, mask):
    pairs = (("T1map", true_t1), ("T2map", true_t2))
    return np.array([np.abs(load(folder, name)[mask] / true[mask] - 1).mean() for name, true in pairs])


def ball():
    """White matter with a smooth lesion off centre, as tissue fractions."""
    head = np.clip((6.5 - grid_radius(N)) / 2, 0, 1)
    lesion = np.clip(np.roll(2.8 - grid_radius(N), np.subtract(LESION, N // 2), (0, 1, 2)) / 1.5, 0, 1)
    return np.array([0 * head, head * (1 - lesion), 0 * head, head * lesion])


def scan_of(folder, **fields):
    subject = phantom.Phantom(ball(), **fields)
    kspace = simulation.noisy_kspace(PROTOCOL, subject, n_coils=2, noise=0.05)
    return write_scan(folder, "bart", kspace, PROTOCOL), write_fields(folder, subject, PROTOCOL.fov)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return ScanFiles(*scan_of(tmp_path_factory.mktemp("scan"))[0][::2])


@pytest.fixture(scope="module")
def result(scan, tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    reconstruct(scan, folder, n_threads=1)
    return folder


@pytest.fixture(scope="module")
def truth():
    maps, _ = simulation.band_limited_truth(PROTOCOL, phantom.Phantom(ball()))
    return maps.t1, maps.t2, ball().sum(axis=0) > 0.7


@pytest.fixture(scope="module")
def brain(tmp_path_factory):
    """The accuracy target's scan, reconstructed by the command that the simulator prints."""
    folder = tmp_path_factory.mktemp("brain") / "a scan"
    command = [sys.executable, "-m", "aslflow", "simulate", "mrf3d", folder, "--format", "ismrmrd"]
    printed = subprocess.check_output([*command, "--acceleration", "6", "--dwell", "8e-6"], text=True)
    assert run(*shlex.split(printed.splitlines()[-1])[1:], "--nprocs", 1, "--iterations", 20) == 0
    return folder / "derivatives"


def test_accuracy_at_48_cubed_and_sixfold_acceleration(brain):
    t1, t2, pd, mask = (load(brain / "truth", s) for s in ("T1map", "T2map", "PDmap", "desc-parenchyma_mask"))
    assert (errors(brain / "aslflow", t1, t2, mask > 0) <= [0.03, 0.04]).all()
    assert np.median(load(brain / "aslflow", "PDmap")[mask > 0] / pd[mask > 0]) == pytest.approx(1, abs=0.02)
    facts = sidecar(brain / "aslflow")
    assert (facts["Units"], facts["FirstGroup"], facts["Warnings"]) == ("s", "equilibrium", [])
    page, means = (brain / "aslflow" / "sub-01_mrf3d.html").read_text(), facts["TissueMeans"]
    assert "simulation only" in page
    assert f"{1000 * means['WM']['T1']:.0f} ±" in page
    # The phantom's tissues mix in voxels of 4.6 mm, which raises both.
    found = [[means[tissue][name] for tissue in ("GM", "WM")] for name in ("T1", "T2")]
    assert np.allclose(found, [phantom.T1[:2], phantom.T2[:2]], rtol=0.12)
    assert not list((brain / "aslflow").glob(".work*"))


def test_the_app_takes_its_tissue_t1_from_the_map(brain, checkout, tmp_path):
    t1_map = brain / "aslflow" / "sub-01" / "anat" / "sub-01_T1map.nii.gz"
    dataset = checkout / "bids_examples" / "multi-delay"
    options = "--estimator", "nle2", "--ignore", "motion", "anat", "--t1-tissue", t1_map
    assert run(dataset, tmp_path, "participant", *options) == 0
    used = json.loads((tmp_path / "sub-01" / "perf" / "sub-01_cbf.json").read_text())["Constants"]["T1Tissue"]
    assert t1_map.name in used["Source"]
    t1 = load(brain / "aslflow", "T1map")
    assert used["Value"] == pytest.approx(np.median(t1[t1 > 0]), rel=0.15)


@pytest.mark.skipif(shutil.which("bart") is None, reason="BART is not installed")
def test_kspace_from_bart_reconstructs_unflipped(tmp_path, truth):
    assert run("design", "mrf3d", "--out", tmp_path, "--matrix", N, "--trs", 160, "--dwell", 8e-6) == 0
    coils, signals = phantom.coil_sensitivities(2, N), fisp_signals(TRAIN, phantom.T1, phantom.T2)[:, 1]
    # BART transforms into one list of readouts, so that it does not repeat its set-up for every TR.
    trajectory = np.array(read_cfl(tmp_path / "trajectory.cfl"))
    write_cfl(tmp_path / "flat.cfl", trajectory.reshape(3, trajectory.shape[1], -1))
    kspace = 0
    for tissue in (1, 3):
        write_cfl(tmp_path / "image.cfl", np.moveaxis(coils * ball()[tissue] * phantom.PD[tissue], 0, -1))
        subprocess.run(["bart", "nufft", "flat", "image", "samples"], cwd=tmp_path, check=True)
        samples = np.array(read_cfl(tmp_path / "samples.cfl")).reshape(1, -1, 16, 1, 160, 2)
        kspace = kspace + samples.transpose(0, 1, 2, 5, 3, 4) * signals[tissue]
    # Away from the design, so that only the options and the defaults describe the scan.
    (tmp_path / "design.json").unlink()
    options = "--trajectory", tmp_path / "trajectory", "--flip-angles", tmp_path / "flip_angles.tsv"
    out = tmp_path / "out"
    assert (
        run("recon", write_cfl(tmp_path / "k.cfl", kspace), out, *options, "--matrix", N, "--fov", 220) == 0
    )
    assert (errors(out, *truth) < 0.03).all()
    t1 = load(out, "T1map")
    assert t1[LESION] == pytest.approx(1.8, rel=0.08)
    assert t1[10, 6, 7] == pytest.approx(0.86, rel=0.05)
    assert sidecar(out)["FirstGroup"] == "steady state"


def test_maps_do_not_depend_on_the_datas_scale(scan, result, tmp_path):
    tiny = write_cfl(tmp_path / "sub-07_ses-b_mrf.cfl", read_cfl(scan.kspace) * 2.0**-70)
    files = ScanFiles(tiny, scan.trajectory, scan.flip_angles)
    maps = reconstruct(files, tmp_path / "out", n_threads=1).maps
    assert maps["T2map"] == tmp_path / "out/sub-07/ses-b/anat/sub-07_ses-b_T2map.nii.gz"
    assert np.array_equal(nib.load(maps["T2map"]).get_fdata(), load(result, "T2map"))
    assert np.allclose(nib.load(maps["PDmap"]).get_fdata() * 2.0**70, load(result, "PDmap"))


def test_without_llvm_the_maps_are_the_same_and_a_note_says_so(scan, result, tmp_path):
    # As if llvmlite had dropped a class that only aslflow's vector type needs.
    script = """
import sys
import numba
from llvmlite import ir
del ir.VectorType
from aslflow.cli.main import main
sys.exit(main(sys.argv[1:]))
"""
    files = scan.kspace, tmp_path, "--trajectory", scan.trajectory, "--flip-angles", scan.flip_angles
    printed = subprocess.check_output([sys.executable, "-c", script, "recon", *files], text=True)
    facts, usual = sidecar(tmp_path), sidecar(result)
    assert facts["NoteCodes"].count("recon-scipy-fft") == 1
    assert "recon-scipy-fft" not in usual["NoteCodes"]
    assert "VectorType" in printed
    assert facts["Iterations"] == usual["Iterations"]
    # Matching is discrete, so rounding can move a voxel to the next entry of the dictionary.
    for suffix in ("T1map", "T2map", "PDmap"):
        inside = load(result, suffix) > 0
        change = np.abs(load(tmp_path, suffix)[inside] / load(result, suffix)[inside] - 1)
        assert change.mean() < 1e-3


def test_sliding_window_is_a_fair_but_worse_baseline(scan, result, truth, tmp_path):
    reconstruct(scan, tmp_path, ReconOptions(method="sliding-window"))
    assert errors(result, *truth).sum() < errors(tmp_path, *truth).sum() < 0.05
    assert errors(tmp_path, *truth)[0] < 0.013  # 0.018 if density is measured on the cropped grid


@pytest.mark.parametrize(
    "field", [{"b0": 120 + phantom.b0_field(N, 30)}, {"b1": phantom.b1_field(N, 0.1) - 0.2}]
)
def test_field_maps_on_another_grid_remove_two_thirds_of_their_error(field, result, truth, tmp_path):
    (kspace, *options), (flag, path) = scan_of(tmp_path, **field)
    turned = nib.load(path).as_reoriented([[1, -1], [2, 1], [0, -1]]).slicer[:, 1:, :]
    turned.to_filename(path)
    assert run("recon", kspace, tmp_path / "plain", *options) == 0
    assert run("recon", kspace, tmp_path / "corrected", *options, flag, path) == 0
    ideal, before, after = (
        errors(f, *truth).sum() for f in (result, tmp_path / "plain", tmp_path / "corrected")
    )
    assert before > ideal + 0.03
    assert after - ideal < (before - ideal) / 3


@contextmanager
def stop_at_the_fifth_iteration(title):
    def update(done, total):
        if title == "40 iterations" and done == 5:
            raise KeyboardInterrupt

    yield update


def test_a_stopped_reconstruction_resumes_to_the_same_maps(scan, result, tmp_path, capsys):
    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, tmp_path, n_threads=1, progress=stop_at_the_fifth_iteration)
    options = "--trajectory", scan.trajectory, "--flip-angles", scan.flip_angles
    assert run("recon", scan.kspace, tmp_path, *options, "--nprocs", 1) == 0
    assert "Resuming after iteration" in capsys.readouterr().out
    assert np.array_equal(load(tmp_path, "PDmap"), load(result, "PDmap"))


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["--mem", "100M"], 2, "--mem"),
        (["--matrix", 32], 1, "--matrix 16"),
        (["--matrix", "16x16"], 2, "--matrix"),
        (["--groups", "3-17"], 2, "--groups.*3-17.* 16"),
        (["--gradient-delay", "4us"], 2, "--gradient-delay.*4us.*auto"),
        (["--inversion-efficiency", 90], 2, "--inversion-efficiency.* 90.* 0.5 .*1"),
        (["--tr", 12], 2, "--tr.* 12.*seconds"),
        (["--participant-label", "../x"], 2, r"\.\./x.*sub-"),
        (["--method", "magic"], 2, "--method.*magic.*subspace"),
    ],
)
def test_bad_requests_are_refused_before_anything_is_written(
    scan, tmp_path, capsys, options, status, message
):
    files = "--trajectory", scan.trajectory, "--flip-angles", scan.flip_angles
    assert run("recon", scan.kspace, tmp_path / "out", *files, *options) == status
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_an_unlabelled_scan_does_not_replace_anothers_maps(scan, result, tmp_path):
    other = ScanFiles(write_cfl(tmp_path / "k.cfl", read_cfl(scan.kspace)), scan.trajectory, scan.flip_angles)
    with pytest.raises(UsageError, match=r"sub-01.*--participant-label"):
        reconstruct(other, result)


def test_a_field_map_from_another_space_is_refused(scan, tmp_path):
    nib.Nifti1Image(np.ones((4, 4, 4), np.float32), np.eye(4)).to_filename(tmp_path / "b1.nii")
    with pytest.raises(InputError, match=r"b1\.nii.* 0%"):
        reconstruct(replace(scan, b1=tmp_path / "b1.nii"), tmp_path / "out")


def test_readouts_that_run_against_the_trajectory_are_refused(scan, tmp_path):
    backwards = write_cfl(tmp_path / "k.cfl", read_cfl(scan.kspace)[:, ::-1])
    with pytest.raises(InputError, match=r"centre of k-space.*trajectory"):
        reconstruct(replace(scan, kspace=backwards), tmp_path / "out")


def test_without_the_extra_the_commands_say_how_to_install_it(scan, tmp_path):
    script = f"""
import sys
sys.modules.update(finufft=None, h5py=None, ismrmrd=None)
from aslflow.cli.main import main
assert main(["design", "mrf3d", "--out", "design", "--matrix", "16", "--trs", "20"]) == 0
assert main(["simulate", "mrf3d", "scan", "--design", "design"]) == 2
assert main(["recon", {str(scan.kspace)!r}, "out"]) == 2
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("pip install '.[recon]'") == 2
