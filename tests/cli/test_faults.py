"""Runs that are killed, starved, repeated or raced, through the real command."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from aslflow.cli.main import main
from aslflow.formats.derivatives.records import read_records
from aslflow.pipelines.simulation import simulate_dataset

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="finds workers through /proc"),
    pytest.mark.xdist_group("faults"),
]
COMMAND = (sys.executable, "-m", "aslflow")


@pytest.fixture(scope="module")
def bids(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults") / 'it\'s a "stüdy" 100%'
    return simulate_dataset(folder, "multi-delay", grid=(20, 20, 12), repeats=2, subjects=2, motion=0.3)


def arguments(bids, out, *more):
    return [str(word) for word in (bids, out, "participant", "--estimator", "nle2", *more)]


def start(*words, prefix=(), **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    # Tests that were started in the background would hand down a deafness to Ctrl-C.
    options.setdefault("preexec_fn", lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    return subprocess.Popen([*prefix, *COMMAND, *words], **pipes, start_new_session=True, **options)


def finish(process):
    try:
        text = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert "Traceback" not in text
    return process.returncode, text


def wait_for(process, step):
    assert any(line.rstrip().endswith(step) for line in process.stdout)


def children(process):
    return [int(pid) for pid in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()]


def maps(out, subject="*"):
    found = sorted(out.glob(f"sub-{subject}/perf/sub-*.nii.gz"))
    return {path.name: nib.load(path).get_fdata().tobytes() for path in found}


def stamps(*folders, pattern="*"):
    files = [path for folder in folders for path in folder.rglob(pattern) if path.is_file()]
    return {path: path.stat().st_mtime_ns for path in files if ".locks" not in path.parts}


@pytest.fixture(scope="module")
def reference(bids, tmp_path_factory):
    out = tmp_path_factory.mktemp("reference")
    before = stamps(bids)
    assert main(arguments(bids, out, "--nprocs", 1)) == 0
    assert stamps(bids) == before
    return out


def test_a_second_call_recomputes_nothing_and_restores_what_was_deleted(bids, reference, tmp_path):
    out, work = tmp_path / "dérivés 'a'", tmp_path / "work ü"
    words = arguments(bids, out, "-w", work, "--nprocs", 2)
    assert main(words) == 0
    assert maps(out) == maps(reference)
    before = stamps(out), stamps(work, pattern="result_*")
    assert finish(start(*words))[0] == 0
    assert (stamps(out), stamps(work, pattern="result_*")) == before
    (out / "sub-02/perf/sub-02_att.nii.gz").unlink()
    assert main(words) == 0
    assert maps(out) == maps(reference)


def test_steps_whose_files_were_purged_from_the_work_folder_run_again(bids, reference, tmp_path):
    work = tmp_path / "work"
    more = ("-w", work, "--participant-label", "01", "--nprocs", 1)
    assert main(arguments(bids, tmp_path / "first", *more)) == 0
    loaded = stamps(work, pattern="result_load.pklz")
    (motion,) = work.rglob("motion.tsv")
    motion.unlink()  # an optional input, without which the series would not be realigned
    assert main(arguments(bids, tmp_path / "second", *more)) == 0
    assert maps(tmp_path / "second") == maps(reference, "01")
    assert stamps(work, pattern="result_load.pklz") == loaded != {}


def test_changed_options_or_input_leave_nothing_stale(bids, reference, tmp_path):
    copy, out = shutil.copytree(bids, tmp_path / "bids"), tmp_path / "out"
    words = arguments(copy, out, "-w", tmp_path / "work", "--participant-label", "01")
    cbf = out / "sub-01/perf/sub-01_cbf.nii.gz"
    assert main(words) == 0
    assert main([*words, "--estimator", "consensus"]) == 0
    assert not list(out.rglob("*_att.*"))
    first = nib.load(cbf).get_fdata()
    assert main([*words, "--estimator", "consensus", "--m0-scale", "2"]) == 0
    np.testing.assert_allclose(nib.load(cbf).get_fdata(), first / 2, atol=1e-3)

    image = copy / "sub-01/perf/sub-01_asl.nii.gz"
    date = image.stat().st_mtime_ns
    shutil.copy(copy / "sub-02/perf/sub-02_asl.nii.gz", image)
    os.utime(image, ns=(date, date))
    assert main([*words, "--estimator", "consensus", "--m0-scale", "2"]) == 0
    assert np.abs(nib.load(cbf).get_fdata() - first / 2).max() > 5

    image.write_bytes(image.read_bytes()[:2000])
    assert main(words) == 1
    assert not list(out.rglob("*.nii.gz"))


@pytest.mark.parametrize("step", ["motion", "write"])
def test_killed_and_started_again(bids, reference, tmp_path, step):
    words = arguments(bids, tmp_path / "out", "-w", tmp_path / "work", "--participant-label", "01")
    process = start(*words)
    wait_for(process, step)
    while step == "write" and process.poll() is None and not list(tmp_path.glob("out/sub-01/perf/sub-*")):
        time.sleep(0.001)
    os.killpg(process.pid, signal.SIGKILL)
    finish(process)
    assert maps(tmp_path / "out").items() <= maps(reference).items()
    assert main(words) == 0
    assert maps(tmp_path / "out") == maps(reference, "01")
    assert not list(tmp_path.glob("out/sub-01/*/.partial*"))


@pytest.mark.parametrize("plugin", [None, "MultiProc"])
def test_a_killed_worker_fails_its_run_and_the_rest_finish(bids, reference, tmp_path, plugin):
    (tmp_path / "plugin.yml").write_text(f"plugin: {plugin}\nplugin_args: {{n_procs: 1}}")
    more = ("--use-plugin", tmp_path / "plugin.yml") if plugin else ()
    process = start(*arguments(bids, tmp_path / "out", "--nprocs", 1, *more))
    wait_for(process, "motion")
    os.kill(children(process)[-1], signal.SIGKILL)
    status, text = finish(process)
    assert (status, "killed" in text) == (1, True)
    (survivor,) = [record.subject for record in read_records(tmp_path / "out") if record.error is None]
    assert maps(tmp_path / "out") == maps(reference, survivor)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_interruption_stops_the_workers_and_clears_up(bids, tmp_path, number, status):
    (scratch := tmp_path / "tmp").mkdir()
    process = start(*arguments(bids, tmp_path / "out"), env={**os.environ, "TMPDIR": str(scratch)})
    wait_for(process, "motion")
    workers = children(process)
    os.killpg(process.pid, number)
    assert finish(process)[0] == status
    assert workers
    assert not [pid for pid in workers if Path(f"/proc/{pid}").exists()]
    assert not list(scratch.iterdir())


def test_two_jobs_on_one_output_and_work_folder(bids, reference, tmp_path):
    jobs = [start(*arguments(bids, tmp_path / "out", "-w", tmp_path / "work")) for _ in range(2)]
    assert [finish(job)[0] for job in jobs] == [0, 0]
    assert maps(tmp_path / "out") == maps(reference)


@pytest.mark.parametrize("full", ["out", "work"])
def test_a_full_disk(bids, reference, tmp_path, full):
    private = ("unshare", "--map-root-user", "--mount")
    if not shutil.which("unshare") or subprocess.run([*private, "true"], capture_output=True).returncode:
        pytest.skip("cannot mount a small file system")
    (disk := tmp_path / full).mkdir()
    script = 'mount -t tmpfs -o size=160k none "$0" && "$@"; status=$?; cp -r "$0" "$0.left"; exit $status'
    words = arguments(bids, tmp_path / "out", "-w", tmp_path / "work", "--participant-label", "01")
    status, text = finish(start(*words, prefix=(*private, "sh", "-c", script, disk)))
    assert (status, "No space left on device" in text) == (1, True)
    left = tmp_path / ("out.left" if full == "out" else "out")
    assert maps(left).items() <= maps(reference).items()
    assert all(record.error for record in read_records(left))


def test_read_only_dataset_home_and_install_folder(bids, reference, checkout, tmp_path):
    locked = tmp_path / "locked"
    (locked / "home").mkdir(parents=True)
    shutil.copytree(bids, locked / "bids")
    for layer in ("cli", "pipelines", "interfaces", "reports", "formats", "models"):
        shutil.copytree(checkout / layer, locked / "aslflow" / layer, ignore=shutil.ignore_patterns("__pyc*"))
    for module in checkout.glob("*.py"):
        shutil.copy(module, locked / "aslflow")
    subprocess.run(["chmod", "-R", "a-w", locked], check=True)
    before = stamps(locked)
    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    environment.update(HOME=str(locked / "home"), PYTHONPATH=str(locked))
    bound = ("setpriv", "--bounding-set", "-dac_override") if os.geteuid() == 0 else ()
    words = arguments(locked / "bids", tmp_path / "out", "--participant-label", "01")
    status, _ = finish(start(*words, prefix=bound, env=environment, cwd=locked))
    after = stamps(locked)
    subprocess.run(["chmod", "-R", "u+w", locked], check=True)
    assert (status, after) == (0, before)
    found, expected = (
        nib.load(out / "sub-01/perf/sub-01_cbf.nii.gz") for out in (tmp_path / "out", reference)
    )
    np.testing.assert_allclose(found.get_fdata(), expected.get_fdata(), atol=0.01)


def test_a_bad_run_fails_alone_with_file_field_and_no_traceback(bids, reference, tmp_path, capsys):
    copy = shutil.copytree(bids, tmp_path / "bids")
    sidecar = copy / "sub-01/perf/sub-01_asl.json"
    sidecar.write_text(json.dumps({**json.loads(sidecar.read_text()), "PostLabelingDelay": "soon"}))
    assert main(arguments(copy, tmp_path / "out")) == 1
    error = capsys.readouterr().err
    assert all(word in error for word in ("sub-01_asl.json", "PostLabelingDelay", "soon"))
    assert "Traceback" not in error
    assert maps(tmp_path / "out") == maps(reference, "02")
    assert "PostLabelingDelay" in (tmp_path / "out/sub-01.html").read_text()


@pytest.mark.parametrize("inside", [".", "sub-01", "out"])
def test_the_input_dataset_is_never_an_output(bids, tmp_path, inside):
    before = stamps(bids)
    assert main(arguments(bids, bids / inside)) == 2
    assert main(arguments(bids, tmp_path, "-w", bids / inside)) == 2
    assert stamps(bids) == before


def test_another_programs_folder_is_not_written_over(bids, tmp_path):
    description = json.dumps({"DatasetType": "derivative", "GeneratedBy": [{"Name": "fMRIPrep"}]})
    (tmp_path / "dataset_description.json").write_text(description)
    assert main(arguments(bids, tmp_path)) == 2
    assert (tmp_path / "dataset_description.json").read_text() == description


def test_paths_that_climb_out_of_the_current_folder(bids, reference, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    dataset = os.path.relpath(bids)
    assert dataset.startswith("..")
    assert main(arguments(dataset, "../out", "-w", "../work", "--write-graph")) == 0
    assert maps(tmp_path / "out") == maps(reference)
    assert main([dataset, "../out", "group"]) == 0


def test_sigterm_within_a_step_ends_the_linear_plugin_too(bids, tmp_path):
    (tmp_path / "plugin.yml").write_text("plugin: Linear")
    process = start(*arguments(bids, tmp_path / "out", "--use-plugin", tmp_path / "plugin.yml"))
    wait_for(process, "motion")
    time.sleep(0.05)
    process.terminate()
    assert finish(process)[0] in (130, 143)
    assert not maps(tmp_path / "out")


def test_a_signal_that_arrives_within_a_callback_is_not_lost():
    script = """
import ctypes, signal, time
from aslflow.cli.app import exit_on_sigterm
exit_on_sigterm()
ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGTERM))()
time.sleep(20)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (143, "")
