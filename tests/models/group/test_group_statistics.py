"""Designs and tests across subjects, against SciPy, nilearn, and procedures that are written out in full."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.second_level import SecondLevelModel
from scipy import stats

from aslflow.errors import UsageError
from aslflow.models.group.combat import combat
from aslflow.models.group.design_matrix import subject_means
from aslflow.models.group.inference import fit_regions, fit_voxels
from aslflow.models.group.options import GroupOptions
from aslflow.models.group.specification import build_design, build_model

FDR, PERMUTED = GroupOptions(), GroupOptions(correction="permutation", permutations=1000)
RNG = np.random.default_rng(0)
AGES, VALUES = RNG.uniform(20, 80, 12), RNG.normal(50, 5, (24, 8))
ROWS = [
    {"participant_id": f"sub-{n}", "session": visit, "group": "non-user" if n < 5 else "user", "age": AGES[n]}
    for n in range(12)
    for visit in ("pre", "post")
]
MEANS = VALUES.reshape(12, 2, 8).mean(axis=1)


def found(spec, covariates=(), values=VALUES, options=FDR, rows=ROWS):
    design = build_design(spec, rows, covariates)
    return fit_voxels(design, np.array_split(subject_means(design.units, values), 3, axis=1), options)[0]


def test_each_design_gives_the_textbook_test():
    two, paired, slope = map(found, ("group:user-non-user", "session:post-pre", "AGE"))
    expected = stats.ttest_ind(MEANS[5:], MEANS[:5], equal_var=False)
    np.testing.assert_allclose([two.t, two.p], expected)
    np.testing.assert_allclose(two.p_corrected, stats.false_discovery_control(expected.pvalue))
    np.testing.assert_allclose([paired.t, paired.p], stats.ttest_rel(VALUES[1::2], VALUES[::2]))
    line = stats.linregress(AGES, MEANS[:, 0])
    centred, residuals = AGES - AGES.mean(), MEANS[:, 0] - line.intercept - line.slope * AGES
    leverage = 1 / 12 + centred**2 / (centred**2).sum()
    hc2 = np.sqrt((centred**2 * residuals**2 / (1 - leverage)).sum()) / (centred**2).sum()
    assert (slope.effect[0], slope.standard_error[0]) == pytest.approx((line.slope, hc2))


def test_an_adjusted_effect_is_that_of_nilearns_second_level_model():
    images = [nib.Nifti1Image(row.reshape(2, 2, 2), np.eye(4)) for row in MEANS]
    design = pd.DataFrame({"user": np.arange(12) >= 5, "age": AGES, "constant": 1}, dtype=float)
    model = SecondLevelModel(mask_img=nib.Nifti1Image(np.ones((2, 2, 2), "u1"), np.eye(4)))
    expected = model.fit(images, design_matrix=design).compute_contrast("user", output_type="effect_size")
    np.testing.assert_allclose(
        found("group:user-non-user", ["age"]).effect, expected.get_fdata().ravel(), rtol=1e-5
    )


def test_a_missing_value_costs_only_its_own_region():
    values = VALUES.copy()
    values[:2, 0], values[:, 1], values[:, 2] = np.nan, np.nan, 7
    result = found("group:user-non-user", values=values)
    assert result.subjects[:4].tolist() == [11, 0, 12, 12] and np.isnan(result.p_corrected[1:3]).all()
    assert result.p[0] == pytest.approx(stats.ttest_ind(MEANS[5:, 0], MEANS[1:5, 0], equal_var=False).pvalue)


@pytest.mark.parametrize("subjects", [4, 10])
def test_sign_flips_match_the_exact_test_over_all_blocks(subjects):
    values = (VALUES + np.arange(24)[:, None] % 2 * np.arange(8) * 2)[: 2 * subjects]
    signs = np.indices((2,) * subjects).reshape(subjects, -1).T * 2 - 1
    t = np.abs(stats.ttest_1samp(signs[..., None] * (values[1::2] - values[::2]), 0, axis=1).statistic)
    exact = (t.max(axis=1)[:, None] >= t[-1] - 1e-9).mean(axis=0)
    result = found("session:post-pre", values=values, options=PERMUTED, rows=ROWS[: 2 * subjects])
    np.testing.assert_allclose(result.p_corrected, exact, atol=0.04)


@pytest.mark.parametrize("formula", ["group + age", "site + age"])
def test_the_flips_refit_the_model_without_the_tested_term(formula):
    """Age drives all 60 regions alike. A null that kept this would take them for one test, not 60."""
    rng, rows = np.random.default_rng(2), [row | {"site": "abc"[n % 3]} for n, row in enumerate(ROWS[::2])]
    design = build_model(formula, rows)
    full, q = design.matrix, len(design.hypotheses[0].weights)
    observed = np.outer(AGES, np.ones(60)) + rng.normal(size=(12, 60))
    observed[:, :10] += np.outer(full[:, 0], np.linspace(2, 9, 10))
    inverse = np.linalg.pinv(full)

    def wald(data):
        scores = (
            inverse[:q, :, None]
            * (data - full @ inverse @ data)
            / np.sqrt(1 - np.diag(full @ inverse))[:, None]
        )
        effects = (inverse[:q] @ data).T[..., None]
        return (effects * np.linalg.solve(np.einsum("sim,tim->mst", scores, scores), effects)).sum(
            axis=(1, 2)
        )

    residuals = observed - full[:, q:] @ np.linalg.pinv(full[:, q:]) @ observed
    null = np.array([wald(residuals * rng.choice([-1, 1], (12, 1))).max() for _ in range(1500)])
    expected = (null[:, None] >= wald(observed)).mean(axis=0)
    assert ((expected > 0.1) & (expected < 0.9)).sum() >= 3
    np.testing.assert_allclose(fit_regions(design, observed, PERMUTED)[0].p_corrected, expected, atol=0.06)


def test_thinly_covered_regions_do_not_hide_real_findings():
    rng = np.random.default_rng(0)
    rows = [{"participant_id": str(n), "group": "ab"[n % 2]} for n in range(30)]
    values = rng.normal(size=(30, 28))
    values[1::2, :6] += 2
    values[4:, 20:24] = values[6:, 24:] = np.nan
    (result,) = fit_regions(build_design("group:b-a", rows), values, PERMUTED)
    assert np.flatnonzero(result.p_corrected <= 0.05).tolist() == list(range(6))
    assert np.isfinite(result.p_corrected).all()


def test_a_single_patient_gets_students_test():
    rows = [row | {"group": "ab"[n == 0]} for n, row in enumerate(ROWS[::2])]
    result = found("group:b-a", values=MEANS, rows=rows)
    assert result.pooled
    np.testing.assert_allclose([result.t, result.p], stats.ttest_ind(MEANS[:1], MEANS[1:]))


def test_a_slope_on_a_column_that_changes_is_the_slope_within_subjects():
    """Those who are followed for longer started lower, so the slope between subjects is -26."""
    rng, visits = np.random.default_rng(0), [(n, years) for n in range(20) for years in (0.0, 1 + n / 5)]
    rows = [{"participant_id": str(n), "session": str(years > 0), "years": years} for n, years in visits]
    values = np.array([[90 - 21 * (1 + n / 5) / 2 - 5 * years + rng.normal(0, 0.5)] for n, years in visits])
    assert fit_regions(build_design("years", rows), values, FDR)[0].effect == pytest.approx(-5, abs=0.2)
    both = fit_regions(build_model("within(years) + between(years)", rows), values, FDR)
    assert [each.effect[0] for each in both] == pytest.approx([-5, -26], abs=0.5)
    design = build_model("years", rows)
    assert [note.code for note in design.notes] == ["group-slope-combined"]
    assert fit_voxels(design, [values], FDR)[0].effect == pytest.approx(-5, abs=0.2)


def test_a_paired_contrast_is_adjusted_for_the_change_in_a_covariate():
    rng = np.random.default_rng(0)
    overall = np.outer(rng.normal(50, 7, 12), [1, 1.2]).ravel() + rng.normal(0, 2, 24)
    rows = [row | {"cbf_brain": flow} for row, flow in zip(ROWS, overall, strict=True)]
    values = np.outer(overall, rng.uniform(0.7, 1.3, 100)) + rng.normal(size=(24, 100))
    values[1::2, 0] += 10
    assert (found("session:post-pre", [], values, rows=rows).p_corrected < 0.05).all()
    adjusted = found("session:post-pre", ["cbf_brain"], values, rows=rows)
    assert (adjusted.p_corrected[1:] > 0.05).all() and abs(adjusted.effect[1:].mean()) < 0.3
    line = stats.linregress(overall[1::2] - overall[::2], values[1::2, 0] - values[::2, 0])
    assert adjusted.effect[0] == pytest.approx(line.intercept)
    # Everybody rises by about 11, so the effect without a rise is a far extrapolation. Its error says so.
    weights = np.linalg.pinv(matrix := np.column_stack([np.ones(12), overall[1::2] - overall[::2]]))
    residuals = (np.eye(12) - matrix @ weights) @ (values[1::2, 0] - values[::2, 0])
    variance = weights[0] ** 2 @ (residuals**2 / (1 - np.diag(matrix @ weights)))
    assert adjusted.standard_error[0] == pytest.approx(np.sqrt(variance))


def test_a_local_change_is_found_beyond_a_global_one_that_differs_between_subjects():
    rng = np.random.default_rng(0)
    overall = (rng.normal(50, 7, (12, 1)) + np.outer(np.linspace(0, 20, 12), [0, 1])).ravel()
    rows = [row | {"cbf_brain": flow} for row, flow in zip(ROWS, overall, strict=True)]
    values = np.outer(overall, rng.uniform(0.7, 1.3, 20)) + rng.normal(size=(24, 20))
    values[1::2, 0] += 10
    adjusted = found("session:post-pre", ["cbf_brain"], values, rows=rows)
    assert adjusted.effect[0] == pytest.approx(10, abs=2)
    assert np.flatnonzero(adjusted.p_corrected < 0.01).tolist() == [0]


def test_error_rates_hold_with_unequal_variances_coded_sites_and_missing_visits():
    rng, rows = np.random.default_rng(0), []
    for n in range(48):
        person = {"participant_id": str(n), "group": "ab"[n < 12], "site": 2.0 if n < 7 else n % 3 + 1.0}
        rows += [person | {"session": visit} for visit in ("pre", "post")[: 1 + (n % 5 > 0)]]
    people, sites = (np.array([int(row[key]) for row in rows]) for key in ("participant_id", "site"))
    noise = 2 * rng.normal(size=(48, 6000))[people] + rng.normal(size=(len(rows), 6000))
    values = noise * np.where(people < 12, 3, 1)[:, None] + 20 * (sites == 2)[:, None]
    results = fit_voxels(build_model("group * session + site", rows), [values], FDR)
    rates = [(each.p < 0.05).mean() for each in results if not each.hypothesis.label.startswith("site")]
    assert rates == pytest.approx([0.05] * 3, abs=0.015)


def test_combat_removes_a_sites_offset_and_scale_but_keeps_the_groups_difference():
    rng, site = np.random.default_rng(0), np.arange(400) % 2
    patient = (rng.random(400) < 0.2 + 0.6 * site)[:, None]
    values = 50 - 6 * patient + rng.normal(0, 2, (400, 30)) * (1 + site[:, None]) + 10 * site[:, None]
    values[:40, 0] = np.nan
    result = combat(values, site, patient * 1.0)
    assert (np.isnan(result) == np.isnan(values)).all()
    first, second = ((result + 6 * patient)[site == n] for n in (0, 1))
    assert np.nanmean(first) == pytest.approx(np.nanmean(second), abs=0.3)
    assert np.nanstd(first) == pytest.approx(np.nanstd(second), rel=0.03)
    assert np.nanmean(result[patient[:, 0]]) - np.nanmean(result[~patient[:, 0]]) == pytest.approx(
        -6, abs=0.3
    )


@pytest.mark.parametrize(
    ("spec", "covariates", "cause"),
    [
        ("sex", [], "'sex'.*participant_id, session"),
        ("group", [], "non-user, user"),
        ("age", ["participant_id"], "--contrast age .* 12 subjects.* 15 "),
    ],
)
def test_a_contrast_that_cannot_be_made_says_why(spec, covariates, cause):
    with pytest.raises(UsageError, match=cause):
        build_design(spec, ROWS, covariates)
