"""``aslflow submit``: its scripts, and a whole study on the Slurm that ``.ci/slurm`` starts."""

import csv
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time

import nibabel as nib
import numpy as np
import pytest

from aslflow.cli.main import main
from aslflow.pipelines.simulation import simulate_dataset

AWKWARD = 'étude 100%j %A "it\'s" $HOME'


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return simulate_dataset(
        tmp_path_factory.mktemp("bids"), "single-delay", grid=(12, 12, 6), repeats=4, subjects=3
    )


@pytest.fixture
def study(dataset, tmp_path):
    """The dataset and output folders of three subjects."""
    bids = shutil.copytree(dataset, tmp_path / AWKWARD / "bids")
    return bids, bids.with_name("out")


@pytest.fixture
def slurm():
    """Never a real cluster: only the private Slurm."""
    if not (os.environ.get("ASLFLOW_TEST_SLURM") and os.environ.get("SLURM_CONF")):
        pytest.skip('start a Slurm for the tests with: eval "$(.ci/slurm start DIR)"')


def submit(study, *options):
    return main(["submit", *map(str, study), *options])


def submitted(output):
    return re.findall(r"Submitted (array|group job) (\d+)(?:: (\d+))?", output)


def test_a_dry_run_passes_options_on_and_writes_nothing(study, capsys):
    options = [
        "--ignore",
        "motion",
        "anat",
        "--dry-run",
        "--participant_label",
        "sub-03",
        "01",
        "--nprocs",
        "2",
    ]
    options += ["-w", "-my work", "--sbatch-args", "--mem=4G", "--sbatch-args=--array=%5 --comment='a b'"]
    assert submit(study, *options) == 0
    lines = capsys.readouterr().out.splitlines()
    array, group = (shlex.split(line) for line in lines if line.startswith("$ sbatch"))
    assert {"--array=0-1%5", "--cpus-per-task=2", "--mem=4G", "--comment=a b", "--open-mode=append"} <= set(
        array
    )
    assert "--dependency=afterany:ARRAY_JOB" in group and not any("--array" in word for word in group)
    assert "subjects=(01 03)" in lines
    task, summary = (shlex.split(line) for line in lines if line.startswith("exec"))
    assert summary[5:] == [*map(str, study), "group", "--work-dir=-my work"]
    passed = ["--ignore", "motion", "anat", "--nprocs=2", "--work-dir=-my work", "--participant-label"]
    assert task[5:-1] == [*map(str, study), "participant", *passed]
    assert not study[1].exists()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--sbatch-args", "--array=1-5"], "--array=1-5"),
        (["--sbatch-args", "--comment='open"], "--comment='open"),
        (["--participant-label", "99"], "99"),
        (["--m0-scale", "0"], "--m0-scale"),
        (["--contrast", "diagnosis:a-b"], "'diagnosis'"),
        (["--covariates", "age"], "--contrast"),
        ([], "PATH"),
    ],
)
def test_what_cannot_work_is_refused_before_any_job(study, options, complaint, capsys, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert submit(study, *options) == 2
    assert complaint in capsys.readouterr().err
    assert not study[1].exists()


def test_each_level_gets_its_own_options(study, capsys):
    (study[0] / "participants.tsv").write_text("participant_id\tgroup\tage\nsub-01\ta\t30\n")
    both, group = ["--random-seed=3"], ["--contrast", "group:a-b", "--covariates", "age", "--alpha=0.01"]
    assert submit(study, "--dry-run", *both, "--atlas", "aal", "--m0-scale=2", *group) == 0
    task, summary = (shlex.split(line) for line in capsys.readouterr().out.splitlines() if "exec" in line)
    assert task[8:-2] == [*both, "--atlas", "aal", "--m0-scale=2"]
    assert summary[8:] == [*both, *group]


@pytest.fixture
def limited_site(tmp_path, monkeypatch):
    """Slurm's commands as they answer with MaxSubmitJobs=3 and MaxArraySize=2. Returns the queue."""
    (queue := tmp_path / "queue").mkdir()
    sbatch = """
        tasks=1; for word; do case $word in --array=*) tasks=$((${word##*-} + 1));; esac; done
        if (($(cat /dev/null "$QUEUE"/* 2>/dev/null | wc -l) + tasks > 3)); then
            echo "sbatch: error: AssocMaxSubmitJobLimit" >&2
            echo "sbatch: error: Batch job submission failed: Job violates accounting/QOS policy" \\
                "(job submit limit, user's size and/or time limits)" >&2
            exit 1
        fi
        [[ $* == *--test-only* ]] || { seq $tasks >"$QUEUE/$$"; echo $$; }"""
    scripts = {"sbatch": sbatch, "scancel": 'cd "$QUEUE"; rm "$@"', "scontrol": "echo MaxArraySize = 2"}
    for name, text in (scripts | {"squeue": ""}).items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("QUEUE", str(queue))
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    return queue


def test_a_submit_limit_leaves_nothing_queued_and_its_advice_works(study, limited_site, capsys):
    assert submit(study) == 1
    error = capsys.readouterr().err
    assert "AssocMaxSubmitJobLimit" in error and re.search(r"needs 4\b.*room for 3\b", error)
    assert not list(limited_site.iterdir())
    assert submit(study, *re.search(r"--subjects-per-task \d+", error)[0].split()) == 0
    assert [kind for kind, _, _ in submitted(capsys.readouterr().out)] == ["array", "group job"]

    (script,) = (path for path in study[1].glob("logs/slurm/*.sh") if "ID*2" in path.read_text())
    echoing = script.read_text().replace("\nexec ", "\necho ")
    for index, labels in enumerate(["01 02", "03"]):
        environment = {"SLURM_ARRAY_TASK_ID": str(index)}
        printed = subprocess.check_output(["/bin/bash", "-c", echoing], env=environment, text=True)
        assert printed.endswith(f" --participant-label {labels}\n")


def test_logs_are_never_written_into_the_dataset(study, capsys):
    assert submit((study[0], study[0] / "out"), "--dry-run") == 2
    assert "inside the input dataset" in capsys.readouterr().err


def test_a_study_on_slurm_survives_a_bad_subject_and_equals_a_local_run(slurm, study, capsys, monkeypatch):
    bids, out = study
    monkeypatch.chdir(bids.parent)
    monkeypatch.setenv("SQUEUE_NAMES", "another-job")
    image = bids / "sub-02/perf/sub-02_asl.nii.gz"
    whole = image.read_bytes()
    image.write_bytes(whole[:2000])
    options = ["--m0-scale", "1.25", "-w", "work"]

    def statuses():
        with (out / "group_qc.tsv").open() as file:
            return [row["status"] for row in csv.DictReader(file, delimiter="\t")]

    assert submit(("bids", "out"), *options, "--wait") == 1
    output = capsys.readouterr().out
    assert [size for _, _, size in submitted(output)] == ["2", "1", ""]  # MaxArraySize is 2
    log = re.search(r"sub-02: FAILED; see (.*)", output)[1]
    assert "sub-02_asl.nii.gz" in (out / log).read_text()
    assert statuses() == ["ok", "failed", "ok"]

    image.write_bytes(whole)
    assert submit(study, *options, "--wait", "--subjects-per-task", "2") == 0
    assert [size for _, _, size in submitted(capsys.readouterr().out)] == ["1", ""]
    assert statuses() == ["ok", "ok", "ok"]
    assert submit(study, *options) == 0
    assert "Nothing to submit" in capsys.readouterr().out
    assert submit(study, *options, "--exclude", "sub-03", "--dry-run") == 0
    assert capsys.readouterr().out.count("$ sbatch") == 1

    assert main([str(bids), "local", "participant", "--m0-scale", "1.25"]) == 0
    maps = sorted(path.relative_to(out) for path in out.glob("sub-*/perf/*cbf.nii.gz"))
    assert len(maps) >= 3
    for name in maps:
        on_slurm, local = (nib.load(folder / name).get_fdata() for folder in (out, bids.with_name("local")))
        assert on_slurm.any()
        np.testing.assert_array_equal(on_slurm, local)


def test_subjects_that_are_still_queued_are_not_submitted_twice(slurm, study, capsys, monkeypatch):
    with monkeypatch.context() as profile:
        for name, value in (("SQUEUE_PARTITION", "other"), ("SQUEUE_QOS", "long"), ("SBATCH_WAIT", "1")):
            profile.setenv(name, value)
        submit(study, "--participant-label", "01", "02", "--sbatch-args", "--hold")
        submit(study, "--sbatch-args", "--hold")
    jobs = submitted(capsys.readouterr().out)
    try:
        assert [size for _, _, size in jobs] == ["2", "", "1", ""]
        command = ["squeue", "--noheader", "--format=%E", f"--jobs={jobs[3][1]}"]
        dependency = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        assert re.findall(r"afterany:(\d+)", dependency) == [number for _, number, _ in jobs[:3]]
    finally:
        subprocess.run(["scancel", *(number for _, number, _ in reversed(jobs))], check=True)


def test_slurms_refusal_is_passed_on(slurm, study, capsys):
    assert submit(study, "--sbatch-args", "--partition=nowhere") == 1
    assert "invalid partition" in capsys.readouterr().err.lower()


def test_the_slurm_plugin_asks_seldom_and_takes_its_jobs_with_it(slurm, dataset, tmp_path):
    calls = tmp_path / "calls"
    (tmp_path / "squeue").write_text(f'#!/bin/sh\necho >>"{calls}"\nexec {shutil.which("squeue")} "$@"\n')
    (tmp_path / "squeue").chmod(0o755)
    (tmp_path / "plugin.yml").write_text("{plugin: SLURM, plugin_args: {sbatch_args: --hold --comment=held}}")
    command = [sys.executable, "-m", "aslflow", dataset, "out", "participant", "-w", "work"]
    profile = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SQUEUE_PARTITION": "other", "SCANCEL_NAME": "x"}

    def held():
        return subprocess.check_output(["squeue", "--noheader", "--format=%k"], text=True).count("held")

    process = subprocess.Popen([*command, "--use-plugin=plugin.yml"], cwd=tmp_path, env=os.environ | profile)
    try:
        while process.poll() is None and not calls.exists():
            time.sleep(0.2)
        time.sleep(3)
        assert held() == 3
        assert len(calls.read_text()) <= 3
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 143
        assert held() == 0
    finally:
        process.kill()
