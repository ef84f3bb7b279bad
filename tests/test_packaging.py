"""What users install: a wheel, a git URL and the sdist. All borrow this environment's libraries."""

import os
import runpy
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import yaml

import aslflow

pytestmark = pytest.mark.xdist_group("packaging")
LAYERS = ("cli", "pipelines", "interfaces", "reports", "formats", "models")
BESIDE = ("tests", "docs", "benchmarks", "bids_examples", "container", ".ci")
PIP = (sys.executable, "-m", "pip", "--quiet")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")


@pytest.fixture(scope="module")
def source(checkout, tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    for folder in (*LAYERS, *BESIDE):
        shutil.copytree(checkout / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for path in checkout.iterdir():
        if path.is_file() and path.name != ".git":  # a worktree's would lead commits into the real repository
            shutil.copy(path, copy)
    return copy


def test_the_wheel_holds_every_source_file_and_nothing_bare(source, tmp_path):
    files = [*source.glob("*.py"), *(path for layer in LAYERS for path in (source / layer).rglob("*"))]
    expected = {f"aslflow/{path.relative_to(source).as_posix()}" for path in files if path.is_file()}
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source], check=True)
    names = {
        name for name in zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist() if "-info/" not in name
    }
    assert names == expected | {"aslflow/py.typed"}


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_an_install_from_a_git_url_runs_elsewhere(source, checkout, tmp_path):
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org")
    for words in (("init", "-q"), ("add", "."), ("commit", "-qm", "Snapshot")):
        subprocess.run([*git, *words], check=True)
    site = tmp_path / "site"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", site, f"git+{source.as_uri()}"], check=True)
    options = {"env": {**os.environ, "PYTHONPATH": str(site)}, "cwd": tmp_path, "check": True}
    where = [sys.executable, "-c", "import aslflow.cli as cli; print(cli.__file__)"]
    assert Path(subprocess.run(where, capture_output=True, text=True, **options).stdout).is_relative_to(site)

    command = site / "bin" / "aslflow"
    subprocess.run([command, "simulate", "multi-delay", "bids", "--grid", "24", "24", "12"], **options)
    subprocess.run([command, "bids", "out", "participant"], **options)
    found, truth = (
        nib.load(tmp_path / folder / "sub-01/perf/sub-01_cbf.nii.gz").get_fdata()
        for folder in ("out", "bids/derivatives/truth")
    )
    assert np.median(found[truth > 50] / truth[truth > 50]) == pytest.approx(1, abs=0.1)


def test_the_sdist_holds_what_its_tests_read_and_they_run(source, tmp_path):
    build = "import sys, setuptools.build_meta as backend; backend.build_sdist(sys.argv[1])"
    subprocess.run([sys.executable, "-c", build, tmp_path], cwd=source, check=True, capture_output=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        archive.extractall(tmp_path, filter="data")
    unpacked = (tmp_path / f"aslflow-{aslflow.__version__}").rename(tmp_path / "aslflow")
    files = [
        path.relative_to(source) for folder in (*LAYERS, *BESIDE) for path in (source / folder).rglob("*")
    ]
    assert not [path for path in files if (source / path).is_file() and not (unpacked / path).exists()]

    tests = (
        "tests/test_packaging.py::test_the_citation_names_this_version",
        "tests/test_docs.py::test_links_lead_to_files",
        "tests/cli/test_wrong_usage.py",
    )
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "pytest", "-q", *tests], cwd=unpacked, env=environment, check=True)


def test_the_citation_names_this_version(checkout):
    assert yaml.safe_load((checkout / "CITATION.cff").read_text())["version"] == aslflow.__version__


def test_the_image_is_given_every_layer(checkout):
    assert {f"!{layer}" for layer in LAYERS} <= set((checkout / ".dockerignore").read_text().split())


def test_the_image_runs_avx2_code_only_on_a_cpu_that_has_it(checkout):
    family = runpy.run_path(str(checkout / "container/launch.py"))["cpu_family"]
    ivy_bridge = "flags\t\t: fpu sse sse2 ssse3 sse4_1 sse4_2 popcnt xsave avx f16c"
    assert family(f"{ivy_bridge} fma movbe abm bmi1 avx2 bmi2\n") == "x86-64-v3"
    assert family(ivy_bridge) == family("Features\t: fp asimd aes") == "generic"


def test_the_image_lends_its_caches_unless_the_user_names_one(checkout, tmp_path, monkeypatch):
    lend = runpy.run_path(str(checkout / "container/launch.py"))["copy_caches"]
    (tmp_path / "image/numba").mkdir(parents=True)
    (tmp_path / "image/numba/kernel.nbi").write_text("compiled")
    monkeypatch.setattr(os, "environ", {"NUMBA_CACHE_DIR": "mine"})
    lend(tmp_path / "image", tmp_path / "job")
    assert os.environ.pop("NUMBA_CACHE_DIR") == "mine" and not (tmp_path / "job").exists()
    lend(tmp_path / "image", tmp_path / "job")
    assert os.environ == {"NUMBA_CACHE_DIR": str(tmp_path / "job/numba")}
    assert (tmp_path / "job/numba/kernel.nbi").read_text() == "compiled"
