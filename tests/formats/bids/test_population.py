"""The population of a run: from the option, the age in the dataset, or the size of the brain."""

import json

import numpy as np
import pytest

from aslflow.cli.main import main
from aslflow.formats import read_run
from aslflow.models.scan.physiology import choose_population


@pytest.mark.parametrize(
    ("column", "cell", "described", "years"),
    [
        ("age", "34", None, 34),
        ("Age", "7,5", None, 7.5),
        ("age", "034Y", None, 34),
        ("age", "89+", None, 89),
        ("age", "6 weeks", None, 42 / 365.25),
        ("age", "003M", None, 0.25),
        ("age_months", "18", None, 1.5),
        ("age (days)", "10", None, 10 / 365.25),
        ("age", "30", "months", 2.5),
        ("age", "n/a", None, None),
        ("gestational_age", "39", None, None),
        ("dosage", "5", None, None),
    ],
)
def test_the_age_as_tables_give_it(dataset, column, cell, described, years):
    image = dataset.run()
    (dataset.root / "participants.tsv").write_text(f"participant_id\t{column}\nsub-01\t{cell}\n")
    if described:
        (dataset.root / "participants.json").write_text(json.dumps({column: {"Units": described}}))
    run = read_run(image)
    assert run.age == (years and (pytest.approx(years), "participants.tsv"))
    assert run.notes == run.warnings == ()


@pytest.mark.parametrize("cell", ["20-25", "adult", "400"])
def test_an_age_that_cannot_be_read_is_named_and_does_not_stop_the_run(dataset, cell):
    image = dataset.run()
    (dataset.root / "participants.tsv").write_text(f"participant_id\tage\nsub-01\t{cell}\n")
    run = read_run(image)
    assert run.age is None and [(note.code, cell in note) for note in run.notes] == [("age-unreadable", True)]


def test_a_sessions_age_comes_before_the_participants(dataset):
    image = dataset.run("sub-01_ses-2")
    (dataset.root / "participants.tsv").write_text("participant_id\tage\nsub-01\t16\n")
    (dataset.root / "sub-01/sub-01_sessions.tsv").write_text("session_id\tage\nses-1\t16\nses-2\t19\n")
    assert read_run(image).age == (19, "sub-01_sessions.tsv")


@pytest.mark.parametrize(
    ("requested", "years", "length", "expected"),
    [
        (None, None, 170, "adult"),
        (None, None, 105, "neonate"),
        (None, None, 60, "adult"),
        (None, None, 24, "rodent"),
        (None, 12, 24, "rodent"),
        (None, 0.02, 170, "neonate"),
        (None, 9, 105, "child"),
        (None, 18, 105, "adult"),
        ("Adult", 9, 24, "adult"),
    ],
)
def test_the_order_of_the_evidence(requested, years, length, expected):
    assert choose_population(requested, years and (years, "table"), length).physiology.name == expected


def test_high_flow_is_a_warning_in_an_adult_and_not_in_a_child(dataset):
    dataset.head.cbf = np.where(dataset.head.cbf == 40, 100.0, 110.0)
    dataset.run()
    (dataset.root / "participants.tsv").write_text("participant_id\tage\nsub-01\t8\n")
    child = dataset.assert_true_cbf()
    assert child.sidecar["Population"] == {"Name": "child", "Source": "participants.tsv: age 8 years"}
    assert "cbf-high" not in child.codes
    assert "cbf-high" in dataset.assert_true_cbf("--population", "adult").codes


def test_a_neonate_is_asked_for_the_constants_that_were_not_given(dataset):
    dataset.run()
    options = ("--population", "neonate", "--t1-blood", "1.65")
    sidecar = dataset.assert_true_cbf(*options).sidecar
    warning = sidecar["Warnings"][sidecar["WarningCodes"].index("population-constants")]
    assert "--t1-tissue" in warning and "--t1-blood" not in warning
    others = ("--t1-tissue", "1.3", "--partition-coefficient", "0.9")
    assert "population-constants" not in dataset.assert_true_cbf(*options, *others).codes


def test_an_unknown_population_is_wrong_usage(dataset, capsys):
    dataset.run()
    assert main(["check", str(dataset.root), "--population", "elderly"]) == 2
    assert "adult, child, neonate, rodent" in capsys.readouterr().err
