"""The variables of a study, from tables as people type them."""

import json

import pytest

from aslflow import InputError
from aslflow.formats import read_run
from aslflow.formats.bids.participants import read_participants


@pytest.fixture
def column(tmp_path):
    """Write one column, and return its values, its messages by code, and all that was read."""

    def read(name, cells, **described):
        cells = cells.split("|")
        labels = [f"{number:02}" for number in range(1, len(cells) + 1)]
        rows = "".join(f"sub-{label}\t{cell}\n" for label, cell in zip(labels, cells, strict=True))
        (tmp_path / "participants.tsv").write_text(f"participant_id\t{name}\n{rows}")
        (tmp_path / "participants.json").write_text(json.dumps({name: described}))
        found = read_participants(tmp_path, labels)
        messages = {message.code: message for kind in found.messages([name]) for message in kind}
        return [found.of(label, None)[name] for label in labels], messages, found

    return read


@pytest.mark.parametrize(
    ("name", "cells", "values", "codes"),
    [
        ("age", "24|n/a|7,5", [24, None, 7.5], ""),
        ("age", "24|-|?|\u2013|unknown|#N/A", [24, *[None] * 5], "cells-missing"),
        ("age", "034Y|006M|41|2 years", [34, 0.5, 41, 2], "column-units"),
        ("age_months", "18|2 y|6", [18, 24, 6], "column-units"),
        ("age", "034|041", [34, 41], ""),
        ("age", "24|89+|31|45", [24, None, 31, 45], "cells-unreadable"),
        ("score", "24|4O|31|45|-999", [24, None, 31, 45, None], "cells-unreadable"),
        ("volume", "870|999|1040|1200", [870, 999, 1040, 1200], ""),
        ("hct", "41%|0.38|44 %|40", [41, 38, 44, 40], "column-units"),
        ("hematocrit", "41|0.38|44|0,4", [41, 38, 44, 40], "column-units"),
        ("weight", "70 kg|81kg|150 lb|64", [70, 81, None, 64], "column-units cells-unreadable"),
        ("height", "1.70 m|1.82 m|1.64m|1.9 m", [1.7, 1.82, 1.64, 1.9], "column-units"),
        ("dose", "10mg|20mg|10 mg|20mg|10mg", ["10mg", "20mg", "10mg", "20mg", "10mg"], "levels-joined"),
        ("site", "1|2|3|1", [1, 2, 3, 1], "column-codes-numeric"),
        ("code", "007|012", ["007", "012"], ""),
        ("icv", "1,450|1,520", ["1,450", "1,520"], "column-comma-ambiguous"),
        ("icv", "1.450|980|1.520", [1.45, 980, 1.52], "column-point-ambiguous"),
        ("icv", "1.450|2|1.520", [1.45, 2, 1.52], ""),
        ("group", "ab|\uff41\uff42|ab.|ab", ["ab"] * 4, "levels-joined"),
        ("sex", "M|male|F|Female|M|F", list("MMFFMF"), "levels-joined"),
        ("group", "non-user|Non user|non-user|user", [*["non-user"] * 3, "user"], "levels-joined"),
        ("amyloid", "+|-|n/a", ["+", "-", None], ""),
        ("genotype", "AA|Aa|aa", ["AA", "Aa", "aa"], ""),
        ("drug", "none|aspirin|-", ["none", "aspirin", None], "cells-missing"),
    ],
)
def test_cells_are_read_rightly_or_named(column, name, cells, values, codes):
    found, messages, _ = column(name, cells)
    assert found == pytest.approx(values)
    assert set(messages) == set(codes.split())


@pytest.mark.parametrize("slip", ["contrl", "cnotrol", "controls", "ctrl", "C", "kontrol", "contr0l"])
def test_a_misspelled_level_is_named_with_its_subject(column, slip):
    values, messages, _ = column("group", f"control|patient|{slip}|control|patient")
    assert values[2] == slip and "sub-03" in messages["levels-similar"]


@pytest.mark.parametrize(
    "cells", ["male|female", "smoker|nonsmoker", "site1|site2", "siteA|siteB", "AD|MCI|HC"]
)
def test_levels_that_really_differ_draw_no_message(column, cells):
    assert column("kind", cells)[:2] == (cells.split("|"), {})


def test_declared_levels_make_numbers_categorical(column):
    levels = {"1": "north", "2": {"Description": "harbour"}, "3": "south", "9": "missing"}
    values, messages, found = column("site", "1|2.0|South|9|4|3", Levels=levels)
    assert values == ["1", "2", "3", None, "4", "3"]
    assert "sub-05" in messages["level-undeclared"] and found.level("Site", "harbour") == "2"


def test_a_scale_with_only_its_ends_declared_stays_numeric(column):
    assert column("pain", "0|3|4|7|10", Levels={"0": "no pain", "10": "worst"})[0] == [0, 3, 4, 7, 10]


def test_doubts_about_an_unused_column_are_no_warning(column):
    notes, warnings = column("age", "24|89+|31")[2].messages(["group"])
    assert [note.code for note in notes] == ["cells-unreadable"] and not warnings


@pytest.mark.parametrize("first", ["", "n/a", "units"])
def test_a_row_of_units_gives_the_units(dataset, first):
    image = dataset.run()
    text = f"participant_id\tage\thct\tsex\n{first}\t[months]\t%\t\nsub-01\t30\t35\tF\n"
    (dataset.root / "participants.tsv").write_text(text)
    found, run = read_participants(dataset.root, ["01"]), read_run(image)
    assert found.cells == {("01", None): {"age": 30, "hct": 35, "sex": "F"}}
    assert found.meanings["age"]["Units"] == "months"
    assert (run.age[0], run.hematocrit[0]) == (2.5, 0.35)


@pytest.mark.parametrize("label", ["1", "1.0", "Sub_01", "SUB-01", "sub01", "sub-001"])
def test_labels_are_matched_to_the_folders(dataset, label):
    image = dataset.run("sub-01_ses-02")
    (dataset.root / "participants.tsv").write_text(f"participant_id\tsex\tage\n{label}\tF\t8\n\tM\t9\n")
    (dataset.root / "sub-01/sub-01_sessions.tsv").write_text("session_id\tscore\n2\t5\n")
    found = read_participants(dataset.root, ["01"])
    assert found.of("01", "02") == {"sex": "F", "age": 8, "score": 5} and read_run(image).age[0] == 8
    assert [warning.code for warning in found.messages()[1]] == ["table-row-unlabeled"]


def test_a_label_is_not_matched_to_a_subject_that_has_its_own_row(dataset):
    dataset.run()
    (dataset.root / "participants.tsv").write_text("participant_id\tage\n1\t8\n01\t40\n")
    assert read_participants(dataset.root, ["01"]).of("01", None) == {"age": 40}


def test_two_rows_that_differ_are_refused(dataset):
    dataset.run("sub-01_ses-a")
    (dataset.root / "sub-01/sub-01_sessions.tsv").write_text("session_id\tscore\nses-a\t5\nses-a\t6\n")
    with pytest.raises(InputError, match="sub-01_ses-a"):
        read_participants(dataset.root, ["01"])
