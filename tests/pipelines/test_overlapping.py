"""Work that is moved beside or ahead of a run changes neither its results nor how its errors are told."""

import multiprocessing
import os
import shutil
import signal
import sys

import pytest

from aslflow.errors import InputError
from aslflow.formats import find_runs, read_run
from aslflow.formats.anatomy import template
from aslflow.interfaces.fit.base import EstimatorFit
from aslflow.interfaces.quality.figures import DrawFigures
from aslflow.pipelines import Settings, init_asl_wf, process_dataset, simulate_dataset
from aslflow.pipelines.execution.running import OVERLAPPING, run_workflow

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs fork"),
    pytest.mark.xdist_group("overlapping"),
]


@pytest.fixture(scope="module")
def bids(tmp_path_factory):
    folder = tmp_path_factory.mktemp("overlapping") / "bids"
    return simulate_dataset(folder, "multi-delay", grid=(20, 20, 12), repeats=2, subjects=2)


def published(bids, folder, plugin):
    """Process the first run, and return its maps and figures by name."""
    settings = Settings(output_dir=folder / "out", ignore=("anat", "motion"))
    run_workflow(init_asl_wf(read_run(find_runs(bids)[0], bids), settings), folder / "work", plugin=plugin)
    return {path.name: path.read_bytes() for path in folder.glob("out/sub-01/*/*")}


@pytest.fixture(scope="module")
def in_turn(bids, tmp_path_factory):
    files = published(bids, tmp_path_factory.mktemp("in_turn"), "Linear")
    assert {"sub-01_cbf.nii.gz", "sub-01_desc-map_cbf.svg"} < set(files)
    return files


@pytest.mark.parametrize("is_killed", [False, True])
def test_another_process_draws_the_figures_and_may_be_killed(bids, in_turn, tmp_path, monkeypatch, is_killed):
    draw, this_process, log = DrawFigures.execute, os.getpid(), tmp_path / "log"

    def draw_and_log(self):
        outputs = draw(self)
        with log.open("a") as file:
            print("here" if os.getpid() == this_process else "beside", file=file)
        if is_killed and os.getpid() != this_process:
            os.kill(os.getpid(), signal.SIGKILL)
        return outputs

    monkeypatch.setattr(DrawFigures, "execute", draw_and_log)
    assert published(bids, tmp_path, OVERLAPPING) == in_turn
    assert log.read_text().split() == (["beside", "here"] if is_killed else ["beside"])


@pytest.mark.parametrize("step", [EstimatorFit, DrawFigures])
def test_a_steps_own_error_is_raised_and_no_process_is_left(bids, tmp_path, monkeypatch, capfd, step):
    def fail(self):
        raise InputError("The step's own text.")

    monkeypatch.setattr(step, "execute", fail)
    with pytest.raises(InputError, match="The step's own text"):
        published(bids, tmp_path, OVERLAPPING)
    assert not multiprocessing.active_children()
    assert not (tmp_path / "out/sub-01").exists()
    assert "Traceback" not in "".join(capfd.readouterr())


def test_a_template_that_cannot_be_preloaded_does_not_stop_the_batch(bids, tmp_path, monkeypatch):
    this_process, callers = os.getpid(), []

    def fail():
        callers.append(os.getpid())
        raise InputError("The template's file is damaged.")

    monkeypatch.setattr(template, "_load_mni", fail)
    bids = shutil.copytree(bids, tmp_path / "bids", ignore=shutil.ignore_patterns("anat", "derivatives"))
    records = process_dataset(bids, Settings(output_dir=tmp_path / "out", ignore=("motion",)), nprocs=1)
    assert this_process in callers
    assert [record.error for record in records] == [None, None]  # these brains are too coarse to register
