"""What users install: a wheel, and a git URL. Both borrow this environment's libraries."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

pytestmark = pytest.mark.xdist_group("packaging")
LAYERS = ("cli", "pipelines", "interfaces", "reports", "formats", "models")
PIP = (sys.executable, "-m", "pip", "--quiet")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")


@pytest.fixture(scope="module")
def source(checkout, tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    for layer in LAYERS:
        shutil.copytree(checkout / layer, copy / layer, ignore=shutil.ignore_patterns("__pycache__"))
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
