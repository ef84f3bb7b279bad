"""Wrong usage exits with 2 before any run is touched."""

import subprocess
import sys

import pytest

from aslflow.cli.main import main
from aslflow.formats.io.plugin_file import read_plugin_file


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("file participant", "file is a file"),
        ("file/below participant", "file is a file"),
        ("out participant -w file", "file is a file"),
        ("out participant --use-plugin file", "n_procs is 'many'"),
    ],
)
def test_nothing_is_written(words, complaint, checkout, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("{plugin: MultiProc, plugin_args: {n_procs: many}}")
    assert main([str(checkout / "bids_examples/pasl"), *words.split()]) == 2
    assert complaint in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_plugin_numbers_may_be_text_or_empty(tmp_path):
    (tmp_path / "plugin.yml").write_text("plugin: MultiProc\nplugin_args:\n  n_procs: '2'\n  memory_gb:\n")
    assert read_plugin_file(tmp_path / "plugin.yml") == ("MultiProc", {"n_procs": 2})


def test_the_bare_command_lists_the_others(capsys):
    assert main([]) == 2
    listed = capsys.readouterr().out
    assert all(f"aslflow {name} " in listed for name in ("import", "check", "design", "recon", "submit"))


@pytest.mark.parametrize(
    ("words", "last_words"),
    [
        ("sumbit bids out", "Did you mean 'aslflow submit'?"),
        ("frobnicate", "simulate, submit, train."),
        ("participant bids out", "aslflow BIDS_DIR OUT_DIR participant"),
        ("bids/ out participnt", "For participnt, did you mean participant?"),
        ("bids out participant --participant 01", "did you mean --participant-label?"),
        ("bids out participant --estimator=bays", "For bays, did you mean bayes?"),
        ("bids out participant --nprocs 0", "above 0"),
        ("design pcasl --out x --scan-duratoin 300", "did you mean --scan-duration?"),
        ("submit bids out --dryrun", "did you mean --dry-run?"),
    ],
)
def test_a_slip_gets_a_suggestion(words, last_words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(words.split()))
    assert capsys.readouterr().err.endswith(f"{last_words}\n")


def test_windows_is_sent_to_wsl_before_anything_is_written(checkout, tmp_path):
    # What stops Nipype there is that Windows has no pwd module.
    script = """if True:
        import sys
        sys.modules["pwd"] = None
        from aslflow.cli.main import main
        commands = [sys.argv[1], "out", "participant"], [sys.argv[1], "out", "group"], ["demo", "out"]
        print([main(words) for words in (*commands, ["check", sys.argv[1]])])"""
    command = [sys.executable, "-c", script, checkout / "bids_examples/pasl"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.endswith("[2, 2, 2, 0]\n")
    assert result.stderr.count("Install aslflow in WSL") == 3
    assert not list(tmp_path.iterdir())
