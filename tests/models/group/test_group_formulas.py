"""Formulas: what they mean, what they refuse, and how their fits compare with R's lmerTest."""

import csv
import io
import shutil
import subprocess

import numpy as np
import pytest

from aslflow.errors import UsageError
from aslflow.models.group.inference import fit_regions
from aslflow.models.group.options import GroupOptions
from aslflow.models.group.prediction import predict_profile
from aslflow.models.group.specification import build_model


def trial():
    """Return 24 people at three sites with up to four visits, and their (visits, 1) values."""
    rng, rows, values = np.random.RandomState(0), [], []  # this generator's stream never changes
    for n in range(24):
        group, own, slope = ("control", "patient")[n % 2], rng.normal(50, 6), rng.normal(-(n % 2) * 2, 1.5)
        for visit in range(4):
            if visit == 0 or rng.rand() > 0.25:
                row = {"participant_id": f"sub-{n}", "session": str(visit), "years": float(visit)}
                rows.append(
                    row | {"group": group, "site": n % 3 + 1.0, "arm": group, "age": 40.0 + n * 7 % 30}
                )
                values.append([round(own + 4 * (n % 3 == 1) + slope * visit + rng.normal(0, 2), 2)])
    return rows, np.array(values)


ROWS, VALUES = trial()


def fit(formula, rows=ROWS, values=VALUES):
    return {
        each.hypothesis.label: each
        for each in fit_regions(build_model(formula, rows), values, GroupOptions())
    }


def figures(result):
    return [result.effect[0], result.standard_error[0], result.df[0], result.p[0]]


# From lmerTest 3.1-3 on this table: the interaction's effect, standard error, df and p, and F and p of site.
LMERTEST = {
    "1": [-1.77374, 0.521181, 48.3386, 0.00134614, 4.41288, 0.0260694],
    "years": [-1.69185, 0.728685, 16.8409, 0.0330487, 4.15619, 0.0311161],
}


@pytest.mark.parametrize("random", LMERTEST)
def test_a_mixed_model_with_missing_visits_gives_lmertests_figures(random):
    found = fit(f"group * years + site + ({random} | participant_id)")
    own = [*figures(found["group[patient-control]:years"]), found["site"].f[0], found["site"].p[0]]
    assert own == pytest.approx(LMERTEST[random], rel=5e-3)


def test_without_a_random_term_the_effect_is_that_of_a_random_intercept():
    found = fit("group * years + site")["group[patient-control]:years"]
    assert found.effect[0] == pytest.approx(LMERTEST["1"][0], rel=1e-4)
    assert found.standard_error[0] == pytest.approx(LMERTEST["years"][1], rel=0.1)  # the slopes do vary


def test_sleepstudy_agrees_with_lmertest():
    script = (
        "write.csv(lme4::sleepstudy); cat('#', coef(summary(lmerTest::lmer("
        "Reaction ~ Days + (Days | Subject), lme4::sleepstudy)))[2, -4])"
    )
    done = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", script], capture_output=True, text=True
    )
    if not done or done.returncode:
        pytest.skip("needs R's lmerTest")
    text, expected = done.stdout.split("#")
    table = list(csv.DictReader(io.StringIO(text)))
    rows = [{"participant_id": r["Subject"], "session": r["Days"], "days": float(r["Days"])} for r in table]
    values = np.array([[float(row["Reaction"])] for row in table])
    for formula in ("days", "days + (days | participant_id)"):
        assert figures(fit(formula, rows, values)["days"]) == pytest.approx(
            list(map(float, expected.split())), rel=1e-3
        )


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("~ GROUP + site", ["group[patient-control]", "site", "site[2-1]", "site[3-1]"]),
        ("C(group, ref='patient') + numeric(site)", ["group[control-patient]", "site"]),
        ("`age` + I(age^2) + log(age)", ["age", "square(age)", "log(age)"]),
        ("(group + age)**2 - group:age", ["group[patient-control]", "age"]),
    ],
)
def test_terms_are_named_for_what_they_test(formula, labels):
    assert [each.label for each in build_model(formula, ROWS).hypotheses] == labels


def test_main_effects_and_predicted_means_are_those_of_the_cells():
    rows = [row for row in ROWS if row["session"] == "0"][:-3]
    values = VALUES[[ROWS.index(row) for row in rows]]
    cells = np.array(
        [
            [
                values[[(row["group"], row["site"]) == (group, site) for row in rows]].mean()
                for site in (1, 2, 3)
            ]
            for group in ("control", "patient")
        ]
    )
    found = fit("group * site", rows, values)
    assert found["group[patient-control]"].effect == pytest.approx((cells[1] - cells[0]).mean())
    assert found["group[patient-control]:site[3-1]"].effect == pytest.approx(
        np.diff(cells[:, 2] - cells[:, 0], axis=0)
    )
    design = build_model("site * group", rows)
    assert predict_profile(design, design.terms[-1], values[:, 0], {}).means == pytest.approx(cells)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("group + arm + age", "of group and arm cannot"),
        ("group + within(age)", r"within\(age\) is the same"),
        ("group:session", r"group \* session"),
        ("cbf ~ group", "--measure"),
        ("group + (1 | site)", "participant_id"),
        ("group + weight", "'weight'"),
        ("log(years)", "'0'"),
        ("C(group, ref=x)", "control, patient"),
        ("group - 1", "intercept"),
        ("group +", "not a formula"),
        ("group age", "not a formula"),
        ("(group + age)**999999", "not a formula"),
    ],
)
def test_a_model_that_cannot_be_fitted_says_why(formula, cause):
    with pytest.raises(UsageError, match=cause):
        build_model(formula, ROWS)


@pytest.mark.parametrize(
    "form",
    ["{}", "I({})", "{{{}}}", "C({})", "age + `{}`", "C(group, ref={})", "age + ({} | participant_id)"],
)
def test_a_formula_runs_no_code(form, tmp_path):
    with pytest.raises(UsageError):
        build_model(form.format(f"open({str(tmp_path / 'made')!r}, 'w')"), ROWS)
    assert not list(tmp_path.iterdir())
