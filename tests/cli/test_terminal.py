"""What a user sees while a study is processed."""

import os
import re
import select
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pytest

from aslflow import Message
from aslflow.cli.main import main
from aslflow.cli.summary import ProgressPrinter, show_summary
from aslflow.cli.terminal import STATUS, progress_bar, say
from aslflow.errors import Failure
from aslflow.formats.derivatives.records import RunRecord
from aslflow.pipelines.execution.ledger import Ledger, Progress
from aslflow.pipelines.simulation import simulate_dataset
from aslflow.reports.group.page import describe_outliers, group_rows


def record_of(number, **facts):
    return RunRecord(source=f"sub-{number:02}/perf/sub-{number:02}_asl.nii.gz", facts=facts)


@pytest.mark.parametrize("level", ["participant", "group"])
def test_the_first_line_comes_before_the_heavy_imports(level, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "aslflow", "bids", "out", level]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        heavy = r"^aslflow \d|\| +(nipype|scipy|nibabel|numba|rich)\b"
        first = next(line for line in process.stdout if re.search(heavy, line))
        process.kill()
    assert first.startswith("aslflow ")


def test_a_large_studys_log_shows_each_start_and_a_repeated_message_once(capsys, tmp_path):
    show, records = ProgressPrinter(), []
    for n in range(1, 13):
        for step in ("prepare_anatomy", "load"):
            show(Progress(f"sub-{n:02}", n - 1, 12, step))
        warnings = [Message("lacks", f"sub-{n:02}_asl.json lacks it."), Message("dim", f"M0 is {n % 2} dim.")]
        records.append(record_of(n, Notes=[Message("blur", f"It blurs by {n}.5 mm.")], Warnings=warnings))
        show(Progress(f"sub-{n:02}", n, 12, record=records[-1]))
    show_summary(records, tmp_path, 1)
    text = capsys.readouterr().out
    assert text.startswith("[0/12] sub-01: prepare_anatomy\n")
    counts = {
        "prepare_anatomy": 12,
        ": load": 0,
        "It blurs": 1,
        "lacks it": 1,
        "lacks, the same as for sub-01": 11,
    }
    assert {words: text.count(words) for words in counts} == counts
    assert "M0 is 0 dim" in text and "M0 is 1 dim" in text and "blur (12 runs)" in text


class Screen:
    """What a terminal would show, for the few escape sequences that redraw a line."""

    def __init__(self, descriptor):
        self.descriptor, self.received = descriptor, b""

    def lines(self):
        rows, row, column = {}, 0, 0
        for token in re.findall(r"\x1b\[[\d;?]*\w|[^\x1b]", self.received.decode(errors="ignore")):
            if token == "\r":
                column = 0
            elif token in ("\n", "\x1b[1A"):
                row += 1 if token == "\n" else -1
            elif token == "\x1b[2K":
                rows[row] = ""
            elif len(token) == 1:
                old = rows.get(row, "").ljust(column)
                rows[row], column = old[:column] + token + old[column + 1 :], column + 1
        return (
            "\n".join(rows.get(n, "").rstrip() for n in range(max(rows, default=0) + 1)).rstrip().split("\n")
        )

    def wait_for(self, pattern):
        deadline = time.monotonic() + 20
        while not re.search(pattern, self.lines()[-1]):
            assert time.monotonic() < deadline, self.lines()
            if select.select([self.descriptor], [], [], 0.1)[0]:
                self.received += os.read(self.descriptor, 65536)


@contextmanager
def terminal(monkeypatch, columns=80):
    screen, device = os.openpty()
    with open(device, "w", encoding="utf-8") as stream, monkeypatch.context() as patch:
        patch.setenv("TERM", "xterm")
        patch.setenv("COLUMNS", str(columns))
        patch.setattr(sys, "stdout", stream)
        try:
            yield Screen(screen)
        finally:
            STATUS.close()
    with suppress(OSError):  # a test may have closed it
        os.close(screen)


def test_a_terminals_last_line_ticks_through_a_long_step_and_leaves_no_trace(monkeypatch):
    with terminal(monkeypatch) as screen:
        say("before")
        ProgressPrinter()(Progress("sub-01", 0, 12, "prepare_anatomy"))
        screen.wait_for(r"0:0[1-9] \[0/12\] sub-01: prepare")
        say("a line")
        say("another")
        # A process that is killed now must not leave the cursor hidden.
        screen.wait_for(r"prepare")
        assert screen.received.rfind(b"\x1b[?25h") > screen.received.find(b"\x1b[?25l")
        STATUS.close()
        say("the end")
        screen.wait_for("the end")
    assert screen.lines() == ["before", "a line", "another", "the end"]


def test_a_users_text_is_never_markup_and_never_wraps_the_status_line(monkeypatch):
    name = "[/x] [bold]:smile:{0}"
    with terminal(monkeypatch, columns=50) as screen:
        STATUS.show(f"{name}\x1b[2J\n" + "long " * 30)
        screen.wait_for(re.escape(f"{name}?[2J long"))
        assert len(screen.lines()) == 1 and len(screen.lines()[0]) <= 50
        say(name + " long" * 30)
        STATUS.close()
        say("the end")
        screen.wait_for("the end")
    assert screen.lines() == [name + " long" * 30, "the end"]


def test_a_bar_is_drawn_on_a_terminal_and_a_log_gets_plain_lines(monkeypatch, capsys):
    with terminal(monkeypatch) as screen, progress_bar("Training") as update:
        update(1, 4)
        screen.wait_for(r"Training .+ 25%")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr("aslflow.cli.terminal.SECONDS_BETWEEN_LOG_LINES", 0)
    with progress_bar("Training") as update:
        update(1, 4)
        update(4, 4)
    assert re.fullmatch(r"Training: 25%[ -~]*\nTraining: 100%[ -~]*\n", capsys.readouterr().out)


def test_the_status_line_outlives_its_terminal(monkeypatch):
    with terminal(monkeypatch) as screen:
        STATUS.show("one")
        os.close(screen.descriptor)
        STATUS.show("two")
        STATUS.close()


def test_a_rerun_says_what_it_replaces_and_removes(tmp_path, capsys):
    bids = simulate_dataset(tmp_path / "bids", "multi-delay", grid=(12, 12, 6), repeats=2)
    out = tmp_path / "out"

    def run(estimator):
        before = set(out.glob("sub-01/*/*"))
        main([str(bids), str(out), "participant", "--ignore", "motion", "--estimator", estimator])
        text = capsys.readouterr().out
        said = re.search(r"removed: (\d+) earlier", text)
        assert (int(said[1]) if said else 0) == len(before - set(out.glob("sub-01/*/*")))
        return text

    assert "earlier" not in run("nle2") + run("nle2")
    assert re.search(r"replaced: .*\n.*removed: .* att.nii.gz", run("consensus"))
    (out / "group_regions.tsv").write_text("from a call with an atlas")
    assert main([str(bids), str(out), "group"]) == 0
    assert re.search(r"^Note: .* group_regions.tsv\.$", capsys.readouterr().out, re.MULTILINE)
    assert not (out / "group_regions.tsv").exists()
    (bids / "sub-01/perf/sub-01_asl.nii.gz").write_text("damaged")
    assert "cbf.nii.gz" in run("consensus")


def test_removed_anatomy_is_told_with_the_subjects_last_run(tmp_path):
    images, news = [tmp_path / f"sub-01/perf/sub-01_run-{n}_asl.nii" for n in (1, 2)], []
    (anat := tmp_path / "out/sub-01/anat").mkdir(parents=True)
    for name in ("sub-01_dseg.nii.gz", "sub-01_desc-preproc_T1w.nii.gz"):
        (anat / name).touch()
    ledger = Ledger(tmp_path, tmp_path / "out", images, news.append)
    ledger.remember("01")
    (anat / "sub-01_dseg.nii.gz").unlink()
    for image in images:
        ledger.settle(image, failure=Failure("It failed."))
    assert [progress.removed for progress in news] == [(), ("sub-01/anat/sub-01_dseg.nii.gz",)]


def test_outliers_are_named_with_their_measure():
    flows = [50, 52, 48, 51, 49, 50, 53, 47, 12]
    rows = group_rows([record_of(n, Quality={"cbf_gm": flow}) for n, flow in enumerate(flows, 1)])
    assert list(describe_outliers(rows)) == ["sub-09 is an outlier: GM CBF 12.0 mL/100 g/min (median 50.0)."]
